"""What kind of values each column holds, and so how its cells are judged."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.compute.plain import LEAST_GROWTH

NEVER = 1e15  # a cut-off that no cell passes, whose square still fits float32
_COARSE = 0.1  # of the spread: a step that a person would notice
_OFTEN = 0.25
ROUNDING = 1 / math.sqrt(12)  # the standard deviation of rounding, in steps


class Columns(NamedTuple):
    """One value for each column, in the data's units unless it says otherwise."""

    centre: Any  # the mean and standard deviation, without gross errors
    spread: Any
    step: Any  # what the values are rounded to, or 0; among zeros, as coarse as the other values
    tied: Any  # the share of the cells that hold the commonest value, if it is a point mass
    usual_low: Any  # values from here to `usual_high` are too common to be errors
    usual_high: Any
    least: Any  # filled values are kept from here to `greatest`
    greatest: Any
    below: Any  # the cut-offs under and over the expected value, in standard deviations
    above: Any
    slope: Any  # the variance is `1 + slope * (expected - centre)` times that at the centre

    @classmethod
    def plain(cls, centre: NDArray, spread: NDArray, cutoff: float) -> "Columns":
        """Continuous, unbounded columns with the same cut-off throughout."""
        fixed = 0, 0, np.inf, -np.inf, -np.inf, np.inf, cutoff, cutoff, 0
        return cls(centre, spread, *(np.full(len(centre), value, float) for value in fixed))

    def take(self, which: Any) -> "Columns":
        if np.size(which) <= len(self.step):
            return Columns(*(field[which] for field in self))
        # For millions of cells: most fields are the same in every column, and need no memory.
        alike = ((f[0] == f).all() for f in self)
        views = (np.broadcast_to(f[0], np.shape(which)) for f in self)
        fields = zip(self, alike, views, strict=True)
        return Columns(*(view if same else field[which] for field, same, view in fields))

    def with_cutoffs(self, cutoffs: Any) -> "Columns":
        """The same with new cut-offs, except where every value is usual."""
        both = np.empty((2, len(self.step)))
        both[:] = cutoffs
        if (exempt := self.exempt).any():
            both[:, exempt] = NEVER
        return self._replace(below=both[0], above=both[1])

    def for_new_rows(self, cutoff: float, noise: NDArray | None) -> "Columns":
        """A column that held only two values may yet be given a third, which is judged.

        With `noise`, the cut-off leaves room for the two, as soft weights know no usual values.
        """
        room = 0 if noise is None else 2 * (self.usual_high - self.usual_low) / noise
        below, above = np.where(self.exempt, np.maximum(cutoff, room), self.cutoffs)
        return self._replace(below=below, above=above)

    @property
    def closed(self) -> NDArray:
        """Whether all the values that a column has shown are usual, as on a short scale."""
        return (self.usual_low <= self.least) & (self.greatest <= self.usual_high)

    @property
    def two_valued(self) -> NDArray:
        return self.closed & (self.usual_high - self.usual_low <= self.step)

    @property
    def exempt(self) -> NDArray:
        return self.below >= NEVER

    @property
    def cutoffs(self) -> NDArray:
        return np.array([self.below, self.above])

    @property
    def typical_cutoff(self) -> float:
        judged = self.cutoffs[:, ~self.exempt]
        return float(np.median(judged)) if judged.size else math.inf

    @property
    def kinds(self) -> NDArray:
        """In words, as far as the sample showed."""
        tests = {
            "constant": self.tied == 1,
            "two values": self.two_valued,
            "short scale": self.usual_low < self.usual_high,
            "often zero": (self.tied > _OFTEN) & (self.usual_low == 0),
            "one common value": self.tied > _OFTEN,
            "rounded": self.step > _COARSE * self.spread,
        }
        return np.select(list(tests.values()), list(tests), "continuous")

    def deviations(self, expected: NDArray, at_centre: NDArray) -> NDArray:
        """The cells' standard deviations, from what those would be at the column's centre."""
        kind, deviation = expected.dtype, at_centre
        if self.slope.any():
            growth = 1 + self.slope.astype(kind) * (expected - self.centre.astype(kind))
            deviation = deviation * np.sqrt(np.maximum(growth, LEAST_GROWTH))
        if self.step.any():
            deviation = np.maximum(deviation, (ROUNDING * self.step).astype(kind))
        return deviation

    def scores(self, values: NDArray, expected: NDArray, at_centre: NDArray) -> NDArray:
        with np.errstate(over="ignore"):
            return (values - expected) / self.deviations(expected, at_centre)

    def outliers(self, values: NDArray, scores: NDArray) -> NDArray:
        beyond = (scores > self.above) | (scores < -self.below)
        if (self.usual_low <= self.usual_high).any():
            beyond &= (values < self.usual_low) | (values > self.usual_high)
        return beyond & ~self.exempt if self.exempt.any() else beyond

    def bounded(self, values: NDArray) -> NDArray:
        return np.clip(values, self.least.astype(values.dtype), self.greatest.astype(values.dtype))
