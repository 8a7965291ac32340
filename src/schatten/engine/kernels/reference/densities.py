"""The rounds of EM by which the priors for errors learn from a sample of scores."""

import math

import numpy as np
from numpy.typing import NDArray

from schatten.engine.kernels.layout import MixtureRules, TailRules

BOX_AREA = 2 * math.gamma(7 / 6)  # under exp(-x^6)
_FAINTEST = 200.0  # minus the log of a density


def fit_mixture(points: NDArray, rules: MixtureRules, candidates: NDArray, box: NDArray) -> None:
    """Scores as valid ones, which follow Student's t, and two kinds of error of known density.

    The rows of `points` are squared scores, their weights, and those two densities. The
    rows of `candidates` are the freedom and log height of some t distributions; then what is learnt
    for each: its variance, the errors' two shares, and the mean log-likelihood. The last candidate
    also has errors near by, in a `box`: their share, and the square of their reach.
    """
    squares, weights, kinds = points[0], points[1], points[2:]
    nu, heights, variance = candidates[:3, :, None]
    shares, (near, reach) = candidates[3:5].T, box
    cubes = np.minimum(squares, 1e30) ** 3
    for _ in range(rules.rounds):
        boxed = np.exp(-np.minimum(cubes / reach**3, 80)) * near / BOX_AREA / math.sqrt(reach)
        rest = 1 - shares.sum(axis=1, keepdims=True)
        rest[-1] -= near
        ratios = 1 + squares / (nu * variance)
        logs = np.maximum(heights - (nu + 1) / 2 * np.log(ratios), -_FAINTEST)
        valid = np.exp(logs) * (rest / np.sqrt(variance))
        total = valid + shares @ kinds + 1e-150
        total[-1] += boxed
        each = weights / total
        shares = shares * (each @ kinds.T) + rules.least_share
        shares *= np.minimum(rules.most_errors / shares.sum(axis=1, keepdims=True), 1)
        pulls = each * valid / ratios
        variance = (pulls @ squares / (pulls.sum(axis=1) + 1e-300))[:, None] + rules.least_variance
        near = float(boxed @ each[-1])
        reach = (6 * (boxed * each[-1] @ cubes) / (near + 1e-30)) ** (1 / 3)
        reach = max(reach, rules.least_box**2 * variance[-1, 0])
        near = min(near, max(rules.most_errors - shares[-1].sum(), 0))
    candidates[2:] = variance[:, 0], *shares.T, np.log(total) @ weights
    box[:] = near, reach


def _survival(excess: NDArray, shapes: NDArray, length: NDArray) -> NDArray:
    logs = np.log(np.maximum(1 + excess * (shapes / length), 1e-4)) * (-1 / shapes)
    return np.exp(np.maximum(logs, -40))


def fit_tails(
    bins: NDArray,
    sides: NDArray,
    shapes: NDArray,
    rules: TailRules,
    grid: NDArray,
    density: NDArray,
    share: NDArray,
) -> None:
    """Generalised Pareto tails, beside errors of which one `share` is learnt for all.

    The last axis goes by tail. `bins` holds each bin's far edge and its middle,
    from where the tail starts; the cells in it; and the errors that a share of 1 would put there.
    `sides` holds that start, the prior's length, and whether the tail tells of the share.
    `shapes` holds some shapes and their log prior, over which the answer is averaged: the valid
    cells' `density`, as a count, at each point of the `grid`.
    """
    (ends, middles, seen, errors), (start, usual_length, telling) = bins, sides
    (shape, prior), excess = shapes[:, :, None, None], np.concatenate([0 * ends[:1], ends])
    length, valid, wrong = usual_length, seen.sum(axis=0), float(share[0])
    n_seen, room = float(valid @ telling), float(errors.sum(axis=0) @ telling)
    for _ in range(rules.rounds):
        survival = _survival(excess, shape, length)
        tail = np.maximum(survival[:, :-1] - survival[:, 1:], 0) * valid
        both = tail + (wrong * errors + np.float32(1e-30))
        belief = (seen * np.log(both)).sum(axis=1, keepdims=True) - valid + prior
        belief = np.exp(np.maximum(belief - belief.max(axis=0), -30))
        belief /= belief.sum(axis=0)
        owned = seen * (tail / both)
        valid = owned.sum(axis=1, keepdims=True)
        owned *= middles / np.maximum(1 + middles * (shape / length), 0.2)
        length = (1 + shape) * owned.sum(axis=1, keepdims=True) + rules.length_cells * usual_length
        length /= valid + rules.length_cells
        n_errors = n_seen - float(np.vdot(valid * telling, belief))
        wrong = min((n_errors + rules.share * rules.share_cells) / (room + rules.share_cells), 0.5)
    beyond = np.maximum(grid[:, None] - start, 0)
    lengths = np.maximum(length + shape * beyond, 1e-4 * length)
    density[:] = (_survival(beyond, shape, length) * (belief * valid) / lengths).sum(axis=0)
    share[0] = wrong
