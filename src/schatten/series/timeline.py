"""Timestamps as whole steps, and the calendar's cycles on them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from schatten.series.folding import Cycle

_HOUR, _DAY, _WEEK, _YEAR = 3600.0, 86400.0, 604800.0, 365.2425 * 86400
_ROUND_STEPS = np.array(
    [
        *(k * 10.0**power for power in range(-9, 0) for k in (1, 2, 5)),
        *(k * unit for unit in (1, 60) for k in (1, 2, 3, 5, 10, 15, 20, 30)),
        *(k * _HOUR for k in (1, 2, 3, 4, 6, 8, 12, 24, 168, 336)),
        *(k * _YEAR / 24 for k in (1, 2, 4, 6, 8, 12, 24)),
    ]
)
_JITTER = 0.2  # of a step; February is short by 0.08
_REGULAR = 0.9  # the share of the intervals that must be whole steps
_NEARLY_ROUND = 0.03  # a month of 31 days is long by 0.02
_OFFSET = r"(?<=\d)\s?(?:Z|UTC|[+-]\d\d:?\d\d)$"
_ZONE_NAME = r"(?<=[\dMm]) \(?(?![AP]M)([A-Z]{2,5})\)?$"
# Hours ahead of UTC. Where a name has two meanings, only its distance from its partner matters.
_ZONES = {"UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1}
_ZONES |= {"MESZ": 2, "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7}
_ZONES |= {"MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "AST": -4, "ADT": -3}
_ZONES |= {
    "AEST": 10,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
    "IST": 1,
    "IDT": 2,
    "ACST": 9,
    "ACDT": 10,
}
_MOSTLY = 0.5


@dataclass(frozen=True)
class Timeline:
    """The rows in order of time. Several may share a step, and steps may have no row."""

    order: NDArray  # the input's row at each place
    steps: NDArray
    step: Any = 1  # its length: a `Timedelta` if there are timestamps
    # The calendar's cycles, shortest first. If clocks change: by the clock, and then by the sun.
    calendars: list[list[Cycle]] = field(default_factory=lambda: [[]])
    # If there are dates: the time on the wall, or where hours are closed, steps that count them.
    wall: Any = None
    unskipped: NDArray | None = None

    @property
    def clock(self) -> NDArray:
        return self.steps if self.unskipped is None else self.unskipped

    def calendar_ahead(self, seconds: NDArray) -> list[Cycle]:
        """The cycles of a clock that is ahead by so much at each place."""
        step = self.step.total_seconds()
        steps = self.steps + np.rint((seconds - seconds.min()) / step).astype(int)
        return _calendar(self.wall + pd.to_timedelta(seconds, "s"), steps, step, False)


def split_zones(text: pd.Index) -> tuple[pd.Index, pd.Index | None]:
    """Times without the names of zones, such as CEST; and how far each is ahead, if any has one."""
    if not text[:: len(text) // 50 + 1].str.extract(_ZONE_NAME, expand=False).notna().any():
        return text, None
    hours = pd.Series(text.str.extract(_ZONE_NAME, expand=False)).map(_ZONES).astype(float)
    ahead = pd.Index(pd.to_timedelta(hours.ffill().bfill().fillna(0), "h"))
    return text.str.replace(_ZONE_NAME, "", regex=True), ahead


def _parsed(text: pd.Index) -> tuple[Any, Any] | None:
    """ISO 8601, whose offsets may differ from row to row. NaT for the few that are not."""
    text, ahead = split_zones(text)
    options: dict[str, Any] = {"format": "ISO8601", "errors": "coerce", "utc": True}
    if pd.to_datetime(text[:: len(text) // 50 + 1], **options).notna().mean() <= _MOSTLY:
        return None
    wall = pd.to_datetime(text.str.replace(_OFFSET, "", regex=True), **options).tz_localize(None)
    universal = pd.to_datetime(text, **options).tz_localize(None)
    if universal.hasnans and not text[universal.notna()].str.contains(r"\d[-:]\d").all():
        return None  # codes, some of which look like years
    return universal if ahead is None else wall - ahead, wall


def clocks_of(index: pd.Index) -> tuple[Any, Any] | None:
    """Universal time and the time on the wall, if the index holds times."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.dtype.kind == "m":
        index = pd.Timestamp(0) + pd.TimedeltaIndex(index)
    if index.dtype.kind == "M":
        index = pd.DatetimeIndex(index)
        return (index.tz_convert(None), index.tz_localize(None)) if index.tz else (index, index)
    if index.inferred_type in ("string", "date", "datetime"):
        return _parsed(index.astype(str))
    return None


