"""The columns' noise scales, compiled: as NumPy calls they cost more than a small pass does."""

import math

import numpy as np
from numpy.typing import NDArray

from schatten.engine.jit import kernel
from schatten.engine.kernels import CLIPPED, ENERGY, WEIGHT
from schatten.solvers.adaptive import scales

_LEAST_RELATIVE_NOISE = math.log(scales.LEAST_RELATIVE_NOISE)
_FOLLOWED = 0.15  # with less of its noise left unfitted, a column would look ever cleaner


@kernel
def median(values: NDArray, among: NDArray) -> float:
    """The upper median of the marked values, or 0, by Hoare's selection."""
    kept, count = np.empty(len(values)), 0
    for j in range(len(values)):
        kept[count] = values[j]
        count += among[j]
    middle, low, high = count // 2, 0, count - 1
    while low < high:
        pivot, i, j = kept[middle], low, high
        while i <= j:
            while kept[i] < pivot:
                i += 1
            while pivot < kept[j]:
                j -= 1
            if i <= j:
                kept[i], kept[j], i, j = kept[j], kept[i], i + 1, j - 1
        low, high = i if j < middle else low, j if middle < i else high
    return kept[middle] if count else 0.0


@kernel
def pool(measured: NDArray, freedom: NDArray, usable: NDArray) -> None:
    """Shrink log scales towards their median, in place, by how much of their spread is chance."""
    middle, squares = median(measured, usable), np.empty(len(measured))
    for j in range(len(measured)):
        squares[j] = (measured[j] - middle) ** 2
    chance = scales.sampling_variance(median(freedom, usable))
    excess = max(2.2 * median(squares, usable) - chance, 0.0)
    for j in range(len(measured)):
        variance = scales.sampling_variance(freedom[j])
        measured[j] = middle + scales.pool(measured[j] - middle, variance, excess)


@kernel
def next_change(
    stats: NDArray, unfitted: NDArray, columns: tuple, log_scale: NDArray, last: NDArray, how: tuple
) -> tuple[NDArray, float, float, bool]:
    """How to change each log scale, given what a pass measured and the `last` change.

    Also returns the median fall and the steepest, and whether most columns are at their floor.
    """
    counts, log_spread, log_floor, usable, varying = columns
    n_coefficients, robust, pace = how
    n, n_free = len(counts), 0
    target, freedom, change, free = np.empty(n), np.empty(n), np.empty(n), np.empty(n, np.bool_)
    for j in range(n):
        own = n_coefficients / max(stats[WEIGHT, j], counts[j] / 2 + 1e-9)
        share, count = unfitted[j] * max(1 - own, 0.1), max(counts[j], 1.0)
        misfit = scales.log_misfit(stats[CLIPPED, j] / count, stats[ENERGY, j] / count, robust)
        target[j] = log_scale[j] + misfit - math.log(share) / 2
        freedom[j], free[j] = counts[j] * share, usable[j] and share >= _FOLLOWED
        n_free += free[j]
    pool(target, freedom, usable)

    # No column may count as far cleaner than the rest, or the fit would bend to it alone.
    for j in range(n):
        change[j] = target[j] - log_spread[j]
    relative, lead_of_floor, steepest = median(change, usable), 0, 0.0
    for j in range(n):
        usual = relative + log_spread[j]
        wanted = max(target[j], usual + _LEAST_RELATIVE_NOISE) if varying[j] else usual
        change[j] = pace * (max(wanted, log_floor[j]) - log_scale[j])
        if usable[j]:
            lead_of_floor += 1 if wanted < log_floor[j] + 0.7 else -1
            steepest = max(steepest, -change[j])

    fall = -median(change, usable)
    least = min(median(change, free), 0.0) if n_free else -math.inf
    for j in range(n):
        if usable[j] and not free[j]:
            change[j] = max(change[j], least)
        if change[j] * last[j] < 0:  # a reversal
            change[j] /= 2
    return change, fall, steepest, lead_of_floor > 0
