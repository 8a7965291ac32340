"""The grain at which baselines are fitted: row by row, or for large data block by block."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from schatten.series.alone.baseline import Baseline, fit_baseline
from schatten.series.alone.level import window_for
from schatten.series.alone.periods import find_cycles, spectral_periods
from schatten.series.folding import Cycle, steady_pattern
from schatten.series.robust import LONG, row_medians, running_median
from schatten.series.timeline import Timeline

_CELLS, _FEWEST_BLOCKS = 2**17, 2**12  # the blocks of all series, and of each
_SIZES = 2, 3, 4, 6, 12, 15, 30, 60, 120, 180, 360, 720  # of a block, in steps
_FULLEST = 0.25  # with fewer rows for their steps, blocks would be mostly empty
_IN_CYCLE = 4  # blocks: a shorter cycle is fitted to the rows only
_EXCERPT = 2**12  # rows in which those are sought
_SEARCHES = 4
_REPEATS = 8  # of a cycle, for its detail to be known


class Resolution:
    """Row by row."""

    size = 1  # of a block, in steps

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        # No slope is carried further than the series is long, as it would be to a stray date.
        self.steps = np.cumsum(np.minimum(np.diff(timeline.steps, prepend=0), len(timeline.steps)))

    def fit(
        self, x: NDArray, given: Sequence[Cycle], among: int
    ) -> tuple[Sequence[Cycle], Baseline]:
        cycles = find_cycles(x, self.timeline, given, among) if among else given
        return cycles, fit_baseline(x, self.steps, cycles)


def _move_detail(rest: NDArray, seasonal: NDArray, cycle: Cycle) -> None:
    """What of a cycle is too quick for the blocks, from the rest into the pattern."""
    rows = cycle.some_turns
    if len(rows := rows[~np.isnan(rest[rows])]):
        detail = steady_pattern(rest[rows], cycle.phase[rows], cycle.width)[cycle.phase]
        rest -= detail
        seasonal += detail


class Blocks(Resolution):
    """The level and the cycles come from the medians of blocks, and the rows add the detail."""

    def __init__(self, timeline: Timeline, size: int) -> None:
        super().__init__(timeline)
        number, place = np.divmod(timeline.steps, size)
        numbers, self._firsts, rank = np.unique(number, return_index=True, return_inverse=True)
        self.size, self._cells, self._rank = size, rank * size + place, rank
        self._middles = np.bincount(rank, self.steps) / np.bincount(rank)
        self._at = self.steps.astype(float)
        self._whole = bool((self._cells == np.arange(len(rank))).all())  # every step has one row
        self._searches, self._usual = 0, dict[float, Cycle]()
        self._fine: dict[int, Cycle] = {}  # by the identity of its coarse version
        self._coarse: dict[int, Cycle] = {}  # and the other way round
        calendars = [self._coarsened(calendar) for calendar in timeline.calendars]
        self._blocks = Resolution(Timeline(np.arange(len(numbers)), numbers, 1, calendars))

    def _is_quick(self, cycle: Cycle) -> bool:
        return cycle.length < _IN_CYCLE * self.size

    def _coarsened(self, cycles: Sequence[Cycle]) -> list[Cycle]:
        slow = [cycle for cycle in cycles if not self._is_quick(cycle)]
        for cycle in slow:
            if id(cycle) not in self._coarse:
                length = cycle.length / self.size
                width = min(cycle.width, round(length))
                phase = cycle.phase[self._firsts] * width // cycle.width
                coarse = Cycle(length, cycle.number[self._firsts], phase, width)
                self._coarse[id(cycle)], self._fine[id(coarse)] = coarse, cycle
        return [self._coarse[id(cycle)] for cycle in slow]

    def _refined(self, cycle: Cycle) -> Cycle:
        known = self._fine.get(id(cycle))
        return known or Cycle.every(cycle.length * self.size, self.timeline.steps)

    def _shift_row(self, plain: NDArray, level: NDArray, block: int) -> int:
        """Where, in the blocks on both sides of its start, the level jumps."""
        start, stop = self._firsts[block - 1], self._firsts[min(block + 1, len(level) - 1)]
        before, after = (np.abs(plain[start:stop] - level[k]) for k in (block - 1, block))
        return int(start + np.append(0, np.nancumsum(before - after)).argmin())

    def _quick_cycles(self, rest: NDArray, given: Sequence[Cycle], among: int) -> list[Cycle]:
        """An excerpt says whether there are any. Only an unknown one takes a search of all rows."""
        known = [cycle for cycle in (*self.timeline.calendars[0], *given) if self._is_quick(cycle)]

        def search(rows: NDArray) -> set[float]:
            parts = [replace(c, number=c.number[rows], phase=c.phase[rows]) for c in known]
            quick = rest[rows] - running_median(rest[rows], _IN_CYCLE * self.size)
            found = find_cycles(quick, Timeline(rows, self.timeline.steps[rows]), parts, among)
            return {cycle.length for cycle in found if self._is_quick(cycle)}

        lengths = search((seen := np.flatnonzero(~np.isnan(rest)))[:_EXCERPT])
        named = {cycle.length: cycle for cycle in known}
        lengths = lengths if lengths <= {*named} else search(seen)
        return [named.get(n) or Cycle.every(n, self.timeline.steps) for n in sorted(lengths)]

    def fit(
        self, x: NDArray, given: Sequence[Cycle], among: int
    ) -> tuple[Sequence[Cycle], Baseline]:
        """After the first few, a series is searched only if their cycles leave a line in it."""
        if among and self._searches >= _SEARCHES:
            cycles, base = self._fit(x, sorted(self._usual.values(), key=lambda c: c.length), 0)
            if not self._has_line(x - base.level - base.seasonal):
                return cycles, base
        cycles, base = self._fit(x, given, among)
        if among:
            self._searches += 1
            self._usual |= {cycle.length: cycle for cycle in cycles}
        return cycles, base

    def _has_line(self, rest: NDArray) -> bool:
        parts = (
            (rest[self._firsts], self._blocks.timeline.steps),
            (rest[:_EXCERPT], self.steps[:_EXCERPT]),
        )
        return any(np.count_nonzero(x == x) > 1 and spectral_periods(x, at) for x, at in parts)

    def _fit(
        self, x: NDArray, given: Sequence[Cycle], among: int
    ) -> tuple[Sequence[Cycle], Baseline]:
        grid, seen = np.full(len(self._firsts) * self.size, np.nan), x == x
        grid[slice(len(x)) if self._whole else self._cells] = x
        medians = row_medians(grid.reshape(-1, self.size))
        if np.count_nonzero(medians == medians) < _FEWEST_BLOCKS // 32:
            return super().fit(x, given, among)
        slow, base = self._blocks.fit(medians, self._coarsened(given), among)
        seasonal = np.interp(self._at, self._middles, base.seasonal)
        rest, level = x - seasonal, np.empty(len(x))
        rows = [self._shift_row(rest, base.level, block) for block in base.shifts]
        edges = zip([0, *rows, len(x)], [0, *base.shifts, len(medians)], strict=True)
        for (start, first), (stop, last) in pairwise(edges):
            knots = self._middles[first:last], base.level[first:last]
            level[start:stop] = np.interp(self._at[start:stop], *knots)
        rest -= level
        cycles = [self._refined(cycle) for cycle in slow]
        quick = [cycle for cycle in given if self._is_quick(cycle)]
        quick = self._quick_cycles(rest, given, among) if among else quick
        for cycle in *quick, *(cycle for cycle in cycles if cycle.repeats(seen) >= _REPEATS):
            _move_detail(rest, seasonal, cycle)
        shifts = dict(zip(rows, base.shifts.values(), strict=True))
        return [*quick, *cycles], Baseline(
            level, seasonal.astype(np.float32), shifts, window_for(int(np.count_nonzero(seen)))
        )


def resolution_for(timeline: Timeline, n_series: int) -> Resolution:
    count, blocks = len(timeline.steps), max(_CELLS // n_series, _FEWEST_BLOCKS)
    full = np.median(np.diff(timeline.steps)) * _FULLEST <= 1
    # Blocks must not straddle the turn of a day.
    days = [cycle.length for cycle in timeline.calendars[0] if cycle.length % 1 == 0]
    sizes = [size for size in _SIZES if size * blocks <= count]
    sizes = [size for size in sizes if not days or max(days) % size == 0] or sizes
    return Blocks(timeline, sizes[-1]) if sizes and full and count > LONG else Resolution(timeline)
