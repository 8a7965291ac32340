"""Cells with error bars, and cells that hold only a limit, as weighted observations.

An error bar scales a cell's residual, and with it its weight. A limit is the Gaussian observation
that has the slope and the curvature of its log probability at the fit (Laplace's approximation).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine import kernels
from schatten.engine.kernels import layout as at
from schatten.engine.kernels.layout import Rules
from schatten.engine.kernels.reference.cells import whiten
from schatten.engine.known import Marks
from schatten.model.latent import LatentModel
from schatten.model.model import Model

_LEAST_PRECISION = 1e-12
_MOST_PRECISION, _LEAST_CAP = 1e4, 4.0


class Weighed(NamedTuple):
    """As `kernels.weigh` has them, in units of the noise."""

    residual: NDArray
    weights: NDArray
    squares: NDArray
    kept: NDArray  # the weights, without what error bars and limits add or take
    precision: NDArray | float


def most_precision(rank: int, n: int, robust: bool) -> float:
    """A cell that counted for more than the rest of its row could not be checked against it."""
    return max(n / max(rank, 1), _LEAST_CAP) if robust else _MOST_PRECISION


@np.errstate(over="ignore")
def precision_of(errors: NDArray, latent: LatentModel, most: float) -> NDArray:
    """Of each cell, over that of a typical one in its column."""
    real = latent.loadings.dtype
    excess = 1 if latent.excess is None else np.square(latent.excess / latent.noise).astype(real)
    variances = np.multiply(errors, 1 / latent.noise, dtype=float).astype(real, copy=False)
    variances *= variances
    variances += excess
    return np.reciprocal(
        variances.clip(1 / most, 1 / _LEAST_PRECISION, out=variances), out=variances
    )


def weigh(
    model: Model,
    rules: Rules,
    values: NDArray,
    marks: Marks,
    fit: NDArray,
    scale: NDArray,
    row_sums: NDArray,
    column_sums: NDArray,
) -> Weighed:
    """`kernels.weigh` for rows with marks. It spends `fit`."""
    latent, (_, n), whitening = model.latent, values.shape, model.whitening(values.dtype)
    precision: NDArray | float = 1.0
    residual, roots = fit, None
    if marks.errors is not None:
        most = most_precision(latent.rank, n, bool(model.errors))
        roots = np.sqrt(precision := precision_of(marks.errors, latent, most))
        # The price of a cell goes by its value, so the fit is moved to scale the residual.
        z = whiten(values, whitening.centre, whitening.gain, fit.dtype)
        residual = z - fit
        residual *= roots
        np.subtract(z, residual, out=residual)
    elif marks.limits is not None:
        residual = fit.copy()
    kept, squares = np.empty_like(fit), np.empty_like(fit)
    found = residual, kept, squares, row_sums, column_sums
    kernels.weigh(values, None, whitening, rules, scale, *found)
    weights = kept.copy()
    if marks.limits is not None and marks.sides is not None:
        given = marks.sides, whitening, rules, scale, fit, roots
        kernels.weigh_limits(marks.limits, *given, residual, weights, squares, *found[3:])
    if roots is not None:
        residual *= roots
        weights *= precision
        row_sums[:, at.COST] -= np.einsum("ij,ij->i", np.log(roots), values == values, dtype=float)
    return Weighed(residual, weights, squares, kept, precision)
