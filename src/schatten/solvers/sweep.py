"""The adaptive solver's passes: all that happens to a block of rows.

Everything here is in units of the noise. A block keeps `basis`, whose columns are the gain of each
row (the factor that goes with the columns' centres), U, and the images of the probes. The driver
sends a small `rotation` that turns the last basis into the next U.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine import kernels
from schatten.engine.blocks import Block
from schatten.engine.kernels import COUNTED, ENERGY, WEIGHT
from schatten.engine.tiles import Whitening
from schatten.solvers import scales
from schatten.solvers.linalg import outer_products, solve_each
from schatten.solvers.survey import centre_and_spread


_LEAST_ROW_SCALE = 0.4  # or a few quiet rows would outweigh the rest


class RowPool(NamedTuple):
    """How the log scales that the rows measured in the last pass become their next ones."""

    mean: float
    variance: float
    pace: float


class Step(NamedTuple):
    """What every block needs for one iteration."""

    rotation: NDArray
    directions: NDArray  # V, then the probes
    values: NDArray  # squared column norms of V
    ridge: NDArray
    whitening: Whitening
    row_pool: RowPool
    robust: bool
    exact: bool
    caution: float


class Sums(NamedTuple):
    pull: NDArray  # basis^T E, for the residual E less its outliers
    gram: NDArray  # basis^T basis
    column_stats: NDArray
    column_grams: NDArray | None  # exact steps: each column's weighted Gram matrix, packed
    overlap: NDArray  # diagonal steps: the part of `pull` that the step in U has already used
    moved: float  # squared change of the fit where it is observed
    doubtful: float  # the weight lost by entries past the cut-off, but not far past it
    scale_moments: NDArray
    row_peaks: list[tuple[float, float, float]]  # of weight, energy and growth of scale


def damped_shares(weights: NDArray, length: int, d: int, caution: float) -> NDArray:
    """The curvature to assume, relative to a full row, given a row's total weight.

    A sampled Gram matrix has eigenvalues above its mean, the more so the fewer the samples. A share
    of 1 is always safe, and `caution` moves towards it.
    """
    shares = (weights + (2 * d + 1)) * (1 / (length + 2 * d + 1))
    return shares + caution * (1 - shares) if caution else shares


def start_centred(block: Block) -> None:
    """Start with nothing but the columns' centres, which the driver holds."""
    state, m = block.state, block.shape[0]
    state.basis = np.ones((m, 1), np.float32)
    state.log_scale = state.measured = np.zeros(m, np.float32)
    state.freedom, state.least = np.ones(m, np.float32), math.log(_LEAST_ROW_SCALE)


def start_from_rows(block: Block, unit: float) -> NDArray:
    """Start from each row's own median and spread: the rows are the user's columns."""
    start_centred(block)
    state, (m, n) = block.state, block.shape
    centres, spreads = np.empty(m), np.empty(m)
    for rows, tile in block.tiles():
        centres[rows], spreads[rows] = centre_and_spread(tile.dense()[:, :: max(n // 128, 1)])
    spreads = np.where(spreads > 0, spreads, np.where(centres != 0, np.abs(centres) / 100, unit))
    state.log_scale = state.measured = np.log(spreads / unit).astype(np.float32)
    state.freedom = np.minimum(state.counts, 128)
    state.basis = np.column_stack([unit / spreads, centres / spreads])
    return np.append(_scale_moments(state.measured, state.freedom), np.sum(state.basis[:, 1] ** 2))


def _scale_moments(measured: NDArray, freedom: NDArray) -> NDArray:
    precision = 1 / scales.sampling_variance(freedom)
    weighted = precision * measured
    return np.array([len(measured), precision.sum(), weighted.sum(), weighted @ measured], float)


def row_pool(moments: NDArray, pace: float) -> RowPool:
    count, precision, first, second = moments[:4].tolist()
    mean = first / precision
    return RowPool(mean, max((second - count) / precision - mean * mean, 0), pace)


def _next_log_scales(block: Block, pool: RowPool) -> NDArray:
    state = block.state
    target = scales.row_log_scale(state.measured - pool.mean, state.freedom, pool.variance)
    return state.log_scale + pool.pace * (np.maximum(target, state.least) - state.log_scale)


def sweep(block: Block, step: Step) -> Sums:
    """Threshold the residual, step in U, and sum up what the step in V needs."""
    state, (m, n) = block.state, block.shape
    dtype, d, width = step.directions.dtype, len(step.values), step.directions.shape[1] + 1
    # The dense product wants V^T in rows, and the sparse one V.
    V = np.array(step.directions[:, :d], order="F" if block.source.density == 1 else "C")
    log_scale = _next_log_scales(block, step.row_pool)
    gain = np.exp(-log_scale, dtype=dtype)
    regain = (gain / state.basis[:, 0]).astype(dtype)
    basis = np.empty((m, width), dtype)
    basis[:, 0] = gain
    row_stats, column_stats = np.empty((m, 4), dtype), np.zeros((3, n))
    pull, gram = np.zeros((width, n), dtype), np.zeros((width, width))
    overlap, moved = np.zeros((width, d)), 0.0
    products = outer_products(V) if step.exact else None
    column_grams = np.zeros(((d + 1) * (d + 2) // 2, n), dtype) if step.exact else None

    for rows, tile in block.tiles():
        U = (state.basis[rows] @ step.rotation).astype(dtype, copy=False)
        U *= regain[rows, None]
        new, stats, tile_stats = basis[rows], row_stats[rows], np.zeros((3, n), dtype)
        E, W = tile.residual(U, V, step.whitening, gain[rows], stats, tile_stats, step.exact)
        if column_grams is not None:
            gradient = E @ V - U * step.ridge
            change = solve_each(products @ W.T, step.ridge, gradient)
            tile.advance(E, W, change, V)
            new[:, 1 : d + 1], new[:, d + 1 :] = U + change, E @ step.directions[:, d:]
            column_grams += outer_products(new[:, : d + 1]) @ W
            moved += float(np.vdot(change, gradient))
        else:
            shares = damped_shares(stats[:, WEIGHT], n, d, step.caution)
            kernels.diagonal_step(U, E @ step.directions, shares, step.values, step.ridge, new)
            overlap += new.T @ U
            moved += float((U * U) @ step.values @ (1 / shares))
        pull += new.T @ E
        gram += new.T @ new
        column_stats += tile_stats

    weights = row_stats[:, WEIGHT]
    unfitted = scales.unfitted_share(weights, state.counts, d).astype(np.float32)
    misfit = scales.log_misfit(row_stats.T, state.counts, step.robust)
    state.measured = log_scale + misfit - np.log(unfitted) / 2
    state.freedom = state.counts * unfitted
    if (idle := state.counts <= d).any():
        state.measured[idle], state.freedom[idle] = step.row_pool.mean, 0
    growth = float((log_scale - state.log_scale).max())
    state.basis, state.log_scale = basis, log_scale
    peaks = float(weights.max()), float(row_stats[:, ENERGY].max()), growth
    moments = _scale_moments(state.measured, state.freedom)
    doubtful = float(np.sum(row_stats[:, COUNTED] - row_stats[:, WEIGHT]))
    return Sums(pull, gram, column_stats, column_grams, overlap, moved, doubtful, moments, [peaks])


def bound_row_scales(block: Block, typical: float) -> None:
    """Rows in their own units have their bound relative to their own spread."""
    block.state.least = np.minimum(
        block.state.log_scale - typical + math.log(0.1), block.state.least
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
