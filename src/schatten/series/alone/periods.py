"""Which cycles a series has: those whose pattern in the other cycles predicts each one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.special import stdtr

from schatten.series.alone.baseline import window_over
from schatten.series.alone.level import find_shifts, median_level, smooth_level, window_for
from schatten.series.folding import Cycle, median_pattern, pattern
from schatten.series.robust import TINY, running_median, spread, weights_of
from schatten.series.timeline import Timeline

_BLOCKS = 24  # stretches that vote on a cycle
_CLIP = 4.0  # standard deviations: the most that a row adds to a spectrum
_CAP = 10.0  # and to a gain
_PARTS, _REPEATS_IN_PART = 3, 8
_MOST_SEARCHES = 3
_ALIKE = 0.03  # the main tide lies 0.07 from a harmonic of the day
_REPEATED = 0.85  # of the highest autocorrelation
_LOW_HARMONICS = 4
_SLIP = 0.25  # steps over the whole series, by which a whole period may be out unnoticed
_CLEARLY = 0.9  # of the squared error
_FEW, _MANY = 4, 0.05  # a count of rows, and a share
_PADDING = 8  # of the periodogram, to place a peak within its bin
_PEAK = 5.0  # over the log of the number of frequencies: noise passes once in 150 series


class Proof(NamedTuple):
    """What a cycle must show."""

    repeats: float
    chance: float  # that noise would gain as steadily
    gain: float  # the share of the remaining variance


# A period that was picked from the whole spectrum needs more proof than one of the calendar's few.
_KNOWN, _SEARCHED = Proof(1.95, 0.005, 0.005), Proof(3.5, 0.0005, 0.03)


class Trial(NamedTuple):
    cycle: Cycle
    pattern: NDArray
    gain: float
    chance: float

    def passes(self, proof: Proof) -> bool:
        return self.chance < proof.chance and self.gain > proof.gain


def _without_level(x: NDArray, steps: NDArray, window: int) -> NDArray:
    shifts = list(find_shifts(x, steps, window))
    weight = weights_of(x - median_level(x, steps, window))
    return x - smooth_level(x, weight, steps, window, shifts)


def _chance(gains: NDArray, copies: int) -> float:
    """Of a mean this far above zero, by Student's t, if there are so many `copies` of each."""
    if (count := len(gains)) < 3:  # each of two cycles gains what the other does
        return 1.0
    worth = count / copies
    return float(stdtr(worth - 1, -gains.mean() * worth**0.5 / (gains.std(ddof=1) + TINY**2)))


def _try(rest: NDArray, cycle: Cycle) -> Trial:
    seen = ~np.isnan(rest)
    weight = weights_of(rest - median_pattern(rest, cycle))
    # So many rows that depart only from the median are no outliers: they are weekends, say.
    lenient = np.maximum(weight, weights_of(rest))
    if np.mean((lenient - weight)[seen] > 0.5) > _MANY:
        weight = lenient
    found = pattern(rest, weight, cycle, drifting=False)
    before, after = rest[seen], (rest - found)[seen]
    cap = (_CAP * spread(before)) ** 2
    # What is an outlier with the cycle and without it says nothing of the cycle.
    telling = np.minimum(np.abs(before), np.abs(after)) <= _CLIP * spread(before)
    before = before - before[telling & (before**2 <= cap)].mean()  # a constant is no cycle
    before, after = (np.minimum(each**2, cap) * telling for each in (before, after))
    # Smooth noise makes neighbouring gains alike, so they are summed: over each cycle, since a
    # pattern may lie in one part of it, and over stretches, since cycles may be few.
    gains, count = before - after, min(_BLOCKS, len(before))
    groupings = cycle.cells[seen] // cycle.width, np.arange(len(gains)) * count // len(gains)
    copies = 2 if cycle.repeats(seen) < 2.5 else 1
    chance = min(_chance(np.bincount(g, gains)[np.bincount(g) > 0], copies) for g in groupings)
    return Trial(cycle, found, float(gains.sum() / (before.sum() + TINY)), chance)


def _densest(steps: NDArray) -> slice:
    """The most rows that a grid of reasonable size can hold."""
    ends = np.searchsorted(steps, steps + 16 * len(steps))
    start = int((ends - np.arange(len(steps))).argmax())
    return slice(start, int(ends[start]))


