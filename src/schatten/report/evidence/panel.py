"""Rows as the records of some entities over time, such as stations or countries."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.report.charts import Axis, Chart, labelled, linear, round_times
from schatten.report.names import Names, printable
from schatten.report.words import joined, number

REACH = 24  # rows on either side of a cell
_TIME = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d\d:\d\d(:\d\d)?)?)?")
_YEAR = re.compile(r"(1[5-9]|2[01])\d\d")
_DISTINCT = 0.98  # not all: a change of the clocks repeats a few times
_LEAST_TIMES, _SIBLINGS, _MOST_COMPARED, _TRIED = 3, 3, 2000, 20
_TOGETHER = 0.7  # the correlation of two entities that can bear each other out
_LOOKED_AT = 1000
_IN_ORDER = 0.4  # the correlation of a column's neighbouring values, if their order matters


class Clock(NamedTuple):
    values: NDArray  # NaN where a row has no time
    dated: bool  # then they are seconds, on the wall


class Entities(NamedTuple):
    codes: NDArray  # -1 where a row has none
    name: Callable[[int], str]


def clock_of(labels: Sequence[Any]) -> Clock | None:
    """If these are times or years, or are written as such."""
    some = [str(label) for label in labels[:_TRIED] if label is not None]
    if some and all(map(_YEAR.fullmatch, some)):
        years = [float(text) if _YEAR.fullmatch(text) else np.nan for text in map(str, labels)]
        return Clock(np.array(years), False)
    if not any(map(_TIME.match, some)):
        return None
    try:
        texts = [found[0] if (found := _TIME.match(str(label))) else "NaT" for label in labels]
        times = np.array(texts, "datetime64[s]")
    except ValueError:  # such as a thirteenth month
        return None
    return Clock((times - np.datetime64(0, "s")) / np.timedelta64(1, "s"), True)


def entities_of(labels: Sequence[Any]) -> Entities:
    codes: dict[Any, int] = {}
    found = np.array([codes.setdefault(label, len(codes)) for label in labels])
    names = list(codes)
    return Entities(found, lambda code: printable(names[code], 30))


def is_in_order(values: NDArray) -> bool:
    if len(values) < _LEAST_TIMES or not (spread := np.ptp(values)):
        return False
    z = (values - values.mean()) / spread
    return bool(z[1:] @ z[:-1] > _IN_ORDER * (z @ z))


class Panel:
    def __init__(self, clock: Clock, entities: Entities | None) -> None:
        self.clock, self.entities = clock, entities
        self.codes = entities.codes if entities else np.zeros(len(clock.values), int)
        (placed,) = np.nonzero((self.codes >= 0) & ~np.isnan(clock.values))
        self.order = placed[np.lexsort((clock.values[placed], self.codes[placed]))]
        self._codes, self._times = self.codes[self.order], clock.values[self.order]

    @classmethod
    def found(cls, clock: Clock, entities: Sequence[Entities]) -> "Panel | None":
        """If the clock tells the rows apart, alone or with as few entities as will do."""
        for each in None, *sorted(entities, key=lambda each: each.codes.max(initial=0)):
            panel = cls(clock, each)
            steps, changes = np.diff(panel._times) != 0, np.diff(panel._codes) != 0
            long = len(steps) >= _LEAST_TIMES * (changes.sum() + 1)
            if long and np.mean(steps | changes) >= _DISTINCT:
                return panel
        return None

    @classmethod
    def of_labels(cls, levels: Sequence[Sequence[Any]]) -> "Panel | None":
        clocks = [clock_of(labels) for labels in levels]
        if not any(clocks):
            return None
        others = [entities_of(own) for own, clock in zip(levels, clocks, strict=True) if not clock]
        return next(filter(None, (cls.found(clock, others) for clock in clocks if clock)), None)

    @cached_property
    def _places(self) -> NDArray:
        places = np.full(len(self.codes), -1)
        places[self.order] = np.arange(len(self.order))
        return places

    @cached_property
    def _by_time(self) -> tuple[NDArray, NDArray]:
        order = np.argsort(self._times, kind="stable")
        return self.order[order], self._times[order]

    def has(self, row: int) -> bool:
        return bool(self._places[row] >= 0)

    def _record(self, code: int) -> tuple[int, int]:
        return int(self._codes.searchsorted(code)), int(self._codes.searchsorted(code, "right"))

    def around(self, row: int) -> NDArray:
        """The rows of its entity before and after it, in order of time."""
        (first, stop), place = self._record(self.codes[row]), self._places[row]
        return self.order[max(place - REACH, first) : min(place + REACH + 1, stop)]

    def beside(self, row: int) -> NDArray:
        """The rows of other entities at its time."""
        (rows, times), time = self._by_time, self.clock.values[row]
        same = rows[times.searchsorted(time) : times.searchsorted(time, "right")][:_MOST_COMPARED]
        return same[self.codes[same] != self.codes[row]]

    def during(self, row: int, start: float, end: float) -> NDArray:
        """The rows of its entity from one time to another."""
        first, stop = self._record(self.codes[row])
        times = self._times[first:stop]
        return self.order[
            first + times.searchsorted(start) : first + times.searchsorted(end, "right")
        ]

    def move_together(self, row: int, other: int, column: NDArray) -> bool:
        """Whether two rows' entities do, around that time. Unrelated ones agree by chance."""
        own, times = self.around(row), self.clock.values
        theirs = self.during(other, times[own[0]], times[own[-1]])
        _, mine, same = np.intersect1d(
            times[own := own[own != row]], times[theirs], return_indices=True
        )
        pairs = np.array([column[own[mine]], column[theirs[same]]], float)
        pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
        if pairs.shape[1] < _LEAST_TIMES or not np.ptp(pairs, axis=1).all():
            return bool(pairs.size and np.array_equal(*pairs))
        return bool(np.corrcoef(pairs / np.abs(pairs).max())[0, 1] >= _TOGETHER)

    def name(self, row: int) -> str:
        return self.entities.name(int(self.codes[row])) if self.entities else ""

    def axis(self, times: NDArray) -> Axis:
        if not self.clock.dated:
            return linear(times, whole=True)
        ticks, texts = round_times(*times[[0, -1]].astype(np.int64).astype("datetime64[s]"))
        return labelled(times, list(zip(ticks.astype(np.int64).tolist(), texts, strict=True)))


