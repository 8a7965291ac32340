"""Which cells of short rows are outliers, in plain NumPy. `posterior` explains the algebra."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.compute.plain import LEAST_GROWTH
from schatten.model.columns import ROUNDING, Columns

VAST = 1e9  # in units of the noise: larger values would swamp the rest of the row in rounding
LEAST_PIVOT = 1e-15
ROW_PRIOR_CELLS = 10.0  # that a row's own misfit must outweigh to widen its cut-offs
OUTLIER_MISFIT = 9.0  # what an outlier counts for in that
HUBER_SQUARE, HUBER_ROUNDS = 6.0, 4  # which withstands a sixth of a row being errors
SHORT_ROW = 16  # cells, in which that estimate may be half too low
# Of cells that betray each other, as a sum and its parts do, the likeliest error takes the blame.
# A long tail counts against that only up to this price.
BLAME = 16.0
_FACTOR_ENTRIES = 2**22  # at a time

KEPT, GAP, OUTLIER, PARDONED = range(4)


class Rows(NamedTuple):
    completed: NDArray  # in units of the noise, with gaps and outliers at their expected values
    expected: NDArray  # by the rest of the row, in the data's units
    deviations: NDArray  # of a cell about that
    scores: NDArray  # NaN in the gaps
    verdicts: NDArray  # KEPT, GAP or OUTLIER
    n_outliers: NDArray
    misfit: NDArray  # of each row's kept cells: their squared Mahalanobis distance
    cost: NDArray  # each row's part in the objective, less what a complete row's volume would be
    uncertainty: NDArray  # the covariances of the completed cells, added up over the rows

    @property
    def outliers(self) -> NDArray:
        return self.verdicts == OUTLIER


def whiten(
    values: NDArray,
    centre: NDArray,
    gain: NDArray,
    cutoffs: NDArray,
    out: NDArray,
    verdicts: NDArray,
) -> None:
    z = (values - centre) * gain
    verdicts[:] = np.isnan(z) * GAP + ((np.abs(z) > VAST) & (cutoffs < VAST)) * OUTLIER
    out[:] = np.where(verdicts == KEPT, z, 0)


class _Prediction(NamedTuple):
    """Of each cell by the other cells that its row keeps, in units of the noise."""

    errors: NDArray
    variances: NDArray
    misfit: NDArray
    log_pivots: NDArray  # by row: the log determinant of the precision of the cells left out
    order: NDArray  # those cells' columns, padded
    root: NDArray  # `root.T @ root` is their covariance


def _predict(z: NDArray, pulls: NDArray, left_out: NDArray, precision: NDArray) -> _Prediction:
    """Eliminate the cells left out, one in each row at a time. Rows with most come first."""
    (m, n), counts = z.shape, left_out.sum(axis=1)
    k, y, log_pivots = counts.max(), pulls.copy(), np.zeros(m)
    order = np.argsort(~left_out, axis=1, kind="stable")[:, :k]
    both, steps = np.zeros((m, k, n + k)), np.zeros((m, k))  # the factor, and its inverse
    for p in range(k):
        rows = np.arange(count := np.count_nonzero(counts > p))
        j, line = order[:count, p], both[:count, p]
        line[:, :n], line[:, n + p] = precision[j], 1
        line -= (both[rows, :p, j][:, None] @ both[:count, :p])[:, 0]
        line[rows, j] = pivot = np.maximum(line[rows, j], LEAST_PIVOT)
        line /= np.sqrt(pivot)[:, None]
        steps[:count, p] = y[rows, j] / np.sqrt(pivot)
        y[:count] -= line[:, :n] * steps[:count, p, None]
        log_pivots[:count] += np.log(pivot)
    y[left_out], factor, root = 0, both[..., :n], both[..., n:]
    pivots = precision.diagonal() - np.einsum("ipj,ipj->ij", factor, factor)
    variances = 1 / np.maximum(pivots, LEAST_PIVOT)
    errors, used = y * variances, np.arange(k) < counts[:, None]
    errors[left_out] = np.einsum("ip,ipq->iq", steps, root)[used]
    variances[left_out] = np.einsum("ipq,ipq->iq", root, root)[used]
    return _Prediction(errors, variances, np.einsum("ij,ij->i", y, z), log_pivots, order, root)


def _row_variances(
    squares: NDArray, growth: NDArray, misfit: NDArray, verdicts: NDArray, level: NDArray
) -> NDArray | float:
    """For each cell, from the misfit of the others in its row, and no more than the row's level."""
    if np.all(level == 1):
        return 1.0
    kept, n_observed = verdicts == KEPT, np.count_nonzero(verdicts != GAP, axis=1)
    n_outliers, squares, widest = n_observed - kept.sum(axis=1), np.where(kept, squares, 0), level
    for _ in range(HUBER_ROUNDS):  # an estimate in which errors cannot hide each other
        most = HUBER_SQUARE * widest
        evidence = most * n_outliers + np.einsum(
            "ij->i", np.minimum(squares / growth, most[:, None])
        )
        widest = np.clip((ROW_PRIOR_CELLS + evidence) / (ROW_PRIOR_CELLS + n_observed), 1, level)
    evidence = ROW_PRIOR_CELLS + np.maximum(misfit[:, None] - squares, 0)
    evidence += OUTLIER_MISFIT * (n_outliers[:, None] - ~kept)
    own = evidence / (ROW_PRIOR_CELLS + n_observed - 1)[:, None]
    widest = np.minimum((1 + SHORT_ROW / np.maximum(n_observed, SHORT_ROW)) * widest, level)
    return np.maximum(np.minimum(own, widest[:, None]), 1)


