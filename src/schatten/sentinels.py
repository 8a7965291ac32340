"""Numbers that stand for a gap, such as -9999, found by their looks and their distance.

Distance alone will not do: real columns have valid values that are repeated and far from the rest,
such as 100 for "never", or the rare side of a flag. So a sentinel must also look like a code.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.errors import SentinelWarning

_FEW_COLUMNS = 0.1  # of those that hold a value: if no more find it odd, it is an ordinary one
_HUGE = 1e20  # from here on, any value is a code: 1e20, netCDF's 9.97e36, the largest float
_NINES = [float("9" * whole + "." + "9" * part) for whole in range(2, 11) for part in range(5)]
_SURVEY = [10**k - less for k in range(3, 8) for less in (2, 3)] + [7777, 8888, 77777, 88888]
_INTEGER_ENDS = [2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1, 2.0**63]
_ROUND = [digit * 10**k for k in range(2, 10) for digit in range(1, 10) if digit * 10**k > 100]
# A file may have stored -99.99 as float32; but 999999.99 then becomes an ordinary million.
_SINGLE = [single for size in _NINES if (single := float(np.float32(size))) % 10]
_SIZES = np.array([*_NINES, *_SINGLE, *_SURVEY, *_INTEGER_ENDS])
_CODES = np.unique(np.concatenate([_SIZES, -_SIZES, np.negative(_ROUND)]))

_MOST_CODES_A_SIDE = 3  # as in -9999 for "broken" beside -8888 for "switched off"
_FAR, _VERY_FAR = 1, 10  # the distance to a column's other values, over their range
_TOP_CODED = 5  # a long tail that is cut at 999 or 99999 may lie that far off
_VARIED = 8  # fewer distinct values may be a list of prices, in which 99 is one
_FAR_IF_HUGE = 1e6  # data that is all huge has no code
_NEVER_AN_AMOUNT = -997  # from here down, a code among positive values needs no distance
_CELLS_AT_ONCE = 2**20


class Sentinel(NamedTuple):
    value: float
    columns: list[int]
    n_found: int
    sure: bool  # if not, it may as well be a valid value, and deserves only a mention

    @property
    def shown(self) -> str:
        """The value as it was written, and as it reads back in the precision that it has."""
        with np.errstate(over="ignore"):
            single = np.float32(self.value)
        short = float(single) == self.value and not 1e5 < abs(self.value) < _HUGE
        return str(single if short else self.value).removesuffix(".0")

    def where(self, names: Sequence[Any] | None = None) -> str:
        listed = [str(k) if names is None else repr(str(names[k])) for k in self.columns[:5]]
        more = f" and {len(self.columns) - 5:,} more" * (len(self.columns) > 5)
        return f"column{'s' * (len(self.columns) > 1)} {', '.join(listed)}{more}"


def _is_code(values: NDArray) -> NDArray:
    listed = _CODES[np.searchsorted(_CODES, values).clip(max=len(_CODES) - 1)] == values
    return listed | (np.isfinite(values) & (np.abs(values) >= _HUGE))


def _codes_at_the_ends(sample: NDArray) -> list[float]:
    """For most data, this finds nothing after one look at each column's extremes."""
    codes: list[float] = []
    for _ in range(_MOST_CODES_A_SIDE):
        ends = np.array([np.fmin.reduce(sample), np.fmax.reduce(sample)], float)
        if not (coded := _is_code(ends)).any():
            break
        # Data that is all huge has another "code" in each column: keep the commonest.
        values, counts = np.unique(ends[coded], return_counts=True)
        codes += values[np.argsort(-counts)[: 2 * _MOST_CODES_A_SIDE]].tolist()
        sample = sample[:, coded.any(axis=0)]
        sample = sample if sample.dtype.kind == "f" else sample.astype(float)
        for row in ends[:, coded.any(axis=0)]:
            sample[(sample == row) & _is_code(row)] = np.nan
    return list(dict.fromkeys(codes))


class _Others(NamedTuple):
    """For each column that holds a code, how it lies to the values that are no codes."""

    times: NDArray  # that the code occurs
    distinct: NDArray
    distance: NDArray  # from the code to the nearest, over their range; NaN if there are none
    opposite: NDArray  # the code is negative, and none of them is
    graded: NDArray  # they are whole numbers in a row, as the answers in a survey are


