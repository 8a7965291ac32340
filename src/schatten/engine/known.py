"""What the caller knows of cells beside their values: error bars, and which hold only a limit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.errors import Message

_BOTH = "A cell is marked both below and above, so it has no possible value. Keep one of its marks."
_BAD_ERROR = (
    "{errors} holds {value} for an observed cell. A standard error is finite and not negative: "
    "correct it, or make that cell a gap."
)


def dense(array: Any) -> NDArray:
    return array.toarray() if hasattr(array, "toarray") else np.asarray(array)


class Marks(NamedTuple):
    """Of some rows, whose own values have gaps where these have limits."""

    errors: NDArray | None
    limits: NDArray | None  # with the exact values between them
    sides: NDArray | None  # -1 where the value is under its limit, and 1 where it is over

    def take(self, rows: Any) -> "Marks":
        return Marks(*(each if each is None else each[rows] for each in self))


class Known(NamedTuple):
    """Arrays of the matrix's shape that slice as it does, or None."""

    errors: Any = None
    below: Any = None
    above: Any = None
    # The columns with too few values to tell how far past their limits the others lie.
    blind: NDArray | None = None

    @property
    def has_limits(self) -> bool:
        return self.below is not None or self.above is not None

    def map(self, change: Callable[[Any], Any]) -> "Known":
        errors, below, above = (each if each is None else change(each) for each in self[:3])
        return Known(errors, below, above, self.blind)

    def rows(self, rows: Any) -> "Known":
        """In memory."""
        return self.map(lambda array: dense(array[rows]))

    def sides(self, values: NDArray) -> NDArray:
        """Of rows in memory."""
        below, above = (False if each is None else np.asarray(each, bool) for each in self[1:3])
        if self.below is not None and self.above is not None and np.any(below & above):
            raise ValueError(_BOTH)
        return np.multiply(np.subtract(above, below, dtype=np.int8), values == values, order="C")

    def split(self, values: NDArray) -> tuple[NDArray, Marks]:
        """Rows in memory, as a fit takes them. Blind columns hold guesses in place of limits."""
        if self.errors is not None and not 0 <= self.errors.min() <= self.errors.max() < np.inf:
            unusable = ~((self.errors >= 0) & (self.errors < np.inf))
            if (wrong := unusable & (values == values)).any():
                raise ValueError(Message(_BAD_ERROR, value=self.errors[wrong][0]))
            return self._replace(errors=np.where(unusable, 0, self.errors)).split(values)
        if not self.has_limits:
            return values, Marks(self.errors, None, None)
        sides = self.sides(values)
        if self.blind is not None and self.blind.any():
            values = np.where(self.blind & (sides < 0) & (values > 0), values / 2, values)
            sides[:, self.blind] = 0
        with np.errstate(invalid="ignore"):  # 0 / 0 makes the gaps far sooner than a choice would
            exact = np.divide(values.dtype.type(0), sides == 0, dtype=values.dtype)
        exact += values
        return exact, Marks(self.errors, np.ascontiguousarray(values), sides)
