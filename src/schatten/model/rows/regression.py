"""A long row, solved from scratch with the components fixed.

A plain projection would smear each outlier over its row. This minimises the objective in the row's
coefficients and scale alone. Each row is finished while it is in cache, and on its own, so that its
answer does not depend on the rows that came with it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.compute import plain
from schatten.engine.compute.jit import inline, kernel_for
from schatten.engine.compute.kernels import weigh
from schatten.engine.compute.plain import ABOVE, BASE, BELOW, SLOPE, WIDTH
from schatten.engine.tiles import read_only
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


def measured_log_variances(
    energy: NDArray, freedom: NDArray, weight: NDArray, count: NDArray
) -> NDArray:
    """`measured_log_variance` of many lines."""
    by_loss = (0.8 * START_CUTOFF * count / (weight + 1)) ** 2
    return np.log(np.where(2 * weight < count - 1, by_loss, (energy + 1e-9) / freedom))


def _descend_plainly(
    U: NDArray, residual: NDArray, weights: NDArray, model: Components
) -> tuple[NDArray, NDArray]:
    """Weighted ridge regression by conjugate gradients. Also how much each misfit fell."""
    V, curvature = model.directions, np.outer(weights.mean(axis=1), model.sizes) + 1
    gradient = np.where(weights > 0, weights * residual, 0) @ V.T - U
    direction, moved = gradient / curvature, np.zeros(len(U))
    size = np.sum(gradient * direction, axis=1)
    going = size > (enough := np.maximum(0.003 * size, 1e-4))
    for _ in range(2 * len(V)):
        if not going.any():
            break
        curved = (weights * (direction @ V)) @ V.T + direction
        length = np.where(going, size / np.sum(direction * curved, axis=1), 0)[:, None]
        U, gradient = U + length * direction, gradient - length * curved
        moved += length[:, 0] * size
        previous, size = size, np.sum(gradient**2 / curvature, axis=1)
        direction = gradient / curvature + np.where(going, size / previous, 0)[:, None] * direction
        going &= size > enough
    return U, moved


def _first_weights(far: NDArray) -> NDArray:
    """From squares in the columns' own deviations, with a reach wide enough for half of a row."""
    reach, count = np.full(len(far), _FIRST_REACH), np.sum(far == far, axis=1)
    while True:
        weights = np.nan_to_num(1 / (1 + far / reach[:, None]))
        short = (2 * weights.sum(axis=1) < count) & (reach < 1e300 / _FIRST_REACH)
        if not short.any():
            return weights
        reach[short] *= _FIRST_REACH


def _solve_plainly(
    data: NDArray, model: Components, U: NDArray, stats: NDArray, work: tuple
) -> None:
    """Reweighted least squares, while each row's variance falls to what its residuals measure.

    `stats` receives each row's log variance, count, and squared residual, plain and capped.
    """
    z, V, (m, d) = (data - model.centre) * model.gain, model.directions, U.shape
    judged, starting = model.ramp[BELOW] < 1e29, model.ramp.copy()
    starting[[BELOW, ABOVE]] = np.minimum(starting[:2], np.where(judged, START_CUTOFF**2, np.inf))
    U[:], stats[:, 0], stats[:, 1], starting[WIDTH] = 0, np.inf, np.sum(z == z, 1), _START_WIDTH
    rows, weights = np.arange(m), _first_weights((z * work[2] * judged) ** 2)
    steady, wary = np.zeros(m, bool), np.ones(m, bool)
    for iteration in range(_MAX_ITER):
        U[rows], moved = _descend_plainly(U[rows], z[rows] - U[rows] @ V, weights, model)
        going = ~(steady & (moved <= _NEGLIGIBLE * d * np.exp(stats[rows, 0])))
        if not going.any():
            break
        rows, weights, wary = rows[going], weights[going], wary[going]
        residual, weight = z[rows] - (fitted := U[rows] @ V), weights.sum(axis=1)
        (last, count), freedom = stats[rows, :2].T, np.maximum(weight - d, 0.3)
        energy = np.sum(weights * residual**2, axis=1, where=weights > 0)
        new = measured_log_variances(energy, freedom, weight, count)
        new += np.where(2 * weight < count - 1, last, 0)
        new = np.maximum(pooled(new, LOG_VARIANCE_ERROR / freedom, model.row_spread), 0)
        new -= np.minimum(WARINESS * new, MOST_DISBELIEVED) * wary
        stats[rows, 0] = new = new if iteration < _FREE_ITER else last
        steady = (np.abs(new - last) < _STEADY) | (new == 0)
        noisy = wary & steady & (new > 0)  # as noisy as it looks, after all
        wary, steady = wary & ~noisy, steady & ~noisy
        scores, weights = residual * np.exp(-new / 2)[:, None], np.empty(residual.shape)
        for some, ramp in (steady, model.ramp), (~steady, starting):
            weights[some] = plain.weigh(scores[some], fitted[some], ramp)[0]
    squares = (z - U @ V) ** 2
    stats[:, 2], stats[:, 3] = np.nansum(squares, 1), np.nansum(np.minimum(squares, CAPPED), 1)