def _others(block: NDArray, code: float, codes: list[float]) -> _Others:
    times = np.count_nonzero(block == code, axis=0)
    rest = np.where(np.isin(block, codes) | np.isinf(block), np.nan, block).T.astype(float, "C")
    rest.sort()
    rest[:, 1:][rest[:, 1:] == rest[:, :-1]] = np.nan
    rest.sort()
    distinct, each = np.count_nonzero(~np.isnan(rest), axis=1), np.arange(len(rest))
    least, most = rest[:, 0], rest[each, distinct - 1]
    nearest = rest[each, np.nan_to_num(np.abs(rest - code), nan=np.inf).argmin(axis=1)]
    # Gross errors on the far side must not widen the range.
    farthest = rest[each, distinct - 1 - distinct // 20 if code < 0 else distinct // 20]
    distance = np.abs(nearest - code) / np.abs(nearest - farthest)
    distance[(least < code) & (code < most) & (distinct < _VARIED)] = 0
    graded = (distinct > 2) & (most - least == distinct - 1) & (least % 1 == 0)
    return _Others(times, distinct, distance, (code < 0) & (least >= 0), graded)


def _convincing(code: float, others: _Others) -> NDArray:
    """The columns that show, by themselves, that a code is no value."""
    far, several = others.distance > _FAR, others.distinct > 2
    if abs(code) >= _HUGE:
        return (others.distinct > 1) & (others.distance > _FAR_IF_HUGE)
    if code > 0:
        known = (others.distinct >= _VARIED) | others.graded
        return known & (others.times > 1) & (others.distance > _TOP_CODED)
    if -code not in _ROUND:
        # -99.99 may be a refund.
        return several & (far | (others.opposite & (code <= _NEVER_AN_AMOUNT)))
    # A round number may be a fee or a loss.
    shared = np.count_nonzero(several & far) > 1
    return several & far & (shared | others.opposite | (others.distance > _VERY_FAR))


def _judged(sample: NDArray, code: float, codes: list[float]) -> list[Sentinel]:
    columns = np.flatnonzero((sample == code).any(axis=0))
    step = max(_CELLS_AT_ONCE // len(sample), 1)
    parts = (
        _others(sample[:, columns[k : k + step]], code, codes) for k in range(0, len(columns), step)
    )
    others = _Others(*map(np.concatenate, zip(*parts, strict=True)))
    apart = (others.distance > _FAR) | others.opposite
    convincing = _convincing(code, others)
    if 0 < code < _HUGE and 0 < convincing.mean() < _FEW_COLUMNS:  # as with the grey level 99
        return []
    if others.times[convincing].sum() > 1:
        # Once it is known as the file's code, less evidence will do in the other columns.
        sure = apart | (others.distinct == 0)
        possible = ~sure & (others.times > 1) & (code < 0)
    else:
        sure = np.zeros_like(apart)
        odd = others.distance > _TOP_CODED if code > 0 else apart
        possible = odd & (others.times > 1) & (others.distinct > 1) & (abs(code) < _HUGE)
    return [
        Sentinel(code, columns[chosen].tolist(), int(others.times[chosen].sum()), chosen is sure)
        for chosen in (sure, possible)
        if chosen.any()
    ]


def find_sentinels(sample: NDArray) -> list[Sentinel]:
    """The sentinels in some rows of numbers, with NaN for gaps. The rows are left as they are."""
    if not sample.size or sample.dtype.kind == "b":
        return []
    with np.errstate(all="ignore"):
        codes = _codes_at_the_ends(sample)
        return [found for code in codes for found in _judged(sample, code, codes)]


def warn_of_sentinels(sample: NDArray, names: Any = None, stacklevel: int = 2) -> None:
    """Name each sentinel in some rows of X, whose columns are called `names`."""
    for found in find_sentinels(sample):
        if found.sure:
            message = (
                f"X holds {found.shown}, far from the other values, in {found.where(names)}. "
                f"If it marks a gap, replace it with NaN, or pass missing=(X == {found.shown})."
            )
            warnings.warn(message, SentinelWarning, stacklevel=stacklevel + 1)
