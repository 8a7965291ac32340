"""Numbers and lists as a reader would write them."""

import math
from collections.abc import Sequence

import numpy as np

_ROUNDING = 1e-6  # what a fit leaves of a column of zeros


def joined(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def percent(part: int | np.integer, whole: int | np.integer) -> str:
    share = 100 * part / max(int(whole), 1)
    digits = 2 if share < 10 else 3 if share < 99.95 else 6
    return np.format_float_positional(share, digits, fractional=False, trim="-") + "%"


def number(value: float, digits: int = 3) -> str:
    comma = "," * bool(abs(value) >= 1e4)  # not in years
    whole = 10 ** (digits - 1) <= abs(value) < 1e12
    return f"{value:{comma}.0f}" if whole else f"{value:{comma}.{digits}g}"


def as_written(value: float, digits: int = 10) -> str:
    return number(value, digits) if value == value else "empty"


def plain(value: float, _: object = None) -> str:
    """Short enough for an axis."""
    return number(value) if abs(value) < 1e6 else f"{value:.3g}"


def signed(score: float) -> str:
    return f"{score:+.1f}" if abs(score) < 100 else "+" * bool(score > 0) + plain(score)


def ends(low: float, high: float) -> tuple[str, str]:
    """With enough digits to tell them apart."""
    rough = number(low, 5), number(high, 5)
    return rough if rough[0] != rough[1] or low == high else (f"{low:.12g}", f"{high:.12g}")


def value_and_expected(value: float, expected: float, most: int = 15) -> tuple[str, str]:
    """With enough digits to tell the two apart, even on top of a large offset."""
    value, expected = float(value), float(expected)
    if not (math.isfinite(value) and math.isfinite(expected)):
        return as_written(value, 6), as_written(expected, 4)
    if abs(expected) < _ROUNDING * min(abs(value), 1):
        expected = 0.0
    shared = math.log10(max(abs(expected) / (abs(value - expected) or math.inf), 1))
    digits = min(4 + math.floor(shared), most)
    return number(value, max(digits, 6)), number(expected, digits)
