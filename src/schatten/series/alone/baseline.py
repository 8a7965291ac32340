"""What a series is expected to be: its level plus the pattern of each cycle, fitted in turn."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.series.alone.level import find_shifts, median_level, smooth_level, window_for
from schatten.series.folding import Cycle, median_pattern, pattern
from schatten.series.robust import weights_of

_ROUNDS = 3  # of backfitting; the parts are nearly orthogonal


class Baseline(NamedTuple):
    level: NDArray
    seasonal: NDArray
    shifts: dict[int, float]
    window: int


def window_over(cycles: Sequence[Cycle], seen: NDArray) -> int:
    """A window too long for the level to follow any of these cycles."""
    count = int(seen.sum())
    return max([window_for(count), *(round(2 * count / c.repeats(seen)) for c in cycles)])


def fit_baseline(x: NDArray, steps: NDArray, cycles: Sequence[Cycle]) -> Baseline:
    seen = ~np.isnan(x)
    window, stiff = window_for(int(seen.sum())), window_over(cycles, seen)
    level, seasonal = median_level(x, steps, stiff), np.zeros(len(x))
    patterns = [np.zeros(len(x)) for _ in cycles]
    for _ in range(2 if cycles else 0):
        for k, cycle in enumerate(cycles):
            seasonal -= patterns[k]
            patterns[k] = median_pattern(x - level - seasonal, cycle)
            seasonal += patterns[k]
        level = median_level(x - seasonal, steps, stiff)
    shifts = find_shifts(x - seasonal, steps, window)
    if shifts:
        level = median_level(x - seasonal, steps, window)
    for turn in range(_ROUNDS):
        weight = weights_of(x - level - seasonal)
        level = smooth_level(x - seasonal, weight, steps, stiff, list(shifts))
        for k, cycle in enumerate(cycles):
            seasonal -= patterns[k]
            patterns[k] = pattern(x - level - seasonal, weight, cycle, drifting=turn > 0)
            seasonal += patterns[k]
    # With the patterns known, the level may be quicker than the longest cycle.
    weight = weights_of(x - level - seasonal)
    level = smooth_level(x - seasonal, weight, steps, window, list(shifts))
    return Baseline(level, seasonal, shifts, window)
