"""`outliers="rare"`: a few errors in a hundred, among valid long tails and common values."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from schatten.model.errors import tails
from schatten.model.errors.common import ROOT_TWO_PI, Cells, Evidence, Prices
from schatten.model.errors.mixture import mixture_of
from schatten.model.kinds import Kinds, middle

_FIRST_CUTOFF, _LEAST_CUTOFF = 4.0, 3.0
_FEWEST_FOR_OWN_TAILS = 60  # cells of a column
_SLACK = 3.0  # standard deviations
_GROSS = 50.0  # spreads from the centre: such a value needs only a prediction near the range
_BENEFIT_OF_DOUBT = 1.05  # on the cut-offs
# A crowd: this share of a typical column's cells is kept at so many times its median miss.
_CROWD, _CROWD_REACH, _FEWEST_FOR_CROWD = 0.06, 6.0, 400


@dataclass(frozen=True)
class RareErrors:
    """Errors are Cauchy about a column's centre, and the rarer the longer its tail on that side."""

    name: ClassVar = "rare"

    centre: NDArray
    width: NDArray
    usual_low: NDArray
    usual_high: NDArray
    levels: NDArray  # of the price, below the centre and above it
    cutoff: float  # the typical one, in standard deviations

    @classmethod
    def at(
        cls, kinds: Kinds, cutoffs: NDArray, surprises: NDArray, deviation: NDArray
    ) -> "RareErrors":
        """With the prices at which a cell of this deviation is dropped beyond the cut-offs."""
        width = tails.ERROR_WIDTH * np.maximum(kinds.spread, deviation)
        far = 2 * np.log(np.hypot(1, cutoffs * (deviation / width)))
        levels = surprises + np.log(ROOT_TWO_PI * (deviation / width)) - far
        usual = kinds.usual_low, kinds.usual_high
        return cls(kinds.centre, width, *usual, levels, middle(cutoffs.ravel()))

    @classmethod
    def first(cls, kinds: Kinds) -> "RareErrors":
        cutoffs = np.full((2, len(kinds.spread)), _FIRST_CUTOFF)
        return cls.at(kinds, cutoffs, cutoffs**2 / 2, kinds.spread)

    def prices(self) -> Prices:
        below, above = self.levels
        return Prices(self.centre, self.width, 0, 1, below, above, self.usual_low, self.usual_high)

    def widened(self, ratio: NDArray) -> "RareErrors":
        """The same cut-offs for misses that are so many times as large, if they are larger."""
        return replace(self, levels=self.levels + np.log(np.maximum(ratio, 1)))

    def flags(self, cells: Cells, kinds: Kinds) -> NDArray:
        """Of flat cells. A prediction that the column cannot hold is no evidence against one."""
        j, expected = cells.columns, cells.expected
        held = (kinds.usual_low <= kinds.least)[j]  # a usual value at the end is often passed
        with np.errstate(over="ignore"):
            gross = np.abs(cells.values - self.centre[j]) / _GROSS > kinds.spread[j]
        slack = _SLACK * (held | gross) * cells.deviation
        possible = (expected >= kinds.least[j] - slack) & (expected <= kinds.greatest[j] + slack)
        return cells.dropped & possible

    def _densities(self, cells: Cells) -> NDArray:
        widths = np.outer([1, 1 / tails.ERROR_WIDTH], self.width[cells.columns])
        distances = np.hypot(1, (cells.values - self.centre[cells.columns]) / widths)
        return 1 / (math.pi * widths) / distances / distances

    def learnt(self, evidence: Evidence) -> "RareErrors":
        cells, kinds, deviation = evidence.cells, evidence.kinds, evidence.deviation
        n, spreads = len(deviation), kinds.spread / deviation
        above = cells.values > self.centre[cells.columns]
        if len(cells.values) >= _FEWEST_FOR_OWN_TAILS * n:
            counts = tails.histogram(evidence.scores, above, cells.columns, n)
            cutoffs = tails.cutoffs(counts, spreads, kinds.closed)
        else:
            measured = ~kinds.closed[cells.columns]
            counts = tails.histogram(evidence.scores[measured], above[measured], 0, 1)
            cutoffs = tails.cutoffs(counts, np.array([middle(spreads)]), np.zeros(1, bool))
        if evidence.has_gap and not evidence.is_short and len(cells.values):
            # What long rows leave may be plain noise, and then has no tail to give the benefit of.
            found = mixture_of(cells, self._densities, has_gap=True)
            if found.is_gaussian:
                cutoffs = np.where(
                    kinds.tied > 0, cutoffs, np.minimum(cutoffs, max(found.cutoff, _LEAST_CUTOFF))
                )
        cutoffs = _BENEFIT_OF_DOUBT * cutoffs * np.maximum(kinds.resolution / deviation, 1)
        return self.at(kinds, cutoffs, evidence.surprise(cutoffs), deviation)


def crowd_share(cells: Cells, kinds: Kinds) -> float:
    """The share of a table's cells that were kept though they look like errors, if it is large.

    Long tails belong to some columns and to the large rows. A crowd is in most columns, anywhere.
    `cells` hold whole rows.
    """
    measured = kinds.tied == 0
    misses = np.abs(cells.values - cells.expected)[:, measured]
    if (seen := misses == misses).sum() < _FEWEST_FOR_CROWD or min(seen.shape) < 3:
        return 0.0
    counts = seen.sum(axis=0)
    typical = np.sort(misses, axis=0)[counts // 2, np.arange(len(counts))]
    far = (misses > _CROWD_REACH * typical) & ~cells.dropped[:, measured]
    share = middle(far.sum(axis=0) / np.maximum(counts, 1))
    by_row = far.sum(axis=1) - far.sum() / seen.sum() * seen.sum(axis=1)
    clustered = math.fsum(by_row**2) > 2 * far.sum()  # twice what chance gives
    return share if share > _CROWD and not clustered else 0.0
