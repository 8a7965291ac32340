"""Habits that keep summer time under stamps that do not, and the other way round."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from schatten.series.robust import TINY, spread
from schatten.series.timeline import Timeline

# One zone for each set of dates on which clocks change.
_ZONES = "Europe/Paris", "America/Chicago", "Australia/Sydney", "Pacific/Auckland"
_HOUR = 3600
_NEAR = 28 * 24  # hours on each side of a change, in which the habits are compared
_MOST_SERIES = 8
_CLEARLY = 0.9  # of the squared error
_SURE = 30.0  # twice the log of the likelihood ratio
_CLIP = 8.0


def _summer_time(hours: pd.DatetimeIndex, zone: str) -> NDArray:
    """1 in summer, and otherwise 0."""
    ahead = (hours.tz_localize("UTC").tz_convert(zone).tz_localize(None) - hours).total_seconds()
    return (ahead.to_numpy() > ahead.min()).astype(int)


def _misfit(changes: NDArray, hours: NDArray, period: int) -> float:
    phase = hours % period
    means = np.bincount(phase, changes) / np.maximum(np.bincount(phase), 1)
    return float(np.sum((changes - means[phase]) ** 2)) + TINY


def _hourly_changes(y: NDArray, hours: NDArray) -> NDArray:
    counts = np.bincount(hours, y == y)
    means = np.bincount(hours, np.where(y == y, y, 0)) / np.where(counts, counts, np.nan)
    return np.diff(means, prepend=np.nan)


def _gain(changes: NDArray, summer: NDArray, near: NDArray) -> float:
    """By how much the changes repeat better on that clock; 0 unless they clearly do."""
    if len(at := np.flatnonzero(near & ~np.isnan(changes))) < 7 * 24:
        return 0.0
    limit = max(_CLIP * spread(changes[at]), np.quantile(np.abs(changes[at]), 0.99))
    changes = np.clip(changes[at] / limit, -1, 1)
    period = 168 if len(at) >= 4 * 168 else 24
    ratio = _misfit(changes, at + summer[at], period) / _misfit(changes, at, period)
    gain = -len(at) * np.log(ratio)
    return float(gain) if ratio < _CLEARLY and gain > _SURE else 0.0


def with_local_clock(timeline: Timeline, values: NDArray) -> Timeline:
    """With one more calendar, if some of the series follow one."""
    wall: Any = timeline.wall
    if wall is None or len(timeline.calendars) > 1 or timeline.step > pd.Timedelta(1, "h"):
        return timeline
    first = wall[0].floor("h")
    hours = np.asarray((wall - first) // pd.Timedelta(1, "h"))
    if hours[-1] > 16 * len(hours) or hours.min() < 0:
        return timeline
    grid, some = (
        pd.date_range(first, periods=hours.max() + 1, freq="h"),
        -(-len(values) // _MOST_SERIES),
    )
    best, most, changes = None, 0.0, [_hourly_changes(y, hours) for y in values[::some]]
    for zone in _ZONES:
        summer, near = _summer_time(grid, zone), np.zeros(len(grid), bool)
        for change in np.flatnonzero(np.diff(summer)):
            near[max(change - _NEAR, 0) : change + _NEAR] = True
        for shift in (summer, -summer) if near.any() else ():
            if (gain := sum(_gain(each, shift, near) for each in changes)) > most:
                best, most = shift[hours] * _HOUR, gain
    if best is None:
        return timeline
    return replace(timeline, calendars=[timeline.calendar_ahead(best), *timeline.calendars])
