"""Each listed event in its context, so that a reader can tell a storm from a broken sensor."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from schatten.report.page import Entry, furthest
from schatten.report.series.view import View
from schatten.report.words import counted, joined, number, signed, value_and_expected

_LEAST_REACH, _MOST_REACH, _WIDER = 20, 600, 8  # rows on either side; and times as many, or cycles
_POINTS = 400
_STUCK = 3  # equal values in a row
_OFF = 3.0  # standard deviations: not flagged perhaps, but not ordinary
_CHANCE = 0.05  # of the series may be that far off anyway
_SUDDEN = 0.7  # of its usual departure, reached in one step
_UNITS = {
    "year": 31556952,
    "month": 2629746,
    "week": 604800,
    "day": 86400,
    "hour": 3600,
    "minute": 60,
    "second": 1,
}


class Event(NamedTuple):
    """By places in order of time."""

    series: int
    start: int
    peak: int
    end: int
    score: float  # with its sign
    kind: str
    size: float
    replaced: bool


def lasting(steps: float, step: Any, digits: int = 3) -> str:
    """In the largest unit that it holds twice, or just once."""
    if not isinstance(step, pd.Timedelta):
        return f"{steps:,.5g} step{'s' * bool(steps != 1)}"
    seconds = steps * step / pd.Timedelta(1, "s")
    for unit, size in _UNITS.items():
        if (count := seconds / size) >= 2 or abs(count - 1) < 0.005:
            return f"{number(count, digits)} {unit}{'s' * bool(count >= 2)}"
    return f"{seconds:.3g} s"


def located(events: pd.DataFrame, view: View) -> list[Event]:
    """`events` has labels, and those may repeat. The score tells which row and series is meant."""
    times, found = view.times[view.order], []

    def places(index: pd.Index, label: Any) -> NDArray:
        at = index.get_loc(label) if index.is_unique and isinstance(label, tuple) else None
        return np.atleast_1d(index.get_indexer_for([label]) if at is None else at)

    for event in events.itertuples():
        peaks, series = places(times, event.peak), places(view.keys, event.series)
        misses = np.abs(np.abs(view.scores[np.ix_(peaks, series)]) - event.score)
        i, k = np.unravel_index(np.nan_to_num(misses, nan=np.inf).argmin(), misses.shape)
        peak, starts, ends = int(peaks[i]), places(times, event.start), places(times, event.end)
        start, end = int(starts[starts <= peak].max()), int(ends[ends >= peak].min())
        score = event.score if event.direction == "up" else -event.score
        facts = getattr(event, "size", np.nan), event.rows > 0  # the first release had no sizes
        found.append(Event(int(series[k]), start, peak, end, score, event.kind, *facts))
    return found


def _named_hint(event: Event, view: View) -> str | None:
    """For the kinds that say by themselves what happened."""
    held = view.values[event.peak, event.series]
    if event.kind == "shared":
        return "Other series depart at the same time, so this is taken to be real, and is kept."
    if event.kind == "dead" and np.isnan(held):
        return "The series has no readings here, while others go on."
    hints = {
        "stuck": f"The reading stays at {number(held, 6)}, where it should have moved.",
        "dead": f"The reading has fallen to {number(held, 6)}, and stays there.",
        "offset": f"The series reads {event.size:+.3g} from what its siblings imply.",
        "drift": f"The series moves away from its siblings, in the end by {event.size:+.3g}.",
    }
    done = (
        "The values are replaced." if event.replaced else "The values are kept: they may be right."
    )
    return f"{hints[event.kind]} {done}" if event.kind in hints else None


def _pattern(event: Event, view: View) -> tuple[str, str]:
    """A word for an event's shape and company, and what that suggests."""
    k, start, peak, end, score, kind, *_ = event
    if hint := _named_hint(event, view):
        return kind, hint
    values = view.values[start : end + 1, k]
    if np.count_nonzero(values == values[peak - start]) >= max(_STUCK, 0.9 * len(values)):
        return "stuck", (
            f"The series holds {number(values[peak - start], 6)} throughout, as in an outage, or "
            "with a stuck sensor or a code for a gap."
        )
    others = np.flatnonzero(np.abs(view.scores[peak]) > _OFF)
    others, n_others = others[others != k], view.scores.shape[1] - 1
    if len(others) > _CHANCE * n_others:
        who = [view.series(j, 30) for j in others[:3]]
        who = who if len(others) <= 3 else [counted(len(others), "other series")]
        return "shared", (
            f"At its peak, {joined(who)} {'is' if len(others) == 1 else 'are'} over {_OFF:g} "
            "standard deviations off too. That suggests a real event, or a fault that they share."
        )
    alone = " The other series are as expected." * bool(n_others)
    if kind == "shift":
        return "shift", (
            f"The level changes by {event.size:+.3g} and stays changed, as after a new setting "
            f"or a recalibration. The values are kept.{alone}"
        )
    if kind == "spike":
        return "spike", f"One value is off, as after a glitch or a very brief event.{alone}"
    rows = slice(max(start - 1, 0), end + 2)
    departure = np.sign(score) * (view.values[rows, k] - view.expected[rows, k])
    departure = departure[~np.isnan(departure)]
    usual = _SUDDEN * np.quantile(departure, 0.75)
    if departure[1] - departure[0] > usual and departure[-2] - departure[-1] > usual:
        return "abrupt run", (
            f"It starts and ends within one step, as when something is switched or fails.{alone}"
        )
    return "gradual run", (
        f"It builds up or fades over several steps, as real events tend to.{alone}"
    )


def _stretch(event: Event, reach: int, count: int) -> slice:
    return slice(max(event.start - reach, 0), min(event.end + reach + 1, count))


def entry(name: str, event: Event, view: View) -> Entry:
    (k, start, peak, end, score, kind, *_), (m, n) = event, view.values.shape
    cycles = int(min(_WIDER * view.cycle, _MOST_REACH)) if view.cycle < np.inf else 0
    reach = max(_LEAST_REACH, end - start)
    close, wide = _stretch(event, reach, m), _stretch(event, max(_WIDER * reach, cycles), m)
    usual = np.nan_to_num(view.expected[peak, k])
    value, expected = value_and_expected(np.nan_to_num(view.values[peak, k], nan=usual), usual)
    span = view.weekday(start) + view.name(start)
    span += f" to {view.weekday(end)}{view.name(end)}" * (end > start)
    charts = [view.chart(span, k, close, _POINTS)]
    charts += [view.chart("The wider view", k, wide, _POINTS // 2)] * (wide != close)
    for chart in charts:
        chart.shade(view.steps[start] - 0.5, view.steps[end] + 0.5)
    if np.isnan(view.values[peak, k]):  # a shift may start in a gap, and a silence is one
        value = ""
    else:
        charts[0].spot(view.steps[peak], view.values[peak, k], value)
    row = [part[peak] for part in (view.values, view.expected, view.scores, view.flags)]
    bars = [furthest("All series, at its peak", "Expected", view.series, row, k)] if n > 1 else []
    length = np.inf if kind == "shift" else view.steps[end] - view.steps[start] + 1
    word, hint = _pattern(event, view)
    fields = [
        (view.name(start), start),
        (view.series(k), None) if n > 1 else None,
        ("lasting" if kind == "shift" else lasting(length, view.step, 2), min(length, 1e18)),
        (value, np.nan_to_num(view.values[peak, k])),
        (expected, view.expected[peak, k]),
        (signed(score), abs(score)),
        (word, None),
    ]
    return Entry(name, [field for field in fields if field], hint, charts, bars, k)
