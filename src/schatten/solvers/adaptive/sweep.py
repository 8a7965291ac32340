"""The adaptive solver's passes: all that happens to a block of rows.

Everything here is in units of the noise. A block keeps `basis`, whose columns are the gain of each
row (the factor that goes with the columns' centres), U, and the images of the probes. The driver
sends a small `rotation` that turns the last basis into the next U.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, brief
from schatten.engine.jit import kernel
from schatten.engine.kernels import CLIPPED, COUNTED, ENERGY, WEIGHT
from schatten.engine.tiles import Columns, Rows, Tile, Whitening
from schatten.solvers.adaptive import scales
from schatten.solvers.linalg import outer_products, solve_each

# The columns of a block's `noise`: each row's log scale, the gain that goes with it, and its bound;
# and from the last pass, its measured log scale, degrees of freedom, and lost weight.
LOG_SCALE, GAIN, LEAST, MEASURED, FREEDOM, LOST = range(6)

_SUMMED_ROWS = 4096  # at a time in float32, before the sum moves on to float64


class Step(NamedTuple):
    """What every block needs for one iteration."""

    rotation: NDArray
    directions: NDArray  # rows: Vt, then the probes
    values: NDArray  # squared column norms of V
    ridge: NDArray
    whitening: Whitening
    row_pool: scales.RowPool
    robust: bool
    exact: bool
    caution: float


class Sums(NamedTuple):
    pull: NDArray  # basis^T E, for the residual E less its outliers
    gram: NDArray  # basis^T basis
    column_stats: NDArray
    column_grams: NDArray | None  # exact steps: each column's weighted Gram matrix, packed
    overlap: (
        NDArray | None
    )  # diagonal steps: the part of `pull` that the step in U has already used
    moved: float  # squared change of the fit where it is observed
    doubtful: float  # the weight lost by entries past the cut-off, but not far past it
    scale_moments: NDArray
    row_peaks: list[tuple[float, float, float]]  # of weight, energy and growth of scale


def damping(length: int, d: int, caution: float) -> tuple[float, float]:
    """The curvature to assume, beside a full row's, as a slope and an intercept in its weight.

    A sampled Gram matrix has eigenvalues above its mean, the more so the fewer the samples. A share
    of 1 is always safe, and `caution` moves towards it.
    """
    slope = (1 - caution) / (length + 2 * d + 1)
    return slope, 1 - slope * length


def products(A: NDArray, B: NDArray) -> NDArray:
    """`A.T @ B` in float64, without a float64 copy of either."""
    if len(A) <= _SUMMED_ROWS:
        return (A.T @ B).astype(float)
    stretches = (slice(top, top + _SUMMED_ROWS) for top in range(0, len(A), _SUMMED_ROWS))
    return sum((A[rows].T @ B[rows] for rows in stretches), np.zeros((A.shape[1], B.shape[1])))


@kernel
def _rescale_rows(noise: NDArray, pool: tuple, U: NDArray, gain: NDArray) -> float:
    """Move each row's scale to what it last measured, and U with it. Returns the most growth."""
    mean, variance, pace = pool
    most = 0.0
    for i in range(len(noise)):
        row = noise[i]
        target = scales.row_log_scale(row[MEASURED] - mean, row[FREEDOM], variance)
        growth = pace * (max(target if row[FREEDOM] else 0.0, row[LEAST]) - row[LOG_SCALE])
        row[LOG_SCALE] += growth
        most, last = max(most, growth), row[GAIN]
        gain[i] = row[GAIN] = np.float32(math.exp(-row[LOG_SCALE]))
        change = U.dtype.type(np.float64(row[GAIN]) / last)
        for a in range(U.shape[1]):
            U[i, a] *= change
    return most


@kernel
def _measure_rows(
    stats: NDArray, counts: NDArray, d: int, robust: bool, noise: NDArray, moments: NDArray
) -> tuple[float, float, float]:
    """Returns the doubtful weight, and the greatest weight and energy of a row."""
    doubtful = most_weight = most_energy = 0.0
    for i in range(len(noise)):
        row, weight, count = noise[i], float(stats[i, WEIGHT]), float(counts[i])
        unfitted = scales.unfitted_share(weight, count, d)
        each = 1 / max(count, 1.0)
        misfit = scales.log_misfit(stats[i, CLIPPED] * each, stats[i, ENERGY] * each, robust)
        row[MEASURED] = measured = row[LOG_SCALE] + misfit - math.log(unfitted) / 2
        row[FREEDOM], row[LOST] = count * unfitted if count > d else 0.0, count - weight
        if count > d:
            scales.add_moments(moments, measured, count * unfitted)
        doubtful += stats[i, COUNTED] - weight
        most_weight, most_energy = max(most_weight, weight), max(most_energy, stats[i, ENERGY])
    return doubtful, most_weight, most_energy


