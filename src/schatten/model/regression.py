"""A long row, solved from scratch with the components fixed.

A plain projection would smear each outlier over its row. This minimises the objective in the row's
coefficients and scale alone. Each row is finished while it is in cache, and on its own, so that its
answer does not depend on the rows that came with it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.jit import inline, kernel
from schatten.engine.kernels import ABOVE, BASE, BELOW, SLOPE, WIDTH, weigh
from schatten.model.priors import LOG_VARIANCE_ERROR, pooled

START_CUTOFF = 2.4  # the best one against a fifth of faint errors, and safe against more
# At first, a line that looks noisy has more likely let its outliers in. This share of its log
# variance is not believed, up to a limit.
WARINESS, MOST_DISBELIEVED = 0.25, 1.6
_START_WIDTH = 1.55  # of its ramp
_FIRST_REACH = 25.0  # squared, in the column's own deviations: where the first fit's weight is 1/2
_MAX_ITER, _FREE_ITER = 100, 50
_NEGLIGIBLE = 0.01  # squared step, beside the squared error that the noise causes
_STEADY = 0.2  # change of the log variance
CAPPED = 16.0  # what an outlier counts for in a row's likelihood


class Components(NamedTuple):
    """In units of the noise, a row is `u @ directions` plus noise, with u standard normal."""

    centre: NDArray
    gain: NDArray
    ramp: NDArray
    directions: NDArray  # orthogonal rows
    sizes: NDArray  # their squared norms
    row_spread: float  # the variance of the rows' log variances


@inline
def measured_log_variance(energy: float, freedom: float, weight: float, count: float) -> float:
    """Of a row or column, beside the variance that it was weighed by.

    Outliers are a minority. A line that lost most of its weight is far noisier than was thought,
    by as much as it takes for a Gaussian to leave only that share within the cut-off.
    """
    if 2 * weight < count - 1:
        return 2 * math.log(0.8 * START_CUTOFF * count / (weight + 1))
    return math.log((energy + 1e-9) / freedom)


@inline
def _dot(a, b):  # type: ignore[no-untyped-def]
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@inline
def _descend(u, V, sizes, share, residual, weights, work, small):  # type: ignore[no-untyped-def]
    """Weighted ridge regression by conjugate gradients. Returns how much the misfit fell."""
    pulled, image, gradient, direction, curved = work[0], work[1], small[0], small[1], small[2]
    d, n = V.shape
    for j in range(n):
        pulled[j] = weights[j] * residual[j] if weights[j] > 0 else 0.0
    size = moved = 0.0
    for a in range(d):
        gradient[a] = _dot(V[a], pulled) - u[a]
        direction[a] = gradient[a] / (share * sizes[a] + 1)
        size += gradient[a] * direction[a]
    enough = max(0.003 * size, 1e-4)
    for _ in range(2 * d):
        if size <= enough:
            break
        for j in range(n):
            image[j] = 0.0
        for a in range(d):
            along, amount = V[a], direction[a]
            for j in range(n):
                image[j] += amount * along[j]
        for j in range(n):
            pulled[j] = weights[j] * image[j]
        for a in range(d):
            curved[a] = _dot(V[a], pulled) + direction[a]
        length, previous = size / _dot(direction, curved), size
        moved, size = moved + length * size, 0.0
        for j in range(n):
            residual[j] -= length * image[j]
        for a in range(d):
            u[a] += length * direction[a]
            gradient[a] -= length * curved[a]
            size += gradient[a] ** 2 / (share * sizes[a] + 1)
        for a in range(d):
            direction[a] = gradient[a] / (share * sizes[a] + 1) + size / previous * direction[a]
    return moved


@kernel
def _solve_rows(data: NDArray, model: Components, U: NDArray, stats: NDArray, work: tuple) -> None:
    """Reweighted least squares, while the row's variance falls to what its residuals measure.

    `stats` receives each row's log variance, count, and squared residual, plain and capped.
    """
    centre, gain, ramp, V, sizes, row_spread = model
    below, above, width = ramp[BELOW], ramp[ABOVE], ramp[WIDTH]
    slope, base = ramp[SLOPE], ramp[BASE]
    long, small, first_gain = work
    (d, n), whitened, residual, weights = V.shape, long[2], long[3], long[4]
    for i in range(len(data)):
        row, u, count = data[i], U[i], 0.0
        for j in range(n):
            residual[j] = whitened[j] = (row[j] - centre[j]) * gain[j]
            count += 1.0 if row[j] == row[j] else 0.0
        for a in range(d):
            u[a] = 0.0
        reach, weight = _FIRST_REACH, -1.0
        while 2 * weight < count and reach < 1e300:  # wide enough for half of the row
            weight = 0.0
            for j in range(n):
                far = (residual[j] * first_gain[j]) ** 2 / reach if below[j] < 1e29 else 0.0
                weights[j] = 1 / (1 + far) if row[j] == row[j] else 0.0
                weight += weights[j]
            reach *= _FIRST_REACH
        log_variance, steady, wary = math.inf, False, True
        for iteration in range(_MAX_ITER):
            moved = _descend(u, V, sizes, weight / n, residual, weights, long, small)
            if steady and moved <= _NEGLIGIBLE * d * math.exp(log_variance):
                break
            energy, freedom, last = 0.0, max(weight - d, 0.3), log_variance
            for j in range(n):
                energy += weights[j] * residual[j] ** 2 if weights[j] > 0 else 0.0
            measured = measured_log_variance(energy, freedom, weight, count)
            measured += last if 2 * weight < count - 1 else 0.0
            if iteration < _FREE_ITER:
                log_variance = max(pooled(measured, LOG_VARIANCE_ERROR / freedom, row_spread), 0.0)
                log_variance -= min(WARINESS * log_variance, MOST_DISBELIEVED) if wary else 0.0
            steady = abs(log_variance - last) < _STEADY or log_variance == 0
            if wary and steady and log_variance > 0:  # it is as noisy as it looks, after all
                wary = steady = False
            inverse, most = math.exp(-log_variance / 2), 1e300 if steady else START_CUTOFF**2
            weight = 0.0
            for j in range(n):
                top = most if below[j] < 1e29 else 1e300
                weights[j] = weigh(
                    residual[j] * inverse,
                    whitened[j] - residual[j] if slope[j] else 0.0,
                    min(below[j], top),
                    min(above[j], top),
                    width[j] if steady else _START_WIDTH,
                    slope[j],
                    base[j],
                    0.0,
                    np.float64,
                )[0]
                weight += weights[j]
        squares = capped = 0.0
        for j in range(n):
            square = residual[j] ** 2 if residual[j] == residual[j] else 0.0
            squares += square
            capped += square if square < CAPPED else CAPPED
        stats[i, 0], stats[i, 1], stats[i, 2], stats[i, 3] = log_variance, count, squares, capped


def solve_rows(values: NDArray, model: Components) -> tuple[NDArray, NDArray]:
    (d, n), values = model.directions.shape, values.view()
    values.flags.writeable = False  # one compiled version serves both kinds of array
    U, stats = np.empty((len(values), d)), np.empty((len(values), 4))
    first_gain = (1 + np.einsum("aj,aj->j", model.directions, model.directions)) ** -0.5
    _solve_rows(values, model, U, stats, (np.empty((5, n)), np.empty((3, d)), first_gain))
    return U, stats
