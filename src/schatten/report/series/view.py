"""A fit of series as plain arrays in order of time, and any stretch of one as a chart."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from schatten.report.charts import Axis, Chart, labelled, linear
from schatten.report.names import Names
from schatten.series import SeriesDecomposition
from schatten.series.timeline import clocks_of, timeline_of

_DRAWN = 6  # series
_LONG_PAUSE = 5  # usual intervals without a row, across which no line is drawn
# Units of NumPy's calendar, their length in seconds, and the multiples that make round ticks.
_UNITS = (
    ("s", 1, (1, 5, 15, 30)),
    ("m", 60, (1, 5, 15, 30)),
    ("h", 3600, (1, 3, 6, 12)),
    ("D", 86400, (1, 2, 4, 7, 14)),
    ("M", 2629746, (1, 2, 3, 6)),
    ("Y", 31556952, (1, 2, 5, 10, 20, 50, 100, 1000)),
)
_BAND_ROOM = 0.25  # of the values' range: a band that is wider still is cut off
_MOST_TICKS = 4.5  # what a phone has room for


def _round_times(first: np.datetime64, last: np.datetime64) -> tuple[NDArray, list[str]]:
    span = (last - first) / np.timedelta64(1, "s")
    unit, every = next(
        (unit, k) for unit, size, steps in _UNITS for k in steps if span <= _MOST_TICKS * k * size
    )
    kind = f"datetime64[{unit}]"
    start, stop = (int(end.astype(kind).astype(np.int64)) for end in (first, last))
    ticks = (np.arange(start // every, stop // every + 1) * every).astype(kind).astype(first.dtype)
    ticks = ticks[ticks >= first]
    form = {"s": "%H:%M:%S", "D": "%b %d", "M": "%b %Y", "Y": "%Y"}.get(unit, "%H:%M")
    texts = [
        time.strftime("%b %d" if unit in "hm" and time == time.normalize() else form)
        for time in pd.DatetimeIndex(ticks)
    ]
    return ticks, texts


class View:
    """Each part has a column for each series."""

    def __init__(self, fit: SeriesDecomposition, row_names: Any, column_names: Any) -> None:
        timeline = timeline_of(fit.times, fit._times_given)
        self.order, self.steps, self.times = timeline.order, timeline.steps, fit.times
        parts = fit.observed, fit.expected, fit.scores, *fit.band, fit.outliers
        *numbers, flags = (self._matrix(part) for part in parts)
        self.values, self.expected, self.scores, self.low, self.high = numbers
        self.flags, (m, n) = flags == 1, flags.shape
        self.left_open = np.isnan(self._matrix(fit.cleaned))
        self.keys = pd.Index(self._keys(fit.observed, n))  # as `fit.events` has them
        self.step, self.dated = fit.step, isinstance(fit.step, pd.Timedelta)
        self.cycle = min(fit.periods, default=np.inf)  # the shortest
        self.rows = Names.given("row", fit.times if row_names is None else row_names, m)
        self.series = Names.given("column", self.keys if column_names is None else column_names, n)

    def _matrix(self, part: Any) -> NDArray:
        if isinstance(part, pd.Series | pd.DataFrame):
            part = part.to_numpy(float, na_value=np.nan)
        return np.asarray(part, float).reshape(len(self.order), -1)[self.order]

    @staticmethod
    def _keys(observed: Any, count: int) -> Any:
        if hasattr(observed, "dims"):  # xarray's
            found = observed.indexes.get(observed.dims[1]) if observed.ndim == 2 else None
            return range(count) if found is None else found
        if hasattr(observed, "to_frame"):
            observed = observed.to_frame()
        return getattr(observed, "columns", range(count))

    def name(self, place: int, longest: int = 80) -> str:
        return self.rows(self.order[place], longest)

    @cached_property
    def clock(self) -> NDArray | None:
        """The time on the wall, if the rows have dates."""
        clocks = self.times.dtype.kind != "m" and clocks_of(self.times)
        return np.maximum.accumulate(clocks[1].to_numpy()[self.order]) if clocks else None

    def weekday(self, place: int) -> str:
        """With a space after it, where days can be told apart."""
        if self.clock is None or self.step > pd.Timedelta(1, "D"):
            return ""
        return f"{pd.Timestamp(self.clock[place]):%a} "

    def drawn(self, worst_first: Iterable[int]) -> list[int]:
        """The series to draw whole, given the series of each event."""
        return sorted(list(dict.fromkeys([*worst_first, *range(len(self.keys))]))[:_DRAWN])

    @cached_property
    def pauses(self) -> NDArray:
        """True for each row that follows a long time without one."""
        intervals = np.diff(self.steps, prepend=self.steps[0])
        return intervals > _LONG_PAUSE * max(np.quantile(intervals, 0.9), 1)

    def _time_axis(self, rows: slice) -> Axis:
        steps = self.steps[rows]
        if self.clock is not None:
            clock = self.clock[rows]
            ticks, texts = _round_times(clock[0], clock[-1])
            if len(ticks) > 1:
                at = np.interp(ticks.astype(np.int64), clock.astype(np.int64), steps)
                return labelled(steps, list(zip(at, texts, strict=True)))
        ends = rows.start, rows.stop - 1
        return labelled(steps, [(self.steps[i], self.name(i, 19)) for i in ends])

    def chart(self, title: str, k: int, rows: slice, most: int) -> Chart:
        """Of series k. Past `most` rows, each of that many stretches shows its extremes."""
        x, flags = self.steps[rows], self.flags[rows, k]
        parts = self.values, self.expected, self.low, self.high
        values, expected, low, high = (part[rows, k] for part in parts)
        ordinary = np.append(values[~flags], expected)
        seen = linear(ordinary, values[flags])
        room = _BAND_ROOM * (seen.high - seen.low)
        y = linear(
            np.append(ordinary, np.clip([low, high], seen.low - room, seen.high + room)),
            values[flags],
        )
        chart, pauses = Chart(title, self._time_axis(rows), y), self.pauses[rows]
        odd = x[flags], values[flags]
        if len(x) > most:
            starts = np.flatnonzero(np.diff((x - x[0]) * most // (np.ptp(x) + 1), prepend=-1))
            x, pauses = (
                x[starts],
                np.repeat(pauses[starts], 2) & np.tile([True, False], len(starts)),
            )
            chart.band(x, np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts))
            if np.ptp(x) / most < self.cycle / 8:  # or the line would alias with the cycle
                chart.line("expected", x, expected[starts])
            extremes = [each.reduceat(values, starts) for each in (np.fmin, np.fmax)]
            x, values = np.repeat(x, 2), np.column_stack(extremes).ravel()
        else:
            chart.band(x, low, high)
            chart.line("expected", x, expected)
        breaks = np.flatnonzero(pauses)
        chart.line("trace", np.insert(x, breaks, 0), np.insert(values, breaks, np.nan))
        chart.dots("flagged" if len(x) <= most else "outlying", *odd)
        return chart
