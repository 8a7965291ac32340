"""Spreads, weights and running medians that outliers do not move."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

_WITHIN, _DEVIATIONS = 0.8, 1.2816  # a normal distribution has this share within so many
_HALF_WEIGHT = 3.5  # standard deviations
NEIGHBOURS = 3  # on each side of a row, so that one bad one is outvoted
LONG = 2**15  # rows
_SAMPLE = 2**13  # about so many rows stand for a long series
_IN_WINDOW = 64  # rows that a wide median of a long series looks at
TINY = 1e-9  # of a series' own spread: less is the rounding of our sums


def sampled(count: int) -> slice:
    """All of a short series, and of a long one enough rows for a quantile."""
    stride = count // _SAMPLE if count > LONG else 1
    while math.gcd(stride, 60) > 1:  # or the sample would keep to some times of day
        stride += 1
    return slice(None, None, stride)


def runs(mask: NDArray) -> tuple[NDArray, NDArray]:
    """The starts and stops of the stretches of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def rows_near(rows: NDArray, lags: tuple[int, ...], count: int) -> NDArray:
    """Those of `count` rows that lie so far from any of these, in order."""
    near = np.zeros(count, bool)
    near[np.clip(np.add.outer(lags, rows), 0, count - 1)] = True
    return np.flatnonzero(near)


def spread(residual: NDArray, least: float = TINY) -> float:
    """A standard deviation. It rests on a higher quantile than the median, as values may tie."""
    some = residual[sampled(len(residual))]
    if not len(sizes := np.abs(some[~np.isnan(some)])):
        sizes = np.abs(residual[~np.isnan(residual)])
    if not len(sizes):
        return least
    sizes.sort()  # far quicker than `np.quantile`
    place, part = divmod(_WITHIN * (len(sizes) - 1), 1)
    low, high = sizes[int(place)], sizes[math.ceil(place + part)]
    return max(float(low + part * (high - low)) / _DEVIATIONS, least)


def weights_of(residual: NDArray) -> NDArray:
    """Near 1 for noise, near 0 for an outlier, and 0 for a gap."""
    return np.fmax(1 / (1 + np.square(np.square(residual / (_HALF_WEIGHT * spread(residual))))), 0)


def lesser(a: NDArray, b: NDArray) -> NDArray:
    """The one nearer to zero, or zero if they differ in sign."""
    return np.minimum(np.maximum(a, np.minimum(b, 0)), np.maximum(b, 0))


def spans_up_to(most: float) -> list[int]:
    """The widths to try: odd, and near enough that one is within a factor of 2 of any."""
    return [3**k for k in range(int(np.log(max(most, 1)) / np.log(3) + TINY) + 1)]


def median_of_three(a: NDArray, b: NDArray, c: NDArray) -> NDArray:
    return np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))


def running_median(x: NDArray, window: int) -> NDArray:
    if len(x) > LONG and (stride := window // _IN_WINDOW) > 1:
        return np.repeat(running_median(x[::stride], window // stride), stride)[: len(x)]
    if window == 3 and len(x) > 3:
        padded = np.pad(x, 1, "reflect")
        return median_of_three(padded[:-2], x, padded[2:])
    return median_filter(x, min(window, len(x) - 1) | 1, mode="mirror")


def medians_beside(x: NDArray, window: int) -> tuple[NDArray, NDArray]:
    """Of the `window` values before each one, and of those after it. `window` must be odd."""
    padded = np.pad(x, window, "reflect")
    medians = running_median(padded, 3) if window == 3 else median_filter(padded, window)
    return medians[window // 2 :][: len(x)], medians[window + window // 2 + 1 :][: len(x)]


def row_medians(matrix: NDArray) -> NDArray:
    """Of the values that are not NaN. Far quicker than `np.nanmedian` on many short rows."""
    ordered, rows = np.sort(matrix, axis=1), np.arange(len(matrix))
    counts = np.count_nonzero(ordered == ordered, axis=1)
    return (ordered[rows, np.maximum(counts - 1, 0) // 2] + ordered[rows, counts // 2]) / 2


def block_medians(x: NDArray, size: int) -> NDArray:
    """Of each `size` rows in turn, the last of which may be fewer."""
    return row_medians(np.append(x, np.full(-len(x) % size, np.nan)).reshape(-1, size))


def heaviest_stretch(weights: NDArray) -> tuple[int, int]:
    """The start and stop of the rows with the greatest sum."""
    sums = np.concatenate([[0], np.cumsum(weights)])
    stop = int((sums - np.minimum.accumulate(sums)).argmax())
    return int(sums[: stop + 1].argmin()), stop


def group_quantiles(x: NDArray, groups: NDArray, share: float) -> tuple[NDArray, NDArray, NDArray]:
    """The groups that have values, their counts, and a quantile of each."""
    order = np.argsort(x)
    narrow = groups.astype(np.min_scalar_type(groups.max()))  # which sorts in linear time
    x, counts = x[order[np.argsort(narrow[order], kind="stable")]], np.bincount(groups)
    counts = counts[present := np.flatnonzero(counts)]
    starts, (whole, part) = np.cumsum(counts) - counts, np.divmod(share * (counts - 1), 1)
    low = starts + whole.astype(int)
    return present, counts, x[low] + part * (x[low + (part > 0)] - x[low])