def _find_step(times: NDArray, dated: bool) -> float:
    intervals = np.diff(np.unique(times))
    if not len(intervals):
        return 1.0
    for step in np.quantile(intervals, [0.5, 0.25, 0.1], method="lower"):
        misfit = np.abs(intervals / step - np.maximum(np.rint(intervals / step), 1))
        if np.mean(misfit < 1e-6) >= _REGULAR:
            return float(step)
        if np.mean(misfit < _JITTER) >= _REGULAR:
            step = intervals[np.abs(intervals / step - 1) < _JITTER].mean()
            nearest = _ROUND_STEPS[np.abs(_ROUND_STEPS - step).argmin()]
            return float(nearest if dated and abs(nearest / step - 1) < _NEARLY_ROUND else step)
    step = np.quantile(intervals, 0.25)  # fine enough that few rows share a step
    return float(_ROUND_STEPS[step >= _ROUND_STEPS].max(initial=1e-9) if dated else step)


def _in_steps(times: NDArray, step: float) -> NDArray:
    """Rounded about the times' own offset, so that jitter does not split them."""
    exact = times / step
    offset = np.angle(np.exp(2j * np.pi * (exact % 1)).sum()) / (2 * np.pi)
    return np.rint(exact - offset).astype(np.int64)


def _without_closed_hours(steps: NDArray, week: float) -> NDArray | None:
    """Steps that skip what every week leaves out, such as nights and weekends."""
    if week % 1 or week < 2:
        return None
    number, phase = np.divmod(steps, int(week))
    open_, rank = np.unique(phase, return_inverse=True)
    kept = number * len(open_) + rank
    span = np.ptp(kept) + 1
    # Where rows are scarce, a time of the week may be absent by chance.
    closed = len(open_) < week and span >= 2 * len(open_) and len(np.unique(kept)) > 0.8 * span
    return kept if closed else None


def _calendar(wall: Any, steps: NDArray, step: float, skips: bool) -> list[Cycle]:
    spans = [span for span in (_HOUR, _DAY, _WEEK) if span >= 2 * step]
    cycles = [Cycle.every(span / step, steps) for span in spans]
    if skips:
        cycles = [cycle.without_empty_phases() for cycle in cycles]
    if step > _DAY:
        return cycles + ([Cycle.every(_YEAR / step, steps)] if 2 * step <= _YEAR else [])
    year = _YEAR / _WEEK * cycles[-1].length
    years, month, day = (np.asarray(part, np.int64) for part in (wall.year, wall.month, wall.day))
    # The second half of a month is counted from its end, where pay days and closings lie.
    of_month = np.where(day <= 15, day, day + 31 - np.asarray(wall.days_in_month)) - 1
    of_year = np.asarray(wall.day_of_year) - 1 - (wall.is_leap_year & (month > 2))
    months = Cycle(year / 12, 12 * years + month, of_month, 31)
    return [*cycles, months, Cycle(year, years, of_year, 365)]


def _check_times(times: Any, index: pd.Index) -> None:
    if len(unread := np.flatnonzero(times.isna())):
        more = f", nor have {len(unread) - 1:,} more" * (len(unread) > 1)
        raise ValueError(
            f"Row {unread[0]} (counted from 0) has no time, but {index[unread[0]]!r}{more}. "
            "Give it one, or drop it."
        )
    if times.min() == times.max():
        raise ValueError(
            f"Every row has the time {index[0]}, so they cannot be put in order. Give each its "
            "own, or pass the values alone if they are in order."
        )


def _dated(universal: Any, wall: Any) -> Timeline:
    order = np.argsort(universal.to_numpy(), kind="stable")
    universal, wall = universal[order], wall[order]
    true, shown = (((t - t[0]) / pd.Timedelta(1, "s")).to_numpy() for t in (universal, wall))
    step = _find_step(shown, dated=True)
    clocks = [shown] if step >= _DAY or np.array_equal(true, shown) else [shown, true]
    counts = [_in_steps(clock, step) for clock in clocks]
    skipping = _without_closed_hours(counts[0], _WEEK / step)
    if skips := skipping is not None:
        counts = counts[:1]
    steps = np.maximum.accumulate(counts[-1] if skipping is None else skipping)
    calendars = [_calendar(wall, count, step, skips) for count in counts]
    found = Timeline(order, steps - steps[0], pd.Timedelta(step, "s"), calendars)
    return replace(found, unskipped=counts[0]) if skips else replace(found, wall=wall)


def timeline_of(index: pd.Index, given: bool = False) -> Timeline:
    """Numbers are times if they are in order, or `given` as such. Other labels order nothing."""
    if clocks := clocks_of(index):
        _check_times(clocks[0], index)
        return _dated(*clocks)
    order = np.arange(len(index))
    ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    if index.dtype.kind not in "iuf" or not (given or (ordered and index[0] != index[-1])):
        return Timeline(order, order)
    _check_times(index, index)
    if not index.is_monotonic_increasing:
        order = order[::-1] if ordered else np.argsort(index.to_numpy(), kind="stable")
    times = np.asarray(index[order] - index.min(), float)
    steps = _in_steps(times, step := _find_step(times, dated=False))
    return Timeline(order, steps - steps[0], int(step) if step % 1 == 0 else step)
