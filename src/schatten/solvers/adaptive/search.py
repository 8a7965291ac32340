"""New components of long rows, from a power iteration on the residual that each pass advances."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.model.latent import LatentModel
from schatten.solvers.adaptive.objective import Point
from schatten.solvers.adaptive.problem import Problem
from schatten.solvers.linalg import eigen, orthonormaliser, solve_positive, times

_ALONGSIDE = 0.25  # of the strongest candidate: weaker ones are blurred by it, and wait
_FEWEST_PROBES, _USUAL_PROBES, _MOST_PROBES = 4, 16, 128
_FEW_LINES, _FEW_CELLS = 48, 2**14
_TALL = 16  # rows for each column
_LEAST_LEFT = 0.05  # of the residual's energy, that one step is trusted to leave
_LONE = 1.25  # times the energy of one column, which is a singular value on its own
_CHANCE = 0.8  # the fullest lines of a random pattern do not count in full


class Entering(NamedTuple):
    mix: NDArray  # columns: their coefficients, from the rows' basis
    loadings: NDArray
    doubt: NDArray  # the variance of each coefficient
    falls: NDArray  # by column: what they take from the squares, and their leverage
    leverage: NDArray
    n_worthy: int  # these, and those that wait
    spare: NDArray  # the other candidates' directions


class Candidates(NamedTuple):
    """The residual's leading singular triplets, as far as the probes have found them."""

    left: NDArray  # columns, as mixes of the rows' basis
    values: NDArray
    right: NDArray  # rows


def _off_span(rows: NDArray, V: NDArray, sizes: NDArray) -> NDArray:
    """In place."""
    if len(V):
        rows -= times(rows @ V.T / sizes, V)
    return rows


def trial_mixes(point: Point) -> NDArray:
    """Columns that mix the rows' basis into orthonormal vectors, clear of the fitted ones."""
    k, b = point.model.latent.rank + 1, len(point.sums.pull)
    gram = point.sums.gram[:b, :b]
    left, fitted = np.eye(b, b - k, -k), gram[:k, :k] * (1 + 1e-7 * np.eye(k)) + 1e-30 * np.eye(k)
    left[:k] = -solve_positive(fitted, gram[:k, k:])
    rounding = 1e-5 * gram.diagonal()[k:].max(initial=0) + 1e-20
    return left @ orthonormaliser(left.T @ gram @ left, rounding)


def candidates(latent: LatentModel, left: NDArray, images: NDArray) -> Candidates:
    """Rayleigh-Ritz on the residual's images of those, with the fitted components projected out."""
    right = _off_span(images, latent.loadings, latent.sizes)
    squares, vectors = eigen(right @ right.T)
    values = np.sqrt(np.maximum(squares[::-1], 1e-7 * squares.max(initial=0) + 1e-30))
    return Candidates(left @ vectors[:, ::-1], values, times((vectors[:, ::-1] / values).T, right))


def _unevenness(problem: Problem, point: Point) -> float:
    """How much the fullest rows and columns raise the edge of pure noise's spectrum."""
    if problem.is_whole:
        return 1.0
    if problem.bars:  # under which one precise row counts for many
        usual = point.energy / problem.prior.m + 1e-30
        m, n = problem.prior.m, problem.blocks.shape[1]
        fullest = (math.sqrt(point.loudest / usual * n) + math.sqrt(m)) / (
            math.sqrt(n) + math.sqrt(m)
        )
        return max(_CHANCE * fullest**2, 1.0) ** 2
    lines = point.rows[:, 1], point.weights
    fullest, usual = (sum(each(counts) ** 0.5 for counts in lines) for each in (np.max, np.mean))
    return max(_CHANCE * (fullest / usual) ** 2, 1.0)


def _probes(problem: Problem, spare: NDArray, count: int, V: NDArray, sizes: NDArray) -> NDArray:
    """The best so far, then random ones."""
    m, n = problem.blocks.shape
    if min(m, n) <= _FEW_LINES and m * n <= _FEW_CELLS:  # then nothing need be left to chance
        count = _FEW_LINES
    count = max(min(count, min(m - 1, n) - len(V), 2 + 2 * (problem.most - len(V))), 0)
    if (lacking := count - len(spare)) <= 0:
        return spare[:count]
    draws = np.frombuffer(problem.settings.rng.bytes(lacking * n), np.int8).reshape(lacking, n)
    fresh = np.multiply(draws, (128**2 / 3 * n) ** -0.5, dtype=V.dtype)
    return np.concatenate([spare.astype(V.dtype, copy=False), _off_span(fresh, V, sizes)])