class Trace(NamedTuple):
    """A column over some rows."""

    rows: NDArray
    values: NDArray
    flags: NDArray
    low: NDArray
    high: NDArray

    def run(self, row: int, same: NDArray) -> int:
        """The length of the stretch round `row` in which `same` holds."""
        at, breaks = int(np.argmax(self.rows == row)), np.flatnonzero(~same)
        after, before = breaks[breaks > at], breaks[breaks < at]
        return int(after.min(initial=len(same)) - before.max(initial=-1) - 1)


class Cell(NamedTuple):
    row: int
    value: float  # NaN in a gap
    expected: float
    text: str
    changed: bool  # to what is expected


class Siblings(NamedTuple):
    """Other entities at the time of a cell."""

    rows: NDArray
    agree: bool  # with the cell, and not with what was expected of it
    text: str


def siblings_of(cell: Cell, panel: Panel | None, column: NDArray) -> Siblings:
    """All of them, if they are few. Of many, nothing is claimed, and the nearest are drawn."""
    rows = panel.beside(cell.row) if panel and panel.has(cell.row) else np.zeros(0, int)
    rows = rows[np.isfinite(column[rows])] if len(rows) else rows
    if not (panel and len(rows)):
        return Siblings(rows, False, "")
    if len(rows) > _SIBLINGS:
        return Siblings(
            rows[np.argsort(np.abs(column[rows] - cell.expected))[:_SIBLINGS]], False, ""
        )
    values = column[rows].astype(float)
    agree = bool(np.all(np.abs(values - cell.value) < np.abs(cell.expected - cell.value) / 2))
    agree = agree and all(panel.move_together(cell.row, i, column) for i in rows.tolist())
    readings = [f"{panel.name(i)} has {number(x, 5)}" for i, x in zip(rows, values, strict=True)]
    return Siblings(rows, agree, f"At the same time, {joined(readings)}.")


def doubts_of_siblings(
    panel: Panel | None, cells: Iterable[tuple[Cell, NDArray]], total: int
) -> list[str]:
    """For the verdict. Of `total` replaced cells, each with its column, the first are looked at."""
    if not (panel and panel.entities):
        return []
    count = sum(
        siblings_of(cell, panel, column).agree for cell, column in islice(cells, _LOOKED_AT)
    )
    text = f"{count:,} of the replaced values {'agrees' if count == 1 else 'agree'} with what the "
    text += "other sources hold at the same time."
    return ["At least " * (total > _LOOKED_AT) + text] * bool(count)


def over_time(
    cell: Cell, trace: Trace, panel: Panel | None, others: NDArray, column: NDArray, names: Names
) -> Chart:
    """Its entity's record, beside those of the `others`; or without a panel, the nearby rows."""
    rows, values, flags, low, high = trace
    lines, title = [], "Its column, in the nearby rows"
    if panel and panel.has(cell.row):
        x, at = panel.clock.values[rows], panel.clock.values[cell.row]
        axis = panel.axis(x)
        title = f"{panel.name(cell.row) or 'Its column'} over time"
        for i in others.tolist():
            theirs = panel.during(i, x[0], x[-1])
            lines.append((panel.name(i), panel.clock.values[theirs], column[theirs]))
    else:
        ticks = [(i, names.on_axis(i)) for i in dict.fromkeys((rows[0], rows[-1]))]
        x, at, axis = rows, cell.row, labelled(rows, ticks)
    ordinary = np.concatenate([values[~flags & (rows != cell.row)], low, high, [cell.expected]])
    odd = np.concatenate([values[flags], [cell.value], *(y for *_, y in lines)])
    chart = Chart(title, axis, linear(ordinary, odd))
    chart.band(x, low, high)
    chart.siblings(panel.name(cell.row) if panel else "", lines)
    chart.line("trace", x, values)
    chart.dots("flagged", x[flags], values[flags])
    if cell.changed:
        chart.dots("new", np.array([at]), np.array([cell.expected]))
    if cell.value == cell.value:
        chart.spot(at, cell.value, cell.text)
    return chart
