"""Spreads, weights and running medians that outliers do not move."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

_WITHIN, _DEVIATIONS = 0.8, 1.2816  # a normal distribution has this share within so many
_HALF_WEIGHT = 3.5  # standard deviations
NEIGHBOURS = 3  # on each side of a row, so that one bad one is outvoted
TINY = 1e-9  # of a series' own spread: less is the rounding of our sums


def spread(residual: NDArray) -> float:
    """A standard deviation. It rests on a higher quantile than the median, as values may tie."""
    return max(float(np.nanquantile(np.abs(residual), _WITHIN)) / _DEVIATIONS, TINY)


def weights_of(residual: NDArray) -> NDArray:
    """Near 1 for noise, near 0 for an outlier, and 0 for a gap."""
    return np.nan_to_num(1 / (1 + (residual / (_HALF_WEIGHT * spread(residual))) ** 4))


def lesser(a: NDArray, b: NDArray) -> NDArray:
    """The one nearer to zero, or zero if they differ in sign."""
    return np.clip(a, np.minimum(b, 0), np.maximum(b, 0))


def spans_up_to(most: float) -> list[int]:
    """The widths to try: odd, and near enough that one is within a factor of 2 of any."""
    return [3**k for k in range(int(np.log(max(most, 1)) / np.log(3) + TINY) + 1)]


def running_median(x: NDArray, window: int) -> NDArray:
    return median_filter(x, min(window, len(x) - 1) | 1, mode="mirror")


def medians_beside(x: NDArray, window: int) -> tuple[NDArray, NDArray]:
    """Of the `window` values before each one, and of those after it. `window` must be odd."""
    medians = median_filter(np.pad(x, window, "reflect"), window)
    return medians[window // 2 :][: len(x)], medians[window + window // 2 + 1 :][: len(x)]
