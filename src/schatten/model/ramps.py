"""Soft weights for long rows, in which no one cell has much say in its own prediction."""

import numpy as np
from numpy.typing import DTypeLike, NDArray

from schatten.engine.plain import ABOVE, BASE, BELOW, SLOPE, WIDTH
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


def left_out_scores(scores: NDArray, ramp: NDArray, leverage: NDArray) -> NDArray:
    """From residuals in units of the noise, the scores that the cells would have if left out."""
    with np.errstate(over="ignore"):
        share = scores * scores / np.where(scores > 0, ramp[ABOVE], ramp[BELOW])
        weights = np.clip(0.5 + (1 - share) / ramp[WIDTH], 0, 1)
        return scores * np.sqrt(1 - leverage) / (1 - weights * leverage)


def deviations(noise: NDArray, leverage: NDArray) -> NDArray:
    """What to divide a residual by, for it to be at the cut-off where its weight is a half."""
    return noise * (1 - leverage / 2) / np.sqrt(1 - leverage)
