"""Each listed event in its context, so that a reader can tell a storm from a broken sensor."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from schatten.io.words import counted
from schatten.report.evidence.bars import furthest
from schatten.report.listing import Evidence, Listing, to_draw, typed
from schatten.report.series.view import View
from schatten.report.words import as_written, joined, number, signed, value_and_expected

_LEAST_REACH, _MOST_REACH, _WIDER = 20, 600, 8  # rows on either side; and times as many, or cycles
_POINTS, _DRAWN = 400, 300
_STUCK = 3  # equal values in a row
_OFF = 3.0  # standard deviations: not flagged perhaps, but not ordinary
_CHANCE = 0.05  # of the series may be that far off anyway
_SUDDEN = 0.7  # of its usual departure, reached in one step
_RUNS = "run", "shared"
_BY_KIND = {
    "spike": "One value is far from what was expected.",
    "run": "Several values on end are far from what was expected.",
    "stuck": "The reading stays the same, where it should have moved.",
    "dead": "The series has no readings here, or holds one value outside its range.",
    "offset": "The series jumps away from its siblings, and stays away.",
    "drift": "The series moves away from its siblings slowly.",
    "shared": "Other series depart at the same time, so this is taken to be real.",
    "shift": "The level changes, and stays changed.",
}
_TO_KEEP = (
    f"To keep the values: {typed('schatten complete --period auto')} fills the gaps and replaces "
    f"nothing, and {typed('--labels')} leaves a series as it is. In Python, take them from "
    f"{typed('fit.observed')}."
)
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
    peak: int  # a run's highest or lowest reading; else where it is furthest from expected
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


def _furthest(view: View, k: int, start: int, end: int) -> int:
    rows = slice(start, end + 1), k
    return start + int(np.fmax(np.abs(view.values[rows] - view.expected[rows]), -1).argmax())


def located(events: pd.DataFrame, view: View) -> list[Event]:
    """`events` has labels, and those may repeat. The score tells which row and series is meant."""
    times, found = view.times[view.order], []

    def places(index: pd.Index, label: Any) -> NDArray:
        at = index.get_loc(label) if index.is_unique and isinstance(label, tuple) else None
        return np.atleast_1d(index.get_indexer_for([label]) if at is None else at)

    def search(event: Any) -> tuple[int, int, int]:
        peaks, series = places(times, event.peak), places(view.keys, event.series)
        misses = np.abs(np.abs(view.scores[np.ix_(peaks, series)]) - event.score)
        i, k = np.unravel_index(np.nan_to_num(misses, nan=np.inf).argmin(), misses.shape)
        peak, starts, ends = int(peaks[i]), places(times, event.start), places(times, event.end)
        return int(series[k]), int(starts[starts <= peak].max()), int(ends[ends >= peak].min())

    if all(index.is_unique and index.nlevels == 1 for index in (times, view.keys)):
        pairs = (view.keys, "series"), (times, "start"), (times, "end")
        where = np.transpose([index.get_indexer(events[name]) for index, name in pairs]).tolist()
    else:
        where = map(search, events.itertuples())
    for event, (k, start, end) in zip(events.itertuples(), where, strict=True):
        score = event.score if event.direction == "up" else -event.score
        peak = _furthest(view, k, start, end)
        if event.kind in _RUNS:
            peak = start + int(
                np.fmax(np.sign(score) * view.values[start : end + 1, k], -np.inf).argmax()
            )
        facts = getattr(event, "size", np.nan), event.rows > 0  # the first release had no sizes
        found.append(Event(k, start, peak, end, score, event.kind, *facts))
    return found


def _named_hint(event: Event, view: View) -> str | None:
    """For the kinds that say by themselves what happened."""
    held = view.values[event.peak, event.series]
    if event.kind == "dead" and np.isnan(held):
        return "The series has no readings here, while others go on."
    return {
        "shared": _BY_KIND["shared"],
        "stuck": f"The reading stays at {number(held, 6)}, where it should have moved.",
        "dead": f"The reading goes to {number(held, 6)}, and stays there.",
        "offset": f"The series reads {_signed(event.size)} from what its siblings imply.",
        "drift": f"The series moves away from its siblings, in the end by {_signed(event.size)}.",
        "shift": f"The level changes by {_signed(event.size)} and stays changed, as after a new "
        "setting or a recalibration.",
    }.get(event.kind)


def _signed(size: float) -> str:
    return "+" * bool(size > 0) + number(size) if size == size else ""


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
    others = np.flatnonzero(np.abs(view.scores[_furthest(view, k, start, end)]) > _OFF)
    others, n_others = others[others != k], view.scores.shape[1] - 1
    if len(others) > _CHANCE * n_others:
        who = [view.series(j, 30) for j in others[:3]]
        who = who if len(others) <= 3 else [counted(len(others), "other series")]
        return "with others", (
            f"Meanwhile, {joined(who)} {'is' if len(others) == 1 else 'are'} over {_OFF:g} "
            "standard deviations off too. That suggests a real event, or a fault that they share."
        )
    alone = f" {'Few' if len(others) else 'None'} of the other series are far off with it."
    alone = alone if n_others else " There is no other series to compare it with."
    if kind == "spike":
        return "spike", f"One value is off, as after a glitch or a very brief event.{alone}"
    rows = slice(max(start - 1, 0), end + 2)
    departure = np.sign(score) * (view.values[rows, k] - view.expected[rows, k])
    departure = departure[~np.isnan(departure)]
    usual = _SUDDEN * np.quantile(departure, 0.75)
    if (
        len(departure) > 1
        and departure[1] - departure[0] > usual
        and departure[-2] - departure[-1] > usual
    ):
        return "abrupt run", (
            f"It starts and ends within one step, as when something is switched or fails.{alone}"
        )
    return "gradual run", (
        f"It builds up or fades over several steps, as real events tend to.{alone}"
    )


def _stretch(event: Event, reach: int, count: int) -> slice:
    return slice(max(event.start - reach, 0), min(event.end + reach + 1, count))


def _outcome(event: Event, view: View) -> str:
    k, rows = event.series, slice(event.start, event.end + 1)
    values, said = view.values[rows, k], ""
    if np.isnan(values).all():
        return ""
    if (
        view.values[far := _furthest(view, k, event.start, event.end), k]
        != view.values[event.peak, k]
    ):
        value, expected = value_and_expected(view.values[far, k], view.expected[far, k])
        said = f" It is furthest off at {view.name(far)}: {value}, where {expected} was expected."
    if not event.replaced:
        return f"{said} The values are kept."
    count = int(view.flags[rows, k].sum())
    return f"{said} {counted(count, 'value')} {'was' if count == 1 else 'were'} replaced."


def _evidence(event: Event, text: str, view: View) -> tuple[str, Evidence]:
    (k, start, peak, end, *_), (m, n) = event, view.values.shape
    cycles = int(min(_WIDER * view.cycle, _MOST_REACH)) if view.cycle < np.inf else 0
    reach = max(_LEAST_REACH, end - start)
    close, wide = _stretch(event, reach, m), _stretch(event, max(_WIDER * reach, cycles), m)
    span = view.weekday(start) + view.name(start)
    span += f" to {view.weekday(end)}{view.name(end)}" * (end > start)
    charts = [view.chart(span, k, close, _POINTS, siblings := view.siblings(k))]
    charts += [view.chart("The wider view", k, wide, _POINTS // 2)] * (wide != close)
    for chart in charts:
        chart.shade(view.steps[start] - 0.5, view.steps[end] + 0.5)
    if text and not np.isnan(view.values[peak, k]):
        charts[0].spot(view.steps[peak], view.values[peak, k], text)
    row = [part[peak] for part in (view.values, view.expected, view.scores, view.flags)]
    title = "At its peak: " + "its siblings, and " * bool(siblings) + "the series furthest off"
    bars = [furthest(title, "Expected", view.series, row, [k, *siblings])] if n > 1 and text else []
    word, hint = _pattern(event, view)
    return word, Evidence(hint + _outcome(event, view), charts, bars)


def _peak(event: Event, view: View) -> tuple[str, str]:
    at = event.peak, event.series
    if event.kind == "shift":  # which has no peak
        return "", ""
    if np.isnan(view.values[at]):
        return "empty", as_written(view.expected[at], 4)
    return value_and_expected(view.values[at], view.expected[at])


def listing(listed: Sequence[Event], total: int, view: View) -> Listing:
    many, peaks = view.values.shape[1] > 1, [_peak(event, view) for event in listed]
    series, kinds = [event.series for event in listed], [event.kind for event in listed]
    words, evidence = kinds.copy(), {}
    for k in to_draw(np.array(series, int), _DRAWN):
        word, evidence[k] = _evidence(listed[k], peaks[k][0], view)
        words[k] = word if kinds[k] in word else f"{kinds[k]}, {word}"
    lengths = [
        1e18
        if event.kind == "shift"
        else float(view.steps[event.end] - view.steps[event.start] + 1)
        for event in listed
    ]
    spelt = {length: lasting(length, view.step, 2) for length in set(lengths) - {1e18}}
    fates = [("kept", "replaced")[bool(event.replaced)] for event in listed]
    fates = [fate if peak[0] != "empty" else "" for fate, peak in zip(fates, peaks, strict=True)]
    fields = {
        ("Start", "name"): [view.name(event.start) for event in listed],
        ("Series", "name"): [view.series(k) for k in series],
        ("Length", "number extra" if many else "number half"): [
            spelt.get(x, "lasting") for x in lengths
        ],
        ("Peak", "number"): [value for value, _ in peaks],
        ("Expected", "number"): [expected for _, expected in peaks],
        ("Size", "number size"): [_signed(event.size) for event in listed],
        ("Score", "number size extra"): [signed(event.score) for event in listed],
        ("Kind", "word"): [
            ": ".join(filter(None, pair)) for pair in zip(words, fates, strict=True)
        ],
    }
    if not many:
        del fields["Series", "name"]
    reasons = [f"{kind} {fate}" for kind, fate in zip(kinds, fates, strict=True)]
    return Listing(
        "event",
        total,
        list(fields),
        list(fields.values()),
        [event.start for event in listed],
        series,
        reasons,
        evidence,
        {reason: _BY_KIND[reason.split()[0]] for reason in reasons},
        {1 + many: lengths},
        [(view.time_key(event.start), view.time_key(event.end)) for event in listed],
        footnotes={reason: _TO_KEEP for reason in reasons if reason.endswith("replaced")},
    )
