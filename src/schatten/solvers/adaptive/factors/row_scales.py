"""The factor steps' scale for each row: measured in one pass, and applied in the next."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.compute.jit import kernel_for
from schatten.engine.compute.plain import ENERGY, MOVED, PULL, SOFTNESS, WEIGHT
from schatten.model import priors
from schatten.model.priors import EXCEPTIONAL, LOG_VARIANCE_ERROR, ScalePrior, pooled
from schatten.model.rows.regression import (
    MOST_DISBELIEVED,
    measured_log_variance,
    measured_log_variances,
)

# The columns of a block's `noise`: each row's gain, one over its scale; and from the last pass, its
# measured log variance, degrees of freedom, and lost weight.
GAIN, MEASURED, FREEDOM, LOST = range(4)
# The places in `Sums.totals`.
COST, REPRICING, STEPPED, PULLED, ROW_FREEDOM, MEASURED_ROWS = range(6)

_MOST_LOG_VARIANCE = 150.0  # whose gain still fits float32
LOG_BINS, _LOG_BIN_WIDTH = 1024, 0.04  # for the median of the rows' log variances


class RowScaling(NamedTuple):
    """How the log variances that the rows measured in the last pass become their next ones."""

    mean: float
    spread: float
    least: float
    wariness: float  # the share of a high one that is not believed
    pace: float


def prior(histogram: NDArray, totals: NDArray, at_floor: bool) -> ScalePrior:
    """From the median of the rows' log variances and their median deviation from it."""
    if at_floor or not (count := totals[MEASURED_ROWS]):
        return ScalePrior(0.0, priors.true_spread(0, 0))
    edges = (np.arange(1, LOG_BINS + 1) - LOG_BINS // 2) * _LOG_BIN_WIDTH
    low, median, high = np.interp([0.25, 0.5, 0.75], np.cumsum(histogram) / count, edges)
    error = LOG_VARIANCE_ERROR * count / totals[ROW_FREEDOM]
    return ScalePrior(float(median), priors.true_spread(((high - low) / 2) ** 2, error))


def _rescale_plainly(noise: NDArray, scaling: tuple, U: NDArray) -> tuple[float, float, float]:
    """Move each row's scale to what it last measured, and U with it.

    Returns the most growth, the scales' cost under their prior, and the rise in outliers' prices.
    """
    mean, spread, least, wariness, pace = scaling
    last, measured, freedom, lost = noise.T.astype(float)
    error, old = LOG_VARIANCE_ERROR / np.maximum(freedom, 0.01), -2 * np.log(last)
    new = np.clip(pooled(measured - mean, error, spread), least, _MOST_LOG_VARIANCE)
    new[freedom == 0] = 0
    cost = np.sum(np.minimum(new * new / spread, EXCEPTIONAL) + np.log1p(spread / error)) / 2
    growth = pace * (new - np.clip(wariness * new, 0, MOST_DISBELIEVED) - old)
    noise[:, GAIN] = np.exp(-(old + growth) / 2)
    U *= (noise[:, GAIN] / last).astype(U.dtype)[:, None]
    return growth.max(initial=0), cost, lost @ growth / 2


@kernel_for(_rescale_plainly)
def rescale(noise: NDArray, scaling: tuple, U: NDArray) -> tuple[float, float, float]:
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


def _measure_plainly(
    stats: NDArray, counts: NDArray, U: NDArray, model: tuple, noise: NDArray, sums: tuple
) -> float:
    """Each row's part in the objective, and its noise. Returns the greatest energy of a row."""
    (sizes, m, n, usual_count), (totals, uncertainty, histogram) = model, sums
    weight, energy, pull, softness, moved = stats.T.astype(float)
    old, length = -2 * np.log(noise[:, GAIN], dtype=float), np.einsum("ia,ia->i", U, U, dtype=float)
    variances = 1 / (1 + np.outer(weight / n, sizes))
    uncertainty += np.array([np.ones(len(U)), weight / n]) @ variances
    costs = (energy + length + counts * old) / 2 - softness / 4
    totals[[COST, STEPPED, PULLED]] += (
        costs.sum() - np.log(variances).sum() / 2,
        moved.sum(),
        pull.sum(),
    )

    unfitted = np.maximum(1 - (length + 1) / m, 0.1)  # a row with much say in V has drawn the fit
    known, left = len(sizes) - variances.sum(axis=1), np.maximum(energy - moved, 0.1 * energy)
    freedom, informed = np.maximum((weight - known) * unfitted, 0.3), counts > known + 1
    noise[:, MEASURED] = measured = old + measured_log_variances(left, freedom, weight, counts)
    noise[:, FREEDOM] = np.maximum(freedom, counts - 2 * weight) * informed
    noise[:, LOST] = counts - weight
    places = np.clip(measured[informed] / _LOG_BIN_WIDTH + LOG_BINS // 2, 0, LOG_BINS - 1)
    histogram += np.bincount(places.astype(int), minlength=LOG_BINS)
    totals[[ROW_FREEDOM, MEASURED_ROWS]] += freedom @ informed, informed.sum()
    return float(np.max(energy / unfitted / np.maximum(weight / usual_count, 1)))


@kernel_for(_measure_plainly)
def measure(
    stats: NDArray, counts: NDArray, U: NDArray, model: tuple, noise: NDArray, sums: tuple
) -> float:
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

        unfitted = max(1 - (length + 1) / m, 0.1)
        most = max(most, energy / unfitted / max(weight / usual_count, 1.0))
        freedom = max((weight - known) * unfitted, 0.3)
        left = max(energy - stats[i, MOVED], 0.1 * energy)
        row[MEASURED] = measured = old + measured_log_variance(left, freedom, weight, count)
        row[FREEDOM] = max(freedom, count - 2 * weight) if count > known + 1 else 0.0
        row[LOST] = count - weight
        if row[FREEDOM]:
            place = measured / _LOG_BIN_WIDTH + LOG_BINS // 2
            histogram[int(min(max(place, 0), LOG_BINS - 1))] += 1
            totals[ROW_FREEDOM] += freedom
            totals[MEASURED_ROWS] += 1
    return most
