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
from schatten.engine.jit import kernel
from schatten.engine.kernels import ENERGY, MOVED, PULL, SOFTNESS, WEIGHT
from schatten.engine.tiles import Columns, Rows, Tile, Whitening
from schatten.model import columns as kinds
from schatten.model import priors, ramps
from schatten.model.priors import EXCEPTIONAL, LOG_VARIANCE_ERROR, ScalePrior, pooled
from schatten.model.regression import MOST_DISBELIEVED, measured_log_variance
from schatten.model.tails import Tally
from schatten.solvers.linalg import outer_products, solve_each

# The columns of a block's `noise`: each row's gain, one over its scale; and from the last pass, its
# measured log variance, degrees of freedom, and lost weight.
GAIN, MEASURED, FREEDOM, LOST = range(4)
# The places in `Sums.totals`.
COST, REPRICING, STEPPED, PULLED, ROW_FREEDOM, MEASURED_ROWS = range(6)

_MOST_LOG_VARIANCE = 150.0  # whose gain still fits float32
_LOG_BINS, _LOG_BIN_WIDTH = 1024, 0.04  # for the median of the rows' log variances
_LEAST_PRICE = 9.0  # of an outlier, as an energy: three standard deviations
_SUMMED_ROWS = 4096  # at a time in float32, before the sum moves on to float64


class Tallying(NamedTuple):
    """Which cells' scores to count, and how to form them."""

    columns: kinds.Columns
    leverage: NDArray
    strides: tuple[int, int]
    by_column: bool


class RowScaling(NamedTuple):
    """How the log variances that the rows measured in the last pass become their next ones."""

    mean: float
    spread: float
    least: float
    wariness: float  # the share of a high one that is not believed
    pace: float


class Step(NamedTuple):
    """What every block needs for one iteration."""

    rotation: NDArray
    directions: NDArray  # rows: Vt, then the probes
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


