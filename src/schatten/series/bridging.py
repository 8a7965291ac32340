"""The residual in a gap, as the rows beside it predict it."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solveh_banded

from schatten.series.robust import LONG

_MOST_LAGS = 12
_LONGEST_SKIP = 32  # steps without a row are cut to this, which bounds the grid
_LEAST_PAIRS = 8
_BURSTY = 30.0  # kurtosis
_EXCERPT = 512  # steps


def _error_filter(grid: NDArray) -> NDArray:
    """`[1, -a_1, ..., -a_p]` by Levinson's recursion, with the order that Akaike's rule picks."""
    count, variance = int(np.count_nonzero(~np.isnan(grid))), float(np.nanmean(grid**2))
    best = taps = np.ones(1)
    covariances, error, least = [variance], variance, 0.0
    # A few bursts would decide the later lags by themselves.
    bursts = bool(variance) and np.nanmean(np.square(np.square(grid) / variance)) > _BURSTY
    for lag in range(1, min(1 if bursts else _MOST_LAGS, count // _LEAST_PAIRS) + 1):
        changes = (grid[lag:] - grid[:-lag]) ** 2
        if np.count_nonzero(~np.isnan(changes)) < _LEAST_PAIRS or not error:
            break
        # Through the variogram, in which gaps do not swamp the small changes of smooth noise.
        covariances.append(variance - float(np.nanmean(changes)) / 2)
        reflection = -float(taps @ covariances[:0:-1]) / error
        if abs(reflection) >= 1:
            break
        taps = np.append(taps, 0)
        taps, error = taps + reflection * taps[::-1], error * (1 - reflection**2)
        if (criterion := count * np.log(error / variance) + 2 * lag) < least:
            best, least = taps, criterion
    return best


def _excerpts(grid: NDArray) -> NDArray:
    """Of a long grid, stretches from all over it with gaps between them."""
    if len(grid) < 2 * LONG:
        return grid
    some = grid[: len(grid) // _EXCERPT * _EXCERPT].reshape(-1, _EXCERPT)
    rows = np.flatnonzero(~np.isnan(some).all(axis=1))
    some = some[rows[:: max(2 * len(rows) * _EXCERPT // LONG, 1)]]
    return (
        np.pad(some, ((0, 0), (0, _MOST_LAGS)), constant_values=np.nan).ravel()
        if len(some)
        else grid
    )


def bridge(residual: NDArray, steps: NDArray) -> NDArray:
    """`residual` with each NaN replaced by its expectation, which fades to 0 in a long gap."""
    known = ~np.isnan(residual)
    if known.all() or not known.any():
        return np.nan_to_num(residual)
    intervals = np.diff(steps, prepend=steps[0] - 1)
    places: slice | NDArray = slice(_MOST_LAGS, -_MOST_LAGS - 1)
    if (intervals == 1).all():
        grid = np.pad(residual, (_MOST_LAGS, _MOST_LAGS + 1), constant_values=np.nan)
    else:
        places = np.cumsum(np.minimum(intervals, _LONGEST_SKIP)) + _MOST_LAGS - 1
        counts = np.bincount(places[known], minlength=(size := places[-1] + _MOST_LAGS + 1))
        grid = np.bincount(places[known], residual[known], size) / np.where(counts, counts, np.nan)
    taps, gaps = _error_filter(_excerpts(grid)), np.flatnonzero(np.isnan(grid))
    grid[gaps] = 0
    # The precision matrix is banded, and so is its part for the gaps.
    order = len(taps) - 1
    precision = np.correlate(taps, taps, "full")
    by_lag, bands = np.append(precision[order:], 0), np.zeros((order + 1, len(gaps)))
    for k in range(order + 1):
        bands[k, : len(gaps) - k] = by_lag[np.minimum(gaps[k:] - gaps[: len(gaps) - k], order + 1)]
    if order:
        bands[0] *= 1 + 1e-9
        near = (grid.take(gaps + lag, mode="clip") for lag in range(-order, order + 1))
        pull = sum(weight * values for weight, values in zip(precision, near, strict=True))
        grid[gaps] = solveh_banded(bands, -pull, lower=True)
    return np.where(known, residual, grid[places])
