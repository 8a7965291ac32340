"""`outliers="many"`: up to half of the cells are errors, alike throughout the matrix."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from schatten.engine.kernels.layout import COMMON_VALUES
from schatten.model.errors.common import ROOT_TWO_PI, Cells, Evidence, Prices, even_share
from schatten.model.errors.mixture import FIRST_SHARE, log_height, mixture_of
from schatten.model.kinds import Kinds, middle

_WIDTH = 2.0  # spreads, of the errors that lie about their column's centre
_COMMONER, _LEAST_COMMON, _SEARCHED = 4, 0.002, 2**14  # times its neighbours; a share; cells
_FEWEST_CELLS, _MOST_BOOST = 8, 10.0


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
    even: float = 1.0  # the share of those odds that counts towards a flag
    cutoff: float = 3.0  # the typical one, in standard deviations

    @classmethod
    def first(cls, kinds: Kinds, sample: NDArray, least: float, greatest: float) -> "ManyErrors":
        (common, shares), width = _common_values(sample), _WIDTH * kinds.spread
        floor = FIRST_SHARE * _range_density(width, ends := np.array([least, greatest]))
        odds = np.full(len(width), shares.sum() / 2)
        densities = floor, FIRST_SHARE / math.pi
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

    def flags(self, cells: Cells, kinds: Kinds) -> NDArray:
        """Of flat cells."""
        j, z, nu = cells.columns, cells.scores / self.scale, self.freedom
        wrong = self.even * (self.floor[j] + self.height * self._spread_density(cells))
        for value, rates in zip(self.common, self._rates(), strict=True):
            there = cells.values == value
            wrong += there * rates[j]
            if side := int(value == self.ends[1]) - int(value == self.ends[0]):
                z[there & (side * z < 0)] = 0  # a valid reading may have been cut off there
        logs = log_height(nu) - (nu + 1) / 2 * np.log1p(z * z / nu)
        valid = np.exp(logs) * (self.width[j] / cells.deviation) / self.scale
        return cells.dropped & (valid < wrong)

    def learnt(self, evidence: Evidence) -> "ManyErrors":
        cells, counts, deviation = evidence.cells, evidence.counts, evidence.deviation
        if len(self.common):
            cells = cells.where(~np.isin(cells.values, self.common))
        if len(cells.values) < _FEWEST_CELLS:
            return self
        anywhere = _range_density(self.width, self.ends)

        def densities(some: Cells) -> NDArray:
            kinds = anywhere[some.columns], self._spread_density(some) / math.pi
            return np.array(kinds) / self.width[some.columns]

        best, boost = mixture_of(cells, densities, evidence.has_gap), 1.0
        if best.is_gaussian and best.scale < 1:
            # The errors that the fit keeps swell its noise. It drops at the mixture's cut-off.
            height = math.exp(-(best.cutoff**2) / 2) / ROOT_TWO_PI
            boost = min(max(height / best.density, 1), _MOST_BOOST)
        # The near errors of all rows share one density, which must not outbid the noisy rows.
        ratios = (cells.deviation / deviation[cells.columns])[~cells.dropped]
        uneven = max(math.sqrt(ratios @ ratios / max(len(ratios), 1)), 1)
        odds, near = boost * best.odds, boost * best.near / uneven
        even = even_share(evidence.dropped - evidence.dropped_common, counts)
        common = evidence.dropped_common / np.maximum(counts, 1)
        return replace(
            self,
            floor=odds[0] * anywhere + near * (self.width / deviation),
            height=odds[1] / math.pi,
            common_odds=common / (1 - np.minimum(common, 0.5)) + 1e-6,
            grain=np.maximum(ROOT_TWO_PI * deviation, evidence.kinds.step),
            freedom=best.freedom,
            scale=best.scale,
            even=even / boost,
            cutoff=best.cutoff,
        )


def _range_density(width: NDArray, ends: NDArray) -> NDArray:
    return width / np.maximum(ends[1] / 2 - ends[0] / 2, width / 2) / 2