def row_prior(sums: Sums, at_floor: bool) -> ScalePrior:
    """From the median of the rows' log variances and their median deviation from it."""
    if at_floor or not (count := sums.totals[MEASURED_ROWS]):
        return ScalePrior(0.0, priors.true_spread(0, 0))
    edges = (np.arange(1, _LOG_BINS + 1) - _LOG_BINS // 2) * _LOG_BIN_WIDTH
    low, median, high = np.interp([0.25, 0.5, 0.75], np.cumsum(sums.log_variances) / count, edges)
    error = LOG_VARIANCE_ERROR * count / sums.totals[ROW_FREEDOM]
    return ScalePrior(float(median), priors.true_spread(((high - low) / 2) ** 2, error))


@kernel
def _rescale_rows(noise: NDArray, scaling: tuple, U: NDArray) -> tuple[float, float, float]:
    """Move each row's scale to what it last measured, and U with it.

    Returns the most growth, the scales' cost under their prior, and the rise in outliers' prices.
    """
    mean, spread, least, wariness, pace = scaling
    most = cost = repricing = 0.0
    for i in range(len(noise)):
        row, last = noise[i], np.float64(noise[i, GAIN])
        error = LOG_VARIANCE_ERROR / max(row[FREEDOM], 0.01)
        old, new = -2 * math.log(last), pooled(row[MEASURED] - mean, error, spread)
        new = min(max(new, least), _MOST_LOG_VARIANCE) if row[FREEDOM] else 0.0
        cost += (min(new * new / spread, EXCEPTIONAL) + math.log(1 + spread / error)) / 2
        growth = pace * (new - min(max(wariness * new, 0.0), MOST_DISBELIEVED) - old)
        row[GAIN], most = np.float32(math.exp(-(old + growth) / 2)), max(most, growth)
        repricing += row[LOST] * growth / 2
        change = U.dtype.type(np.float64(row[GAIN]) / last)
        for a in range(U.shape[1]):
            U[i, a] *= change
    return most, cost, repricing


@kernel
def _measure_rows(
    stats: NDArray, counts: NDArray, U: NDArray, model: tuple, noise: NDArray, sums: tuple
) -> float:
    """Each row's part in the objective, and its noise. Returns the greatest energy of a row."""
    sizes, m, n, usual_count = model
    totals, uncertainty, histogram = sums
    most = 0.0
    for i in range(len(noise)):
        row, weight, count = noise[i], float(stats[i, WEIGHT]), float(counts[i])
        share, energy, old = weight / n, float(stats[i, ENERGY]), -2 * math.log(row[GAIN])
        length = known = log_volume = 0.0
        volume = 1.0
        for a in range(len(sizes)):
            precision = 1 + share * sizes[a]
            length += U[i, a] * U[i, a]
            known += 1 - 1 / precision
            uncertainty[0, a] += 1 / precision
            uncertainty[1, a] += share / precision
            volume *= precision
            if volume > 1e200:
                log_volume, volume = log_volume + math.log(volume), 1.0
        log_volume += math.log(volume)
        totals[COST] += (energy + length + log_volume + count * old) / 2 - stats[i, SOFTNESS] / 4
        totals[STEPPED] += stats[i, MOVED]
        totals[PULLED] += stats[i, PULL]

        # A row with much say in V has drawn the fit towards its noise.
        unfitted = max(1 - (length + 1) / m, 0.1)
        most = max(most, energy / unfitted / max(weight / usual_count, 1.0))
        freedom = max((weight - known) * unfitted, 0.3)
        left = max(energy - stats[i, MOVED], 0.1 * energy)
        row[MEASURED] = measured = old + measured_log_variance(left, freedom, weight, count)
        row[FREEDOM] = max(freedom, count - 2 * weight) if count > known + 1 else 0.0
        row[LOST] = count - weight
        if row[FREEDOM]:
            place = measured / _LOG_BIN_WIDTH + _LOG_BINS // 2
            histogram[int(min(max(place, 0), _LOG_BINS - 1))] += 1
            totals[ROW_FREEDOM] += freedom
            totals[MEASURED_ROWS] += 1
    return most


def _exact_step(
    tile: Tile, step: Step, rows: Rows, columns: Columns, outers: NDArray, column_grams: NDArray
) -> None:
    """`Tile.step`, with each row's own weighted Gram matrix; adds to those of the columns."""
    U, V, d = rows.U, columns.Vt.T, len(step.sizes)
    E, W = tile.residual(U, V, step.whitening, rows.gain, rows.stats, columns.stats)
    gradient = E @ V - U * step.ridge
    change = solve_each(outers @ W.T, step.ridge, gradient)
    tile.advance(E, W, change, V)
    rows.basis[:, 1 : d + 1], rows.basis[:, d + 1 :] = U + change, E @ columns.directions[:, d:]
    column_grams += outer_products(rows.basis[:, : d + 1]) @ W
    np.add(columns.pull, rows.basis.T @ E, out=columns.pull)
    rows.stats[:, MOVED] = np.einsum("ij,ij->i", change, gradient)


def _count_scores(tile: Tile, first_row: int, rows: Rows, step: Step, tally: Tally) -> None:
    assert step.tallying
    (columns, leverage, (down, across), _), (centre, gain, ramp) = step.tallying, step.whitening
    some = slice(-first_row % down, None, down)
    cells = tile.take(some).cells(rows.U[some], step.directions[: len(step.sizes)], across)
    j, scale = cells.columns, 1 / rows.gain[some][cells.rows]
    deviation = scale / gain[j]
    expected = centre[j] + cells.fitted * deviation
    with np.errstate(over="ignore"):
        scores = columns.take(j).scores(cells.values, expected, deviation).astype(np.float32)
    scores = ramps.left_out_scores(scores, ramp[:, j], leverage[j])
    tally.add(cells.values, expected, scores, j, columns)


def sweep(block: Block, step: Step) -> Sums:
    """Weigh the residual, step in U, and sum up what the step in V needs."""
    state, (m, n) = block.state, block.shape
    dtype, d, width = step.directions.dtype, len(step.sizes), len(step.directions) + 1
    U, totals = (state.basis @ step.rotation).astype(dtype, copy=False), np.zeros(6)
    del state.basis  # before its successor is allocated
    state.noise, growth = block.writable(state.noise), 0.0
    if step.row_scaling:
        growth, state.prior_cost, totals[REPRICING] = _rescale_rows(
            state.noise, tuple(step.row_scaling), U
        )
    totals[COST] = state.prior_cost
    gain = state.noise[:, GAIN].astype(dtype)
    state.before, state.measured = state.measured, (gain, U, state.prior_cost)
    basis = state.basis = np.empty((m, width), dtype)
    basis[:, 0] = gain

    row_stats, column_stats = np.empty((m, 5), dtype), np.zeros((4, n))
    pull, tile_stats = np.zeros((width, n), dtype), np.zeros((4, n), dtype)
    columns = Columns(step.directions[:d], step.directions.T.copy(), pull, tile_stats)
    curvature = step.sizes, step.ridge, *map(dtype.type, damping(n, d, step.caution))
    outers = outer_products(columns.Vt.T) if step.exact else None
    column_grams = np.zeros(((d + 1) * (d + 2) // 2, n), dtype) if step.exact else None
    overlap = None if step.exact else np.zeros((width, d))
    step_grams = by_step, across = np.zeros(d), np.zeros((d, d + 1))
    tally = step.tallying and Tally.empty(n, step.tallying.by_column)
    for some, tile in block.tiles(long=not step.exact):
        rows = Rows(U[some].copy(), gain[some], row_stats[some], basis[some])
        if tally:
            _count_scores(tile, block.first_row + some.start, rows, step, tally)
        if outers is None or column_grams is None:
            tile.step(step.whitening, rows, columns, curvature)
            overlap += rows.basis.T @ rows.U
        else:
            _exact_step(tile, step, rows, columns, outers, column_grams)
        change = rows.basis[:, 1 : d + 1] - U[some]
        by_step += np.einsum("ia,ia->a", change, change)
        across += change.T @ rows.basis[:, : d + 1]
        column_stats += tile_stats
        tile_stats.fill(0)

    by_row = totals, np.zeros((2, d)), np.zeros(_LOG_BINS)
    model = step.sizes, float(state.n_rows), float(n), step.usual_count
    peaks = [(_measure_rows(row_stats, state.counts, U, model, state.noise, by_row), growth)]
    seen_gram = products(basis * row_stats[:, WEIGHT, None], basis) / n if step.exact else None
    sums = pull, products(basis, basis), seen_gram, step_grams, column_stats, column_grams, overlap
    return Sums(*sums, by_row[1], totals, by_row[2], peaks, tally)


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
    explained -= _LEAST_PRICE * state.noise[odd, LOST]  # anything fits, with enough set aside
    garbage = odd[priors.could_be_garbage(explained, len(sizes))]
    state.U[garbage], state.row_scale[odd] = to_U[0], math.exp(usual / 2)
    del state.basis
