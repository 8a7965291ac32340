"""Each value beside what has been learnt: is it wrong, or did something happen?"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from schatten.series.alone.habits import Habits
from schatten.series.alone.noise import is_usual
from schatten.series.alone.resolution import Resolution
from schatten.series.alone.verdict import Verdict
from schatten.series.events import Event, Findings, places_of, stretches
from schatten.series.learning import Knowledge
from schatten.series.siblings.levels import patched_baselines
from schatten.series.siblings.opinion import Opinion

_CROWD = 6  # series: fewer may agree to the last digit by chance, but not on zero
_HALF = 0.45  # of the series, with some slack
_OFF = 3.0  # standard deviations: not flagged perhaps, but not ordinary


def _is_switch(y: NDArray) -> bool:
    """Whether there are just two values, neither of them rare."""
    if len(set(y[:99][y[:99] == y[:99]])) > 2:
        return False
    y = y[~np.isnan(y)]
    two = len(y) and ((y == y.min()) | (y == y.max())).all()
    return bool(two and is_usual(y != np.median(y)))


def _within_kind(estimates: list[NDArray], valid: NDArray) -> list[NDArray]:
    """A series that keeps to one sign is expected to."""
    if np.fmin.reduce(valid) >= 0:
        return [np.maximum(each, 0) for each in estimates]
    return [np.minimum(each, 0) for each in estimates] if np.fmax.reduce(valid) <= 0 else estimates


def _shifts(habits: Habits, y: NDArray) -> Iterator[Event]:
    seen = np.flatnonzero(y == y) if habits.shifts else np.zeros(0, int)
    for row, score in habits.shifts.items():
        # By the readings on either side, however long a gap lies between them.
        reach, at = max(habits.window // 4, 3), np.searchsorted(seen, row)
        before, after = (
            habits.scale.undo(habits.scale.apply(y[rows]) - habits.seasonal[rows])
            for rows in (seen[max(at - reach, 0) : at], seen[at : at + reach])
        )
        size = np.median(after) - np.median(before) if len(before) * len(after) else np.nan
        yield Event(row, row + 1, "shift", float(size), score)


class Court:
    """Judges series whose lasting faults have been taken off.

    `room` is two arrays with a row for each series, which is free again once it has its findings.
    """

    def __init__(
        self,
        values: Sequence[NDArray],
        known: Knowledge,
        grain: Resolution,
        judged: Sequence[bool],
        room: Sequence[NDArray],
    ) -> None:
        self.values, self.known, self.grain, self.judged = values, known, grain, judged
        self.places = places_of(grain.timeline.steps)
        self._room, self.verdicts = room, dict[int, Verdict]()
        for k, (habits, y) in enumerate(zip(known.habits, values, strict=True)):
            verdict = habits.judge(y, grain)
            room[0][k] = verdict.scores
            self.verdicts[k] = verdict._replace(scores=room[0][k])
        self.n_off = np.zeros(len(self.places), np.int32)  # the series that are far out at each row
        self.n_seen = np.zeros(len(self.places), np.int32)
        for verdict in self.verdicts.values():
            self.n_off += np.abs(verdict.scores) > _OFF
            self.n_seen += ~np.isnan(verdict.scores)

    def _most_others_depart(self, rows: NDArray, scores: NDArray) -> bool:
        others = (self.n_off[rows] - (np.abs(scores[rows]) > _OFF)).sum()
        return bool(
            2 * others >= len(rows) and others + len(rows) >= _HALF * self.n_seen[rows].sum()
        )

    def _is_code(self, k: int, rows: NDArray) -> bool:
        """Whether all series hold one and the same number: a logger's doing, not the weather's."""
        own = self.values[k][rows]
        if self.n_off[rows[0]] < 2 or np.ptp(own) or (own[0] and self.n_seen[rows[0]] < _CROWD):
            return False
        alike = sum(y[rows[0]] == own[0] for y in self.values)
        return bool(alike == self.n_seen[rows[0]])

    def _outliers(
        self, k: int, verdict: Verdict, opinion: Opinion | None
    ) -> tuple[NDArray, list[Event]]:
        """The values to replace, and the real events."""
        y, habits, rest = self.values[k], self.known.habits[k], self.known.rests[k]
        scores, outliers, real = verdict.scores, verdict.outliers, []
        if not self.judged[k] or _is_switch(y):
            return np.zeros(len(y), bool), []
        if rest:
            outliers = rest.impossible(y, outliers, habits.cycles)
        odd = glitches = np.zeros(len(y), bool)
        if opinion and not rest:
            against, odd, glitches = opinion.glitches(y, self.grain, self.places)
        for rows in stretches(outliers, scores, self.places) if len(self.values) > 1 else ():
            if self._is_code(k, rows):
                continue
            seen = opinion.bears_out(y, habits.expected, rows, odd) if opinion else None
            if seen or ((seen is None or len(rows) > 1) and self._most_others_depart(rows, scores)):
                outliers[rows] = False
                real.append(Event(int(rows[0]), int(rows[-1]) + 1, "shared"))
                if not seen:
                    glitches[rows] = False
        if (more := glitches & ~outliers).any():
            scores[more] = against[more]
        return outliers | glitches, real

    def _findings(self, k: int, opinion: Opinion | None) -> Findings:
        y, habits, verdict = self.values[k], self.known.habits[k], self.verdicts.pop(k)
        outliers, events = self._outliers(
            k, verdict, opinion if opinion and opinion.counts else None
        )
        kept = np.where(outliers, np.nan, y)
        steps = self.grain.timeline.steps
        expected = opinion.filled(kept, habits, steps) if opinion else habits.filled(kept, steps)
        band = habits.band(verdict)
        expected, low, high = _within_kind([expected, *band], kept)
        events += _shifts(habits, y) if self.judged[k] else ()
        return Findings(expected, verdict.scores, outliers, low, high, y - expected, events)

    def findings(self) -> Iterator[tuple[int, Findings]]:
        """Of each series once, group by group."""
        for relations in self.known.relations:
            values = [self.values[k] for k in relations.members]
            habits = [self.known.habits[k] for k in relations.members]
            first, last = relations.members[[0, -1]]
            room = self._room[1][first : last + 1] if last - first < len(values) else None
            baselines = patched_baselines(relations, values, habits)
            predicted, doubt = relations.testify(values, baselines, room)
            for j, k in enumerate(relations.members.tolist()):
                testimony = predicted[j], doubt[j]
                opinion = Opinion.of(relations, j, testimony, values[j], habits[j], self.grain)
                yield k, self._findings(k, opinion)
        for k in list(self.verdicts):
            yield k, self._findings(k, None)
