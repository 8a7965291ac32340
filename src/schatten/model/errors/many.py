"""`outliers="many"`: up to half of the cells are errors, alike throughout the matrix."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.kernels.layout import COMMON_VALUES
from schatten.model.errors.common import ROOT_TWO_PI, Cells, Evidence, Prices
from schatten.model.kinds import Kinds, middle

_WIDTH = 2.0  # spreads, of the errors that lie about their column's centre
_FIRST_SHARE, _MOST_ERRORS = 0.05, 0.55
_COMMONER, _LEAST_COMMON, _SEARCHED = 4, 0.002, 2**14  # times its neighbours; a share; cells
# The degrees of freedom that a valid cell's miss may have. The last stands for a Gaussian.
_FREEDOMS = np.array([1.5, 2.2, 3.3, 5, 8, 15, 200])[:, None]
_BOX_AREA = 2 * math.gamma(7 / 6)  # under exp(-x^6)
_LEAST_BOX, _CLEAR_BOX = 4.0, 10.0  # standard deviations
_POINTS, _ROUNDS = 384, 12
_UNEVEN, _LEAST_EVEN = 1.3, 0.02  # standard deviations of the columns' shares; a share of errors


def _log_height(freedom: float) -> float:
    """Of Student's density at zero."""
    logs = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)
    return logs - math.log(freedom * math.pi) / 2


_HEIGHTS = np.array([[_log_height(freedom)] for freedom in _FREEDOMS.flat])


