"""What is learnt of series: their forms, their habits and their relations. Nothing is judged."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from schatten.series.alone.habits import Habits, learn_habits
from schatten.series.alone.resolution import Resolution
from schatten.series.folding import Cycle
from schatten.series.forms.resting import Rest
from schatten.series.robust import runs
from schatten.series.siblings.relations import Relations, learn_relations, sample_rows

_LAGS = 8  # to a window


@dataclass(frozen=True)
class Knowledge:
    habits: list[Habits]  # of each series
    rests: list[Rest | None]
    relations: list[Relations]  # of each group

    def relearnt(
        self, values: Sequence[NDArray], changed: Iterable[int], grain: Resolution, search: bool
    ) -> "Knowledge":
        """Once lasting faults have been taken off, from the series that have `changed`."""
        habits = list(self.habits)
        known = _beyond_calendar([cycle for own in habits for cycle in own.cycles], grain)
        for k in changed:
            given = known if search else habits[k].cycles
            habits[k] = learn_habits(values[k], grain, given, search * len(values))
        return replace(self, habits=habits, relations=_relations(values, habits, self.rests))


def _beyond_calendar(cycles: Iterable[Cycle], grain: Resolution) -> list[Cycle]:
    named = {cycle.length for cycle in grain.timeline.calendars[0]}
    return [*{cycle.length: cycle for cycle in cycles if cycle.length not in named}.values()]


def _left(y: NDArray, own: Habits, rest: Rest | None, rows: NDArray) -> NDArray:
    """What the habits leave. Nights say nothing of how two panels agree, and the longest dry spell
    may be a blocked gauge."""
    left = y[rows] - own.expected[rows]
    if rest and rest.regular:
        left[rest.holds(y[rows])] = np.nan
    elif rest and len((spells := runs(~(rest.height(y) > rest.level)))[0]):
        longest = (spells[1] - spells[0]).argmax()
        left[(spells[0][longest] <= rows) & (rows < spells[1][longest])] = np.nan
    return left


def _relations(
    values: Sequence[NDArray], habits: Sequence[Habits], rests: Sequence[Rest | None], lag: int = 0
) -> list[Relations]:
    """With a `lag`, from the changes over so many rows."""
    if len(values) < 2:
        return []
    rows = sample_rows(len(values[0]) - lag) + lag
    sample = np.full((len(rows), len(values)), np.nan)
    for k, (y, own, rest) in enumerate(zip(values, habits, rests, strict=True)):
        if own.window:
            sample[:, k] = _left(y, own, rest, rows)
            if lag:
                sample[:, k] = (sample[:, k] - _left(y, own, rest, rows - lag)) / 2**0.5
    # Nor do dry hours, in which all gauges agree.
    if gauges := [k for k, rest in enumerate(rests) if rest and not rest.regular]:
        wet = [rest.height(values[k][rows]) > rest.level for k in gauges if (rest := rests[k])]
        sample[np.ix_(~np.any(wet, axis=0), gauges)] = np.nan
    return learn_relations(sample, wary=bool(lag))


def learn(
    values: Sequence[NDArray],
    rests: list[Rest | None],
    grain: Resolution,
    cycles: Sequence[Cycle] | None,
) -> Knowledge:
    """With no `cycles`, they are sought. The relations are a first guess, from changes over time,
    which a lasting fault hardly touches."""
    habits, known = [], list(cycles or ())
    for y in values:
        habits.append(own := learn_habits(y, grain, known, (cycles is None) * len(values)))
        if cycles is None:  # a period that one series shows is worth trying on the next
            known = _beyond_calendar([*own.cycles, *known], grain)
    lag = max(max(own.window for own in habits) // _LAGS, 1)
    return Knowledge(habits, rests, _relations(values, habits, rests, lag))
