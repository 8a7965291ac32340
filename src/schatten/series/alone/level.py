"""The level of a series: smooth, but for shifts that last."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from schatten.model.kinds import MAD_Z
from schatten.series.robust import (
    NEIGHBOURS,
    lesser,
    medians_beside,
    running_median,
    sampled,
    spread,
)

_KNOTS = 16  # in a window
_SHIFT = 5.0  # standard deviations, of the difference between one stretch and the next
_FAINTEST = 1.5  # times the change from one row to the next
_SHARP = 0.6  # the share of a shift that must happen at once, or it is a slope


def window_for(count: int) -> int:
    """The rows that set the level. It grows, but more slowly than the series, as bandwidths do."""
    return max(round(count**0.75), 15)


def _slope(x: NDArray, steps: NDArray, lag: int) -> float:
    lag = max(min(lag, len(x) // 2), 1)
    rise, run = x[lag:] - x[:-lag], steps[lag:] - steps[:-lag]
    some = sampled(len(rise))
    return float(np.median(rise[some] / np.maximum(run[some], 1))) if len(rise) else 0.0


def sloping_median(x: NDArray, steps: NDArray, window: int) -> NDArray:
    """A running median about the overall slope, of values with no gaps."""
    line = _slope(x, steps, window // 2) * steps
    return running_median(x - line, window) + line


def protrusion(x: NDArray, window: int) -> NDArray:
    """How far each value stands out from the rows on both sides; 0 on a slope, or at a step."""
    flat = x - np.append(0, np.cumsum(running_median(np.diff(x), window)))
    return lesser(*(flat - side for side in medians_beside(flat, NEIGHBOURS)))


def median_level(x: NDArray, steps: NDArray, window: int) -> NDArray:
    """A start that no outlier moves."""
    seen = np.flatnonzero(~np.isnan(x))
    medians = sloping_median(x[seen], steps[seen], window)
    # Where the slope is steepest, a running median is the values themselves; its knots are not.
    knots = np.append(np.arange(0, len(seen) - 1, max(window // _KNOTS, 3)), len(seen) - 1)
    return np.interp(steps, steps[seen[knots]], medians[knots])


def _local_lines(x: NDArray, weight: NDArray, at: NDArray, window: int) -> tuple[NDArray, NDArray]:
    """Knots, and the value at each of a weighted line through the window around it."""
    starts = np.arange(0, len(x), size := max(window // _KNOTS, 1))
    mass = np.add.reduceat(weight, starts)
    when, value = (np.add.reduceat(weight * v, starts) / mass for v in (at, x))
    knots = np.concatenate([at[:1], when, at[-1:]])
    offsets = np.arange(-(reach := window // size), reach + 1)
    near = np.clip(np.arange(-1, len(starts) + 1), 0, len(starts) - 1)[:, None] + offsets
    kernel = np.exp(-8 * (offsets / reach) ** 2) * ((near >= 0) & (near < len(starts)))
    near = np.clip(near, 0, len(starts) - 1)
    share = kernel * mass[near]
    share /= share.sum(axis=1, keepdims=True)
    centre, mean = (share * when[near]).sum(axis=1), (share * value[near]).sum(axis=1)
    apart = when[near] - centre[:, None]
    rise = (share * apart * (value[near] - mean[:, None])).sum(axis=1)
    return knots, mean + rise / ((share * apart**2).sum(axis=1) + 1e-6) * (knots - centre)


def smooth_level(
    x: NDArray, weight: NDArray, steps: NDArray, window: int, shifts: Sequence[int] = ()
) -> NDArray:
    """Local linear regression, apart on each side of the rows at which a shift starts."""
    level = np.empty(len(x))
    for start, stop in pairwise([0, *shifts, len(x)]):
        seen = start + np.flatnonzero(weight[start:stop] > 0)
        knots = _local_lines(x[seen], weight[seen], steps[seen].astype(float), window)
        level[start:stop] = np.interp(steps[start:stop], *knots)
    return level


def _jumps(x: NDArray, window: int) -> tuple[NDArray, float]:
    before, after = medians_beside(x, window | 1)
    jumps = after - before
    # By the median, since each shift shows in a whole window of them.
    usual = float(np.median(np.abs(jumps))) / MAD_Z
    return jumps, max(usual, spread(np.diff(x)) / window**0.5)


def find_shifts(x: NDArray, steps: NDArray, window: int) -> dict[int, float]:
    """The rows at which the level jumps and stays, each with its size in standard deviations."""
    rows = np.flatnonzero(~np.isnan(x))
    if len(rows) < 2 * window:
        return {}
    values = x[rows] - _slope(x[rows], steps[rows], window // 4) * steps[rows]
    short = max(window // 8, 3)
    (lasting, usual), (sudden, usual_sudden) = _jumps(values, window), _jumps(values, short)
    usual = max(usual, _FAINTEST / _SHIFT * spread(np.diff(values)))
    sharp = sudden * np.sign(lasting) > np.maximum(_SHARP * np.abs(lasting), 3 * usual_sudden)
    size = np.where(sharp & (np.abs(lasting) > _SHIFT * usual), np.abs(sudden), 0)
    size[: window // 2] = size[-window // 2 :] = 0
    shifts = {}
    while size[peak := int(size.argmax())]:
        start = max(peak - 2 * short, 0)
        near = values[start : peak + 2 * short]
        middle = (np.median(near[: peak - start]) + np.median(near[peak - start :])) / 2
        sides = np.sign(lasting[peak]) * np.clip(near - middle, -size[peak] / 2, size[peak] / 2)
        shifts[int(rows[start + 1 + np.cumsum(sides[:-1]).argmin()])] = lasting[peak] / usual
        size[max(peak - window // 2 - 4 * short, 0) : peak + window // 2 + 4 * short] = 0
    return dict(sorted(shifts.items()))
