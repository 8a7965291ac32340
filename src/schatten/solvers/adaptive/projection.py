"""New rows, solved robustly with the components fixed.

A plain projection would smear each outlier over its row. This minimises the adaptive solver's
objective in U alone. Each row is finished while it is in cache, and on its own, so that its answer
does not depend on the rows that came with it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block
from schatten.engine.jit import inline, kernel
from schatten.engine.kernels import weigh
from schatten.engine.tiles import Whitening
from schatten.solvers.adaptive import scales

MAX_ITER = 100
_LOW_CUTOFF = scales.LOW_CUTOFF
_NEGLIGIBLE = 0.01  # squared step, beside the squared error that the noise causes


class Components(NamedTuple):
    """In units of the noise, a row is `u @ directions` plus noise, with u standard normal."""

    whitening: Whitening
    directions: NDArray  # orthogonal rows
    values: NDArray  # their squared norms
    row_variance: float  # of the rows' log noise scales


@inline
def _dot(a, b):  # type: ignore[no-untyped-def]
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@kernel
def _solve_rows(data: NDArray, model: tuple, U: NDArray, stats: NDArray) -> None:
    """Reweighted least squares, by conjugate gradients, while the row's noise scale falls.

    `stats` receives each row's log scale, count, and squared residual, plain and capped.
    """
    centre, gain, cutoff, reach, tail, V, values, row_variance = model
    d, n = V.shape
    first_log_scale = math.log(1 + _dot(values, np.ones(d)) / n) / 2  # before anything is fitted
    residual, pulled, weights, image = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    gradient, direction, curved = np.empty(d), np.empty(d), np.empty(d)
    for i in range(len(data)):
        row, u, count = data[i], U[i], 0.0
        for j in range(n):
            residual[j] = (row[j] - centre[j]) * gain[j]
            count += 1.0 if row[j] == row[j] else 0.0
        for a in range(d):
            u[a] = 0.0
        log_scale, weight = first_log_scale, count
        for iteration in range(MAX_ITER):
            clipped, inverse = 0.0, math.exp(-log_scale)
            for j in range(n):
                clipped += weigh(residual[j] * inverse, cutoff, reach, tail, np.float64)[2]
            measured = log_scale + scales.log_misfit(clipped / max(count, 1.0), 0.0, True)
            last = log_scale
            if iteration:
                unfitted = scales.unfitted_share(weight, count, d)
                measured -= math.log(unfitted) / 2
                target = scales.row_log_scale(measured, count * unfitted, row_variance)
                pace = 1.0 if iteration < 50 else 0.5 ** (iteration - 49)
                log_scale += pace * (max(target if count > d else 0.0, 0.0) - log_scale)
            else:
                log_scale = max(measured, log_scale - 1.0, 0.0)
            steady = iteration > 0 and abs(log_scale - last) < 0.1
            bound = cutoff if steady or log_scale == 0 else min(cutoff, _LOW_CUTOFF)
            far, weight = min(reach, 4 * bound) * math.exp(log_scale), 0.0
            bound *= math.exp(log_scale)
            for j in range(n):
                pulled[j], weights[j], _ = weigh(residual[j], bound, far, tail, np.float64)
                weight += weights[j]

            size, moved, share = 0.0, 0.0, weight / n
            for a in range(d):
                gradient[a] = _dot(V[a], pulled) - u[a]
                direction[a] = gradient[a] / (share * values[a] + 1)
                size += gradient[a] * direction[a]
            enough = max(0.01 * size, 1e-4)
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
                    size += gradient[a] ** 2 / (share * values[a] + 1)
                for a in range(d):
                    steepest = gradient[a] / (share * values[a] + 1)
                    direction[a] = steepest + size / previous * direction[a]
            if steady and moved <= _NEGLIGIBLE * d * math.exp(2 * log_scale):
                break
        squares = capped = 0.0
        for j in range(n):
            square = residual[j] ** 2 if residual[j] == residual[j] else 0.0
            squares += square
            capped += square if square < 16 else 16.0
        stats[i, 0], stats[i, 1], stats[i, 2], stats[i, 3] = log_scale, count, squares, capped


def solve_rows(values: NDArray, model: Components) -> tuple[NDArray, NDArray]:
    U, stats = np.empty((len(values), len(model.values))), np.empty((len(values), 4))
    centre, gain, loss = model.whitening
    values = values.view()
    values.flags.writeable = False  # one compiled version serves both kinds of array
    _solve_rows(values, (centre, gain, *loss, *model[1:]), U, stats)
    return U, stats


def project(block: Block, model: Components) -> tuple[int, int]:
    """Leave each row's `U`, `row_scale`, `distance` and `log_likelihood` in the block's state.

    Returns how many entries are observed, and how many are infinite.
    """
    m, d = block.shape[0], len(model.values)
    U, stats, n_infinite = np.empty((m, d)), np.empty((m, 4)), 0
    for rows, tile in block.tiles():
        values = tile.dense()
        n_infinite += int(np.count_nonzero(np.isinf(values)))
        U[rows], stats[rows] = solve_rows(values, model)
    log_scale, counts, squares, capped = stats.T
    usual = scales.usual_log_scale(model.row_variance)
    prior, share = np.einsum("ij,ij->i", U, U), counts / block.shape[1]
    if len(odd := np.flatnonzero(log_scale > usual)):
        explained = U[odd] ** 2 @ model.values * share[odd] * np.exp(-2 * log_scale[odd])
        U[odd[scales.by_chance(explained, d)]] = 0
    state = block.state
    state.U, state.row_scale = U, np.exp(np.minimum(log_scale, usual))
    state.distance = np.sqrt((squares + prior) / np.maximum(counts, 1))
    volume = (
        np.log1p(model.values).sum()
        - 2 * share * np.log(model.whitening.column_gain / math.sqrt(2 * math.pi)).sum()
    )
    state.log_likelihood = -(capped + prior + volume) / 2
    return int(counts.sum()), n_infinite
