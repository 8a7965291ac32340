"""The grain at which baselines are fitted: row by row, or for large data block by block."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from schatten.series.alone.baseline import Baseline, fit_baseline
from schatten.series.alone.level import window_for
from schatten.series.alone.periods import find_cycles
from schatten.series.folding import Cycle, steady_pattern
from schatten.series.robust import row_medians, running_median
from schatten.series.timeline import Timeline

_CELLS, _FEWEST_BLOCKS = 2**19, 2**13  # up to so many values are fitted row by row
_SIZES = 2, 3, 4, 6, 12, 15, 30, 60, 120, 180, 360, 720  # of a block, in steps
_FULLEST = 0.25  # with fewer rows for their steps, blocks would be mostly empty
_IN_CYCLE = 4  # blocks: a shorter cycle is fitted to the rows only
_EXCERPT = 2**12  # rows in which those are sought
_REPEATS = 8  # of a cycle, for its detail to be known


class Resolution:
    """Row by row."""

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        # No slope is carried further than the series is long, as it would be to a stray date.
        self.steps = np.cumsum(np.minimum(np.diff(timeline.steps, prepend=0), len(timeline.steps)))

    def fit(
        self, x: NDArray, given: Sequence[Cycle], among: int
    ) -> tuple[Sequence[Cycle], Baseline]:
        cycles = find_cycles(x, self.timeline, given, among) if among else given
        return cycles, fit_baseline(x, self.steps, cycles)


def _detail(rest: NDArray, cycle: Cycle) -> NDArray:
    """What is too quick for the blocks."""
    seen = ~np.isnan(rest)
    return steady_pattern(rest[seen], cycle.phase[seen], cycle.width)[cycle.phase]


class Blocks(Resolution):
    """The level and the cycles come from the medians of blocks, and the rows add the detail."""

    def __init__(self, timeline: Timeline, size: int) -> None:
        super().__init__(timeline)
        number, place = np.divmod(timeline.steps, size)
        numbers, self._firsts, rank = np.unique(number, return_index=True, return_inverse=True)
        self._size, self._cells, self._rank = size, rank * size + place, rank
        self._middles = np.bincount(rank, self.steps) / np.bincount(rank)
        self._fine: dict[int, Cycle] = {}  # by the identity of its coarse version
        self._coarse: dict[int, Cycle] = {}  # and the other way round
        calendars = [self._coarsened(calendar) for calendar in timeline.calendars]
        self._blocks = Resolution(Timeline(np.arange(len(numbers)), numbers, 1, calendars))

    def _is_quick(self, cycle: Cycle) -> bool:
        return cycle.length < _IN_CYCLE * self._size

    def _coarsened(self, cycles: Sequence[Cycle]) -> list[Cycle]:
        slow = [cycle for cycle in cycles if not self._is_quick(cycle)]
        for cycle in slow:
            if id(cycle) not in self._coarse:
                length = cycle.length / self._size
                width = min(cycle.width, round(length))
                phase = cycle.phase[self._firsts] * width // cycle.width
                coarse = Cycle(length, cycle.number[self._firsts], phase, width)
                self._coarse[id(cycle)], self._fine[id(coarse)] = coarse, cycle
        return [self._coarse[id(cycle)] for cycle in slow]

    def _refined(self, cycle: Cycle) -> Cycle:
        known = self._fine.get(id(cycle))
        return known or Cycle.every(cycle.length * self._size, self.timeline.steps)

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
            quick = rest[rows] - running_median(rest[rows], _IN_CYCLE * self._size)
            found = find_cycles(quick, Timeline(rows, self.timeline.steps[rows]), parts, among)
            return {cycle.length for cycle in found if self._is_quick(cycle)}

        lengths = search((seen := np.flatnonzero(~np.isnan(rest)))[:_EXCERPT])
        named = {cycle.length: cycle for cycle in known}
        lengths = lengths if lengths <= {*named} else search(seen)
        return [named.get(n) or Cycle.every(n, self.timeline.steps) for n in sorted(lengths)]

    def fit(
        self, x: NDArray, given: Sequence[Cycle], among: int
    ) -> tuple[Sequence[Cycle], Baseline]:
        grid, seen = np.full(len(self._firsts) * self._size, np.nan), ~np.isnan(x)
        grid[self._cells] = x
        medians = row_medians(grid.reshape(-1, self._size))
        if np.count_nonzero(medians == medians) < _FEWEST_BLOCKS // 64:
            return super().fit(x, given, among)
        slow, base = self._blocks.fit(medians, self._coarsened(given), among)
        seasonal = np.interp(self.steps, self._middles, base.seasonal)
        plain, level = x - seasonal, np.empty(len(x))
        rows = [self._shift_row(plain, base.level, block) for block in base.shifts]
        edges = zip([0, *rows, len(x)], [0, *base.shifts, len(medians)], strict=True)
        for (start, first), (stop, last) in pairwise(edges):
            knots = self._middles[first:last], base.level[first:last]
            level[start:stop] = np.interp(self.steps[start:stop], *knots)
        cycles = [self._refined(cycle) for cycle in slow]
        for cycle in cycles:
            if cycle.repeats(seen) >= _REPEATS:
                seasonal += _detail(x - level - seasonal, cycle)
        quick = [cycle for cycle in given if self._is_quick(cycle)]
        quick = self._quick_cycles(x - level - seasonal, given, among) if among else quick
        for cycle in quick:
            seasonal += _detail(x - level - seasonal, cycle)
        shifts = dict(zip(rows, base.shifts.values(), strict=True))
        return [*quick, *cycles], Baseline(level, seasonal, shifts, window_for(int(seen.sum())))


def resolution_for(timeline: Timeline, n_series: int) -> Resolution:
    count, blocks = len(timeline.steps), max(_CELLS // n_series, _FEWEST_BLOCKS)
    full = np.median(np.diff(timeline.steps)) * _FULLEST <= 1
    # Blocks must not straddle the turn of a day.
    days = [cycle.length for cycle in timeline.calendars[0] if cycle.length % 1 == 0]
    sizes = [size for size in _SIZES if size * blocks <= count]
    sizes = [size for size in sizes if not days or max(days) % size == 0] or sizes
    return Blocks(timeline, sizes[-1]) if sizes and full else Resolution(timeline)
