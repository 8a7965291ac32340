"""A short row's exact posterior: each cell against what the rest of its row predicts.

With the precision `P = (I + V V^T)^-1` in units of the noise, and `y = P z`, the rest of the row
predicts cell j with the error `y_j / P_jj` and the variance `1 / P_jj`. Leaving out a gap or an
outlier is one step of a Cholesky factorisation of P. So all rows share one matrix, and a row pays
only for the cells that it lacks.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.jit import inline, kernel
from schatten.engine.tiles import Scratch
from schatten.model.columns import LEAST_GROWTH, ROUNDING, Columns

_VAST = 1e9  # in units of the noise: larger values would swamp the rest of the row in rounding
_LEAST_PIVOT = 1e-15
_ROW_PRIOR_CELLS = 10.0  # that a row's own misfit must outweigh to widen its cut-offs
_OUTLIER_MISFIT = 9.0  # what an outlier counts for in that
_HUBER_SQUARE, _HUBER_ROUNDS = 6.0, 4  # which withstands a sixth of a row being errors
_HUBER_ALLOWANCE = 2.0  # for that estimate being low in a short row
_MOST_ROW_VARIANCE = 100.0  # a row that needs more is wrong throughout
# Of cells that betray each other, as a sum and its parts do, the likeliest error takes the blame.
# A long tail counts against that only up to this price.
_BLAME = 16.0
_MEDIAN_SQUARE = 0.455  # of a standard normal

KEPT, GAP, OUTLIER, _PARDONED = range(4)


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


class Posterior(NamedTuple):
    """In units of the noise, a row less `centre` has the variance `1 + sizes` along `axes`."""

    centre: NDArray
    noise: NDArray
    axes: NDArray  # orthonormal columns
    sizes: NDArray
    precision: NDArray

    @classmethod
    def of(cls, centre: NDArray, noise: NDArray, axes: NDArray, sizes: NDArray) -> "Posterior":
        """`axes` is a whole basis, whose leading columns have the `sizes`."""
        root = axes / np.sqrt(1 + np.pad(sizes, (0, len(axes) - len(sizes))))
        return cls(centre, noise, axes, sizes, root @ root.T)

    @classmethod
    def of_loadings(cls, centre: NDArray, noise: NDArray, loadings: NDArray) -> "Posterior":
        """From V, in units of the noise."""
        axes, roots, _ = np.linalg.svd(loadings)
        return cls.of(centre, noise, axes, roots**2)

    @property
    def deviations(self) -> NDArray:
        """Of a cell about what the rest of a complete row predicts."""
        return self.noise / np.sqrt(np.maximum(self.precision.diagonal(), _LEAST_PIVOT))

    @property
    def volume(self) -> float:
        """Half the log determinant of a complete row's covariance."""
        return float(np.log1p(self.sizes).sum() / 2 + np.log(self.noise).sum())

    @property
    def loadings(self) -> NDArray:
        return self.axes[:, : len(self.sizes)] * np.sqrt(self.sizes)

    def coefficients(self, completed: NDArray) -> NDArray:
        """The rows' expected u."""
        return completed @ (self.loadings / (1 + self.sizes))

    def solve(
        self,
        values: NDArray,
        columns: Columns,
        levels: NDArray | None = None,
        scratch: Scratch | None = None,
    ) -> Rows:
        """With `scratch`, the answer is valid until the next that uses it."""
        values, get = np.require(values, float, ["C", "W"]), (scratch or Scratch()).get
        m, n = shape = len(values), len(self.centre)
        completed, verdicts = get("completed", shape, float), get("verdicts", shape, np.uint8)
        _whiten(values, self.centre, 1 / self.noise, columns.below, completed, verdicts)
        pulls = np.matmul(completed, self.precision, out=get("expected", shape, float))
        cells = get("deviations", shape, float), get("scores", shape, np.float32), verdicts
        by_row = np.empty(m), np.empty(m), np.empty(m)
        rows = Rows(completed, pulls, *cells, *by_row, np.zeros((n, n)))
        work = np.empty((n, n)), np.empty((n, n)), tuple(np.empty((10, n))), np.empty(n, np.intp)
        model = self.centre, self.noise, np.log(self.noise), self.precision
        _solve(
            values,
            row_levels(values, columns) if levels is None else levels,
            model,
            columns,
            rows,
            work,
        )
        return rows


