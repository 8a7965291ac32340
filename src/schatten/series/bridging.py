"""The residual in a gap, as the rows beside it and the other series predict it."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solveh_banded

from schatten.series.robust import TINY

_MOST_LAGS = 12
_LONGEST_SKIP = 32  # steps without a row are cut to this, which bounds the grid
_LEAST_PAIRS = 8
_PEERS = 64  # series that are regressed on each other at once; the cost is their square
_RIDGE = 4.0  # times the series a row, which is the error of their correlation matrix


def _error_filter(grid: NDArray) -> NDArray:
    """`[1, -a_1, ..., -a_p]` by Levinson's recursion, with the order that Akaike's rule picks."""
    count, variance = int(np.count_nonzero(~np.isnan(grid))), float(np.nanmean(grid**2))
    best = taps = np.ones(1)
    covariances, error, least = [variance], variance, 0.0
    for lag in range(1, min(_MOST_LAGS, count // _LEAST_PAIRS) + 1):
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


def bridge(residual: NDArray, steps: NDArray) -> NDArray:
    """`residual` with each NaN replaced by its expectation, which fades to 0 in a long gap."""
    known = ~np.isnan(residual)
    if known.all() or not known.any():
        return np.nan_to_num(residual)
    places = np.cumsum(np.minimum(np.diff(steps, prepend=steps[0]), _LONGEST_SKIP)) + _MOST_LAGS
    size = int(places[-1]) + _MOST_LAGS + 1
    counts = np.bincount(places[known], minlength=size)
    grid = np.bincount(places[known], residual[known], size) / np.maximum(counts, 1)
    taps = _error_filter(np.where(counts > 0, grid, np.nan))
    # The precision matrix is banded, and so is its part for the gaps.
    order, gaps = len(taps) - 1, np.flatnonzero(counts == 0)
    precision = np.correlate(taps, taps, "full")
    by_lag, bands = np.append(precision[order:], 0), np.zeros((order + 1, len(gaps)))
    for k in range(order + 1):
        bands[k, : len(gaps) - k] = by_lag[np.minimum(gaps[k:] - gaps[: len(gaps) - k], order + 1)]
    if order:
        bands[0] *= 1 + 1e-9
        grid[gaps] = solveh_banded(bands, -np.convolve(grid, precision, "same")[gaps], lower=True)
    return np.where(known, residual, grid[places])


def _from_peers(filled: NDArray) -> NDArray:
    """Each column as a ridge regression on the others predicts it."""
    scale = np.sqrt(np.mean(filled**2, axis=0)) + TINY
    (m, n), z = filled.shape, filled / scale
    precision = np.linalg.inv(z.T @ z / m + _RIDGE * n / m * np.eye(n))
    return filled - z @ precision / np.diag(precision) * scale


def bridge_together(residuals: NDArray, steps: NDArray) -> NDArray:
    """`bridge` for a column for each series: the others first, and then what they leave."""
    filled = np.column_stack([bridge(column, steps) for column in residuals.T])
    n, gaps = residuals.shape[1], np.isnan(residuals)
    for group in np.array_split(np.arange(n), -(-n // _PEERS)) if n > 1 else ():
        for k, shared in zip(group, _from_peers(filled[:, group]).T, strict=True):
            if gaps[:, k].any():
                filled[:, k] = shared + bridge(residuals[:, k] - shared, steps)
    return filled
