"""How large the noise is: by the level, by the time of the cycle, lately, and in its tails."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri, stdtrit

from schatten.series.folding import Cycle
from schatten.series.robust import TINY, group_quantiles, running_median, sampled, spread

_GROUP = 24  # the fewest rows from which to take a spread
_LOG_VARIANCE = 2.0  # of such a spread, times its rows; half is for their correlation
_NOTABLE = 1.5  # a ratio of noises
_QUIETEST = 0.3  # of the usual noise
_LONGEST_TAILS = 0.25, 0.7  # as log-normal shapes: of long swings, and of lone values
_SHAPE_ERROR = 2.0  # about the standard error of that shape, times the root of the count
_BEYOND = 1.25  # a tail is measured up to this multiple of its cut-off
_LEAST_REPEATS = 6  # with fewer cycles, one anomaly is a large part of its phase
_RARE = 0.03  # of the rows
_OFFSET, _ZERO_OFFSET = 0.02, 0.5  # of the median value, added before a transform
_LEAST_RAISED = 1e-9  # of that offset: a value under zero still has a log
_WITHIN_ONE_AND_TWO = 0.6827, 0.9545  # standard deviations: the shares of normal values
_FEW = 8
LEAST_CUTOFF = 4.0
_FALSE_ALARMS = 0.02  # for a series of normal noise, on each scale of time


class Power(NamedTuple):
    """A Box-Cox transform, which evens out noise and cycles that grow with the level."""

    exponent: float = 1.0
    offset: float = 0.0

    def apply(self, y: NDArray) -> NDArray:
        if self.exponent == 1:
            return y
        raised = np.maximum(y + self.offset, _LEAST_RAISED * self.offset)
        return raised**self.exponent if self.exponent else np.log(raised)

    def undo(self, x: NDArray) -> NDArray:
        if self.exponent == 1:
            return x
        return (
            np.maximum(x, 0) ** (1 / self.exponent) if self.exponent else np.exp(x)
        ) - self.offset

    def slope(self, y: NDArray) -> NDArray:
        """Of the transform, at `y`."""
        if self.exponent == 1:
            return np.ones_like(y)
        return (self.exponent or 1) * (np.maximum(y, 0) + self.offset) ** (self.exponent - 1)


def _group_spreads(residual: NDArray, groups: NDArray, count: int) -> NDArray:
    present, _, quantiles = group_quantiles(np.abs(residual), groups, 0.8)
    spreads = np.full(count, np.nan)
    spreads[present] = quantiles
    return spreads


def find_power(y: NDArray, expected: NDArray, resolution: float) -> Power:
    """From the slope of the noise against the level, in logs: none, a square root or a log."""
    count = min(len(y) // _GROUP, 8)
    if count < 2 or y.min() < 0 or not y.any():
        return Power()
    # Zeros must stay within reach of the other values, the more so if they are ordinary.
    share = _ZERO_OFFSET if is_usual(y == 0) else _OFFSET
    offset = max(resolution / 2, share * float(np.median(y[y > 0])))
    groups = np.argsort(np.argsort(expected)) * count // len(y)
    levels = np.log(np.maximum(group_quantiles(expected, groups, 0.5)[2], 0) + offset)
    noises = np.log(_group_spreads(y - expected, groups, count) + resolution / 4 + TINY)
    if np.ptp(levels) < np.log(1.5):
        return Power()
    slope = np.polyfit(levels, noises, 1)[0]
    return Power() if slope < 0.25 else Power(0.5 if slope < 0.75 else 0.0, offset)


def _excursions(moved: NDArray) -> int:
    return int(np.count_nonzero(np.diff(moved))) // 2


def is_usual(moved: NDArray) -> bool:
    """Whether a series leaves its most common value too often for that to be a fault."""
    return bool(moved.mean() > _RARE and _excursions(moved) >= _FEW)


def resolution_of(y: NDArray) -> float:
    """The step to which values are rounded, if they repeat enough to show one."""
    values = np.unique(y := y[sampled(len(y))])
    repeated = 2 < len(values) < len(y) / 2
    step = float(np.quantile(np.diff(values), 0.25, method="lower")) if repeated else 0.0
    # A constant with a few spikes has few values too, but far apart.
    return step if is_usual(y != np.median(y)) else 0.0


def _log_factors(residual: NDArray, groups: NDArray, count: int, floor: float) -> NDArray:
    """Each group's noise over the usual."""
    if not len(residual):
        return np.zeros(count)
    usual = np.quantile(np.abs(residual), 0.8) + floor
    spreads = _group_spreads(residual, groups, count)
    return np.nan_to_num(np.log(np.maximum((spreads + floor) / usual, _QUIETEST)))