def spectral_periods(rest: NDArray, steps: NDArray) -> list[float]:
    """The strongest line of the periodogram, and the longer period of which it is a harmonic."""
    seen = ~np.isnan(rest)
    some = _densest(steps[seen])
    values, at = rest[seen][some], steps[seen][some]
    if not values.any() or (span := int(at[-1] - at[0]) + 1) < 4 * _SEARCHED.repeats:
        return []
    # What is high only a few times is an outlier, and would flood the spectrum.
    recurring = np.sort(np.abs(values))[-min(max(len(values) // 200, _FEW), len(values))]
    limit = max(_CLIP * spread(values), recurring)
    values = np.clip(values, -limit, limit)
    size = 2 * fft.next_fast_len(_PADDING * span // 2, real=True)
    grid = np.bincount(at - at[0], values - values.mean()).astype(np.float32)
    power = np.abs(fft.rfft(grid, size)).astype(float) ** 2
    coarse = power[::_PADDING]
    # Smooth noise has a steep spectrum, which a narrow median follows at its low end.
    narrow, wide = (running_median(coarse, window) for window in (15, 101))
    background = np.where(np.arange(len(coarse)) < 50, np.maximum(narrow, wide), wide) / np.log(2)
    ratio = power / (np.repeat(background, _PADDING)[: len(power)] + TINY**2)
    ratio[: int(_SEARCHED.repeats * size / span)] = 0
    lines = ratio > min(np.log(span / 2) + _PEAK, span / 6)
    if power[lines].sum() <= _SEARCHED.gain / 3 * power.sum():  # a line has skirts as well
        return []
    top = int(np.where(lines, power, 0).argmax())
    left, middle, right = power[top - 1], power[top], power[min(top + 1, size - top - 1)]
    bend = left - 2 * middle + right
    peak = top + (np.clip((left - right) / (2 * bend), -0.5, 0.5) if bend < 0 else 0)
    # If the line is a harmonic, the lines together repeat only after some multiple of its period.
    lags = np.arange(1, max(int(peak * span / size / _SEARCHED.repeats), 1) + 1) * size / peak
    likeness = fft.irfft(np.where(lines, power, 0), size)[np.rint(lags).astype(int)]
    whole = lags[np.argmax(likeness >= _REPEATED * likeness.max())]
    return sorted({float(lags[0]), float(whole)})


class _Search:
    """Takes cycles one by one, each from what the earlier ones leave."""

    def __init__(self, x: NDArray, steps: NDArray, among: int) -> None:
        # Of many series, one would show a line by chance.
        self.searched = _SEARCHED._replace(chance=_SEARCHED.chance / among)
        self.x, self.steps, self.seen = x, steps, ~np.isnan(x)
        self.found: list[Cycle] = []
        self._rests: dict[int, NDArray] = {}

    def rest(self, window: int) -> NDArray:
        if window not in self._rests:
            self._rests[window] = _without_level(self.x, self.steps, window)
        return self._rests[window]

    def trial(self, cycle: Cycle, proof: Proof) -> Trial | None:
        if cycle.width < 2 or cycle.repeats(self.seen) < proof.repeats:
            return None
        trial = _try(self.rest(window_over([cycle], self.seen)), cycle)
        return trial if trial.passes(proof) else None

    def trial_in_parts(self, cycle: Cycle) -> Trial | None:
        """A cycle may set in or cease, and then the whole series does not show it."""
        if cycle.width < 2 or cycle.repeats(self.seen) < _PARTS * _REPEATS_IN_PART:
            return None
        rest, found = self.rest(window_over([cycle], self.seen)), np.zeros(len(self.x))
        best = None
        for rows in np.array_split(np.flatnonzero(self.seen), _PARTS):
            part = replace(cycle, number=cycle.number[rows], phase=cycle.phase[rows])
            if (trial := _try(rest[rows], part)).passes(self.searched):
                found[rows], best = trial.pattern, trial
        return best and best._replace(cycle=cycle, pattern=found)

    def take(self, trial: Trial | None) -> None:
        if trial:
            self.found.append(trial.cycle)
            self.x, self._rests = self.x - trial.pattern, {}

    def near(self, length: float) -> Trial | None:
        """A whole number of steps, unless the fraction predicts clearly better."""
        whole = self.trial(Cycle.every(round(length), self.steps), self.searched)
        if abs(length - round(length)) * self.steps[-1] / length < _SLIP:
            return whole
        exact = self.trial(Cycle.every(length, self.steps), self.searched)
        if whole and exact:
            return exact if 1 - exact.gain < _CLEARLY * (1 - whole.gain) else whole
        return whole or exact

    def is_new(self, cycle: Cycle) -> bool:
        """Lines close to a cycle's harmonics are that cycle, as it changes over time."""
        for other in self.found:
            harmonic = round(ratio := other.length / cycle.length)
            blur = 1.5 / other.repeats(self.seen) if harmonic <= _LOW_HARMONICS else 0
            if harmonic and abs(ratio - harmonic) < max(blur, _ALIKE):
                return False
        return True

    def take_from_spectrum(self) -> bool:
        count = int(self.seen.sum())
        rest = self.rest(max(window_for(count), count // 2))
        lengths = spectral_periods(rest, self.steps)
        trials = [trial for length in lengths if (trial := self.near(length))]
        # A third of 50 steps falls on the same rows as 50 does, and gains no more.
        if len(trials) == 2 and trials[0].cycle.length % 1 and not trials[1].cycle.length % 1:
            trials = trials[1:] if trials[1].gain > _CLEARLY * trials[0].gain else trials
        best, before = max((trial.gain for trial in trials), default=0), len(self.found)
        for trial in trials:
            # A harmonic that explains little by itself is no cycle of its own.
            if trial.gain > best / 2 and self.is_new(trial.cycle):
                self.take(self.trial(trial.cycle, self.searched))
        return len(self.found) > before


def find_cycles(
    x: NDArray, timeline: Timeline, known: Sequence[Cycle] = (), among: int = 1
) -> list[Cycle]:
    """Of one series `among` several. The calendar's and the `known` come before the spectrum's."""
    search = _Search(x, timeline.steps, among)
    for versions in (*zip(*timeline.calendars, strict=True), *zip(known)):
        trials = [trial for cycle in versions if (trial := search.trial(cycle, _KNOWN))]
        best = max(trials, key=lambda trial: trial.gain, default=None)
        search.take(best or search.trial_in_parts(versions[0]))
    for _ in range(_MOST_SEARCHES):
        if not search.take_from_spectrum():
            break
    return sorted(search.found, key=lambda cycle: cycle.length)
