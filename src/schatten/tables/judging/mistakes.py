"""The ways in which people get a number wrong, each undone: what may have been meant."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.tables.columns import digits
from schatten.tables.columns.scales import Scale

# With the share that each has of all errors, until a table shows its own.
WAYS = {
    "wrong digit": 0.30,
    "slipped point": 0.14,
    "transposed digits": 0.10,
    "wrong sign": 0.08,
    "another unit": 0.02,
    "swapped cells": 0.08,
    "zero for not measured": 0.10,
    "another row's value": 0.13,
    "anything": 0.05,
}
DIGIT, SLIP, TRANSPOSED, SIGN, UNIT, SWAP, ZERO, OTHER_ROW, ANYTHING = range(len(WAYS))
NAMED = SWAP + 1  # those before it tell what was meant
SHARES = np.array(list(WAYS.values()))

_SLIPS = {10.0: 0.43, 100.0: 0.035, 1000.0: 0.035}
# Inches, pounds, feet and miles, against centimetres, kilograms, metres and kilometres.
_FACTORS = np.array([2.54, 2.20462262, 3.2808399, 1.609344])
_DIGITS = np.arange(10.0)


class Candidates(NamedTuple):
    """Cells by candidates: what was meant, and the chance that it comes out as it is written."""

    meant: NDArray
    chance: NDArray | float


def wrong_digit(x: NDArray, reach: NDArray) -> Candidates:
    """In the three places at which a digit could move the value by `reach`."""
    first = digits.first_place(x)
    last = np.minimum(first - digits.count_digits(x, first) + 1, np.maximum(first - 1, 0))
    top = np.minimum(first, digits.first_place(reach) + 1)
    places = top[:, None] - np.arange(3)
    unit = digits.power(places)
    written = np.floor(np.abs(x)[:, None] / unit * (1 + 1e-13)) % 10
    change = (_DIGITS - written[:, :, None]) * (unit * np.sign(x)[:, None])[:, :, None]
    possible = (places >= np.minimum(last, 0)[:, None])[:, :, None] & (change != 0)
    possible[:, 0, 0] &= top < first  # a first digit is never zero
    return Candidates(x[:, None] + change.reshape(len(x), 30), possible.reshape(len(x), 30) / 9)


def transposed(x: NDArray) -> Candidates:
    """The first two digits, or the next two. 0.5 may also be 5.0, and 7 may be 70."""
    first = digits.first_place(x)
    unit = digits.power(first[:, None] - np.array([-1, 0, 1, 2]))
    written = np.floor(np.abs(x)[:, None] / unit * (1 + 1e-13)) % 10
    change = np.diff(written, axis=1) * 9 * unit[:, 1:] * np.sign(x)[:, None]
    return Candidates(x[:, None] + change, np.broadcast_to([1.0, 1.0, 0.5], change.shape))


def slipped(x: NDArray) -> Candidates:
    factors, shares = np.array(list(_SLIPS)), list(_SLIPS.values())
    meant = np.column_stack([x[:, None] * factors, x[:, None] / factors])
    return Candidates(meant, np.broadcast_to(shares * 2, meant.shape))


def converted(x: NDArray, widths: NDArray, scale: Scale) -> Candidates:
    """A converted value is rounded again, so that it stands for several, or for part of one."""
    slopes = np.concatenate([_FACTORS, 1 / _FACTORS, [1.8, 1 / 1.8]])
    meant = x[:, None] * slopes + np.append(np.zeros(2 * len(_FACTORS)), [32, -32 / 1.8])
    chance = np.minimum(widths[:, None] * slopes / scale.precision.steps(meant), 3) / len(slopes)
    return Candidates(scale.precision.round(meant), chance)


class Explanation(NamedTuple):
    """Cells by ways: how likely each way makes a cell's value, and what it says was meant."""

    total: NDArray
    best: NDArray  # the part of it that is owed to the likeliest value,
    meant: NDArray  # that value,
    mean: NDArray  # and the mean of all its values

    @classmethod
    def empty(cls, count: int) -> "Explanation":
        return cls(*np.zeros((4, count, len(WAYS))))


# Given the rows and the values of some candidates, the chance of each as a valid value.
Plausibility = Callable[[NDArray, NDArray], NDArray]


def explain(
    x: NDArray,
    reach: NDArray,
    widths: NDArray,
    scale: Scale,
    window: tuple[NDArray, NDArray],
    plausibility: Plausibility,
) -> Explanation:
    """By the ways that need one cell only. Candidates outside the `window` are not considered."""
    ways = {
        DIGIT: wrong_digit(x, reach),
        SLIP: slipped(x),
        TRANSPOSED: transposed(x),
        SIGN: Candidates(-x[:, None], np.ones((len(x), 1))),
        UNIT: converted(x, widths, scale),
    }
    meant, chance = (np.concatenate(each, axis=1) for each in zip(*ways.values(), strict=True))
    inside = (meant >= window[0][:, None]) & (meant <= window[1][:, None])
    rows, places = np.nonzero(inside & (chance > 0) & (meant != x[:, None]) & (x != 0)[:, None])
    meant[rows, places] = values = digits.tidy(meant[rows, places])
    weights = np.zeros(meant.shape)
    weights[rows, places] = chance[rows, places] * plausibility(rows, values)
    found, start, each = Explanation.empty(len(x)), 0, np.arange(len(x))
    for way, candidates in ways.items():
        own = slice(start, start := start + candidates.meant.shape[1])
        best = weights[:, own].argmax(axis=1) + own.start
        found.total[:, way] = total = weights[:, own].sum(axis=1)
        found.best[:, way], found.meant[:, way] = weights[each, best], meant[each, best]
        found.mean[:, way] = (weights[:, own] / (total[:, None] + 1e-300) * meant[:, own]).sum(
            axis=1
        )
    return found
