"""`verdicts`, compiled: each row is finished while it is in cache."""

import math

from schatten.engine.compute.jit import inline, kernel_for
from schatten.engine.compute.plain import LEAST_GROWTH
from schatten.model.columns import ROUNDING
from schatten.model.rows import verdicts as plain
from schatten.model.rows.verdicts import (
    BLAME,
    GAP,
    HUBER_ROUNDS,
    HUBER_SQUARE,
    KEPT,
    LEAST_PIVOT,
    OUTLIER,
    OUTLIER_MISFIT,
    PARDONED,
    ROW_PRIOR_CELLS,
    SHORT_ROW,
    VAST,
)


@kernel_for(plain.whiten)
def whiten(values, centre, gain, cutoffs, out, verdicts):  # type: ignore[no-untyped-def]
    for i in range(len(values)):
        for j in range(len(centre)):
            z = (values[i, j] - centre[j]) * gain[j]
            vast = (abs(z) > VAST) & (cutoffs[j] < VAST)
            verdicts[i, j] = GAP if z != z else OUTLIER if vast else KEPT
            out[i, j] = 0.0 if (z != z) | vast else z


@inline
def _row_variance(misfit, n_outliers, n_observed, level):  # type: ignore[no-untyped-def]
    """From the misfit of a cell's neighbours in the row, and no more than the row's level."""
    evidence = ROW_PRIOR_CELLS + max(misfit, 0.0) + OUTLIER_MISFIT * n_outliers
    return max(min(evidence / (ROW_PRIOR_CELLS + n_observed - 1), level), 1.0)


@inline
def _robust_variance(squares, n_outliers, n_observed, level):  # type: ignore[no-untyped-def]
    """Huber's estimate from the cells' squared scores, in which errors cannot hide each other."""
    variance = level
    for _ in range(HUBER_ROUNDS):
        most = HUBER_SQUARE * variance
        evidence = ROW_PRIOR_CELLS + most * n_outliers
        for j in range(len(squares)):
            evidence += min(squares[j], most)
        variance = max(min(evidence / (ROW_PRIOR_CELLS + n_observed), level), 1.0)
    return min((1 + SHORT_ROW / max(n_observed, SHORT_ROW)) * variance, level)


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
    column[j] = max(column[j], LEAST_PIVOT)
    scale = 1 / math.sqrt(column[j])
    step = y[j] * scale
    for c in range(len(y)):
        column[c] *= scale
        y[c] -= column[c] * step
        pivots[c] = max(pivots[c] - column[c] * column[c], LEAST_PIVOT)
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


@kernel_for(plain.solve)
def solve(values, levels, model, columns, rows, work):  # type: ignore[no-untyped-def]
    centre, noise, log_noise, precision = model
    factor, inverse, vectors, order = work
    y, pivots, steps, errors, variances, allowed, gains, prices, diagonal, rounding = vectors
    below, above, slope, n = columns.below, columns.above, columns.slope, len(centre)
    for j in range(n):
        diagonal[j] = max(precision[j, j], LEAST_PIVOT)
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
                gains[j] = square - min(price, BLAME) * allowed[j] if beyond else 0.0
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
            verdicts[worst], restart = PARDONED, True

        cost = max(misfit, 0.0)
        for j in range(n):
            expected[j] = centre[j] + (z[j] - errors[j]) * noise[j]
            deviation = noise[j] * math.sqrt(variances[j] * allowed[j])
            rows.deviations[i, j], rows.scores[i, j] = deviation, (x[j] - expected[j]) / deviation
            verdicts[j] = KEPT if verdicts[j] == PARDONED else verdicts[j]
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
