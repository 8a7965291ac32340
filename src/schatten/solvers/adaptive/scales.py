"""Noise scales of rows and columns: measured robustly, then pooled.

An entry's noise is modelled as a row's scale times a column's. Besides weighting the fit, this is
what frees a row or column that was taken for outliers: its scale grows until it is let back in.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.jit import inline

LOW_CUTOFF = 2.4  # in standard deviations, while the scales are still falling
LEAST_RELATIVE_NOISE = 0.1  # a column's noise for its spread, beside a typical one's
_STEPS = 2048
_LEAST_RATIO, _GREATEST_RATIO = 0.02, 10.0


def _tabulate() -> NDArray:
    """Invert `E min(s |z|, 1)` for a standard normal z, as log s."""
    sizes = np.geomspace(_LEAST_RATIO, _GREATEST_RATIO, 200)
    beyond = np.array([math.erfc(1 / (s * math.sqrt(2))) for s in sizes])
    means = sizes * math.sqrt(2 / math.pi) * -np.expm1(-0.5 / sizes**2) + beyond
    return np.interp((np.arange(_STEPS + 1) + 0.5) / _STEPS, means, np.log(sizes))


_LOG_SCALE = _tabulate()


@inline
def log_misfit(mean_clipped: float, mean_square: float, robust: bool) -> float:
    """The log of the residuals' scale.

    The robust estimate is from their magnitudes clipped at 1. It withstands 63% of outliers, and
    unlike a median it adds up over blocks.
    """
    if robust:
        return _LOG_SCALE[int(min(mean_clipped, 1.0) * _STEPS)]
    return math.log(max(mean_square, _LEAST_RATIO**2)) / 2


@inline
def sampling_variance(freedom: float) -> float:
    """Of a log misfit, given the residuals' degrees of freedom."""
    return 1.2 / max(freedom, 0.5)


@inline
def pool(deviation: float, variance: float, true_variance: float) -> float:
    """Shrink a noisy log scale towards the mean, but keep one that is far beyond chance.

    Equal noise then costs no efficiency, and one odd row or column still gets its own scale.
    """
    usual = true_variance / (true_variance + variance)
    exceptional = 1 - 7 * variance / (deviation * deviation + 1e-12)
    return deviation * max(usual, exceptional)


@inline
def unfitted_share(weight: float, count: float, d: int) -> float:
    """The share of a row's noise that its own d coefficients do not take up.

    A row that is mostly rejected has not been fitted at all.
    """
    return max(1 - d / max(weight, 1.0), 1.0 if 2 * weight < count else 0.1)


@inline
def row_log_scale(measured: float, freedom: float, true_variance: float) -> float:
    """The pooled log scale of a row, set low if it is high.

    A row that has let its outliers in looks noisy, and would stay so. A tight cut-off pushes them
    out, and costs a truly noisy row little.
    """
    pooled = pool(measured, sampling_variance(freedom), true_variance)
    return pooled - min(max(pooled / 4, 0.0), 0.8)


class RowPool(NamedTuple):
    """How the log scales that the rows measured in the last pass become their next ones."""

    mean: float
    variance: float
    pace: float


@inline
def add_moments(sums: NDArray, measured: float, freedom: float) -> None:
    """Add a row to the sums that `row_pool` takes."""
    precision = 1 / sampling_variance(freedom)
    sums[0] += 1
    sums[1] += precision
    sums[2] += precision * measured
    sums[3] += precision * measured * measured


def row_pool(sums: NDArray, pace: float) -> RowPool:
    count, precision, first, second = sums.tolist()
    if not count:
        return RowPool(0.0, 0.0, pace)
    mean = first / precision
    return RowPool(mean, max((second - count) / precision - mean * mean, 0.0), pace)


def usual_log_scale(true_variance: float) -> float:
    """Past this a row is not noisy but wrong, and is judged as if its scale were this."""
    return 3 * math.sqrt(true_variance) + 0.5


def by_chance(explained: NDArray, d: int) -> NDArray:
    """Whether a row's fitted energy, in units of its noise, could come from garbage alone."""
    return explained < 5 * (3 * d + 15)  # 5 makes up for the low scale
