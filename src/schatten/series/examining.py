"""From readings to findings: set aside what is frozen, learn, take off faults, and judge."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from schatten.series.alone.habits import LEAST_ROWS, Habits
from schatten.series.alone.noise import LEAST_CUTOFF
from schatten.series.alone.resolution import resolution_for
from schatten.series.events import Event, Findings
from schatten.series.folding import Cycle
from schatten.series.forms.angles import Circle, circle_of
from schatten.series.forms.frozen import find_frozen, frozen_logger, silences
from schatten.series.forms.resting import Rest, rest_of
from schatten.series.forms.totals import Total, total_of
from schatten.series.judging import Court
from schatten.series.learning import learn
from schatten.series.robust import spread
from schatten.series.siblings.faults import Fault, find_faults
from schatten.series.siblings.stillness import overlong_rests
from schatten.series.timeline import Timeline

_LASTING_SCORE = 2.0  # standard deviations for each row of a fault


@dataclass
class _Sensor:
    """One column of the input. It is fitted as one series, or as two if it is an angle."""

    y: NDArray
    circle: Circle | None = None
    total: Total | None = None
    rest: Rest | None = None
    faults: list[Fault] = field(default_factory=list)
    noted: list[Event] = field(default_factory=list)  # which change no value

    @classmethod
    def of(cls, y: NDArray, steps: NDArray, clock: NDArray) -> "_Sensor":
        if len(own := y[~np.isnan(y)]) < LEAST_ROWS:
            return cls(y)
        if circle := circle_of(own):
            return cls(y, circle=circle)
        if total := total_of(y, steps):
            return cls(y, total=total)
        return cls(y, rest=rest_of(own, clock[~np.isnan(y)]))

    def lost(self, robust: bool) -> NDArray:
        """The readings that tell nothing."""
        lost = np.zeros(len(self.y), bool)
        for fault in self.faults:
            lost[fault.event.rows] |= fault.sure and fault.error is None
        if self.circle and robust:
            lost |= self.circle.flips(np.where(lost, np.nan, self.y))
        return lost & ~np.isnan(self.y)

    def series(self, steps: NDArray, robust: bool) -> list[NDArray]:
        """What is fitted: without the faults."""
        if self.total:
            return [self.total.rates(self.y, steps)]
        y = np.where(self.lost(robust), np.nan, self.y) if self.faults or self.circle else self.y
        for fault in self.faults:
            if fault.sure and fault.error is not None:
                y[fault.event.rows] = fault.mended(y)
        return self.circle.parts(y) if self.circle else [y]

    def findings(self, parts: list[Findings], steps: NDArray, robust: bool) -> Findings:
        events = [*(fault.event for fault in self.faults), *self.noted]
        if self.total:
            found = self.total.findings(self.y, parts[0].expected, steps)
            found.outliers = found.outliers & robust
            found.events = [*found.events, *events] if robust else []
            return found
        if self.circle:
            expected = [part.expected for part in parts]
            found = self.circle.findings(self.y, expected, self.lost(robust))
        else:
            (found,) = parts
            if self.faults:
                self._add_faults(found)
        for rows in (fault.event.rows for fault in self.faults if fault.sure):
            # Evidence adds up, however ordinary each reading looks.
            lasting = _LASTING_SCORE * np.count_nonzero(found.outliers[rows]) ** 0.5
            found.scores[rows] = np.copysign(
                np.hypot(found.scores[rows], lasting), found.scores[rows]
            )
        found.events += events
        return found

    def _add_faults(self, found: Findings) -> None:
        noise = np.maximum(
            (found.high - found.low) / (2 * LEAST_CUTOFF), spread(found.departure) / 10
        )
        found.expected, found.mended = found.expected.copy(), np.zeros(len(self.y), bool)
        for fault in self.faults:
            rows, y = fault.event.rows, self.y[fault.event.rows]
            if not fault.sure:
                continue
            if fault.error:
                found.mended[rows] = ~(found.outliers[rows] | np.isnan(y))
                found.expected[rows] = np.where(
                    found.mended[rows], fault.mended(self.y), found.expected[rows]
                )
            found.outliers[rows], found.departure[rows] = ~np.isnan(y), y - found.expected[rows]
            if self.rest:  # a dead gauge is right while it is dry
                right = self.rest.holds(y) & self.rest.is_faint(found.expected[rows])
                found.outliers[rows] &= ~right
                found.departure[rows] *= ~right
            found.scores[rows] = found.departure[rows] / noise[rows]


def _set_frozen_aside(sensors: list[_Sensor]) -> None:
    values = [sensor.y for sensor in sensors]
    found = [[] if sensor.total else [*find_frozen(sensor.y, sensor.rest)] for sensor in sensors]
    frozen_logger(values, found, [bool(sensor.rest or sensor.total) for sensor in sensors])
    for k, (sensor, events, silent) in enumerate(
        zip(sensors, found, silences(values), strict=True)
    ):
        sensor.faults += [Fault(k, event) for event in events]
        sensor.noted += silent


class Examination:
    """Of a row of values for each sensor, in order of time. With no `cycles`, they are sought."""

    def __init__(
        self, values: NDArray, timeline: Timeline, cycles: Sequence[Cycle] | None, robust: bool
    ) -> None:
        self._steps, self._robust = timeline.steps, robust
        self._sensors = sensors = [_Sensor.of(y, self._steps, timeline.clock) for y in values]
        if robust:
            _set_frozen_aside(sensors)
        parts = [sensor.series(self._steps, robust) for sensor in sensors]
        self._owners = [k for k, own in enumerate(parts) for _ in own]
        self._series = [y for own in parts for y in own]
        owners = [sensors[k] for k in self._owners]
        self._judged = [robust and not (sensor.circle or sensor.total) for sensor in owners]
        self._grain = resolution_for(timeline, len(owners))
        self.known = learn(self._series, [sensor.rest for sensor in owners], self._grain, cycles)
        changed = self._take_off_faults()
        self.known = self.known.relearnt(self._series, changed, self._grain, cycles is None)

    @property
    def habits(self) -> list[Habits]:
        return self.known.habits

    def _take_off_faults(self) -> set[int]:
        """Returns the series that had some."""
        known, faults = self.known, []
        for relations in known.relations:
            facts = self._series, known.habits, known.rests, self._judged
            own = ([each[k] for k in relations.members] for each in facts)
            faults += find_faults(relations, *own)  # type: ignore[arg-type]
        for fault in faults:
            self._sensors[self._owners[fault.series]].faults.append(fault)
        changed = {fault.series for fault in faults if fault.sure}
        for k in changed:
            (self._series[k],) = self._sensors[self._owners[k]].series(self._steps, True)
        for k, rest in enumerate(known.rests):
            if rest and rest.regular and self._judged[k]:
                self._sensors[self._owners[k]].noted += overlong_rests(self._series[k], rest)
        return changed

    def findings(self, room: Sequence[NDArray]) -> Iterator[tuple[int, Findings]]:
        """Of each sensor once, in any order. Until then, its rows in `room` may be written to:
        for large data, fresh memory costs as much as the arithmetic."""
        shape = len(self._series), len(self._steps)
        room = [
            each if (each.shape, each.dtype) == (shape, float) else np.empty(shape) for each in room
        ]
        waiting: dict[int, Findings] = {}
        for k, found in Court(self._series, self.known, self._grain, self._judged, room).findings():
            waiting[k], sensor = found, self._sensors[owner := self._owners[k]]
            first = self._owners.index(owner)
            parts = range(first, first + 1 + bool(sensor.circle))
            if all(part in waiting for part in parts):
                own = [waiting.pop(part) for part in parts]
                yield owner, sensor.findings(own, self._steps, self._robust)
