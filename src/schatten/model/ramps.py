"""Soft weights for long rows, in which no one cell has much say in its own prediction."""

import numpy as np
from numpy.typing import DTypeLike, NDArray

from schatten.engine.compute.plain import ABOVE, BASE, BELOW, SLOPE, WIDTH, growth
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
    squares = np.array([columns.below, columns.above], dtype) ** 2
    half = np.minimum(_HALF_SPAN, _WIDEST * squares)
    full, none = (squares - half) * unfitted, (squares + half) / unfitted
    middle = (full + none) / 2
    table[WIDTH] = np.maximum(((none - full) / middle).min(axis=0), 0.05)
    if columns.step.any():
        rounding = np.clip(ROUNDING * columns.step / noise, 1, _LARGEST**0.5).astype(dtype)
        with np.errstate(over="ignore"):
            middle *= rounding * rounding
    np.minimum(middle, _LARGEST, out=table[BELOW : ABOVE + 1])
    table[BASE] = 1
    if columns.slope.any():
        table[SLOPE] = columns.slope * noise
        table[BASE] += columns.slope * (centre - columns.centre)
    return table


def left_out_scores(
    cells: Cells, row_gain: NDArray, whitening: Whitening, leverage: NDArray, columns: Columns
) -> tuple[NDArray, NDArray]:
    """The cells' fits in their columns' noise, and the scores they would have if left out."""
    j, gains = cells.columns, row_gain[cells.rows]
    centre, gain, ramp = whitening.centre[j], whitening.column_gain[j], whitening.ramp[:, j]
    with np.errstate(over="ignore"):
        fitted = cells.fitted / gains
        z = (((cells.values - centre) * gain).astype(fitted.dtype) - fitted).astype(np.float32)
        deviations = 1 / gains.astype(np.float32)
        if ramp[SLOPE].any():
            deviations = deviations * np.sqrt(growth(fitted, ramp), dtype=np.float32)
        if (step := columns.step[j]).any():
            deviations = np.maximum(deviations, (ROUNDING * step * gain).astype(np.float32))
        z /= deviations
        share = np.maximum(z, 0) ** 2 / ramp[ABOVE] + np.minimum(z, 0) ** 2 / ramp[BELOW]
        weights = np.clip(0.5 + (1 - share) / ramp[WIDTH], 0, 1)
        return fitted, z * np.sqrt(1 - leverage[j]) / (1 - weights * leverage[j])


def deviations(noise: NDArray, leverage: NDArray) -> NDArray:
    """What to divide a residual by, for it to be at the cut-off where its weight is a half."""
    return noise * (1 - leverage / 2) / np.sqrt(1 - leverage)
