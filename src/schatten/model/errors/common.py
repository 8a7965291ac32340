"""What a prior for errors learns from, and the form in which it gives its prices."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.model.kinds import Kinds

ROOT_TWO_PI = math.sqrt(2 * math.pi)
_FURTHEST = 1e15  # standard deviations
_UNEVEN, _LEAST_EVEN = 1.3, 0.02  # standard deviations of the lines' shares; a share of errors


class Cells(NamedTuple):
    """Cells beside what the rest of their rows predict, as arrays that broadcast together."""

    values: NDArray
    expected: NDArray
    deviation: NDArray
    dropped: NDArray
    columns: NDArray

    @property
    def scores(self) -> NDArray:
        with np.errstate(over="ignore"):
            scores = (self.values - self.expected) / self.deviation
        return scores.clip(-_FURTHEST, _FURTHEST, out=scores)

    def flat(self) -> "Cells":
        shape = self.values.shape
        full = (each if each.shape == shape else np.broadcast_to(each, shape) for each in self)
        return Cells(*(each.ravel() for each in full))

    def where(self, chosen: NDArray) -> "Cells":
        """Of flat cells."""
        return Cells(*(field[chosen] for field in self))

    def column_means(self, values: NDArray, n: int) -> NDArray:
        """Of flat cells."""
        counts = np.bincount(self.columns, None, n)
        return np.bincount(self.columns, values, n) / np.maximum(counts, 1)


class Evidence(NamedTuple):
    """What a pass has shown."""

    cells: Cells  # a flat sample of the observed ones
    scores: NDArray  # theirs
    kinds: Kinds
    deviation: NDArray  # by column: of a typical cell about its prediction
    counts: NDArray  # by column: the observed cells, those dropped, and the common values in those
    dropped: NDArray
    dropped_common: NDArray
    is_short: bool  # whether the rows are
    has_gap: bool  # whether the spectrum has, so that no weak components pass for a tail
    surprise: Callable[[NDArray], NDArray]  # what a kept cell with this score costs its row


def even_share(dropped: NDArray, counts: NDArray) -> float:
    """Of the dropped cells, the share that fell on all these lines alike. Long tails do not."""
    shares, weights = dropped / np.maximum(counts, 1), counts / counts.sum()
    mean, chance = shares @ weights, shares * (1 - shares) / np.maximum(counts - 1, 1)
    uneven = math.sqrt(max(((shares - mean) ** 2 - chance) @ weights, 0))
    return max(1 - _UNEVEN * uneven / (mean + 1e-9), _LEAST_EVEN)


class Prices(NamedTuple):
    """Dropping x costs `level - log(density / width)`, or is barred if x is usual.

    With `u = (x - pivot) / width`, the density is `floor + height / (1 + u^2)`, plus a rate if x is
    one of the common values. Each field is by column, or one for all.
    """

    pivot: Any
    width: Any
    floor: Any = 0.0
    height: Any = 1.0
    below: Any = 0.0  # the levels on either side of the pivot
    above: Any = 0.0
    usual_low: Any = np.inf
    usual_high: Any = -np.inf
    common: NDArray = np.zeros(0)
    rates: Any = ()  # for each common value

    @np.errstate(over="ignore", divide="ignore")
    def of(self, cells: Cells) -> NDArray:
        """Of flat cells, in the data's units."""
        x, j = cells.values, cells.columns
        pivot, width, floor, height, below, above, low, high = (
            each[j] if isinstance(each, np.ndarray) else each for each in self[:8]
        )
        density = floor + height / (1 + np.square((x - pivot) / width))
        for value, rates in zip(self.common, self.rates, strict=True):
            density = density + (x == value) * rates[j]
        prices = np.where(x > pivot, above, below) - np.log(density / width)
        return np.where((low <= x) & (x <= high), np.inf, prices)