def row_levels(values: NDArray, columns: Columns) -> NDArray:
    """How much further than usual most of a row's values are from their columns' centres.

    A large county is large throughout, and may be as much less predictable. An error is alone.
    """
    if not (
        judged := ~(columns.closed & (columns.usual_high - columns.usual_low <= columns.step))
    ).any():
        return np.ones(len(values))
    with np.errstate(over="ignore"):
        squares = np.square((values - columns.centre) / columns.spread, dtype=np.float32)
    squares = squares if judged.all() else squares[:, judged]
    squares.sort(axis=1)
    count = np.count_nonzero(squares == squares, axis=1)
    lower_median = squares[np.arange(len(values)), np.maximum(count - 1, 0) // 2].astype(float)
    return np.fmin(np.fmax(lower_median / _MEDIAN_SQUARE, 1), _MOST_ROW_VARIANCE)


@kernel
def _whiten(values, centre, gain, cutoffs, out, verdicts):  # type: ignore[no-untyped-def]
    for i in range(len(values)):
        for j in range(len(centre)):
            z = (values[i, j] - centre[j]) * gain[j]
            vast = (abs(z) > _VAST) & (cutoffs[j] < _VAST)
            verdicts[i, j] = GAP if z != z else OUTLIER if vast else KEPT
            out[i, j] = 0.0 if (z != z) | vast else z


@inline
def _row_variance(misfit, n_outliers, n_observed, level):  # type: ignore[no-untyped-def]
    """From the misfit of a cell's neighbours in the row, and no more than the row's level."""
    evidence = _ROW_PRIOR_CELLS + max(misfit, 0.0) + _OUTLIER_MISFIT * n_outliers
    return max(min(evidence / (_ROW_PRIOR_CELLS + n_observed - 1), level), 1.0)


@inline
def _robust_variance(squares, n_outliers, n_observed, level):  # type: ignore[no-untyped-def]
    """Huber's estimate from the cells' squared scores, in which errors cannot hide each other."""
    variance = level
    for _ in range(_HUBER_ROUNDS):
        most = _HUBER_SQUARE * variance
        evidence = _ROW_PRIOR_CELLS + most * n_outliers
        for j in range(len(squares)):
            evidence += min(squares[j], most)
        variance = max(min(evidence / (_ROW_PRIOR_CELLS + n_observed), level), 1.0)
    return min(_HUBER_ALLOWANCE * variance, level)


@inline
def _leave_out(j, k, precision, factor, y, pivots, steps, order):  # type: ignore[no-untyped-def]
    """Make cell j the k-th that the row does without."""
    column = factor[k]
    for c in range(len(y)):
        column[c] = precision[j, c]
    for earlier in range(k):
        amount = factor[earlier, j]
        for c in range(len(y)):
            column[c] -= amount * factor[earlier, c]
    column[j] = max(column[j], _LEAST_PIVOT)
    scale = 1 / math.sqrt(column[j])
    step = y[j] * scale
    for c in range(len(y)):
        column[c] *= scale
        y[c] -= column[c] * step
        pivots[c] = max(pivots[c] - column[c] * column[c], _LEAST_PIVOT)
    steps[k], order[k] = step, j


@inline
def _predict_left_out(k, factor, steps, order, inverse, errors, variances):  # type: ignore[no-untyped-def]
    """Invert the triangular factor, for the errors and variances of the cells left out."""
    for p in range(k):
        j, row = order[p], inverse[p]
        for q in range(p):
            row[q] = 0.0
        row[p] = 1.0
        for r in range(p):
            amount = factor[r, j]
            for q in range(r + 1):
                row[q] -= amount * inverse[r, q]
        scale = 1 / factor[p, j]
        errors[j] = variances[j] = 0.0
        for q in range(p + 1):
            row[q] *= scale
            errors[order[q]] += row[q] * steps[p]
            variances[order[q]] += row[q] * row[q]


@kernel
def _solve(values, levels, model, columns, rows, work):  # type: ignore[no-untyped-def]
    """Set aside the cell that lowers the objective most, until none does.

    One that turns out to fit once others have gone is pardoned, and the row starts again.
    `rows.expected` arrives holding `completed @ precision`.
    """
    centre, noise, log_noise, precision = model
    factor, inverse, vectors, order = work
    y, pivots, steps, errors, variances, allowed, gains, prices, diagonal, rounding = vectors
    below, above, slope, n = columns.below, columns.above, columns.slope, len(centre)
    for j in range(n):
        diagonal[j] = max(precision[j, j], _LEAST_PIVOT)
        rounding[j] = (ROUNDING * columns.step[j] / noise[j]) ** 2
    for i in range(len(values)):
        x, z, verdicts, expected = values[i], rows.completed[i], rows.verdicts[i], rows.expected[i]
        k = n_gaps = n_certain = 0
        misfit, level, restart = 0.0, levels[i], True
        while True:
            if restart:
                for j in range(n):
                    y[j], pivots[j] = expected[j], diagonal[j]
                k = n_gaps = 0
                for j in range(n):
                    if verdicts[j] == GAP or (verdicts[j] == OUTLIER and z[j] == 0):
                        _leave_out(j, k, precision, factor, y, pivots, steps, order)
                        k, n_gaps = k + 1, n_gaps + (verdicts[j] == GAP)
                    elif verdicts[j] == OUTLIER:
                        verdicts[j] = KEPT
                n_certain, restart = k, False
            for p in range(k):
                y[order[p]] = 0.0
            misfit = 0.0
            for j in range(n):
                misfit += y[j] * z[j]
            for j in range(n):
                variances[j] = 1 / pivots[j]
                errors[j] = y[j] * variances[j]
                growth = 1 + slope[j] * (x[j] - errors[j] * noise[j] - columns.centre[j])
                allowed[j] = max(growth, LEAST_GROWTH)
            worst, n_beyond, widest = -1, 0, 1.0
            if level > 1:
                for j in range(n):
                    gains[j] = errors[j] * y[j] / allowed[j] if y[j] != 0 else 0.0
                widest = _robust_variance(gains, k - n_gaps, n - n_gaps, level)
            for j in range(n):
                square = errors[j] * y[j]
                own = _row_variance(misfit - square, k - n_gaps, n - n_gaps, widest)
                allowed[j] = max(allowed[j] * own, rounding[j] * pivots[j])
                price = (above[j] if y[j] > 0 else below[j]) ** 2
                beyond = square > price * allowed[j]
                gains[j] = square - min(price, _BLAME) * allowed[j] if beyond else 0.0
                n_beyond += beyond
            for j in range(n if n_beyond else 0):
                usual = columns.usual_low[j] <= x[j] <= columns.usual_high[j]
                if verdicts[j] == KEPT and not usual and gains[j] > 0:
                    worst = j if worst < 0 or gains[j] > gains[worst] else worst
            if worst >= 0:
                _leave_out(worst, k, precision, factor, y, pivots, steps, order)
                k, verdicts[worst] = k + 1, OUTLIER
                continue
            if level > 1 and 2 * (k - n_gaps) > n - n_gaps:  # not large, then, but wrong
                level = 1.0
                continue

            _predict_left_out(k, factor, steps, order, inverse, errors, variances)
            own = _row_variance(misfit, k - n_gaps - 1, n - n_gaps, widest)
            least = 0.0
            for p in range(k):
                j = order[p]
                mean = centre[j] + (z[j] - errors[j]) * noise[j]
                growth = max(1 + slope[j] * (mean - columns.centre[j]), LEAST_GROWTH)
                allowed[j] = max(growth * own, rounding[j] / variances[j])
                prices[j] = (above[j] if x[j] > mean else below[j]) ** 2 * allowed[j]
                gain = errors[j] ** 2 / variances[j] - prices[j]
                if n_certain <= p < k - 1 and gain < least:
                    worst, least = j, gain
            if worst < 0:
                break
            verdicts[worst], restart = _PARDONED, True

        cost = max(misfit, 0.0)
        for j in range(n):
            expected[j] = centre[j] + (z[j] - errors[j]) * noise[j]
            deviation = noise[j] * math.sqrt(variances[j] * allowed[j])
            rows.deviations[i, j], rows.scores[i, j] = deviation, (x[j] - expected[j]) / deviation
            verdicts[j] = KEPT if verdicts[j] == _PARDONED else verdicts[j]
        for p in range(k):
            j = order[p]
            z[j] -= errors[j]
            cost += 2 * math.log(factor[p, j])
            cost += -2 * log_noise[j] if verdicts[j] == GAP else prices[j] + math.log(variances[j])
            for q in range(p + 1):  # `inverse.T @ inverse`, of which this is row p
                y[q] = 0.0
            for r in range(p, k):
                amount = inverse[r, p]
                for q in range(p + 1):
                    y[q] += amount * inverse[r, q]
            for q in range(p):
                rows.uncertainty[j, order[q]] += y[q]
                rows.uncertainty[order[q], j] += y[q]
            rows.uncertainty[j, j] += y[p]
        rows.n_outliers[i], rows.misfit[i], rows.cost[i] = k - n_gaps, max(misfit, 0.0), cost / 2
