"""A fit of series as plain arrays in order of time, and any stretch of one as a chart."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from schatten.report.charts import Axis, Chart, labelled, linear, round_times
from schatten.report.names import Names
from schatten.series import SeriesDecomposition
from schatten.series.timeline import clocks_of, timeline_of

_DRAWN = 6  # series
_LONG_PAUSE = 5  # usual intervals without a row, across which no line is drawn
_BAND_ROOM = 0.25  # of the values' range: a band that is wider still is cut off
_SIBLING, _SIBLINGS, _SAMPLE_ROWS = 0.7, 3, 4000  # a correlation, and how many are drawn
_FEWEST_SHARED = 30  # rows, on which two series can be compared


class View:
    """Each part has a column for each series."""

    def __init__(self, fit: SeriesDecomposition, row_names: Any, column_names: Any) -> None:
        timeline = timeline_of(fit.times, fit._times_given)
        self.order, self.steps, self.times = timeline.order, timeline.steps, fit.times
        parts = fit.observed, fit.expected, fit.scores, *fit.band, fit.outliers
        *numbers, flags = (self._matrix(part) for part in parts)
        self.values, self.expected, self.scores, self.low, self.high = numbers
        self.flags, (m, n) = flags == 1, flags.shape
        self.cleaned = self._matrix(fit.cleaned)
        self.left_open = np.isnan(self.cleaned)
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

    def time_key(self, place: int) -> str | float:
        """For the filter, which finds the events that cover a time."""
        if self.clock is not None:
            return str(self.clock[place])[:19].replace("T", " ")
        own = self.rows.labels[self.order[place]]
        return float(own) if isinstance(own, Real) else ""

    @cached_property
    def likeness(self) -> NDArray:
        """Between the series: the correlation of their departures from what was expected."""
        some = slice(None, None, len(self.order) // _SAMPLE_ROWS + 1)
        errors = np.where(self.flags[some], np.nan, self.values[some] - self.expected[some])
        seen, errors = (~np.isnan(errors)).astype(float), np.nan_to_num(errors)
        errors /= np.abs(errors).max(axis=0) + np.finfo(float).tiny
        sizes = np.sqrt((errors**2).T @ seen)  # over the rows that each pair shares
        found = errors.T @ errors / (sizes * sizes.T + np.finfo(float).tiny)
        return found * (seen.T @ seen >= _FEWEST_SHARED) * (1 - np.eye(len(found)))

    def siblings(self, k: int) -> list[int]:
        """The series that move with series k, closest first."""
        best = np.argsort(-np.abs(self.likeness[k]), kind="stable")[:_SIBLINGS].tolist()
        return [j for j in best if abs(self.likeness[k, j]) >= _SIBLING]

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
            ticks, texts = round_times(clock[0], clock[-1])
            if len(ticks) > 1:
                at = np.interp(ticks.astype(np.int64), clock.astype(np.int64), steps)
                return labelled(steps, list(zip(at, texts, strict=True)))
        ends = rows.start, rows.stop - 1
        return labelled(steps, [(self.steps[i], self.rows.on_axis(self.order[i])) for i in ends])

    def _beside(self, k: int, j: int, rows: slice) -> tuple[str, NDArray]:
        """Series j, and its name. Unless it is like series k in size, it is fitted to that."""
        some = slice(None, None, len(self.order) // _SAMPLE_ROWS + 1)
        own, other = (np.nanmedian(self.cleaned[some, each]) for each in (k, j))
        own_spread, spread = (np.nanstd(self.cleaned[some, each]) for each in (k, j))
        gain = np.copysign(own_spread / (spread or 1), self.likeness[k, j])
        if 0.5 < gain < 2 and abs(own - other) < 2 * own_spread:
            return self.series(j, 30), self.values[rows, j]
        return f"{self.series(j, 30)} (rescaled)", own + gain * (self.values[rows, j] - other)

    def chart(
        self, title: str, k: int, rows: slice, most: int, others: Sequence[int] = ()
    ) -> Chart:
        """Of series k. Past `most` rows, each of that many stretches shows its extremes."""
        lines = [self._beside(k, j, rows) for j in others]
        x, flags = self.steps[rows], self.flags[rows, k]
        parts = self.values, self.expected, self.low, self.high
        values, expected, low, high = (part[rows, k] for part in parts)
        ordinary = np.append(values[~flags], expected)
        far = np.concatenate([values[flags], *(line for _, line in lines)])
        seen = linear(ordinary, far)
        room = _BAND_ROOM * (seen.high - seen.low)
        y = linear(
            np.append(ordinary, np.clip([low, high], seen.low - room, seen.high + room)),
            far,
        )
        chart, pauses = Chart(title, self._time_axis(rows), y), self.pauses[rows]
        odd, thinned = (x[flags], values[flags]), slice(None, None, len(x) // most + 1)
        beside = [(name, x[thinned], line[thinned]) for name, line in lines]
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
        chart.siblings(self.series(k, 30), beside)
        breaks = np.flatnonzero(pauses)
        chart.line("trace", np.insert(x, breaks, 0), np.insert(values, breaks, np.nan))
        chart.dots("flagged" if len(x) <= most else "outlying", *odd)
        return chart
