"""What values each column keeps, and whether another value could be one of them."""

import numpy as np
from numpy.typing import NDArray

from schatten.report.words import ends

# What speaks against a value, from the mildest to the gravest.
NOTHING, FAR_OUT, OFF_THE_SCALE, PAST_THE_TOP, WRONG_SIGN = range(5)
_ROOM = 0.25  # of a column's range, by which a value may pass its ends
_FEW = 1.0  # over the number of its values: more room, where they are too few to show its range
_SHORT_SCALE, _SMALL_COUNT = 10, 5
_STRAY, _APART = 0.01, 0.05  # a share of a column's values, and of its greatest
_TOPS = 10, 255, 360  # a column that reaches just these ends there
_WHOLES = 100, 1  # and one that stays a little under these holds shares


class Extent:
    """By column: the ends of the values that are kept, and of those that are put in."""

    def __init__(self, n: int) -> None:
        self.low, self.high, self.new_low, self.new_high = np.full((4, n), np.nan)
        self.least = np.full(n, np.inf)  # of the positive values that are kept
        self.counts = np.zeros((2, n), int)  # of those, and of the rest
        self.whole = np.ones(n, bool)  # whether the kept values are all whole numbers
        self.fraction = np.full(n, np.nan)  # a new value that is none

    def keep(self, values: NDArray, columns: slice | int = slice(None)) -> None:
        """From some rows of these columns, with NaN for the other cells."""
        self.low[columns] = np.fmin(self.low[columns], np.fmin.reduce(values, initial=np.nan))
        self.high[columns] = np.fmax(self.high[columns], np.fmax.reduce(values, initial=np.nan))
        least = np.where(positive := values > 0, values, np.inf).min(axis=0, initial=np.inf)
        self.least[columns] = np.minimum(self.least[columns], least)
        self.counts[:, columns] += positive.sum(axis=0), (values <= 0).sum(axis=0)
        self.whole[columns] &= ~(values > np.floor(values)).any(axis=0)

    def keep_listed(self, values: NDArray, columns: NDArray) -> None:
        np.fmin.at(self.low, columns, values := values.astype(float))
        np.fmax.at(self.high, columns, values)
        np.minimum.at(self.least, columns, np.where(values > 0, values, np.inf))
        np.add.at(self.counts, ((values <= 0).astype(int), columns), 1)
        self.whole[columns[np.rint(values) != values]] = False

    def put(self, values: NDArray, columns: NDArray) -> None:
        np.fmin.at(self.new_low, columns, values := values.astype(float))
        np.fmax.at(self.new_high, columns, values)
        broken = np.abs(np.rint(values) - values) > 1e-6
        self.fraction[columns[broken]] = values[broken]

    def add(self, other: "Extent") -> None:
        for name in "low", "new_low", "least":
            np.fmin(own := getattr(self, name), getattr(other, name), out=own)
        for name in "high", "new_high", "fraction":
            np.fmax(own := getattr(self, name), getattr(other, name), out=own)
        self.whole &= other.whole
        self.counts += other.counts

    def strays(self, columns: NDArray | int | slice = slice(None)) -> NDArray:
        """How many zeros or negative values are kept, if they are few and apart from the rest."""
        (positive, rest), least = self.counts[:, columns], self.least[columns]
        counted = self.whole[columns] & (least <= _SMALL_COUNT)
        return rest * (
            (rest <= _STRAY * positive) & (least > _APART * self.high[columns]) & ~counted
        )

    def _floor(self, columns: NDArray | int) -> NDArray:
        return np.where(self.strays(columns), self.least[columns], self.low[columns])

    def _top(self, columns: NDArray | int) -> NDArray:
        low, high = self.low[columns], self.high[columns]
        top = np.where(np.isin(high, _TOPS), high, np.inf)
        for whole in _WHOLES:
            top = np.where((0.9 * whole < high) & (high <= whole), whole, top)
        return np.where((low >= 0) & (low < high), top, np.inf)

    @np.errstate(invalid="ignore")  # at infinite values
    def against(self, values: NDArray | float, columns: NDArray | int) -> NDArray:
        """The gravest objection to each of these values."""
        low, high, whole = self._floor(columns), self.high[columns], self.whole[columns]
        span = high / 2 - low / 2
        outside = np.maximum(low / 2 - values / 2, values / 2 - high / 2)
        size = np.maximum(np.abs(low), np.abs(high))
        scale = whole & (span > 0) & (span <= _SHORT_SCALE / 2)
        zero = (values == 0) & (low > 1e-6 * high) & (low > 0) & ~(whole & (low <= _SMALL_COUNT))
        room = _ROOM + _FEW / np.maximum(self.counts[:, columns].sum(axis=0), 1)
        tests = [
            zero | ((values < 0) & (low >= 0) & (high > 0)),
            values > self._top(columns),
            scale & (np.abs(np.rint(values) - values) > 1e-6),
            outside > np.where(scale, 0, room * span) + 1e-6 * size,
        ]
        return np.select(tests, [WRONG_SIGN, PAST_THE_TOP, OFF_THE_SCALE, FAR_OUT], NOTHING)

    def worst_new(self) -> tuple[NDArray, NDArray]:
        """By column: the gravest objection to any new value, and that value."""
        values, columns = np.array([self.new_low, self.new_high, self.fraction]), self.low.size
        objections = self.against(values, np.arange(columns))
        at = objections.argmax(axis=0), np.arange(columns)
        return objections[at], values[at]

    def in_words(self, objection: int, j: int) -> str:
        """To follow a value of column j."""
        low, high = ends(float(self._floor(j)), self.high[j])
        others = f"where {'nearly all ' * bool(self.strays(j))}the others"
        if objection == OFF_THE_SCALE:
            return f"{others} are whole numbers from {low} to {high}"
        return f"{others} {f'run from {low} to' if low != high else 'are all'} {high}"
