"""Noise scales of rows and columns: measured robustly, then pooled.

An entry's noise is modelled as a row's scale times a column's. Besides weighting the fit, this is
what frees a row or column that was taken for outliers: its scale grows until it is let back in.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from schatten.engine.kernels import CLIPPED, ENERGY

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


LOG_SCALE = _tabulate().astype(np.float32)


def log_misfit(stats: NDArray, counts: NDArray, robust: bool) -> NDArray:
    """The log of the residuals' scale, from the residual kernels' sums.

    The robust estimate uses magnitudes clipped at 1. It withstands 63% of outliers, and unlike a
    median it adds up over blocks.
    """
    if not robust:
        squares = np.maximum(stats[ENERGY] / np.maximum(counts, 1), _LEAST_RATIO**2)
        return np.log(squares).astype(np.float32) / 2
    index = (stats[CLIPPED] * _STEPS / np.maximum(counts, 1)).astype(np.intp)
    return LOG_SCALE.take(index, mode="clip")


@register_jitable
def sampling_variance(freedom: NDArray) -> NDArray:
    """Of `log_misfit`, given the residuals' degrees of freedom."""
    return 1.2 / np.maximum(freedom, 0.5)


@register_jitable
def pool(deviations: NDArray, variances: NDArray, true_variance: float) -> NDArray:
    """Shrink noisy log scales towards their mean, but keep those far beyond chance.

    Equal noise then costs no efficiency, and one odd row or column still gets its own scale.
    """
    usual = true_variance / (true_variance + variances)
    exceptional = 1 - 7 * variances / (deviations * deviations + 1e-12)
    return deviations * np.maximum(usual, exceptional)


@register_jitable
def unfitted_share(weights: Any, counts: Any, d: int) -> Any:
    """The share of a row's noise that its own d coefficients do not take up.

    A row that is mostly rejected has not been fitted at all.
    """
    return np.maximum(1 - d / np.maximum(weights, 1), 0.1 + 0.9 * (2 * weights < counts))


@register_jitable
def row_log_scale(measured: Any, freedom: Any, true_variance: float) -> Any:
    """The pooled log scale of a row, set low if it is high.

    A row that has let its outliers in looks noisy, and would stay so. A tight cut-off pushes them
    out, and costs a truly noisy row little.
    """
    pooled = pool(measured, sampling_variance(freedom), true_variance)
    return pooled - np.minimum(np.maximum(pooled / 4, 0), 0.8)


class RowPool(NamedTuple):
    """How the log scales that the rows measured in the last pass become their next ones."""

    mean: float
    variance: float
    pace: float


def moments(measured: NDArray, freedom: NDArray) -> NDArray:
    """What `row_pool` needs from a block; it adds up over blocks."""
    precision = 1 / sampling_variance(freedom)
    weighted = precision * measured
    return np.array([len(measured), precision.sum(), weighted.sum(), weighted @ measured], float)


def row_pool(sums: NDArray, pace: float) -> RowPool:
    count, precision, first, second = sums.tolist()
    mean = first / precision
    return RowPool(mean, max((second - count) / precision - mean * mean, 0.0), pace)


def usual_log_scale(true_variance: float) -> float:
    """Past this a row is not noisy but wrong, and is judged as if its scale were this."""
    return 3 * math.sqrt(true_variance) + 0.5


def by_chance(explained: NDArray, d: int) -> NDArray:
    """Whether a row's fitted energy, in units of its noise, could come from garbage alone."""
    return explained < 5 * (3 * d + 15)  # 5 makes up for the low scale


def median(values: NDArray) -> float:
    """The upper median, at a tenth of the cost of NumPy's on short vectors."""
    middle, copied = len(values) // 2, values.copy()
    copied.partition(middle)
    return float(copied[middle])
