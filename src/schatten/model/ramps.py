"""Soft weights for long rows, in which no one cell has much say in its own prediction."""

import math

import numpy as np
from numpy.typing import DTypeLike, NDArray

from schatten.engine.compute.jit import kernel_for
from schatten.engine.compute.plain import ABOVE, BASE, BELOW, LEAST_GROWTH, SLOPE, WIDTH
from schatten.engine.tiles import Cells, Whitening
from schatten.model.columns import ROUNDING, Columns

# A cell's odds of being valid fall by e for every 2 of its squared score. The line that follows
# that logistic curve best falls from 1 to 0 within this much on either side of the cut-off.
_HALF_SPAN, _WIDEST = 4.5, 0.85
_LARGEST = 1e30


def ramp(
    columns: Columns, centre: NDArray, noise: NDArray, leverage: NDArray, dtype: DTypeLike
) -> NDArray:
    """How the kernels weigh each column's residuals.

    A cell that is kept draws the fit towards itself, and one that is not leaves it less sure. So
    the residual that goes with a given score runs from `1 - leverage` to its inverse, in squares.
    """
    table, unfitted = np.zeros((6, len(noise)), dtype), (1 - leverage).astype(dtype)
    squares = columns.cutoffs.astype(dtype) ** 2
    half = np.minimum(_HALF_SPAN, _WIDEST * squares)
    full, none = (squares - half) * unfitted, (squares + half) / unfitted
    table[[BELOW, ABOVE]] = middle = (full + none) / 2
    table[WIDTH] = np.maximum(((none - full) / middle).min(axis=0), 0.05)
    if columns.step.any():
        rounding = np.clip(ROUNDING * columns.step / noise, 1, _LARGEST) ** 2
        table[[BELOW, ABOVE]] = np.minimum(middle * rounding, _LARGEST)
    table[SLOPE], table[BASE] = columns.slope * noise, 1 + columns.slope * (centre - columns.centre)
    return table


def _score_plainly(cells: tuple, model: tuple, expected: NDArray, scores: NDArray) -> None:
    (values, fitted, row_gain, j), (centre, gain, leverage, ramp, kinds) = cells, model
    middle, slope, step = (fact[j] for fact in kinds)
    deviation = 1 / (row_gain * gain[j])
    expected[:] = centre[j] + fitted * deviation
    deviation *= np.sqrt(np.maximum(1 + slope * (expected - middle), LEAST_GROWTH))
    z = (values - expected) / np.maximum(deviation, ROUNDING * step)
    share = z * z / np.where(z > 0, ramp[ABOVE, j], ramp[BELOW, j])
    weights = np.clip(0.5 + (1 - share) / ramp[WIDTH, j], 0, 1)
    scores[:] = z * np.sqrt(1 - leverage[j]) / (1 - weights * leverage[j])


@kernel_for(_score_plainly)
def _score(cells: tuple, model: tuple, expected: NDArray, scores: NDArray) -> None:
    values, fitted, row_gain, index = cells
    centre, gain, leverage, ramp, (middle, slope, step) = model
    for i in range(len(values)):
        for k in range(len(index)):
            j = np.uintp(index[k])
            deviation = 1 / (row_gain[i, k if row_gain.shape[1] > 1 else 0] * gain[j])
            expected[i, k] = mean = centre[j] + fitted[i, k] * deviation
            deviation *= math.sqrt(max(1 + slope[j] * (mean - middle[j]), LEAST_GROWTH))
            z = (values[i, k] - mean) / max(deviation, ROUNDING * step[j])
            share = z * z / ramp[ABOVE if z > 0 else BELOW, j]
            weight = min(max(0.5 + (1 - share) / ramp[WIDTH, j], 0.0), 1.0)
            scores[i, k] = z * math.sqrt(1 - leverage[j]) / (1 - weight * leverage[j])


def left_out_scores(
    cells: Cells, row_gain: NDArray, whitening: Whitening, leverage: NDArray, columns: Columns
) -> tuple[NDArray, NDArray, NDArray]:
    """The cells' values and expected values, and the scores that they would have if left out."""
    floats = cells.values, cells.fitted, np.atleast_2d(row_gain[cells.rows])
    values, fitted, gains = (np.array(each, float, order="C") for each in floats)
    (centre, gain, ramp), kinds = whitening, (columns.centre, columns.slope, columns.step)
    expected, scores = np.empty(values.shape), np.empty(values.shape, np.float32)
    some = values, fitted, gains, np.asarray(cells.columns, np.intp)
    _score(some, (centre, gain, leverage, ramp, kinds), expected, scores)
    return values, expected, scores


def deviations(noise: NDArray, leverage: NDArray) -> NDArray:
    """What to divide a residual by, for it to be at the cut-off where its weight is a half."""
    return noise * (1 - leverage / 2) / np.sqrt(1 - leverage)