def _record(rows: Rows, some: NDArray, found: _Prediction, prices: NDArray, noise: NDArray) -> None:
    verdicts, n = rows.verdicts[some], len(noise)
    outliers, gaps = verdicts == OUTLIER, verdicts == GAP
    paid = np.where(outliers, prices + np.log(found.variances), 0).sum(axis=1)
    rows.misfit[some], rows.n_outliers[some] = np.maximum(found.misfit, 0), outliers.sum(axis=1)
    rows.cost[some] = (rows.misfit[some] + found.log_pivots + paid) / 2 - gaps @ np.log(noise)
    rows.completed[some] -= np.where(verdicts == KEPT, 0, found.errors)
    pairs = found.order[:, :, None] * n + found.order[:, None, :]
    covariances = found.root.transpose(0, 2, 1) @ found.root
    rows.uncertainty.ravel()[:] += np.bincount(pairs.ravel(), covariances.ravel(), n * n)


def solve(
    values: NDArray, levels: NDArray, model: tuple, columns: Columns, rows: Rows, work: tuple
) -> None:
    """Set aside the cell that lowers the objective most, until none does.

    One that turns out to fit once others have gone is pardoned, and the row starts again.
    `rows.expected` arrives holding `completed @ precision`.
    """
    (centre, noise, _, precision), (m, n) = model, values.shape
    first, levels, latest = rows.verdicts.copy(), levels.copy(), np.zeros(m, int)
    immune = (first != KEPT) | ((columns.usual_low <= values) & (values <= columns.usual_high))
    rounding, waiting = (ROUNDING * columns.step / noise) ** 2, np.arange(m)
    while len(waiting):
        some, waiting = np.split(waiting, [_FACTOR_ENTRIES // n**2 + 1])
        some = some[np.argsort(np.count_nonzero(rows.verdicts[some] == KEPT, axis=1))]
        x, z, verdicts, each = (
            values[some],
            rows.completed[some],
            rows.verdicts[some],
            np.arange(len(some)),
        )
        found = _predict(z, rows.expected[some], verdicts != KEPT, precision)
        expected, squares = centre + (z - found.errors) * noise, found.errors**2 / found.variances
        growth = np.maximum(1 + columns.slope * (expected - columns.centre), LEAST_GROWTH)
        own = _row_variances(squares, growth, found.misfit, verdicts, levels[some])
        allowed = np.maximum(growth * own, rounding / found.variances)
        cutoffs = np.where(x > expected, columns.above**2, columns.below**2)
        excess = squares - cutoffs * allowed

        suspect = (excess > 0) & (verdicts == KEPT) & ~immune[some]
        worst = np.where(suspect, squares - np.minimum(cutoffs, BLAME) * allowed, 0).argmax(axis=1)
        losing, outliers = suspect.any(axis=1), verdicts == OUTLIER
        rows.verdicts[some[losing], worst[losing]], latest[some[losing]] = OUTLIER, worst[losing]

        mostly = 2 * outliers.sum(axis=1) > np.count_nonzero(verdicts != GAP, axis=1)
        wrong = ~losing & (levels[some] > 1) & mostly  # and not merely large
        levels[some[wrong]] = 1

        excess = np.where(outliers & (first[some] == KEPT), excess, 0)
        excess[each, latest[some]] = 0
        fitting = ~losing & ~wrong & (excess.min(axis=1) < 0)
        immune[some[fitting], excess[fitting].argmin(axis=1)] = True
        rows.verdicts[some[fitting]] = first[some[fitting]]

        done = ~(losing | wrong | fitting)
        waiting, ready = np.concatenate([waiting, some[~done]]), some[done]
        deviations = noise * np.sqrt(found.variances * allowed)
        rows.expected[ready], rows.deviations[ready] = expected[done], deviations[done]
        rows.scores[ready] = ((x - expected) / deviations)[done]
        found = _Prediction(*(part[done] for part in found))
        _record(rows, ready, found, (cutoffs * allowed)[done], noise)
