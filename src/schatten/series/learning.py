"""What is learnt of series: their forms, their habits and their relations. Nothing is judged."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from schatten.series.alone.habits import Habits, learn_habits
from schatten.series.alone.resolution import Resolution
from schatten.series.folding import Cycle
from schatten.series.forms.resting import Rest
from schatten.series.siblings.relations import Relations, learn_relations, sample_rows


@dataclass(frozen=True)
class Knowledge:
    habits: list[Habits]  # of each series
    rests: list[Rest | None]
    relations: list[Relations]  # of each group

    def relearnt(
        self, values: Sequence[NDArray], changed: Iterable[int], grain: Resolution, search: bool
    ) -> "Knowledge":
        """After faults have been taken off some series."""
        habits = list(self.habits)
        known = _beyond_calendar([cycle for own in habits for cycle in own.cycles], grain)
        for k in changed:
            given = known if search else habits[k].cycles
            habits[k] = learn_habits(values[k], grain, given, search * len(values))
        return replace(self, habits=habits, relations=_relations(values, habits, self.rests))


def _beyond_calendar(cycles: Iterable[Cycle], grain: Resolution) -> list[Cycle]:
    named = {cycle.length for cycle in grain.timeline.calendars[0]}
    return [*{cycle.length: cycle for cycle in cycles if cycle.length not in named}.values()]


def _relations(
    values: Sequence[NDArray], habits: Sequence[Habits], rests: Sequence[Rest | None]
) -> list[Relations]:
    if len(values) < 2:
        return []
    rows = sample_rows(len(values[0]))
    sample = np.full((len(rows), len(values)), np.nan)
    for k, (y, own, rest) in enumerate(zip(values, habits, rests, strict=True)):
        if own.window:  # and nights say nothing of how two panels agree
            dark = rest.holds(y[rows]) if rest and rest.regular else False
            sample[:, k] = np.where(dark, np.nan, y[rows] - own.expected[rows])
    return learn_relations(sample)


def learn(
    values: Sequence[NDArray],
    rests: list[Rest | None],
    grain: Resolution,
    cycles: Sequence[Cycle] | None,
) -> Knowledge:
    """With no `cycles`, they are sought."""
    habits, known = [], list(cycles or ())
    for y in values:
        habits.append(own := learn_habits(y, grain, known, (cycles is None) * len(values)))
        if cycles is None:  # a period that one series shows is worth trying on the next
            known = _beyond_calendar([*own.cycles, *known], grain)
    return Knowledge(habits, rests, _relations(values, habits, rests))
