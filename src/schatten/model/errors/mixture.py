"""The cells' scores as a mixture of valid ones, which follow Student's t, and errors."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine import kernels
from schatten.engine.kernels.layout import MixtureRules
from schatten.engine.kernels.reference.densities import BOX_AREA
from schatten.model.errors.common import Cells

FIRST_SHARE, _FIRST_NEAR, _MOST_ERRORS = 0.05, 0.2, 0.55
# The degrees of freedom that a valid cell's miss may have. The last two stand for a Gaussian:
# alone, and with errors near by.
_FREEDOMS = 1.5, 2.2, 3.3, 5.0, 8.0, 15.0, 200.0, 200.0
_LEAST_BOX, _CLEAR_BOX = 4.0, 10.0  # standard deviations
_LEAST_VARIANCE = 0.01  # of the scores. Less is within the jitter
_EVIDENCE = 3.0  # nats, by which near errors must beat a plain Gaussian, and a long tail them
_POINTS, _ROUNDS = 384, 12


def log_height(freedom: float) -> float:
    """Of Student's density at zero."""
    logs = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)
    return logs - math.log(freedom * math.pi) / 2


def student(scores: NDArray, freedom: float) -> NDArray:
    """Student's density."""
    fall = np.exp(-(freedom + 1) / 2 * np.log(1 + scores * scores / freedom))
    return math.exp(log_height(freedom)) * fall


_CANDIDATES = np.full((6, len(_FREEDOMS)), FIRST_SHARE)
_CANDIDATES[:2] = _FREEDOMS, list(map(log_height, _FREEDOMS))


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
        return self.freedom == _FREEDOMS[-1]


@lru_cache(maxsize=8)
def _strata(count: int) -> tuple[NDArray, NDArray]:
    """Of so many cells in order, a few that stand for all, and lie closest together in the tail.
    Also the share that each stands for."""
    edges = np.unique((count * np.linspace(0, 1, _POINTS + 1) ** 2).astype(int))[::-1]
    return count - 1 - (edges[1:] + edges[:-1]) // 2, -np.diff(edges) / count


def mixture_of(cells: Cells, densities: Callable[[Cells], NDArray], has_gap: bool) -> Mixture:
    """`densities` gives those of two kinds of error at some cells, in the data's units."""
    squares = np.square(cells.scores, dtype=np.float32)
    places, weights = _strata(len(squares))
    # Sorting each value's bits with its place is far quicker than `argsort`.
    keys = (squares.view(np.uint32).astype(np.int64) << 32) | np.arange(len(squares))
    keys.sort()
    some = cells.where(order := keys[places] & (2**32 - 1))
    return _fit(np.array([squares[order], weights, *(densities(some) * some.deviation)]), has_gap)


def _fit(points: NDArray, has_gap: bool) -> Mixture:
    """By EM, for each of `_FREEDOMS`, from what `kernels.fit_mixture` takes, in order.

    Errors near by could pass for any long tail, so only Gaussian noise may have them, and only if
    they reach well beyond it or the spectrum has a gap.
    """
    squares, weights, kinds = points[0], points[1], points[2:]
    core, edge = squares.take(weights.cumsum().searchsorted([0.3, 0.97]), mode="clip")
    found, first, least = _CANDIDATES.copy(), core / 0.2 + _LEAST_VARIANCE, float(weights.min())
    found[2], box = first, np.array([_FIRST_NEAR, max(edge, _LEAST_BOX**2 * first)])
    rules = MixtureRules(_ROUNDS, least / 4, _MOST_ERRORS, _LEAST_VARIANCE, _LEAST_BOX)
    kernels.fit_mixture(points, rules, found, box)
    (near, reach), variance, fits, last = box.tolist(), found[2], found[5], len(_FREEDOMS) - 1
    fits[last - 1] += 2 * _EVIDENCE * least
    fits[last] += _EVIDENCE * least
    best = int(fits[: last + (has_gap or reach > _CLEAR_BOX**2 * variance[last])].argmax())
    valid = 1 - (shares := found[3:5, best]).sum() - (near := near * (best == last))
    odds, near = shares / valid, near / valid / BOX_AREA / math.sqrt(reach)
    density = float(odds @ kinds @ weights) + near + 1e-30
    return Mixture(odds, near, density, _FREEDOMS[best], float(variance[best]) ** 0.5)
