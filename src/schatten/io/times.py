"""The time of each row, from a table's labels. Importing this loads pandas."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.tseries.api import guess_datetime_format

from schatten.io.dataset import Dataset
from schatten.io.grid import Column
from schatten.io.tables import roles

_MOSTLY = 0.9
_SAMPLE = 100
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
        """Whether they mostly move one way, as those of a log do and dates of birth do not."""
        later = self.instants[1:] > self.instants[:-1]
        earlier = self.instants[1:] < self.instants[:-1]
        moving = np.count_nonzero(later | earlier)
        steady = max(later.sum(), earlier.sum()) >= _MOSTLY * moving
        return bool(steady and self.instants.nunique() > len(self.instants) / 2)


def _text(column: Column) -> pd.Index:
    return pd.Index(
        ["" if cell is None else str(cell) for cell in column.cells.to_pylist()], dtype=object
    )


def _parse(text: pd.Index, form: str) -> pd.Index | None:
    """NaT for the few cells that are not in this form."""
    for some in text[:_SAMPLE], text:  # most forms fail on the first few
        instants = pd.to_datetime(some, format=form, utc=True, errors="coerce")
        if instants.notna().mean() < _MOSTLY:
            return None
    return instants


def _unevenness(instants: pd.Index) -> tuple[int, float]:
    """With day and month swapped, some dates are none, and the rest jump about."""
    days = np.abs(np.diff(instants.dropna().tz_localize(None)) / np.timedelta64(1, "D"))
    return int(instants.isna().sum()), float(np.log1p(days).std()) if len(days) else 0.0


def _from_text(text: pd.Index, columns: Sequence[Column]) -> Times | None:
    if text[:1].str.match(_QUARTER)[0]:
        text = text.str.replace(_QUARTER, lambda q: f"{q[1]}-{3 * int(q[2]) - 2:02}", regex=True)
    if (instants := _parse(text, "ISO8601")) is not None:
        return Times(text, instants, columns)  # as text, which keeps each row's offset
    some = text[:: len(text) // 3 + 1]  # May is a month's full name and its short one
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        guessed = [guess_datetime_format(cell, first) for cell in some for first in (False, True)]
    forms = [*guessed, *_FORMATS]
    parsed = {form: _parse(text, form) for form in dict.fromkeys(filter(None, forms))}
    found = [Times(t.tz_localize(None), t, columns, f) for f, t in parsed.items() if t is not None]
    return min(found, key=lambda times: _unevenness(times.instants), default=None)


def _from_numbers(numbers: pd.Index, column: Column) -> Times | None:
    if not roles.is_named_as_order(column):
        return None
    first, last = _UNIX_SECONDS
    for unit, a_second in ("s", 1), ("ms", 1000):
        if first * a_second < numbers.min() and numbers.max() < last * a_second:
            instants = pd.to_datetime(numbers, unit=unit)
            return Times(instants, instants, [column])
    ordered = numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing
    return Times(numbers, numbers, [column]) if ordered else None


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
        compact = text[:_SAMPLE].str.fullmatch(r"(1[789]|20)\d\d[01]\d([0-3]\d)?").all()
        form = "%Y%m%d"[: len(text[0]) - 2]
        dates = _parse(text, form) if compact and roles.is_named_as_order(column) else None
        if dates is None:
            return _from_numbers(numbers, column)
        found = Times(dates.tz_localize(None), dates, [column])
    elif text[:_SAMPLE].str.fullmatch(r"\d\d:\d\d:\d\d(\.\d+)?").all():
        elapsed = pd.to_timedelta(text, errors="coerce")
        return Times(elapsed, elapsed, [column])
    else:
        found = _from_text(text, [column])
    if found and not found.instants.is_unique:  # the time of day may have a column of its own
        for other in others:
            if (clock := _text(other))[:_SAMPLE].str.fullmatch(_CLOCK).all():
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
