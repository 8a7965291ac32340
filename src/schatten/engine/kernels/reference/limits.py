"""Cells of which only a limit is known."""

import math

import numpy as np
from numpy.typing import NDArray

from schatten.engine.kernels import layout as at
from schatten.engine.kernels.layout import Rules, Whitening
from schatten.engine.kernels.reference.cells import whiten

_WRONG_LIMIT = 2e-5  # the odds that a cell is on the other side by a mistake
_AMPLE, _FURTHEST = 7.0, 1e6  # standard deviations, on the right side and on the wrong one
_STRAIGHT = 30.0  # past which the curvature is 1, and its formula all rounding


def weigh_limits(
    limits: NDArray,
    sides: NDArray,
    whitening: Whitening,
    rules: Rules,
    scale: NDArray,
    fit: NDArray,
    roots: NDArray | None,
    residual: NDArray,
    weights: NDArray,
    squares: NDArray,
    row_sums: NDArray,
    column_sums: NDArray,
) -> None:
    """Adds to what `weigh` has left, where `sides` are not 0. `roots` scale the residuals.

    A cell costs minus the log of the probability of its side. Its residual and weight are the slope
    and the curvature of that.
    """
    from scipy.special import erfcx, log_ndtr

    z, deviation = (
        whiten(limits, whitening.centre, whitening.gain, fit.dtype),
        scale[:, None] ** 0.5,
    )
    room = np.where(there := sides != 0, sides * (fit - z), 0) / deviation
    room = np.clip(room if roots is None else room * roots, -_FURTHEST, _AMPLE)
    cost, ratio = -log_ndtr(room), math.sqrt(2 / math.pi) / erfcx(-room / math.sqrt(2))
    curvature, w = (
        np.where(room < -_STRAIGHT, 1, np.clip(ratio * (ratio + room), 0, 1)),
        1.0 * there,
    )
    if rules.loss == at.CLIPPED:
        excess = np.maximum(2 * cost / rules.clip**2, 1)
        w, cost = w / excess, cost / excess + rules.clip**2 / 2 * np.log(excess)
    elif rules.loss == at.MIXTURE:
        likely = np.exp(-np.minimum(cost, 40))
        w, cost = w * likely / (likely + _WRONG_LIMIT) * (cost < 40), -np.log(likely + _WRONG_LIMIT)
    pull, weight = w * sides * ratio * deviation, w * curvature
    square = w * (ratio * deviation) ** 2
    residual += pull
    weights += weight
    squares += square
    for place, cells in enumerate((there * cost, square, weight, weight, pull**2)):
        row_sums[:, place] += cells.sum(axis=1)
    column_sums[at.LIMITS, : limits.shape[1]] += weight.sum(axis=0)