def first_probes(problem: Problem, latent: LatentModel) -> NDArray:
    m, n = problem.blocks.shape
    count = min(m, n) // (16 if m < _TALL * n else 32)  # each row keeps a number for each probe
    count = min(max(count, _USUAL_PROBES - 1), 4 * _USUAL_PROBES - 1)
    return _probes(problem, latent.loadings[:0], count, latent.loadings, latent.sizes)


def entering(
    problem: Problem,
    point: Point,
    found: Candidates,
    left: NDArray,
    taken: float,
    moved: float,
    clipped: bool,
) -> Entering:
    """The candidates that stand out from what a step leaves of the weighted residual.

    `left` is what it leaves of each column's squares, and `taken` what it takes of them all.
    `moved` is what the rows' own steps took before.
    """
    old, prior, (m, n) = point.model.latent, problem.prior, (problem.prior.m, len(left))
    (mix, values, right), d = found, old.rank
    usual = max(float(point.weights.mean()) / m, 1e-9)
    energy = max(point.energy - usual * taken, _LEAST_LEFT * point.energy)
    jitter, uneven = usual * np.mean((old.jitter / old.noise) ** 2), _unevenness(problem, point)
    level = max(energy / (max(m - d - 1, 1) * max(n - d, 1)), jitter) * uneven**0.5
    sizes, gains = prior.best_sizes(values[: problem.most - d] ** 2 / (m * level), d)
    lone = values[: len(gains)] ** 2 < _LONE * left.max() * (not clipped)
    worthy = int(np.count_nonzero((gains > 0) & ~lone))
    # A spectrum without a gap always has one more.
    slight = worthy < len(gains) and gains[:worthy].sum() < problem.imperceptible
    worthy *= not slight or clipped or prior.has_gap(old.sizes)
    # What this step is about to remove can leak through the gaps, and look like more.
    leak = problem.leakage * usual * max(taken + moved, 0) * (d > 0)
    least = max(_ALONGSIDE * values.max(initial=0), math.sqrt(leak))
    count, seen = min(worthy, np.count_nonzero(values > least)), min(usual * uneven, 1)
    values, sizes, squares = values[:count], sizes[:count], np.square(right[:count])
    shrunk, lengths = sizes / (1 + sizes), np.sqrt(sizes * level) / seen
    return Entering(
        mix=mix[:, :count] * (values * shrunk / seen / lengths),
        loadings=times(np.diag(lengths), right[:count]),
        doubt=1 - shrunk,
        falls=times(values**2 * shrunk * (2 - shrunk) / seen, squares),
        leverage=times(shrunk / seen, squares),
        n_worthy=worthy,
        spare=right[count:],
    )


def none_of(found: Entering) -> Entering:
    zeros, none = np.zeros(len(found.falls)), np.zeros(0)
    return Entering(found.mix[:, :0], found.loadings[:0], none, zeros, zeros, 0, found.spare)


def next_probes(problem: Problem, found: Entering, V: NDArray, sizes: NDArray) -> NDArray:
    """Enough to keep ahead of the components that are entering."""
    waiting, tried = found.n_worthy - len(found.doubt), len(found.doubt) + len(found.spare)
    has_gap = problem.prior.has_gap(sizes)
    count = _FEWEST_PROBES + 2 * waiting if has_gap else _USUAL_PROBES
    complete = has_gap and not waiting and len(found.spare) >= 2 * _FEWEST_PROBES
    if found.n_worthy > 0.75 * tried and not complete:  # there may be many more
        count = min(max(2 * tried, _USUAL_PROBES), _MOST_PROBES)
    return _probes(problem, found.spare, count + -(count + len(V)) % 8, V, sizes)


def leftover(point: Point) -> NDArray:
    """The residual's leading singular values."""
    latent, left = point.model.latent, trial_mixes(point)
    return candidates(latent, left, times(left.T, point.sums.pull[:, : len(latent.noise)])).values