def _by_phase(residual: NDArray, phase: NDArray, odd: NDArray, width: int, floor: float) -> NDArray:
    """For each phase. Trusted as far as the odd cycles agree with the even ones."""
    count = max(min(len(residual) // _GROUP, width), 1)
    groups = phase * count // width
    whole, first, second = (
        _log_factors(residual[rows], groups[rows], count, floor) for rows in (..., odd, ~odd)
    )
    agreement = np.mean((first - first.mean()) * second)
    factors = np.exp(np.clip(agreement / (whole.var() + TINY), 0, 1) * whole)
    return factors[np.arange(width) * count // width]


def _independent(residual: NDArray) -> int:
    """How many independent values these are worth, by their signs."""
    signs, size = residual > 0, max(round(len(residual) ** 0.5), 1)
    by_changes = 2 * np.count_nonzero(np.diff(signs))  # independent ones change every other time
    # Jitter on top of slow swings hides them from that count, but not from the means of batches.
    batches = np.count_nonzero(signs[: len(signs) // size * size].reshape(-1, size), axis=1) / size
    share = np.count_nonzero(signs) / len(signs)
    by_batches = 2 * len(batches) * share * (1 - share) / (batches.var() + TINY)
    return int(max(min(by_changes, by_batches, len(signs)), _FEW))


def _over_time(residual: NDArray, window: int, floor: float) -> NDArray:
    """For each row. Only where a stretch differs notably, and by more than chance."""
    count = max(len(residual) // max(window // 4, _GROUP), 1)
    groups = np.arange(len(residual)) * count // len(residual)
    logs = _log_factors(residual, groups, count, floor)
    logs = running_median(logs, 5)  # an anomaly must not excuse itself
    chance = 2 * np.sqrt(_LOG_VARIANCE * count / _independent(residual))
    return np.exp(np.where(np.abs(logs) > max(chance, np.log(_NOTABLE)), logs, 0))[groups]


def relative_noise(
    residual: NDArray, cycles: Sequence[Cycle], window: int, floor: float
) -> NDArray:
    """At every row, the noise over the usual: by phase of each cycle, and over time."""
    rows = np.flatnonzero(seen := residual == residual)
    rows = rows[every := sampled(len(rows))]
    factor = np.ones(len(residual), np.float32 if every.step > 1 else float)
    for cycle in cycles:
        if cycle.repeats(seen) >= _LEAST_REPEATS:
            odd = np.unique(cycle.number[rows], return_inverse=True)[1] % 2 == 1
            facts = residual[rows] / factor[rows], cycle.phase[rows], odd, cycle.width
            factor *= _by_phase(*facts, floor).astype(factor.dtype)[cycle.phase]
    lately = _over_time(residual[rows] / factor[rows], window // every.step, floor)
    factor *= np.repeat(
        lately.astype(factor.dtype), np.diff(rows[1:], prepend=0, append=len(residual))
    )
    return np.maximum(factor, _QUIETEST, out=factor)


class Limits(NamedTuple):
    noise: float  # a standard deviation
    below: float  # how far the noise reaches under zero
    above: float

    def excess(self, residual: NDArray) -> NDArray:
        """Beyond 1 or -1 for an outlier."""
        return residual / np.where(residual < 0, self.below, self.above)


def _reach(side: NDArray, tie: float, cutoff: float, core: float) -> float:
    """The cut-off on one side, for sizes that grow as `exp(shape * z) - 1` in a normal z.

    It starts from a normal tail, and is widened while the sizes within it show a longer one. So
    anomalies that stand apart from the tail do not lengthen it.
    """
    sizes, limit = np.sort(side[side > tie]), cutoff * core
    if len(sizes) < _GROUP:
        return limit
    # A long tail of lone values is noise. One of long swings soon holds the events that we seek.
    far = side >= np.quantile(sizes, 0.9)
    lone = max(_excursions(far), 1) / np.count_nonzero(far)
    while len(kept := sizes[: np.searchsorted(sizes, _BEYOND * limit)]) >= _GROUP:
        one, two = np.quantile(kept, _WITHIN_ONE_AND_TWO)
        shape = np.log(max(two / one - 1, 1)) - _SHAPE_ERROR / np.sqrt(lone * len(kept))
        shape = np.clip(shape, TINY, np.interp(lone, [0, 1], _LONGEST_TAILS))
        if (wider := one * np.expm1(shape * cutoff) / np.expm1(shape)) < 1.01 * limit:
            break
        limit = wider
    return float(limit)


def limits_of(residual: NDArray, floor: float, worth: int = 0) -> Limits:
    """They allow for a long tail, and for the doubt in a spread from few independent values.

    For a sample, `worth` says how many such values the whole has.
    """
    every = sampled(len(residual))
    worth, residual = worth or _independent(residual), residual[every]
    sizes = np.abs(residual)
    moved = sizes > max(floor / 2, TINY)
    # Where most values tie, as dry days do, the noise is that of the rest, unless they are rare.
    mostly_tied = moved.mean() < 0.5 and is_usual(moved)
    counted = sizes[moved] if mostly_tied else sizes
    independent = _excursions(moved) if mostly_tied else worth
    core = spread(counted)
    cutoff = max(float(-ndtri(_FALSE_ALARMS / (2 * independent))), LEAST_CUTOFF)
    noise = max(core, floor)
    least = max(core * float(-stdtrit(independent, ndtr(-cutoff))), cutoff * noise)
    below, above = (
        _reach(side, floor / 2 * mostly_tied, cutoff, core) for side in (-residual, residual)
    )
    return Limits(noise, max(below, least), max(above, least))
