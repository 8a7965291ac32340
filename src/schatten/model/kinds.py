"""What kind of values each column holds, as a sample of them shows."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine import kernels

MAD_Z = 0.6745  # a standard normal's median deviation
ROUNDING = 1 / math.sqrt(12)  # the standard deviation of rounding, in steps
_MOSTLY = 0.8  # beside a value with this share of a column, all others would pass for errors
_COARSE = 0.1  # of the spread: a step that a person would notice
_OFTEN = 0.25
_FEW_VALUES = 8  # in the sample, which then says less of a column than its range does
_OFF_GRID = 0.02  # steps
_FLAT = 1e-2  # of a column's range, and of a typical column's spread
_PLACES = np.sort(np.arange(4096) * (math.sqrt(5) - 1) / 2 % 1)  # even, and with no period


class Kinds(NamedTuple):
    """One value for each column, in the data's units unless it says otherwise."""

    centre: Any  # the mean and standard deviation, without gross errors
    spread: Any
    step: Any  # what the values are rounded to, or 0
    resolution: Any  # the least deviation that a cell is judged against
    tied: Any  # the share of the cells that hold the commonest value, if it is a point mass
    usual_low: Any  # where errors are rare, values from here to `usual_high` are none
    usual_high: Any
    least: Any  # filled values are kept from here to `greatest`
    greatest: Any

    @classmethod
    def plain(cls, centre: NDArray, spread: NDArray) -> "Kinds":
        """Continuous and unbounded."""
        fixed = 0, 0, 0, np.inf, -np.inf, -np.inf, np.inf
        return cls(centre, spread, *(np.full(len(centre), value, float) for value in fixed))

    @property
    def closed(self) -> NDArray:
        """Whether all the values that a column has shown are usual, as on a short scale."""
        return (self.usual_low <= self.least) & (self.greatest <= self.usual_high)

    @property
    def names(self) -> NDArray:
        tests = {
            "constant": self.tied == 1,
            "two values": self.closed & (self.usual_high - self.usual_low <= self.step),
            "short scale": self.usual_low < self.usual_high,
            "often zero": (self.tied > _OFTEN) & (self.usual_low == 0),
            "one common value": self.tied > _OFTEN,
            "rounded": self.step > _COARSE * self.spread,
        }
        return np.select(list(tests.values()), list(tests), "continuous")


class Description(NamedTuple):
    kinds: Kinds
    varying: NDArray  # the columns that are not constant
    distinct: NDArray  # values in the sample
    narrow: NDArray  # the spread by the median deviation, which withstands most errors
    size: NDArray  # a typical value's distance from zero


def middle(values: NDArray) -> float:
    """The upper median, of a sample if there are many. NumPy's is slow on few, and among ties."""
    if len(values) > len(_PLACES):
        values = values.take((_PLACES * len(values)).astype(int))
    return float(np.sort(values)[len(values) // 2]) if len(values) else 0.0


def describe(sample: NDArray, least: NDArray, greatest: NDArray, unseen: NDArray) -> Description:
    """`least` and `greatest` are of whole columns, of which the sample misses so many values."""
    ordered = np.empty(sample.shape[::-1], sample.dtype)
    kernels.transpose(sample, ordered)
    ordered.sort(axis=1)
    facts = np.zeros((len(ordered), 9))
    facts[:, 6], facts[:, 7] = np.inf, -np.inf
    kernels.describe(ordered, facts)
    median, narrow, centre, spread, step, tied, low, high, distinct = facts.T.copy()

    # A few values at odd distances, such as prices, are no scale.
    points = np.divide(high - low, step, out=np.zeros(len(step)), where=(step > 0) & (low < high))
    odd = np.abs(points - points.round()) > _OFF_GRID
    step[odd], low[odd], high[odd] = 0, np.inf, -np.inf

    observed = least <= greatest
    unsampled = observed & (distinct == 0)
    centre[unsampled] = least[unsampled]
    # Among zeros anything else may be rare and real. Among other constants it is an error.
    varying = (spread > 0) | ((least < greatest) & ((median == 0) | (distinct == 0)))
    # A column that shows no spread of its own still needs a unit.
    largest = np.where(observed, np.maximum(np.abs(least), np.abs(greatest)), 0)
    unit = np.where(centre != 0, np.abs(centre), largest)
    spread = np.where(spread > 0, spread, np.where(unit > 0, unit, middle(spread) or 1.0))
    narrow = np.where(narrow > 0, narrow, spread)
    # Beside a peak, a column may be flat to rounding. That is no unit to measure it by.
    span = np.maximum(greatest / 2 - least / 2, 0)
    spread = np.maximum(spread, _FLAT * np.minimum(2 * span, middle(narrow)))
    if (thin := np.isnan(ordered[:, min(_FEW_VALUES, ordered.shape[1] - 1)]) & (unseen > 0)).any():
        varying[thin], spread[thin] = span[thin] > 0, np.maximum(spread, span / 2)[thin]

    yes_or_no = (least == 0) & (greatest == 1) & (distinct <= 2)
    if yes_or_no.any():
        yes_or_no[yes_or_no] = ~((ordered[yes_or_no] > 0) & (ordered[yes_or_no] < 1)).any(axis=1)
        low, high = np.where(yes_or_no, 0.0, low), np.where(yes_or_no, 1.0, high)
    closed = (low <= least) & (greatest <= high) & (least < greatest)
    floor = np.where(closed, least, np.where(observed & (least >= 0), 0.0, -np.inf))
    ceiling = np.where(closed, greatest, np.inf)
    # Rare amounts are too few to show a tail. They are judged against the size of such amounts.
    sparse = (tied > _MOSTLY) & (low == high) & ((low == 0) | (low == least)) & varying
    resolution = np.maximum(ROUNDING * step, narrow * sparse)
    kinds = Kinds(centre, spread, step, resolution, tied, low, high, floor, ceiling)
    return Description(kinds, varying, distinct, narrow, np.hypot(centre, spread))
