"""What the fit of a grid keeps, and its parts, a box at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.grids import tiles
from schatten.grids.predicting import doubt
from schatten.grids.source import Frame
from schatten.grids.store import Box


@dataclass(frozen=True)
class Fitted:
    """Time is the first axis of all of these."""

    frame: Frame
    values: Any
    expected: Any
    deviation: Any
    votes: Any  # the weight of the tiles that take a cell for an error; None in `complete`
    sea: NDArray  # the places that are filled
    counts: NDArray  # of each place's observed cells
    limits: tuple[float, float]  # of fills
    bounds: tuple[float, float] | None  # the caller's, of all values
    reaches: NDArray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.frame.turned(self.frame.shape)

    def scenes(self, start: int, stop: int) -> "Parts":
        return Parts(self, (slice(start, stop), *(slice(0, n) for n in self.shape[1:])))

    def slabs(self) -> Iterator["Parts"]:
        """All of the grid, some steps of time at a time."""
        return (Parts(self, box) for box in tiles.slabs(self.shape))

    def part(self, name: str, box: Box, level: float = 0.9) -> NDArray:
        """For a box of the caller's, and with the axes in the caller's order."""
        parts = Parts(self, self.frame.turned(box), level)
        return np.moveaxis(getattr(parts, name), 0, self.frame.time)


@dataclass
class Parts:
    fitted: Fitted
    box: Box
    level: float = 0.9

    @cached_property
    def data(self) -> NDArray:
        return self.fitted.values[self.box]

    @cached_property
    def land(self) -> NDArray:
        return ~self.fitted.sea[self.box[1:]]

    @cached_property
    def low_rank(self) -> NDArray:
        return np.where(self.land, np.nan, self.fitted.expected[self.box])

    @cached_property
    def deviation(self) -> NDArray:
        return np.where(self.land, np.nan, self.fitted.deviation[self.box])

    @cached_property
    def gaps(self) -> NDArray:
        return np.isnan(self.data) & ~self.land

    @cached_property
    def _misfits(self) -> NDArray:
        votes = self.fitted.votes
        return np.zeros(self.data.shape, bool) if votes is None else votes[self.box] > 0.5

    @cached_property
    def outliers(self) -> NDArray:
        if not (bounds := self.fitted.bounds):
            return self._misfits
        return self._misfits | (self.data < bounds[0]) | (self.data > bounds[1])

    def _within_limits(self, values: NDArray) -> NDArray:
        with np.errstate(over="ignore"):
            for ends in filter(None, (self.fitted.limits, self.fitted.bounds)):
                values = np.clip(values, *np.array(ends, values.dtype))
        return values

    @property
    def filled(self) -> NDArray:
        """With the outliers left in."""
        return np.where(self.gaps, self._within_limits(self.low_rank), self.data)

    @property
    def cleaned(self) -> NDArray:
        return np.where(self.gaps | self.outliers, self._within_limits(self.low_rank), self.data)

    @property
    def expected(self) -> NDArray:
        return self._within_limits(self.low_rank)

    @property
    def origin(self) -> NDArray:
        """Of each cell of `cleaned`: 0 as it was, 1 a filled gap, 2 a replaced outlier."""
        return self.gaps + 2 * self.outliers.astype(np.int8)

    @property
    def sparse(self) -> NDArray:
        return np.where(self.land, np.nan, np.where(self.outliers, self.data - self.low_rank, 0))

    @property
    def score(self) -> NDArray:
        with np.errstate(over="ignore"):
            least = np.finfo(self.deviation.dtype).tiny
            return (self.data - self.low_rank) / np.maximum(self.deviation, least)

    def _end(self, side: int) -> NDArray:
        reach = side * doubt.reach(self.fitted.reaches, self.level)
        return self._within_limits(self.low_rank + reach * self.deviation)

    low = property(lambda self: self._end(-1))
    high = property(lambda self: self._end(1))
