"""The cells' scores as a mixture of valid ones, which follow Student's t, and errors."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.model.errors.common import Cells

FIRST_SHARE, _MOST_ERRORS = 0.05, 0.55
# The degrees of freedom that a valid cell's miss may have. The last two stand for a Gaussian:
# alone, and with errors near by.
_FREEDOMS = np.array([1.5, 2.2, 3.3, 5, 8, 15, 200, 200])[:, None]
_BOX_AREA = 2 * math.gamma(7 / 6)  # under exp(-x^6)
_LEAST_BOX, _CLEAR_BOX = 4.0, 10.0  # standard deviations
_LEAST_VARIANCE = 0.01  # of the scores. Less is within the jitter
_EVIDENCE = 3.0  # nats, by which near errors must beat a plain Gaussian, and a long tail them
_POINTS, _ROUNDS = 384, 12


def log_height(freedom: float) -> float:
    """Of Student's density at zero."""
    logs = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)
    return logs - math.log(freedom * math.pi) / 2


_HEIGHTS = np.array([[log_height(freedom)] for freedom in _FREEDOMS.flat])


class Mixture(NamedTuple):
    odds: NDArray  # against a valid cell: of the two kinds of error that were given
    near: float  # and the density of errors near the true value, in standard deviations
    density: float  # that of all three together, at a typical cell
    freedom: float  # of the valid cells' scores
    scale: float

    @property
    def cutoff(self) -> float:
        """For a typical cell."""
        ratio = max(math.exp(log_height(self.freedom)) / self.scale / self.density, 2)
        return self.scale * math.sqrt(self.freedom * (ratio ** (2 / (self.freedom + 1)) - 1))

    @property
    def is_gaussian(self) -> bool:
        return bool(self.freedom == _FREEDOMS[-1, 0])


def mixture_of(cells: Cells, densities: Callable[[Cells], NDArray], has_gap: bool) -> Mixture:
    """`densities` gives those of two kinds of error at some cells, in the data's units."""
    # A few cells stand for all, and lie closest together in the tail.
    squares = cells.scores.astype(float) ** 2
    edges = np.unique((len(squares) * np.linspace(0, 1, _POINTS + 1) ** 2).astype(int))
    order = np.argsort(-squares)[(edges[1:] + edges[:-1]) // 2][::-1]
    points, weights = Cells(*(field[order] for field in cells)), np.diff(edges)[::-1] / len(squares)
    return _fit(squares[order], densities(points) * points.deviation, weights, has_gap)


def _fit(squares: NDArray, kinds: NDArray, weights: NDArray, has_gap: bool) -> Mixture:
    """By EM, for each of `_FREEDOMS`, from squared scores in order, and the errors' densities.

    Errors near by could pass for any long tail, so only Gaussian noise may have them, and only if
    they reach well beyond it or the spectrum has a gap.
    """
    nu, below = _FREEDOMS, np.cumsum(weights)
    core, edge = squares[np.minimum(np.searchsorted(below, [0.3, 0.97]), len(below) - 1)]
    variance = np.full(nu.shape, core / 0.2 + _LEAST_VARIANCE)
    reach = max(edge, _LEAST_BOX**2 * variance[-1, 0])  # squared
    shares, near, least = np.full((len(nu), 2), FIRST_SHARE), 0.2, weights.min() / 4
    cubes = np.minimum(squares, 1e30) ** 3
    for _ in range(_ROUNDS):
        box = near / _BOX_AREA / math.sqrt(reach) * np.exp(-np.minimum(cubes / reach**3, 80))
        rest = 1 - shares.sum(axis=1, keepdims=True)
        rest[-1] -= near
        ratios = 1 + squares / (nu * variance)
        valid = np.exp(_HEIGHTS - (nu + 1) / 2 * np.log(ratios)) * (rest / np.sqrt(variance))
        total = valid + shares @ kinds + 1e-300
        total[-1] += box
        each = weights / total
        shares = shares * (each @ kinds.T) + least
        shares *= np.minimum(_MOST_ERRORS / shares.sum(axis=1, keepdims=True), 1)
        pulls = each * valid / ratios
        variance = (pulls @ squares / (pulls.sum(axis=1) + 1e-300))[:, None] + _LEAST_VARIANCE
        near = float((boxed := box * each[-1]).sum())
        reach = max(
            (6 * (boxed @ cubes) / (near + 1e-30)) ** (1 / 3), _LEAST_BOX**2 * variance[-1, 0]
        )
        near = min(near, max(_MOST_ERRORS - shares[-1].sum(), 0))
    fits, last = np.log(total) @ weights, len(nu) - 1
    fits[last - 1 :] += _EVIDENCE * weights.min() * np.array([2, 1])
    best = int(fits[: last + (has_gap or reach > _CLEAR_BOX**2 * variance[last, 0])].argmax())
    valid = 1 - shares[best].sum() - (near := near * (best == last))
    odds, near = shares[best] / valid, near / valid / _BOX_AREA / math.sqrt(reach)
    density = float(odds @ kinds @ weights) + near + 1e-30
    return Mixture(odds, near, density, float(nu[best, 0]), float(variance[best, 0]) ** 0.5)
