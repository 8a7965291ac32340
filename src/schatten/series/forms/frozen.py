"""A reading that repeats for longer than the series ever does by itself."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from schatten.series.alone.noise import LEAST_CUTOFF
from schatten.series.events import Event
from schatten.series.forms.resting import Rest
from schatten.series.robust import runs, sampled

LASTING = 8  # readings. A briefer fall to zero is a run
_FEWEST, _BRIEF = 5, 12  # equal readings
_FEW_RUNS, _SUSPECTS = 12, 3
_FALSE_ALARMS = 0.01  # for a series
_JUMP = 3.0  # times a large change between readings
_GENTLE = 3.0  # times the limit, if the value is reached and left as any other is
_FAVOURED = 0.1  # of the readings
_HABIT = 3  # other long runs of one value, which make it a place of rest: a calm, or saturation
_WANDERS = 2.5  # times the limit of such a value, whose runs have a long tail


def longest_by_chance(lengths: NDArray) -> float:
    """From a high quantile of the runs, as if their tail were geometric."""
    beyond = min(max(0.01, _SUSPECTS / len(lengths)), 0.5)
    high = float(np.quantile(lengths, 1 - beyond, method="lower"))
    return high * np.log(len(lengths) / _FALSE_ALARMS) / -np.log(beyond)


class Repeats:
    """The runs of equal readings. Gaps do not end one."""

    def __init__(self, y: NDArray) -> None:
        self.rows = np.flatnonzero(~np.isnan(y))
        own = y[self.rows]
        self.starts = np.flatnonzero(np.diff(own, prepend=np.nan))
        self.values, self.lengths = own[self.starts], np.diff(self.starts, append=len(own))

    def event(self, run: int, whole: bool = False) -> Event:
        """A stuck sensor's first reading is its last true one, unless it jumped there."""
        first, last = self.starts[run] + (not whole), self.starts[run] + self.lengths[run] - 1
        return Event(int(self.rows[first]), int(self.rows[last]) + 1, "stuck")

    def jumps(self, run: int, large: float) -> tuple[bool, bool]:
        """Whether the series jumps into this run, and out of it."""
        near = self.values[[max(run - 1, 0), min(run + 1, len(self.values) - 1)]]
        into, out = np.abs(near - self.values[run]) > _JUMP * large
        return bool(into), bool(out)


def find_frozen(y: NDArray, rest: Rest | None) -> Iterator[Event]:
    """A sensor is stuck on a value that it read, and dead on zero or on one that it fell to."""
    repeats = Repeats(y)
    values, lengths = repeats.values, repeats.lengths
    if len(lengths) < _FEW_RUNS or lengths.max() < _FEWEST or len(np.unique(values[:999])) < 3:
        return
    moving = ~rest.holds(values) if rest else np.ones(len(values), bool)
    if not moving.any():
        return
    limit = max(longest_by_chance(lengths[moving]), _FEWEST)
    if limit < _BRIEF:  # where the odd run of three or four occurs, one of six will too
        limit = max(
            limit,
            min(3 * np.sort(lengths[lengths < limit])[-_SUSPECTS:].min(initial=_BRIEF), _BRIEF),
        )
    large = float(np.quantile(np.abs(np.diff(values))[sampled(len(values))], 0.75))
    least, most = values.min(), values.max()
    for run in np.flatnonzero(moving & (lengths >= limit)).tolist():
        value, (into, out) = values[run], repeats.jumps(run, large)
        alike = np.delete(lengths, run)[np.delete(values == value, run)]
        needed = limit if into or out else limit * min(_GENTLE, max(limit / LASTING, 1) ** 0.5)
        extreme, fell = value in (least, most), into and _is_apart(values, value, large)
        favoured = extreme or value == 0 or alike.sum() > _FAVOURED * lengths.sum()
        if favoured and not fell and np.count_nonzero(alike >= limit / 2) >= _HABIT:
            needed = max(needed, _WANDERS * longest_by_chance(alike))
        elif extreme and not into and value != 0:
            continue  # it has reached the end of its range
        if lengths[run] >= max(needed, LASTING if into else 0):
            event = repeats.event(run, whole=into)
            yield event._replace(kind="dead") if fell or value == 0 else event


def _is_apart(values: NDArray, value: float, large: float) -> bool:
    """Whether it lies well outside what the series otherwise reads."""
    others = values[values != value]
    low, high = np.quantile(others[sampled(len(others))], [0.005, 0.995])
    return not low - _JUMP * large <= value <= high + _JUMP * large


def frozen_logger(
    values: Sequence[NDArray], found: list[list[Event]], still: Sequence[bool]
) -> None:
    """Where most series freeze at once, so did those whose coarse readings hide it.

    Series that are often `still` prove nothing, and are left as they are.
    """
    counts = np.zeros(len(values[0]), int)
    for event in (event for events in found for event in events if event.kind == "stuck"):
        counts[event.rows] += 1
    for start, stop in zip(*runs(2 * counts >= max(len(values) - sum(still), 3)), strict=True):
        for y, events, skipped in zip(values, found, still, strict=True):
            own = y[start:stop][~np.isnan(y[start:stop])]
            known = any(event.start < stop and start < event.stop for event in events)
            if not (skipped or known) and len(own) >= _FEWEST - 1 and not np.ptp(own):
                events.append(Event(int(start), int(stop), "stuck"))


def silences(values: Sequence[NDArray]) -> Iterator[list[Event]]:
    """For each series, the gaps that are far too long for it, while the others go on."""
    rows = np.flatnonzero(np.logical_or.reduce([~np.isnan(y) for y in values]))
    for y in values:
        starts, stops = runs(np.isnan(y[rows]))
        lengths = stops - starts
        limit = _GENTLE * (longest_by_chance(lengths) if len(lengths) >= _FEW_RUNS else LASTING)
        # One that is missing from the start was put up later.
        long = (lengths >= max(limit, _GENTLE * LASTING)) & (starts > 0)
        spans = zip(rows[starts[long]], rows[stops[long] - 1] + 1, strict=True)
        yield [Event(int(start), int(stop), "dead", np.nan, -LEAST_CUTOFF) for start, stop in spans]
