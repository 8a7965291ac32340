"""Robust regression on known factors: how a low-rank model reaches pixels and frames it never saw.

Minimising `|S|_p^p + (mu / 2) |y - A x - S|^2` over S leaves a least-squares problem in which each
residual is weighted by the share of it that thresholding does not take for an outlier.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from schatten.penalties import Penalty
from schatten.vision.jit import kernel

_STEPS = 16  # entries of the table of weights, to a cut-off
_REACH = 4  # cut-offs, past which the weight is least
# A normal standard deviation over the lower third, the mean and the median of the absolute values.
_THIRD_TO_SIGMA, _MEAN_TO_SIGMA, MEDIAN_TO_SIGMA = 2.32, 1.25, 1.4826


def nanmedian(stack: NDArray) -> NDArray:
    """Along the first axis, far sooner than NumPy's, and with no warning where all is NaN."""
    ordered = np.sort(stack, axis=0)
    counts = np.count_nonzero(~np.isnan(stack), axis=0, keepdims=True)
    middle = np.concatenate([np.maximum(counts - 1, 0) // 2, counts // 2])
    return np.take_along_axis(ordered, middle, axis=0).mean(axis=0)


@cache
def _table(penalty: Penalty) -> NDArray:
    ratios = (np.arange(_STEPS * _REACH) + 0.5) / _STEPS
    return np.append(1 - penalty.threshold(ratios, 1.0) / ratios, 1e-4).astype(np.float32)


def scale(residuals: NDArray) -> NDArray:
    """The standard deviation along the last axis, from the least third: most may be outliers.

    NaN is left out. If all is NaN the result is 0.
    """
    ordered = np.sort(np.abs(residuals))
    if not ordered.size:
        return np.zeros(())
    if ordered.ndim == 1 and ordered[-1] >= 0:
        return _THIRD_TO_SIGMA * ordered[len(ordered) // 3]
    thirds = np.count_nonzero(ordered >= 0, axis=-1, keepdims=True) // 3
    return _THIRD_TO_SIGMA * np.fmax(np.take_along_axis(ordered, thirds, -1)[..., 0], 0)


def weights(residuals: NDArray, cutoff: float, penalty: Penalty) -> NDArray:
    """1 up to the cut-off, then falling; never quite to 0, since all may be outliers."""
    steps = np.fmin(np.abs(residuals) * np.float32(_STEPS / cutoff), _STEPS * _REACH)
    return _table(penalty).take(steps.astype(np.intp))


@kernel
def _weigh(
    values: NDArray, fitted: NDArray, trust: NDArray, gains: NDArray, table: NDArray, out: NDArray
) -> None:
    """Put the weights in `out`, and the weighted values in place of `fitted`."""
    last = np.float32(len(table) - 1)
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            steps = abs(values[i, j] - fitted[i, j]) * gains[j]
            weight = trust[i, j] * table[np.uint32(steps if steps < last else last)]
            out[i, j] = weight
            fitted[i, j] = weight * values[i, j]


@kernel
def _solve(grams: NDArray, sides: NDArray) -> None:
    """Solve in place the positive definite systems that lie side by side along the last axis."""
    size, n = sides.shape
    ratio = np.empty(n, sides.dtype)
    for pivot in range(size):
        for row in range(size):
            if row != pivot:
                for j in range(n):
                    ratio[j] = grams[row, pivot, j] / grams[pivot, pivot, j]
                for column in range(pivot + 1, size):
                    target, source = grams[row, column], grams[pivot, column]
                    for j in range(n):
                        target[j] -= ratio[j] * source[j]
                target, source = sides[row], sides[pivot]
                for j in range(n):
                    target[j] -= ratio[j] * source[j]
    for row in range(size):
        for j in range(n):
            sides[row, j] /= grams[row, row, j]


def regress(
    factors: NDArray,
    values: NDArray,
    trust: NDArray,
    cutoff: NDArray | float,
    penalty: Penalty,
    ridge: NDArray,
    centre: NDArray | None = None,
    guess: NDArray | None = None,
) -> NDArray:
    """One round of reweighting towards the x for which `factors @ x` fits each column of `values`.

    All are float32. `trust` is each value's own weight, 0 for a gap. The residuals of `guess`
    are judged by `cutoff`, a number or one for each column; without a guess it must be infinite.
    `ridge`, which broadcasts against x, draws x towards `centre` or else 0.
    """
    (m, size), n = factors.shape, values.shape[1]
    fitted = np.zeros((m, n), np.float32) if guess is None else np.dot(factors, guess)
    weight, ridge = np.empty((m, n), np.float32), ridge.astype(np.float32)
    _weigh(values, fitted, trust, np.full(n, _STEPS / cutoff, np.float32), _table(penalty), weight)
    products = (factors[:, :, None] * factors[:, None, :]).reshape(m, -1)
    grams, x = products.T @ weight, factors.T @ fitted
    if centre is not None:
        x += ridge * centre
    grams[:: size + 1] = grams[:: size + 1] * np.float32(1 + 1e-6) + ridge
    _solve(grams.reshape(size, size, n), x)
    return x


@kernel
def _add_distances(
    values: NDArray, fitted: NDArray, trust: NDArray, caps: NDArray, sums: NDArray, totals: NDArray
) -> None:
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            distance = abs(values[i, j] - fitted[i, j])
            sums[j] += trust[i, j] * (distance if distance < caps[j] else caps[j])
            totals[j] += trust[i, j]


def spread(
    factors: NDArray, values: NDArray, trust: NDArray, x: NDArray, cap: NDArray | float = np.inf
) -> NDArray:
    """Each column's standard deviation about its fit, from distances of at most `cap`."""
    caps = np.full(values.shape[1], cap, np.float32)
    sums, totals = np.zeros_like(caps), np.full_like(caps, 1e-20)
    _add_distances(values, np.dot(factors, x), trust, caps, sums, totals)
    return _MEAN_TO_SIGMA * (sums / totals)
