"""Which sensor is to blame where siblings disagree for long."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.series.alone.habits import Habits
from schatten.series.events import Event
from schatten.series.folding import steady_pattern
from schatten.series.forms.frozen import LASTING
from schatten.series.forms.resting import Rest
from schatten.series.robust import block_medians, running_median, sampled, spread
from schatten.series.siblings.levels import calibrated, patched_baselines
from schatten.series.siblings.relations import Relations
from schatten.series.siblings.shapes import BRIEF, Shape, find_shapes, jump_at, without
from schatten.series.siblings.stillness import activity_of, idle_stretches, still_stretches

_CLOSE, _TWINS = 0.6, 0.9  # shares of the variance that siblings predict
_ROUNDS, _REPEATS = 8, 6
_HOLDS = 0.6  # of a fault's size, that must remain under another explanation
_ECHO = 0.25  # of it, that a fault of a sibling may account for
_STEADY = 2.0  # times the usual noise, that a fault may leave once it is taken off
_GROSS = 4.0  # or else the fault is so many times what it leaves
_BETTER, _WEAKEST_GAIN = 0.8, 0.3
_PARTS = 10
_PLAIN = 12.0  # standard deviations
_WORTHWHILE = {"offset": 0.4, "drift": 0.75}  # of what the series varies by itself
_SLOW = 3  # cycles
_AMPLE = 150  # size times rows, in standard deviations. Local weather can do less


class Error(NamedTuple):
    """What a fault adds to the true value: `size`, and `gain` times its distance from `middle`."""

    start: int  # the last sound row
    full: int
    size: float
    gain: float
    middle: float

    def of(self, y: NDArray, rows: NDArray) -> NDArray:
        share = np.clip((rows - self.start) / (self.full - self.start), 0, 1)
        return share * (self.size + self.gain * (y - self.middle)) / (1 + share * self.gain)


class Fault(NamedTuple):
    series: int
    event: Event
    error: Error | None = None  # if the readings can be mended
    sure: bool = True  # or it may be a sibling's, or the weather's, and the readings stay

    def mended(self, y: NDArray) -> NDArray:
        """The readings of its rows."""
        own, rows = y[self.event.rows], np.arange(self.event.start, self.event.stop)
        return own - self.error.of(own, rows) if self.error else own * np.nan


class _Suspect:
    """One member, at the rows where siblings vouch for it."""

    def __init__(self, hearing: "_Hearing", j: int) -> None:
        self.hearing, self.j = hearing, j
        y, predicted, habits = hearing.values[j], hearing.predicted[j], hearing.habits[j]
        heard = np.where(hearing.heard[j], y, np.nan)
        if rest := hearing.rests[j]:
            heard[rest.holds(y) | rest.holds(predicted)] = np.nan
        self.rows = rows = np.flatnonzero(heard == heard)
        self.y, self.predicted = y[rows], calibrated(heard, predicted, habits, hearing.stride)[rows]
        self.residual, self.noise, self.floor = self.y - self.predicted, np.inf, 0.0
        if len(rows) < _PARTS * LASTING:
            return
        self.places = rows * hearing.stride
        quick = self.residual - running_median(self.residual, habits.window // (4 * hearing.stride))
        for cycle in habits.cycles:
            if len(np.unique(cycle.number[self.places])) >= _REPEATS:
                phase = cycle.phase[self.places]
                pattern = steady_pattern(quick, phase, cycle.width)[phase]
                quick, self.residual = quick - pattern, self.residual - pattern
        self.floor = habits.floor / float(np.median(habits.scale.gain(self.y)))
        self._quick, self.noise = quick, max(spread(quick), self.floor)
        self.residual -= self._sound_level()

    def _sound_level(self) -> float:
        """The residual's level while the sensor is sound, which may be under half of the time."""
        r, some = self.residual, sampled(len(self.residual))
        tenth, levels = len(r) // _PARTS, np.sort(block_medians(r, len(r) // (6 * _PARTS)))
        # The densest third, since a median may fall between two levels.
        start = (levels[(third := len(levels) // 3) :] - levels[:-third]).argmin()
        usual = float(np.median(r[some]))
        if abs(levels[start + third // 2] - usual) > self.noise / 2:
            usual = float(levels[start + third // 2])
        first, last = float(np.median(r[:tenth])), float(np.median(r[-tenth:]))
        if max(abs(first - usual), abs(last - usual)) < 2 * self.noise:
            return usual
        # Like sensors read alike, so the level nearest to that is the sound one.
        if abs((total := self.hearing.relations.weights[self.j].sum()) - 1) < 0.3:
            apart = np.median(
                (self.y - self.hearing.predicted[self.j, self.rows] / total - r)[some]
            )
            best = min(first, last, key=lambda level: abs(level + apart))
            if (
                min(abs(best + apart), abs(usual + apart))
                < max(abs(first - usual), abs(last - usual)) / 3
            ):
                return best if abs(best + apart) < abs(usual + apart) - self.noise else usual
        # Otherwise it began sound, unless it soon settled elsewhere.
        early = np.median(r[tenth : 3 * tenth])
        return first if abs(early - first) < abs(early - usual) else usual

    def event(self, start: int, stop: int, kind: str, size: float | None = None) -> Event:
        return Event(int(self.rows[start]), int(self.rows[stop - 1]) + 1, kind, size)

    def _follows_level(self, shape: Shape, shapes: list[Shape]) -> bool:
        """Whether the readings' level explains it as well, as where a coast has cool summers."""
        size = max(min((shape.stop - shape.start) // 4, len(self.rows) // (4 * _PARTS)), 2)
        r = without(self.residual, [other for other in shapes if other != shape])
        parts = r, self.predicted - self.predicted.mean(), r - without(r, [shape])
        r, level, profile = (block_medians(part, size) for part in parts)
        terms = np.column_stack(
            [np.ones(len(r)), level / (np.ptp(level) or 1), profile / shape.size]
        )
        both, alone = (np.linalg.lstsq(terms[:, :count], r)[0] for count in (3, 2))
        before, after = (r - terms[:, : len(fit)] @ fit for fit in (alone, both))
        # It is weighed over its own length and as much again on each side.
        reach = max(shape.stop - shape.start, size)
        near = slice(max(shape.start - reach, 0) // size, (shape.stop + reach) // size + 1)
        better = (before[near] ** 2).sum() > 2 * (after[near] ** 2).sum()
        return not (better and both[2] / shape.size > _HOLDS)

    @staticmethod
    def _at_full(shape: Shape) -> slice:
        return slice(shape.start + 3 * (shape.full - shape.start) // 4, shape.stop)

    def _is_own(self, shape: Shape) -> bool | None:
        """Whether it is still at odds with the others without its chief witness. None if there
        are no others, and nothing else tells the two apart."""
        hearing, j = self.hearing, self.j
        weights, share = hearing.relations.without(j, [hearing.relations.chief_witness(j)])
        late, count = self._at_full(shape), len(self.rows)
        inside = self.rows[late][sampled(late.stop - late.start)]
        outside = np.delete(self.rows, shape.rows)
        outside = outside if len(outside) > count // _PARTS else self.rows[: count // _PARTS]
        outside = outside[sampled(len(outside))]
        if share >= _CLOSE / 2:
            now, usual = (hearing.completed(rows) for rows in (inside, outside))
            moved = np.median(now[j] - weights @ now) - np.median(usual[j] - weights @ usual)
            noise = spread(usual[j] - weights @ usual - np.median(usual[j] - weights @ usual))
            if abs(shape.size) > noise:
                return bool(moved / shape.size > _HOLDS * 0.8)
        jumps, doubt = self._own_jumps(shape)
        if jumps and abs(np.mean(jumps) - 0.5) * len(jumps) > 2 * doubt**2:  # log odds over 2
            return bool(np.mean(jumps) > 0.5)
        return None if hearing.relations.shares[j] >= _TWINS else False

    def _own_jumps(self, shape: Shape) -> tuple[list[float], float]:
        """How much of each edge shows in the series' own record; and the error of that share."""
        habits = self.hearing.habits[self.j]
        own = habits.scale.undo(habits.scale.apply(self.y) - habits.seasonal[self.places])
        edges = [(shape.stop, -1)] + [(shape.start, 1)] * (shape.kind == "offset")
        jumps = [s * jump_at(own, row, 2) / shape.size for row, s in edges if 0 < row < len(own)]
        return jumps, spread(own[2:] - own[:-2]) / abs(shape.size)

    def _fault(self, shape: Shape, sure: bool) -> Fault | None:
        """An offset or a gain is taken off. Where more is wrong, the readings are of no use."""
        event = self.event(shape.start, shape.stop, shape.kind, shape.size)
        share = shape.profile(np.arange(shape.start, shape.stop)) / shape.size
        r, predicted = self.residual[shape.rows], self.predicted[shape.rows]
        terms = np.column_stack([share, share * (predicted - (middle := predicted.mean()))])
        left = spread(rest := r - share * shape.size)
        near = np.abs(rest) <= _GROSS * left
        size, gain = np.linalg.lstsq(terms[near], r[near])[0]
        if (lower := spread(r - terms @ [size, gain])) < _BETTER * left:
            left = lower
        else:
            size, gain = shape.size, 0.0
        if left > _STEADY * self.noise or 1 + gain < _WEAKEST_GAIN:
            return Fault(self.j, event, None, sure) if abs(size) > _GROSS * left else None
        full = int(self.rows[min(shape.full, len(self.rows) - 1)])
        return Fault(self.j, event, Error(event.start - 1, full, size, gain, middle), sure)

    def _is_proven(self, shape: Shape, alone: float) -> bool:
        """Whether sound sensors could not do this. `alone` is how much the series varies."""
        length, size = shape.stop - shape.start, abs(shape.size)
        turn = min((cycle.length for cycle in self.hearing.habits[self.j].cycles), default=0)
        if size * length < _AMPLE * self.noise:
            return False  # as a front, or a shower
        if shape.kind == "drift" and length * self.hearing.stride < _SLOW * turn:
            return False  # as when the wind turns
        if size > _PLAIN * self.noise:
            return True
        if shape.start < len(self.rows) / _PARTS and (shape.kind == "drift" or not shape.start):
            return False  # it may never have kept pace with the others
        # Siblings part a little over the months.
        return length < len(self.rows) / _PARTS or size > _WORTHWHILE[shape.kind] * alone

    def faults(self) -> Iterator[Fault]:
        if self.noise == np.inf:
            return
        # A long still stretch would add to the noise.
        moving = np.abs(np.diff(self.y, prepend=self.y[0]))
        moving = moving >= np.median(moving)
        noise = max(min(self.noise, spread(self._quick[moving])), self.floor)
        # A dead sensor may have spoilt its own relations. For the other faults, they must be close.
        twinned = self.hearing.relations.has_twin(self.j)
        still = still_stretches(self.y, self.predicted, noise)
        if still := [stretch for stretch in still if twinned or stretch[2] == "dead"]:
            yield from (Fault(self.j, self.event(*stretch)) for stretch in still)
            return
        alone = spread(self.y - self.hearing.habits[self.j].expected[self.places])
        if not (twinned and self.noise**2 < (1 - _CLOSE) * alone**2):
            return
        shapes = find_shapes(self.residual, self.floor / 2)
        self.noise = max(self.noise, spread(without(self.residual, shapes)))
        for shape in shapes:
            if self._follows_level(shape, shapes) or (own := self._is_own(shape)) is False:
                continue
            # A front may reach one station hours after the others. Then it is they that jump.
            length = shape.stop - shape.start
            if length < BRIEF and (own is None or min(self._own_jumps(shape)[0], default=1) < 0.5):
                continue
            if fault := self._fault(shape, sure=bool(own) and self._is_proven(shape, alone)):
                yield fault


class _Hearing:
    """A group's values, mended as faults are found, and what each member's siblings predict."""

    def __init__(
        self,
        relations: Relations,
        values: Sequence[NDArray],
        habits: Sequence[Habits],
        rests: Sequence[Rest | None],
    ) -> None:
        # With no cell dropped a prediction is linear, so a sibling's fault shows in it exactly.
        self.relations = replace(relations, model=replace(relations.model, errors=None))
        self.habits, self.rests = habits, rests
        self._whole = values, patched_baselines(relations, values, habits)
        self.stride = (some := sampled(len(values[0]))).step  # of a long record, a sample will do
        self.values, baselines = ([each[some].copy() for each in part] for part in self._whole)
        self.predicted, doubt = self.relations.testify(self.values, baselines)
        self.heard = [relations.say(j, own) > 0.5 for j, own in enumerate(doubt)]

    def _edge(self, j: int, place: int) -> int:
        """The row at which member j's residual jumps, near this place in the sample."""
        if not 2 <= place < len(self.values[j]) - 2:
            return 0 if place < 2 else len(self._whole[0][j])
        rows = slice((place - 2) * self.stride, (place + 1) * self.stride + 1)
        values, baselines = ([each[rows] for each in part] for part in self._whole)
        near = values[j] - self.relations.testify(values, baselines).predicted[j]
        if len(known := near[near == near]) < 3:
            return place * self.stride
        before, after = (np.median(side) for side in np.array_split(known, 3)[::2])
        return rows.start + int(
            np.append(0, np.nancumsum(abs(near - before) - abs(near - after))).argmin()
        )

    def on_all_rows(self, fault: Fault) -> Fault:
        """From places in the sample and in the group."""
        j, event, error, _ = fault
        if self.stride > 1:
            drifts, stop = event.kind == "drift", self._edge(j, event.stop)
            start = event.start * self.stride if drifts else self._edge(j, event.start)
            event = event._replace(start=start, stop=stop)
            full = max(error.full * self.stride, start) if error and drifts else start
            error = error and error._replace(start=start - 1, full=full)
        return fault._replace(series=int(self.relations.members[j]), event=event, error=error)

    def completed(self, rows: NDArray) -> NDArray:
        known = np.array([y[rows] for y in self.values])
        return np.where(np.isnan(known), self.predicted[:, rows], known)

    def take_off(self, fault: Fault) -> None:
        j, rows = fault.series, fault.event.rows
        mended = fault.mended(self.values[j]) if fault.error else self.predicted[j, rows]
        error = np.nan_to_num(self.values[j][rows] - mended)
        self.predicted[:, rows] -= np.outer(self.relations.weights[:, j], error)
        self.values[j][rows] -= error
        self.heard[j][rows] = False

    def measured_again(self, fault: Fault, found: list[Fault]) -> Fault:
        """Faults at the same time hide part of each other. The sound members tell the rest,
        which is taken off too."""
        j, event, error, sure = fault
        others = {
            f.series
            for f in found
            if f.sure and f.event.start < event.stop and event.start < f.event.stop
        }
        if not (error and sure and others - {j}):
            return fault
        weights, share = self.relations.without(j, sorted(others - {j}))
        values = self.completed(np.arange(len(self.values[j])))
        left, late = values[j] - weights @ values, (error.start + 3 * error.full) // 4 + 1
        if share < _CLOSE or not self.heard[j].any():
            return fault
        more = float(
            np.median(left[min(late, event.stop - 1) : event.stop]) - np.median(left[self.heard[j]])
        )
        event = event._replace(size=(event.size or 0) + more)
        self.take_off(Fault(j, event, error._replace(size=more, gain=0.0)))
        return Fault(j, event, error._replace(size=error.size + more))

    def is_echo(self, fault: Fault, of: Fault) -> bool:
        """Whether the one may stem from the other, through a sibling's prediction or its level."""
        size, weight = fault.event.size, abs(self.relations.weights[fault.series, of.series])
        if size is None or not weight or (not (of.sure or fault.sure) and len(self.values) == 2):
            return False
        return of.event.size is None or weight * abs(of.event.size) > _ECHO * abs(size)

    def weight_of(self, fault: Fault) -> float:
        j, (start, stop, _, size, _), *_ = fault
        evidence = self.relations.precision[j, j] * min(stop - start, BRIEF)
        return np.inf if size is None else abs(size) * evidence**0.5


def _has_company(fault: Fault, found: list[Fault], n_members: int) -> bool:
    """Whether half of the group moves the same way at the same time. Then none is wrong."""
    own, count = fault.event, 0
    for other in (each.event for each in found) if own.kind in ("offset", "drift") else ():
        common = min(own.stop, other.stop) - max(own.start, other.start)
        together = common > _BETTER * (max(own.stop, other.stop) - min(own.start, other.start))
        count += together and other.kind == own.kind and (other.size or 0) * (own.size or 0) > 0
    return count > 1 and 2 * count >= n_members


def find_faults(
    relations: Relations,
    values: Sequence[NDArray],
    habits: Sequence[Habits],
    rests: Sequence[Rest | None],
    answerable: Sequence[bool],
) -> list[Fault]:
    """The clearest faults are taken off first, so that a sibling's echo of them fades."""
    suspects = [
        j for j, share in enumerate(relations.shares) if answerable[j] and share > _CLOSE / 2
    ]
    if not suspects:
        return []
    hearing, found = _Hearing(relations, values, habits, rests), list[Fault]()
    resting = {j: rest for j, rest in enumerate(rests) if rest}
    activity = {j: activity_of(hearing.values[j], rest) for j, rest in resting.items()}
    for j, rest in resting.items():
        if answerable[j] and (others := [each for k, each in activity.items() if k != j]):
            idle = idle_stretches(hearing.values[j], hearing.predicted[j], others, rest)
            found += [Fault(j, event) for event in idle]
    for fault in found:
        hearing.take_off(fault)
    suspects = [j for j in suspects if j not in resting or resting[j].regular]
    again = suspects
    for _ in range(_ROUNDS):
        faults, taken = [f for j in again for f in _Suspect(hearing, j).faults()], list[Fault]()
        # A doubtful fault waits, as it may go when a sure one is taken off.
        for fault in sorted(
            [f for f in faults if f.sure] or faults, key=hearing.weight_of, reverse=True
        ):
            if not any(hearing.is_echo(fault, other) for other in taken):
                taken.append(fault)
        for fault in taken:
            if fault.sure:
                hearing.take_off(fault)
            else:
                hearing.heard[fault.series][fault.event.rows] = False
        found += taken
        found = [hearing.measured_again(fault, found) for fault in found]
        moved = np.abs(relations.weights[:, [fault.series for fault in taken]]).sum(axis=1)
        again = [j for j in suspects if moved[j] > _ECHO or j in {f.series for f in faults}]
    alone = [fault for fault in found if not _has_company(fault, found, len(values))]
    return [hearing.on_all_rows(fault) for fault in alone]
