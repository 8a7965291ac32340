"""The adaptive solver's passes: all that happens to a block of rows.

Everything here is in units of the noise. A block keeps `basis`, whose columns are the gain of each
row (the factor that goes with the columns' centres), U, and the images of the probes. The driver
sends a small `rotation` that turns the last basis into the next U.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine import kernels
from schatten.engine.blocks import Block
from schatten.engine.kernels import COUNTED, ENERGY, WEIGHT
from schatten.engine.tiles import Whitening
from schatten.solvers import scales
from schatten.solvers.linalg import outer_products, solve_each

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


def _products(A: NDArray, B: NDArray) -> NDArray:
    stretches = (slice(top, top + _SUMMED_ROWS) for top in range(0, len(A), _SUMMED_ROWS))
    return sum((A[rows].T @ B[rows] for rows in stretches), np.zeros((A.shape[1], B.shape[1])))


def sweep(block: Block, step: Step) -> Sums:
    """Threshold the residual, step in U, and sum up what the step in V needs."""
    state, (m, n) = block.state, block.shape
    dtype, d, width = step.directions.dtype, len(step.values), len(step.directions) + 1
    pool = step.row_pool
    target = scales.row_log_scale(state.measured - pool.mean, state.freedom, pool.variance)
    growth = pool.pace * (np.maximum(target, state.least) - state.log_scale)
    state.log_scale = state.log_scale + growth
    gain = np.exp(-state.log_scale, dtype=dtype)
    U = (state.basis @ step.rotation).astype(dtype, copy=False)
    U *= (gain / state.basis[:, 0])[:, None]
    del state.basis  # before its successor is allocated
    basis = state.basis = np.empty((m, width), dtype)
    basis[:, 0] = gain

    directions = np.ascontiguousarray(step.directions.T)
    # The dense product wants Vt in rows, and the sparse one V.
    V = step.directions[:d].T if block.source.density == 1 else directions[:, :d].copy()
    products = outer_products(V) if step.exact else None
    column_grams = np.zeros(((d + 1) * (d + 2) // 2, n), dtype) if step.exact else None
    row_stats, column_stats = np.empty((m, 4), dtype), np.zeros((3, n))
    pull, tile_stats, moved = np.zeros((width, n), dtype), np.zeros((3, n), dtype), 0.0
    curvature = step.values, step.ridge, *map(dtype.type, damping(n, d, step.caution))
    for rows, tile in block.tiles():
        old, new, stats = U[rows], basis[rows], row_stats[rows]
        E, W = tile.residual(old, V, step.whitening, gain[rows], stats, tile_stats, step.exact)
        if column_grams is None:
            moved += kernels.diagonal_step(old, E @ directions, stats, curvature, new)
        else:
            gradient = E @ V - old * step.ridge
            change = solve_each(products @ W.T, step.ridge, gradient)
            tile.advance(E, W, change, V)
            new[:, 1 : d + 1], new[:, d + 1 :] = old + change, E @ directions[:, d:]
            column_grams += outer_products(new[:, : d + 1]) @ W
            moved += float(np.vdot(change, gradient))
        pull += new.T @ E
        column_stats += tile_stats
        tile_stats.fill(0)

    by_row = np.ascontiguousarray(row_stats.T)
    unfitted = scales.unfitted_share(by_row[WEIGHT], state.counts, d).astype(np.float32, copy=False)
    misfit = scales.log_misfit(by_row, state.counts, step.robust)
    state.measured = state.log_scale + misfit - np.log(unfitted) / 2
    state.freedom, state.lost = state.counts * unfitted, state.counts - by_row[WEIGHT]
    if (idle := state.counts <= d).any():
        state.measured[idle], state.freedom[idle] = pool.mean, 0
    greatest = by_row.max(axis=1).tolist()
    return Sums(
        pull,
        _products(basis, basis),
        column_stats,
        column_grams,
        None if step.exact else _products(basis, U),
        moved,
        float((by_row[COUNTED] - by_row[WEIGHT]).sum()),
        scales.moments(state.measured, state.freedom),
        [(greatest[WEIGHT], greatest[ENERGY], float(growth.max()))],
    )


def save(block: Block) -> None:
    block.state.saved = vars(block.state).copy()


def restore(block: Block) -> None:
    vars(block.state).update(block.state.saved)


def finish(
    block: Block, rotation: NDArray, values: NDArray, to_U: NDArray, usual_log_scale: float
) -> None:
    """Leave `U` and `row_scale`, in the data's units."""
    state = block.state
    basis = state.basis
    # A row that is wrong throughout was weighted as a noisy one. Unless it fits the components
    # better than chance, it gets the centres, and its entries are judged as any other row's.
    if len(odd := np.flatnonzero(state.log_scale > usual_log_scale)):
        explained = (basis[odd] @ rotation) ** 2 @ values * (state.counts[odd] / block.shape[1])
        basis = basis.copy()
        noisy = state.measured[odd] > usual_log_scale
        basis[odd[noisy & scales.by_chance(explained, len(values))], 1:] = 0
    state.U = basis @ to_U.astype(np.promote_types(basis.dtype, block.source.dtype))
    state.U /= basis[:, :1]
    state.row_scale = np.exp(np.minimum(state.log_scale, usual_log_scale))
    del state.basis