def _common_values(sample: NDArray) -> tuple[NDArray, NDArray]:
    """Those far commoner than the values beside them, and their shares."""
    some = sample.ravel()[:: sample.size // _SEARCHED | 1]
    values, counts = np.unique(some[some == some], return_counts=True)
    if len(values) < 10:
        return np.zeros(0), np.zeros(0)
    beside = np.convolve(counts, [1, 1, 1, 1, 0, 1, 1, 1, 1], "same") / 8
    found = np.flatnonzero(counts > np.maximum(_COMMONER * beside + 10, _LEAST_COMMON * len(some)))
    found = found[np.argsort(-counts[found], kind="stable")[:COMMON_VALUES]]
    return values[found].astype(float), counts[found] / counts.sum()


class _Mixture(NamedTuple):
    shares: NDArray  # of errors anywhere in the range, about their column's centre, and near by
    reach: float  # of the last, in standard deviations
    freedom: float  # of the valid cells' scores
    scale: float


def _fit_mixture(squares: NDArray, kinds: NDArray, weights: NDArray, has_gap: bool) -> _Mixture:
    """By EM, for each of `_FREEDOMS`, from squared scores in order, and the errors' densities.

    Errors near by could pass for any long tail, so only Gaussian noise may have them, and only if
    they reach well beyond it or the spectrum has a gap.
    """
    nu, below = _FREEDOMS, np.cumsum(weights)
    core, edge = squares[np.minimum(np.searchsorted(below, [0.3, 0.97]), len(below) - 1)]
    variance = np.full(nu.shape, core / 0.2 + 1e-12)
    reach = max(edge, _LEAST_BOX**2 * variance[-1, 0])  # squared
    shares, near, least = np.full((len(nu), 2), _FIRST_SHARE), 0.2, weights.min() / 4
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
        variance = (pulls @ squares / (pulls.sum(axis=1) + 1e-300))[:, None] + 1e-12
        near = float((boxed := box * each[-1]).sum())
        reach = max((6 * (boxed @ cubes) / (near + 1e-30)) ** (1 / 3), _LEAST_BOX**2 * variance[-1, 0])
        near = min(near, max(_MOST_ERRORS - shares[-1].sum(), 0))
    fits = np.log(total) @ weights
    best = int(fits[: None if has_gap or reach > _CLEAR_BOX**2 * variance[-1, 0] else -1].argmax())
    shares = np.append(shares[best], near * (best == len(nu) - 1))
    return _Mixture(shares, math.sqrt(reach), float(nu[best, 0]), math.sqrt(variance[best, 0]))


def _even_share(dropped: NDArray, counts: NDArray) -> float:
    """Of the dropped cells, the share that fell on all columns alike. Long tails do not."""
    shares, weights = dropped / np.maximum(counts, 1), counts / counts.sum()
    mean, chance = shares @ weights, shares * (1 - shares) / np.maximum(counts - 1, 1)
    uneven = math.sqrt(max(((shares - mean) ** 2 - chance) @ weights, 0))
    return max(1 - _UNEVEN * uneven / (mean + 1e-9), _LEAST_EVEN)


@dataclass(frozen=True)
class ManyErrors:
    """An error is any value in the matrix's range, a wide one about its column's centre, one near
    the true value, or a common value. The densities are odds against a valid cell, for a `width`.

    The fit drops what is unlikely for a Gaussian. Of those cells, only the ones that are unlikely
    for the valid cells' own Student distribution too are flagged.
    """

    name: ClassVar = "many"

    centre: NDArray
    width: NDArray
    ends: NDArray  # the least and greatest value in the matrix
    floor: NDArray
    height: float
    common: NDArray
    common_shares: NDArray  # of all cells
    common_odds: NDArray  # by column, of a cell being dropped with one of those values
    grain: NDArray  # how near a prediction must come to a common value, to bear it out
    freedom: float = 5.0
    scale: float = 1.0
    even: float = 1.0  # `_even_share`
    cutoff: float = 3.0  # the typical one, in standard deviations

    @classmethod
    def first(cls, kinds: Kinds, sample: NDArray, least: float, greatest: float) -> "ManyErrors":
        (common, shares), width = _common_values(sample), _WIDTH * kinds.spread
        floor = _FIRST_SHARE * _range_density(width, ends := np.array([least, greatest]))
        odds = np.full(len(width), shares.sum() / 2)
        densities = floor, _FIRST_SHARE / math.pi
        return cls(kinds.centre, width, ends, *densities, common, shares, odds, kinds.spread)

    def _rates(self) -> NDArray:
        mix = self.common_shares / (self.common_shares.sum() or 1)
        return np.outer(mix, self.common_odds * (self.width / self.grain))

    def prices(self) -> Prices:
        densities = self.floor, self.height
        return Prices(self.centre, self.width, *densities, common=self.common, rates=self._rates())

    def widened(self, ratio: NDArray) -> "ManyErrors":
        """The same cut-offs for misses that are so many times as large, if they are larger."""
        ratio = np.maximum(ratio, 1)
        densities = {"floor": self.floor / ratio, "height": self.height / middle(ratio)}
        return replace(self, **densities, grain=self.grain * ratio)

    @np.errstate(over="ignore")
    def _spread_density(self, cells: Cells) -> NDArray:
        u = (cells.values - self.centre[cells.columns]) / self.width[cells.columns]
        return 1 / (1 + u * u)

    def flags(self, cells: Cells) -> NDArray:
        """Of flat cells."""
        j, z, nu = cells.columns, cells.scores / self.scale, self.freedom
        wrong = self.even * (self.floor[j] + self.height * self._spread_density(cells))
        for value, rates in zip(self.common, self._rates(), strict=True):
            there = cells.values == value
            wrong += there * rates[j]
            if side := int(value == self.ends[1]) - int(value == self.ends[0]):
                z[there & (side * z < 0)] = 0  # a valid reading may have been cut off there
        logs = _log_height(nu) - (nu + 1) / 2 * np.log1p(z * z / nu)
        valid = np.exp(logs) * (self.width[j] / cells.deviation) / self.scale
        return cells.dropped & (valid < wrong)

    def learnt(self, evidence: Evidence) -> "ManyErrors":
        cells, counts, deviation = evidence.cells, evidence.counts, evidence.deviation
        squares = cells.scores.astype(float) ** 2
        ordinary = np.flatnonzero(~np.isin(cells.values, self.common))
        if len(ordinary) < 8:
            return self
        # A few cells stand for all, and lie closest together in the tail.
        edges = np.unique((len(ordinary) * np.linspace(0, 1, _POINTS + 1) ** 2).astype(int))
        order = ordinary[np.argsort(-squares[ordinary])][(edges[1:] + edges[:-1]) // 2][::-1]
        points = Cells(*(field[order] for field in cells))
        anywhere = _range_density(self.width, self.ends)
        kinds = np.array([anywhere[points.columns], self._spread_density(points) / math.pi])
        kinds *= points.deviation / self.width[points.columns]
        weights = np.diff(edges)[::-1] / len(ordinary)
        found = _fit_mixture(squares[order], kinds, weights, evidence.has_gap)

        odds = found.shares / (1 - found.shares.sum())
        near = odds[2] / _BOX_AREA / found.reach
        common = evidence.dropped_common / np.maximum(counts, 1)
        typical = odds[:2] @ kinds @ weights + near
        ratio = max(math.exp(_log_height(found.freedom)) / found.scale / typical, 2)
        cutoff = math.sqrt(found.freedom * (ratio ** (2 / (found.freedom + 1)) - 1))
        return replace(
            self,
            floor=odds[0] * anywhere + near * (self.width / deviation),
            height=odds[1] / math.pi,
            common_odds=common / (1 - np.minimum(common, 0.5)) + 1e-6,
            grain=np.maximum(ROOT_TWO_PI * deviation, evidence.kinds.step),
            freedom=found.freedom,
            scale=found.scale,
            even=_even_share(evidence.dropped - evidence.dropped_common, counts),
            cutoff=cutoff * found.scale,
        )


def _range_density(width: NDArray, ends: NDArray) -> NDArray:
    return width / np.maximum(ends[1] / 2 - ends[0] / 2, width / 2) / 2
