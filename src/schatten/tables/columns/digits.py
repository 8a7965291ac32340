"""Numbers as they are written: the places of their digits, and the precision of a column."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

MOST_DIGITS = 12  # significant ones; what lies beyond is a float's own rounding
_FURTHEST_PLACE = 280
_POWERS = 10.0 ** np.arange(-300, 301)
_NEARLY_ALL = 0.97


def power(place: NDArray | int) -> NDArray:
    return _POWERS[place + 300]


def first_place(values: NDArray) -> NDArray:
    """The power of ten of each leading digit; 0 for zero."""
    size = np.abs(values)
    places = np.floor(np.log10(np.where(size > 0, size, 1)) + 1e-13)
    return places.clip(-_FURTHEST_PLACE, _FURTHEST_PLACE).astype(np.intp)


def count_digits(values: NDArray, first: NDArray) -> NDArray:
    """How many significant digits each has, without the zeros at its end."""
    whole = np.rint(np.abs(values) * power(MOST_DIGITS - 1 - first))
    count = np.full(whole.shape, MOST_DIGITS)
    for zeros in 8, 4, 2, 1:
        shorter = whole / 10.0**zeros
        ends = shorter == np.floor(shorter)
        whole = np.where(ends, shorter, whole)
        count -= zeros * ends
    return np.maximum(count, 1)


def rounded(values: NDArray, place: NDArray | int) -> NDArray:
    """To a multiple of `10**place`: the very float that its decimal text would be read as."""
    up, down = power(np.maximum(-place, 0)), power(np.maximum(place, 0))
    return np.rint(values * up / down) * down / up + 0.0


def tidy(values: NDArray, digits: int = MOST_DIGITS) -> NDArray:
    """Without the noise that arithmetic leaves in the last bits."""
    return rounded(values, first_place(np.nan_to_num(values)) - digits + 1)


class Precision(NamedTuple):
    """A column is written down to a place, or to some significant digits, whichever is coarser."""

    place: int
    digits: int

    @classmethod
    def of(cls, values: NDArray) -> "Precision":
        """From values without gaps. A few with more digits, such as slips, do not count."""
        if not len(values := values[values != 0]):
            return cls(0, MOST_DIGITS)
        count = count_digits(values, first := first_place(values))
        rank = min(int(_NEARLY_ALL * len(values)), max(len(values) - 2, 0))
        place = -int(np.partition(count - first - 1, rank)[rank])
        # Among small whole numbers, two digits are no sign that a large one would be rounded.
        return cls(place, max(int(np.partition(count, rank)[rank]) + 1, 4))

    def places(self, values: NDArray) -> NDArray:
        return np.maximum(first_place(values) - self.digits + 1, self.place)

    def steps(self, values: NDArray) -> NDArray:
        return power(self.places(values))

    def round(self, values: NDArray) -> NDArray:
        return rounded(values, self.places(values))