def _exact_step(
    tile: Tile, step: Step, rows: Rows, columns: Columns, outers: NDArray, column_grams: NDArray
) -> float:
    """`Tile.step`, with each row's own weighted Gram matrix; adds to those of the columns."""
    U, V, d = rows.U, columns.Vt.T, len(step.values)
    E, W = tile.residual(U, V, step.whitening, rows.gain, rows.stats, columns.stats)
    gradient = E @ V - U * step.ridge
    change = solve_each(outers @ W.T, step.ridge, gradient)
    tile.advance(E, W, change, V)
    rows.basis[:, 1 : d + 1], rows.basis[:, d + 1 :] = U + change, E @ columns.directions[:, d:]
    column_grams += outer_products(rows.basis[:, : d + 1]) @ W
    np.add(columns.pull, rows.basis.T @ E, out=columns.pull)
    return float(np.vdot(change, gradient))


def sweep(block: Block, step: Step) -> Sums:
    """Threshold the residual, step in U, and sum up what the step in V needs."""
    state, (m, n) = block.state, block.shape
    dtype, d, width = step.directions.dtype, len(step.values), len(step.directions) + 1
    U, gain = (state.basis @ step.rotation).astype(dtype, copy=False), np.empty(m, dtype)
    state.noise = block.writable(state.noise)
    growth = _rescale_rows(state.noise, tuple(step.row_pool), U, gain)
    del state.basis  # before its successor is allocated
    basis = state.basis = np.empty((m, width), dtype)
    basis[:, 0] = gain

    row_stats, column_stats, moved = np.empty((m, 4), dtype), np.zeros((3, n)), 0.0
    pull, tile_stats = np.zeros((width, n), dtype), np.zeros((3, n), dtype)
    columns = Columns(step.directions[:d], step.directions.T.copy(), pull, tile_stats)
    curvature = step.values, step.ridge, *map(dtype.type, damping(n, d, step.caution))
    outers = outer_products(columns.Vt.T) if step.exact else None
    column_grams = np.zeros(((d + 1) * (d + 2) // 2, n), dtype) if step.exact else None
    for some, tile in block.tiles(long=not step.exact):
        rows = Rows(U[some], gain[some], row_stats[some], basis[some])
        if outers is None or column_grams is None:
            moved += tile.step(step.whitening, rows, columns, curvature)
        else:
            moved += _exact_step(tile, step, rows, columns, outers, column_grams)
        column_stats += tile_stats
        tile_stats.fill(0)

    moments = np.zeros(4)
    summary = _measure_rows(row_stats, state.counts, d, step.robust, state.noise, moments)
    doubtful, most_weight, most_energy = summary
    overlap = None if step.exact else products(basis, U)
    peaks = [(most_weight, most_energy, growth)]
    gram = products(basis, basis)
    return Sums(pull, gram, column_stats, column_grams, overlap, moved, doubtful, moments, peaks)


@brief
def save(block: Block) -> None:
    block.state.saved = block.state.basis, block.state.noise.copy()


@brief
def restore(block: Block) -> None:
    block.state.basis, block.state.noise = block.state.saved


@brief
def finish(
    block: Block, rotation: NDArray, values: NDArray, to_U: NDArray, usual_log_scale: float
) -> None:
    """Leave `U` and `row_scale`, in the data's units."""
    state = block.state
    basis = state.basis
    state.U = basis @ to_U.astype(np.promote_types(basis.dtype, block.source.dtype))
    state.U /= basis[:, :1]
    # A row that is wrong throughout was weighted as a noisy one. Unless it fits the components
    # better than chance, it gets the centres, and its entries are judged as any other row's.
    odd = np.flatnonzero(
        np.minimum(state.noise[:, LOG_SCALE], state.noise[:, MEASURED]) > usual_log_scale
    )
    explained = (basis[odd] @ rotation) ** 2 @ values * (state.counts[odd] / block.shape[1])
    state.U[odd[scales.by_chance(explained, len(values))]] = to_U[0]
    state.row_scale = np.exp(np.minimum(state.noise[:, LOG_SCALE], usual_log_scale))
    del state.basis
