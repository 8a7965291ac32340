"""The factor steps' pass: all that happens to a block of rows.

Everything here is in units of the noise. A block keeps `basis`, whose columns are the gain of each
row (the factor that goes with the columns' centres), U, and the images of the probes. The driver
sends a small `rotation` that turns the last basis into the next U.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, brief
from schatten.engine.compute.plain import MOVED, WEIGHT
from schatten.engine.sources import MOST_TILE_ROWS
from schatten.engine.tiles import Columns, Rows, Tile, Whitening
from schatten.model import priors
from schatten.model.tally import Tally
from schatten.solvers.adaptive.factors import row_scales
from schatten.solvers.adaptive.factors.row_scales import (
    COST,
    GAIN,
    LOG_BINS,
    REPRICING,
    RowScaling,
)
from schatten.solvers.adaptive.factors.scoring import Scorer, Tallying
from schatten.solvers.linalg import outer_products, solve_each

_SUMMED_ROWS = 4096  # at a time in float32, before the sum moves on to float64


class Step(NamedTuple):
    """What every block needs for one iteration."""

    rotation: NDArray
    directions: NDArray  # `Scratch.stacked`: Vt, then the probes
    sizes: NDArray  # squared column norms of V
    ridge: NDArray  # on U
    whitening: Whitening
    row_scaling: RowScaling | None  # None leaves the rows' scales as they are
    exact: bool
    caution: float
    usual_count: float  # of entries in one of the fuller rows
    tallying: Tallying | None


class Sums(NamedTuple):
    pull: NDArray  # basis^T E, for the weighted residual E
    gram: NDArray  # basis^T basis
    seen_gram: NDArray | None  # exact steps: the same, with each row by its share of the entries
    step_grams: tuple[NDArray, NDArray]  # the step in U: its squared norms, and times [gain, U]
    column_stats: NDArray
    column_grams: NDArray | None  # exact steps: each column's weighted Gram matrix, packed
    overlap: NDArray | None  # diagonal steps: the part of `pull` that the step in U has used
    uncertainty: NDArray  # the posterior variance of each coefficient: plain, and by row weight
    totals: NDArray
    log_variances: NDArray  # a histogram of what the rows measured
    row_peaks: list[tuple[float, float]]  # of energy, and of the growth of a log variance
    tally: Tally | None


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


class _ExactStep:
    """`Tile.step`, with each row's own weighted Gram matrix. It sums up those of the columns."""

    def __init__(self, step: Step, columns: Columns) -> None:
        (d, n), self._ridge, self._columns = columns.Vt.shape, step.ridge, columns
        self._V, self._probes = (each.copy() for each in np.split(columns.upright, [d], axis=1))
        self._outers = outer_products(self._V)
        self.column_grams = np.zeros(((d + 1) * (d + 2) // 2, n), self._V.dtype)
        self.seen_gram = np.zeros((len(columns.pull),) * 2)

    def take(self, tile: Tile, rows: Rows) -> None:
        U, basis, V, (n, d), columns = rows.U, rows.basis, self._V, self._V.shape, self._columns
        E, W = tile.residual(U, V, columns, rows.gain, rows.stats)
        gradient = E @ V - U * self._ridge
        change = solve_each(self._outers @ W.T, self._ridge, gradient)
        tile.advance(E, W, change, V)
        basis[:, 1 : d + 1], basis[:, d + 1 :] = U + change, E @ self._probes
        self.column_grams += outer_products(basis[:, : d + 1]) @ W
        self.seen_gram += (basis * rows.stats[:, WEIGHT, None]).T @ basis / n
        np.add(columns.pull, basis.T @ E, out=columns.pull)
        rows.stats[:, MOVED] = np.einsum("ij,ij->i", change, gradient)


def _next_coefficients(block: Block, step: Step, totals: NDArray) -> tuple[NDArray, NDArray, float]:
    """Turn the last basis into U, at the rows' new scales. Also their gains, and the most growth.

    Each array goes before its successor is made: in a tall matrix, these are all the memory.
    """
    state, dtype, growth = block.state, step.directions.dtype, 0.0
    state.before, state.noise = state.measured, block.writable(state.noise)
    U = (state.basis @ step.rotation).astype(dtype, copy=False)
    del state.basis
    if step.row_scaling:
        growth, state.prior_cost, totals[REPRICING] = row_scales.rescale(
            state.noise, tuple(step.row_scaling), U
        )
    totals[COST], gain = state.prior_cost, state.noise[:, GAIN].astype(dtype)
    state.measured = gain, U, state.prior_cost
    return U, gain, growth


def sweep(block: Block, step: Step) -> Sums:
    """Weigh the residual, step in U, and sum up what the step in V needs."""
    state, (m, n), totals = block.state, block.shape, np.zeros(6)
    dtype, d, width = step.directions.dtype, len(step.sizes), len(step.directions) + 1
    U, gain, growth = _next_coefficients(block, step, totals)
    basis = state.basis = np.empty((m, width), dtype)
    basis[:, 0] = gain

    columns = Columns(step.directions, d, step.whitening, block.scratch)
    curvature = step.sizes, step.ridge, *map(dtype.type, damping(n, d, step.caution))
    model = step.sizes, float(state.n_rows), float(n), step.usual_count
    scorer = step.tallying and Scorer(step.tallying, step.whitening, U, columns.Vt, gain)
    exact = _ExactStep(step, columns) if step.exact else None
    column_stats, overlap, peak = np.zeros((4, n)), np.zeros((width, d)), 0.0
    step_grams = by_step, across = np.zeros(d), np.zeros((d, d + 1))
    by_row = totals, np.zeros((2, d)), np.zeros(LOG_BINS)
    # Until they are summed up, the latest rows' statistics and their steps times their shares.
    stats = np.empty((min(m, _SUMMED_ROWS + MOST_TILE_ROWS), 5), dtype)
    steps, top = np.empty((len(stats), d), dtype), 0
    for some, tile in block.tiles(long=not exact):
        latest = slice(some.start - top, some.stop - top)
        steps[latest] = U[some]
        rows = Rows(steps[latest], gain[some], stats[latest], basis[some])
        if exact:
            exact.take(tile, rows)
        else:
            tile.step(rows, columns, curvature)
        if scorer:  # after the step, which has brought the tile into the cache
            scorer.add(tile, some, block.first_row)
        if latest.stop < _SUMMED_ROWS and some.stop < m:
            continue
        done, count, top = slice(top, some.stop), latest.stop, some.stop
        change = basis[done, 1 : d + 1] - U[done]
        by_step += np.einsum("ia,ia->a", change, change)
        across += change.T @ basis[done, : d + 1]
        overlap += basis[done].T @ steps[:count]
        column_stats += columns.stats
        columns.stats.fill(0)
        facts = stats[:count], state.counts[done], U[done], model, state.noise[done]
        peak = max(peak, row_scales.measure(*facts, by_row))

    return Sums(
        pull=columns.pull,
        gram=products(basis, basis),
        seen_gram=exact.seen_gram if exact else None,
        step_grams=step_grams,
        column_stats=column_stats,
        column_grams=exact.column_grams if exact else None,
        overlap=None if exact else overlap,
        uncertainty=by_row[1],
        totals=totals,
        log_variances=by_row[2],
        row_peaks=[(peak, growth)],
        tally=scorer.tally() if scorer else None,
    )


@brief
def start(block: Block, n_rows: int) -> float:
    """Returns the sum of the rows' squared counts."""
    state, m = block.state, block.shape[0]
    state.basis, state.noise = np.ones((m, 1), np.float32), np.zeros((m, 4), np.float32)
    state.noise[:, GAIN], state.measured, state.n_rows = 1, None, n_rows
    state.prior_cost = 0.0
    return float(np.square(state.counts, dtype=float).sum())


@brief
def retreat(block: Block) -> NDArray:
    """Go back to what the pass before the last measured. Returns the Gram of [gain, U]."""
    state = block.state
    gain, U, state.prior_cost = state.measured = state.before
    state.basis, state.noise = np.column_stack([gain, U]), block.writable(state.noise)
    state.noise[:, GAIN] = gain
    return products(state.basis, state.basis)


@brief
def release(block: Block) -> None:
    state = block.state
    state.basis = state.noise = state.measured = state.before = state.suspects = None


def finish(block: Block, rotation: NDArray, sizes: NDArray, to_U: NDArray, usual: float) -> None:
    """Leave `U` and `row_scale`, in the data's units. `usual` bounds the rows' log variances."""
    state = block.state
    basis, state.measured, state.before = state.basis, None, None
    state.U = basis @ to_U.astype(np.promote_types(basis.dtype, block.source.dtype))
    state.U /= basis[:, :1]
    # A row that is wrong throughout was weighted as a noisy one. Unless it fits the components
    # better than chance, it gets the centres, and its entries are judged as any other row's.
    state.row_scale = 1 / state.noise[:, GAIN]
    odd = np.flatnonzero(state.row_scale > math.exp(usual / 2))
    explained = (basis[odd] @ rotation) ** 2 @ sizes * (state.counts[odd] / block.shape[1])
    garbage = odd[priors.could_be_garbage(explained, len(sizes))]
    state.U[garbage], state.row_scale[odd] = to_U[0], math.exp(usual / 2)
    release(block)
