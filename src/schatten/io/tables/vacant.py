"""Empty cells that are no gaps, since there is nothing to know: 30 February, or a heading's row."""

import calendar
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from schatten.io.dataset import Dataset
from schatten.io.grid import Column, as_text
from schatten.io.tables import roles
from schatten.io.tables.numbers import as_mask, read_cells
from schatten.io.words import counted

_MONTHS = {name[:3].lower(): k for k, name in enumerate(calendar.month_name) if name}
_DAYS = np.array([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_LEAP_YEAR = 2000  # for a table that names no year
_YEAR_AND_MONTH = r"^(?P<year>[12]\d{3})[-/M]?(?P<month>0[1-9]|1[0-2])(?:[-/]01(?: 00:00:00)?)?$"
_FOOTNOTE = r"(?i)^((sources?|notes?|copyright)\b|[*\x{A9}]|\([0-9a-z]\) )|:( |$)"
_RARELY = 0.05


def _month(name: str) -> float:
    number = _MONTHS.get(name[:3].lower(), 0)
    return number if calendar.month_name[number].lower().startswith(name.lower()) else 0


def _part(labels: Sequence[Column], names: set[str]) -> NDArray | None:
    """The numbers in the label that is named as this part of a date."""
    for column in labels:
        if roles.is_named(column, names):
            coded = as_text(column.cells).dictionary_encode()
            months = [_month(name) or np.nan for name in coded.dictionary.to_pylist()]
            return np.fmin(read_cells(coded.dictionary).point, months)[coded.indices.to_numpy()]
    return None


def _numbered(titles: Sequence[str], count: int) -> NDArray | None:
    """The number in each title, such as day7, if they run from 1 to `count`; 0 for the others."""
    found = [re.fullmatch(r"(\D*)(\d\d?)(\D*)", title) for title in titles]
    forms: dict[tuple[str, ...], set[int]] = {}
    for title in filter(None, found):
        forms.setdefault(title.group(1, 3), set()).add(int(title[2]))
    whole = {form for form, numbers in forms.items() if numbers == {*range(1, count + 1)}}
    numbers = [int(title[2]) if title and title.group(1, 3) in whole else 0 for title in found]
    return np.array(numbers) if whole else None


def _days_that_never_were(dataset: Dataset) -> NDArray | bool:
    """For a row for each month and a column for each day, or the other way round."""
    titles, labels = [column.title or "" for column in dataset.fitted], dataset.labels
    named = np.array([_month(title) for title in titles])
    days, months = _numbered(titles, 31), named if named.any() else _numbered(titles, 12)
    if days is None and months is None:
        return False
    years = _part(labels, {"year", "yr", "yyyy"})
    if days is not None:
        months = _part(labels, {"month", "mo", "mon", "mm"})
        for column in labels if months is None or years is None else ():
            if not (dates := pc.extract_regex(as_text(column.cells), _YEAR_AND_MONTH)).null_count:
                years, months = (read_cells(part).point for part in dates.flatten())
        months = None if months is None else months[:, None]
    elif (days := _part(labels, {"day", "dd", "dy"})) is not None:
        days = np.where(np.nanmax(days, initial=0) == 31, days, 0)[:, None]
    if days is None or months is None:
        return False
    years = np.nan_to_num(_LEAP_YEAR if years is None else years[:, None], nan=_LEAP_YEAR)
    leap = (years % 4 == 0) & ((years % 100 != 0) | (years % 400 == 0))
    months = np.where(np.isin(months, range(1, 13)), months, 1).astype(int)
    return days > _DAYS[months] + (leap & (months == 2))


def _rows_of_words(dataset: Dataset, empty: NDArray) -> NDArray:
    """Among the `empty` rows: a logger's events, headings and footnotes."""
    events, unlike, filled = (np.zeros_like(empty) for _ in range(3))
    last = np.arange(len(empty)) > np.flatnonzero(~empty)[-1]
    for column in dataset.labels:
        cells = as_text(column.cells)
        written, digits, worded = (
            as_mask(pc.match_substring_regex(cells, pattern)) for pattern in (".", r"\d", r"\pL{3}")
        )
        filled |= worded
        if written[~empty].all():
            unlike |= ~written | (worded & ~digits & digits[~empty].all())
            if last.any():
                notes = as_mask(pc.match_substring_regex(cells, _FOOTNOTE))
                unlike |= last & notes & ~notes[~empty].any()
        elif written[~empty].mean() < _RARELY and not roles.is_named_as_remark(column):
            events |= worded
    return empty & (events | (unlike & filled))


def with_vacancies(dataset: Dataset) -> Dataset:
    gaps, notes = np.isnan(dataset.values), list(dataset.notes)
    if (vacant := gaps & _days_that_never_were(dataset)).any():
        count = counted(int(vacant.sum()), "cell")
        notes.append(f"Left {count} unfilled, for days that their months do not have.")
    empty = gaps.all(axis=1)
    if empty.any() and not empty.all() and (rows := _rows_of_words(dataset, empty)).any():
        vacant[rows] = True
        count = counted(int(rows.sum()), "row")
        notes.append(f"Left {count} unfilled, with an event, a heading or a note and no numbers.")
    return replace(dataset, vacant=vacant, notes=notes) if vacant.any() else dataset
