"""A series folded into a row for each cycle, and the pattern that the other rows give each one."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter, uniform_filter1d

from schatten.series.robust import LONG, TINY, group_quantiles, spans_up_to, spread

_LEAST_PHASES = 192  # for a period of no whole length, whose rows fall between the steps
_CELLS_A_ROW = 16  # past this, a fold of scarce rows gets coarser phases
_ENOUGH = 33
_AMPLE = 12  # cycles: past this, their exact number does not matter
_FIRST_CLIP, _CLIP = 30.0, 4.0  # standard deviations: with the pattern still in, and without
_SCANT = 0.2  # in rows: a phase with less weight in the other cycles borrows from those beside it


@dataclass(frozen=True)
class Cycle:
    """For each row, the cycle that it is in and its phase, which is under `width`."""

    length: float  # in steps
    number: NDArray
    phase: NDArray
    width: int

    @classmethod
    def every(cls, length: float, steps: NDArray) -> Self:
        if math.isclose(length, round(length), rel_tol=1e-7):
            length = width = round(length)
        else:
            width = max(math.ceil(length), _LEAST_PHASES)
        number, rest = np.divmod(steps, length)
        height = int(np.count_nonzero(np.diff(number))) + 1
        width = min(width, max(_CELLS_A_ROW * len(steps) // height, 2))
        return cls(length, number, np.minimum(rest * width // length, width - 1).astype(int), width)

    def without_empty_phases(self) -> Self:
        used, phase = np.unique(self.phase, return_inverse=True)
        return replace(self, length=len(used), phase=phase, width=len(used))

    def repeats(self, seen: NDArray) -> float:
        """In how many cycles the phase of a typical row is observed."""
        if (
            len(seen) > LONG
            and (count := self.height * np.count_nonzero(seen) / len(seen)) > _AMPLE
        ):
            return float(count)
        filled = np.count_nonzero(self.fold(seen), axis=0)
        by_phase = np.median(filled[self.phase[seen]])
        if self.length % 1 == 0 and by_phase > 1:
            return float(by_phase)
        return float(np.ptp((self.number + self.phase / self.width)[seen]) + 1 / self.length)

    @cached_property
    def cells(self) -> NDArray:
        """Each row's place in the flattened fold, which leaves out cycles that have no row."""
        return np.unique(self.number, return_inverse=True)[1] * self.width + self.phase

    @cached_property
    def height(self) -> int:
        return int(self.cells.max()) // self.width + 1

    @cached_property
    def some_turns(self) -> NDArray:
        """The rows of enough cycles for a steady pattern."""
        every = max(self.height // _ENOUGH, 1)
        every += every % 7 == 0  # or they would keep to one day of the week
        return np.flatnonzero(self.cells // self.width % every == 0)

    def fold(self, values: NDArray) -> NDArray:
        """The sum in each cell."""
        return np.bincount(self.cells, values, self.height * self.width).reshape(-1, self.width)


def median_pattern(x: NDArray, cycle: Cycle) -> NDArray:
    """The median of each phase: a start that no outlier moves."""
    seen = ~np.isnan(x)
    phases, counts, medians = group_quantiles(x[seen], cycle.phase[seen], 0.5)
    # Two values cannot outvote each other, so the phases beside them decide.
    profile = np.where(counts < 3, median_filter(medians, 5, mode="wrap"), medians)
    return np.interp(np.arange(cycle.width), phases, profile, period=cycle.width)[cycle.phase]


def steady_pattern(x: NDArray, phase: NDArray, width: int) -> NDArray:
    """For each phase, what is surely the same in every cycle. It needs many, and is quick."""
    counts, means = np.maximum(np.bincount(phase, minlength=width), 1), np.zeros(width)
    noise, left = spread(x), x
    for reach in _FIRST_CLIP, _CLIP:
        means += np.bincount(phase, np.clip(left, -reach * noise, reach * noise), width) / counts
        noise = spread(left := x - means[phase])
    doubt = noise**2 / counts
    share = max(1 - doubt.mean() / (np.mean(means**2) + TINY**2), 0)
    return np.where(means**2 > _CLIP**2 * doubt, means, share * means)


def _blurred(matrix: NDArray, span: int, axis: int) -> NDArray:
    """Sums under a triangle of height 1. Phases wrap around, and cycles end."""
    if span == 1:
        return matrix
    if axis == 0:
        matrix = np.pad(matrix, ((span, span), (0, 0)))
    for _ in range(2):
        matrix = uniform_filter1d(matrix, span, axis, mode="wrap" if axis else "constant")
    return span * (matrix if axis else matrix[span:-span])


def _closest(sums: NDArray, weights: NDArray, others: tuple[NDArray, NDArray]) -> NDArray:
    """The mean of the `others`, smoothed over as many phases as predicts best."""
    best = pattern = np.zeros_like(sums)
    most = -np.inf
    for span in spans_up_to(sums.shape[1] / 3)[::-1]:
        total, weight = (_blurred(matrix, span, 1) for matrix in others)
        pattern = (total + np.maximum(_SCANT - weight, 0) * pattern) / np.maximum(weight, _SCANT)
        if (gain := _gain(pattern, sums, weights)) > most:
            best, most = pattern, gain
    return best


def _gain(pattern: NDArray, sums: NDArray, weights: NDArray) -> float:
    """By how much it lowers the weighted squared error."""
    return float(np.einsum("ij,ij->", pattern, 2 * sums - weights * pattern))


def pattern(x: NDArray, weight: NDArray, cycle: Cycle, drifting: bool = True) -> NDArray:
    """What the other cycles predict for each row: their mean, plus the drift of those nearby.

    A cycle has no say in its own pattern. So neither smooth noise nor a lasting anomaly can become
    part of it, a cycle that is wholly missing is like any other, and the squared error is a
    cross-validation, which chooses how far to smooth.
    """
    sums, weights = cycle.fold(np.where(weight > 0, x, 0) * weight), cycle.fold(weight)
    total, count = sums.sum(axis=0), weights.sum(axis=0)
    found = _closest(sums, weights, (total - sums, count - weights))
    if drifting:
        shared = (found * weights).sum(axis=0) / np.maximum(count, TINY)
        rest = sums - weights * shared
        for span in spans_up_to(len(sums) / 2)[1:]:
            near = _blurred(rest, span, 0) - rest, _blurred(weights, span, 0) - weights
            drifted = shared + _closest(rest, weights, near)
            found = max(found, drifted, key=lambda each: _gain(each, sums, weights))
    return found.ravel()[cycle.cells]
