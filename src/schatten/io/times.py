"""The time of each row, from a table's labels. Importing this loads pandas."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from pandas.tseries.api import guess_datetime_format

from schatten.io.dataset import Dataset
from schatten.io.grid import Column
from schatten.io.tables import roles
from schatten.series.timeline import split_zones

_MOSTLY = 0.9
_SAMPLE = 100
_ON_GRID = 0.75  # of the intervals between shuffled times, that must be one and the same
_STRAY = 100  # usual intervals, and as long as the whole record
_CLOCK = r"\d?\d:\d\d(:\d\d([.,]\d+)?)?( ?[AaPp][Mm])?"
_QUARTER = r"^(\d{4})[- ]?Q([1-4])$"
_DATE_PARTS = "year", "month", "day", "hour", "minute", "second"
_UNIX_SECONDS = 5e8, 5e9  # 1985 to 2128
# What pandas does not guess, such as years of two digits and some 12-hour times.
_DATES = "%m/%d/%Y", "%d/%m/%Y", "%m/%d/%y", "%d/%m/%y", "%d.%m.%y", "%d-%b-%y"
_CLOCKS = "", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"
_MONTHS = "%b %Y", "%B %Y", "%b-%Y", "%b-%y", "%b %y", "%YM%m", "%m/%Y"
_FORMATS = *_MONTHS, *(date + at for date in _DATES for at in _CLOCKS)


class Times(NamedTuple):
    index: pd.Index  # as `decompose_series` takes them
    instants: pd.Index  # the same, in a form that can be compared
    columns: Sequence[Column]
    form: str | None = None  # for `strptime`, if the dates were not ISO 8601

    @property
    def of_one_series(self) -> bool:
        """Whether they mostly move one way or fill a grid, as a log's do and birthdays do not."""
        instants = self.instants.dropna()
        if instants.nunique() <= len(instants) / 2:
            return False
        later, earlier = instants[1:] > instants[:-1], instants[1:] < instants[:-1]
        steady = max(later.sum(), earlier.sum()) >= _MOSTLY * np.count_nonzero(later | earlier)
        return bool(steady or _fill_a_grid(instants))

    @property
    def unread(self) -> NDArray:
        """True where a row has no time, or a lone one far from all others, as from a wrong year."""
        unread = np.array(self.instants.isna())
        if len(rows := np.flatnonzero(~unread)) < _SAMPLE // 5:
            return unread
        order = np.argsort(times := _as_numbers(self.instants[rows]), kind="stable")
        times, few = times[order], max(len(rows) // _SAMPLE, 1)
        first, last, intervals = times[few], times[-1 - few], np.diff(times)
        reach = max(last - first, _STRAY * np.median(intervals))
        unread[rows[order]] = (times < first - reach) | (times > last + reach)
        return unread


def _as_numbers(instants: pd.Index) -> NDArray:
    since = instants - instants.min()
    return np.asarray(since / pd.Timedelta(1, "s") if since.dtype.kind == "m" else since, float)


def _fill_a_grid(instants: pd.Index) -> bool:
    intervals = np.diff(np.unique(_as_numbers(instants)))
    even = np.abs(intervals / np.median(intervals) - 1) < 0.2 if len(intervals) else intervals
    return bool(len(intervals) >= _MOSTLY * (len(instants) - 1) > 0 and even.mean() >= _ON_GRID)


def _text(column: Column) -> pd.Index:
    return pd.Index(
        ["" if cell is None else str(cell) for cell in column.cells.to_pylist()], dtype=object
    )


def _mostly_match(text: pd.Index, pattern: str) -> bool:
    return bool(np.mean(text[:_SAMPLE].str.fullmatch(pattern)) >= _MOSTLY)


def _parse(text: pd.Index, form: str) -> pd.Index | None:
    """NaT for the few cells that are not in this form."""
    for some in text[:: len(text) // _SAMPLE + 1], text:  # most forms fail on a few
        instants = pd.to_datetime(some, format=form, utc=True, errors="coerce")
        if (
            instants.notna().sum() < _MOSTLY * np.count_nonzero(some != "")
            or instants.isna().mean() > 0.5
        ):
            return None
    return instants


def _unevenness(instants: pd.Index) -> tuple[int, float]:
    """With day and month swapped, some dates are none, and the rest jump about."""
    days = np.abs(np.diff(instants.dropna().tz_localize(None)) / np.timedelta64(1, "D"))
    return int(instants.isna().sum()), float(np.log1p(days).std()) if len(days) else 0.0


def _from_text(text: pd.Index, columns: Sequence[Column]) -> Times | None:
    if text[:1].str.match(_QUARTER)[0]:
        text = text.str.replace(_QUARTER, lambda q: f"{q[1]}-{3 * int(q[2]) - 2:02}", regex=True)
    whole, (text, ahead) = text, split_zones(text)
    if (instants := _parse(text, "ISO8601")) is not None:
        instants = instants if ahead is None else instants - ahead
        return Times(whole, instants, columns)  # as text, which keeps each row's offset
    some = text[:: len(text) // 3 + 1]  # May is a month's full name and its short one
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        guessed = [guess_datetime_format(cell, first) for cell in some for first in (False, True)]
    forms = [*guessed, *_FORMATS]
    parsed = {form: _parse(text, form) for form in dict.fromkeys(filter(None, forms))}
    found = [Times(t.tz_localize(None), t, columns, f) for f, t in parsed.items() if t is not None]
    best = min(found, key=lambda times: _unevenness(times.instants), default=None)
    if best and ahead is not None:
        zones = whole.str.extract(r"( \S+)$", expand=False).fillna("")
        index = pd.DatetimeIndex(best.index).strftime("%Y-%m-%d %H:%M:%S.%f").fillna("") + zones
        return best._replace(index=index, instants=best.instants - ahead)
    return best


def _from_numbers(numbers: pd.Index, column: Column) -> Times | None:
    if not roles.is_named_as_order(column):
        return None
    first, last = _UNIX_SECONDS
    for unit, a_second in ("s", 1), ("ms", 1000):
        if (within := (first * a_second < numbers) & (numbers < last * a_second)).mean() >= _MOSTLY:
            instants = pd.to_datetime(numbers.where(within), unit=unit)
            return Times(instants, instants, [column])
    found, known = Times(numbers, numbers, [column]), numbers.dropna()
    ordered = known.is_monotonic_increasing or known.is_monotonic_decreasing
    # An hour of the day also mostly rises, but comes round again.
    return (
        found
        if ordered or (known.nunique() >= _MOSTLY * len(known) and found.of_one_series)
        else None
    )


def _from_parts(labels: Sequence[Column]) -> Times | None:
    """Columns for the year, the month and so on."""
    titled = {(column.title or "").lower(): column for column in labels}
    if not {"year", "month"} <= {*titled}:
        return None
    parts = {name: _text(titled[name]) for name in _DATE_PARTS if name in titled}
    numbers = pd.DataFrame({"day": 1} | {k: pd.to_numeric(v, "coerce") for k, v in parts.items()})
    columns = [titled[name] for name in parts]
    if numbers.month.isna().all():  # their names
        months = parts["year"] + " " + parts["month"].str[:3]
        numbers["month"] = pd.to_datetime(months, format="%Y %b", errors="coerce").month
    instants = pd.DatetimeIndex(pd.to_datetime(numbers, errors="coerce"))
    return Times(instants, instants, columns) if instants.notna().mean() >= _MOSTLY else None


def _from_column(column: Column, others: Sequence[Column]) -> Times | None:
    if pa.types.is_timestamp(kind := column.cells.type):
        index = pd.DatetimeIndex(column.cells.to_numpy(zero_copy_only=False))
        index = index.tz_localize("UTC").tz_convert(kind.tz) if kind.tz else index
        found: Times | None = Times(index, index, [column])
    elif (numbers := pd.to_numeric(text := _text(column), "coerce")).notna().mean() >= _MOSTLY:
        compact = _mostly_match(text, r"(1[789]|20)\d\d[01]\d([0-3]\d)?")
        form = "%Y%m%d"[: int(np.median(text[:_SAMPLE].str.len())) - 2]
        dates = _parse(text, form) if compact and roles.is_named_as_order(column) else None
        if dates is None:
            return _from_numbers(numbers, column)
        found = Times(dates.tz_localize(None), dates, [column])
    elif _mostly_match(text, r"\d\d:\d\d:\d\d(\.\d+)?"):
        elapsed = pd.to_timedelta(text, errors="coerce")
        return Times(elapsed, elapsed, [column])
    else:
        found = _from_text(text, [column])
    if found and not found.instants.is_unique:  # the time of day may have a column of its own
        for other in others:
            if _mostly_match(clock := _text(other), _CLOCK):
                days = _text(column).str.removesuffix(" 00:00:00")
                return _from_text(days + " " + clock, [column, other]) or found
    return found


def find_times(dataset: Dataset) -> Times | None:
    """From the labels that tell the most rows apart; dates before plain numbers."""
    labels = dataset.labels
    found = [_from_column(c, [other for other in labels if other is not c]) for c in labels]

    def merit(times: Times) -> tuple[bool, bool, int]:
        return times.of_one_series, times.instants.dtype.kind == "M", times.instants.nunique()

    return max(filter(None, [_from_parts(labels), *found]), key=merit, default=None)


def garbled_times(dataset: Dataset) -> tuple[Column, int] | None:
    """A column in which many cells are times and too many are not, and the first such row."""
    for column in filter(roles.is_named_as_order, dataset.labels):
        text = _text(column)[: 10 * _SAMPLE]
        dated = np.asarray(text.str.contains(r"\d[-/.]\d+[-/.]\d"))
        with warnings.catch_warnings(action="ignore"):
            form = guess_datetime_format(text[int(dated.argmax())])
        if dated.any() and form:
            unread = pd.to_datetime(text, format=form, utc=True, errors="coerce").isna()
            if unread.any():
                return column, int(unread.argmax())
    return None