@inline
def _dot(a, b):  # type: ignore[no-untyped-def]
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@inline
def _project(V, x, out):  # type: ignore[no-untyped-def]
    """`out = V @ x`, four rows at a time: rows are short, and each loop costs as much to start."""
    last = len(V) - 1
    for top in range(0, len(V), 4):
        a, b, c, d = top, min(top + 1, last), min(top + 2, last), min(top + 3, last)
        A, B, C, D = V[a], V[b], V[c], V[d]
        first = second = third = fourth = 0.0
        for j in range(len(x)):
            first += A[j] * x[j]
            second += B[j] * x[j]
            third += C[j] * x[j]
            fourth += D[j] * x[j]
        out[a], out[b], out[c], out[d] = first, second, third, fourth


@inline
def _combine(amounts, V, out):  # type: ignore[no-untyped-def]
    """`out = amounts @ V`, likewise."""
    whole = len(V) // 4 * 4
    for j in range(len(out)):
        out[j] = 0.0
    for a in range(0, whole, 4):
        first, second, third, fourth = amounts[a], amounts[a + 1], amounts[a + 2], amounts[a + 3]
        A, B, C, D = V[a], V[a + 1], V[a + 2], V[a + 3]
        for j in range(len(out)):
            out[j] += first * A[j] + second * B[j] + third * C[j] + fourth * D[j]
    for a in range(whole, len(V)):
        amount, A = amounts[a], V[a]
        for j in range(len(out)):
            out[j] += amount * A[j]


@inline
def _descend(u, V, sizes, share, residual, weights, work, small):  # type: ignore[no-untyped-def]
    pulled, image, gradient, direction, curved = work[0], work[1], small[0], small[1], small[2]
    d, n = V.shape
    for j in range(n):
        pulled[j] = weights[j] * residual[j] if weights[j] > 0 else 0.0
    size = moved = 0.0
    _project(V, pulled, gradient)
    for a in range(d):
        gradient[a] -= u[a]
        direction[a] = gradient[a] / (share * sizes[a] + 1)
        size += gradient[a] * direction[a]
    enough = max(0.003 * size, 1e-4)
    for _ in range(2 * d):
        if size <= enough:
            break
        _combine(direction, V, image)
        for j in range(n):
            pulled[j] = weights[j] * image[j]
        _project(V, pulled, curved)
        for a in range(d):
            curved[a] += direction[a]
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


@kernel_for(_solve_plainly)
def _solve_rows(data: NDArray, model: Components, U: NDArray, stats: NDArray, work: tuple) -> None:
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
    (d, n), values = model.directions.shape, read_only(values)
    U, stats = np.empty((len(values), d)), np.empty((len(values), 4))
    first_gain = (1 + np.einsum("aj,aj->j", model.directions, model.directions)) ** -0.5
    _solve_rows(values, model, U, stats, (np.empty((5, n)), np.empty((3, d)), first_gain))
    return U, stats
