"""Each cell beside what the other cells predict. This follows the fit, and does not steer it."""

import math
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from schatten.engine import kernels
from schatten.engine.kernels import layout as at
from schatten.engine.kernels.reference.cells import in_pairs
from schatten.engine.tiles import DenseTile, Scratch
from schatten.model.errors import Cells
from schatten.model.inference import Query, infer, outer_products, own_curvatures, triangle
from schatten.model.latent import MOST_LEVERAGE
from schatten.model.model import Model

_ENTRIES = 2**20  # of the rows' own curvatures at a time


class Predictions(Protocol):
    model: Model

    @property
    def dropped(self) -> NDArray: ...

    def cells(self, where: NDArray | None = None) -> Cells:
        """All of them, or else a flat list of those that are marked."""


def by_modulus(cells: Cells) -> Cells:
    """Of flat pairs: each part with the normal score that is as rare as the pair's modulus."""
    from scipy.special import ndtri_exp

    scores = cells.scores.astype(float)
    sizes = np.copysign(ndtri_exp(-in_pairs(scores**2) - math.log(2)), scores)
    return cells._replace(expected=cells.values - sizes * cells.deviation)


def outliers(found: Predictions) -> NDArray:
    flags, errors = found.dropped.copy(), found.model.errors
    if errors and flags.any():
        cells = found.cells(found.dropped)
        wrong = errors.flags(by_modulus(cells) if found.model.paired else cells, found.model.kinds)
        flags[found.dropped] = in_pairs(1.0 * wrong) > 0 if found.model.paired else wrong
    return flags


def own_variances(loadings: NDArray, weights: NDArray) -> NDArray:
    """Of each cell's fit. A row with few values knows far less than the others."""
    outer, d = outer_products(loadings.T.astype(float)), len(loadings)
    twice, height = outer * (2 - np.equal(*triangle(d))), max(_ENTRIES // max(d * d, 1), 1)
    parts = np.split(weights, range(height, len(weights), height))
    packed = (own_curvatures(part, outer, np.zeros((len(part), d)))[0] for part in parts)
    return np.maximum(np.concatenate([each @ twice.T for each in packed]), 0)


def picker(where: NDArray | None) -> Any:
    """Takes those cells from an array that broadcasts against them."""
    if where is None:
        return lambda field: field
    flat = np.flatnonzero(where)
    rows, columns = np.divmod(flat, where.shape[-1])

    def pick(field: NDArray) -> NDArray:
        if field.shape == where.shape:
            return field.take(flat)
        return field.take(columns if field.ndim == 1 else rows)

    return pick


class ShortPredictions:
    """Exact."""

    def __init__(self, model: Model, values: NDArray) -> None:
        self.model, self.values = model, values
        tile = DenseTile(np.ascontiguousarray(values), Scratch())
        self.posterior = infer(Query(model, with_cells=True), tile)
        assert self.posterior.cells
        self._found = self.posterior.cells

    @cached_property
    def dropped(self) -> NDArray:
        return self._found.left_out & (self.values == self.values)

    def cells(self, where: NDArray | None = None) -> Cells:
        latent, found, pick = self.model.latent, self._found, picker(where)
        j = pick(np.arange(len(latent.noise)))
        expected = (noise := latent.noise[j]) * pick(found.predicted)
        expected += latent.centre[j]
        deviation = noise * pick(found.deviation)
        return Cells(pick(self.values), expected, deviation, pick(self.dropped), j)

    @cached_property
    def fitted(self) -> NDArray:
        latent = self.model.latent
        return latent.centre + latent.noise * (self.posterior.basis[:, 1:] @ latent.loadings)


class LongPredictions:
    """From the fit and its leverage. The arrays are whole rows, or else come with `columns`."""

    def __init__(
        self,
        model: Model,
        values: NDArray,
        fitted: NDArray,
        scale: NDArray,
        columns: NDArray | None = None,
        fitted_rows: bool = True,
    ) -> None:
        self.model, self.values, self.fitted, self.scale = model, values, fitted, scale
        self._columns, latent = columns, model.latent
        # The share of a row in the loadings that it is judged by.
        self._say = min((latent.rank + 1) / model.n_rows, MOST_LEVERAGE) * fitted_rows

    @cached_property
    def _weights(self) -> NDArray:
        model, values, j, compressed = self.model, self.values, self._columns, None
        whitening, scale = model.whitening(values.dtype), self.scale
        real, at_columns = whitening.terms.dtype, slice(None) if j is None else j
        with np.errstate(over="ignore"):
            fitted = (self.fitted - whitening.centre[at_columns]) * whitening.gain[at_columns]
            fitted = fitted.astype(real, copy=False)
        if j is not None:  # listed cells each have a scale, and are taken as rows of their own
            starts = np.arange(scale.size + 1) * (values.size // max(scale.size, 1))
            compressed = starts, np.broadcast_to(j, values.shape).astype(np.int64).ravel()
            values, fitted = values.ravel(), fitted.ravel()
        weights, squares = np.empty_like(fitted), np.empty_like(fitted)
        by_column = at.padded_zeros(at.COLUMN_SUMS, len(whitening.gain), real)
        given = compressed, whitening, model.rules(), scale.ravel().astype(float)
        outputs = fitted, weights, squares, np.empty((scale.size, at.ROW_SUMS)), by_column
        kernels.weigh(np.ascontiguousarray(values), *given, *outputs)
        return weights.reshape(self.values.shape)

    @cached_property
    def dropped(self) -> NDArray:
        return (self._weights < 0.5) & (self.values == self.values)

    def cells(self, where: NDArray | None = None) -> Cells:
        latent, pick = self.model.latent, picker(where)
        j = pick(np.arange(len(latent.noise)) if self._columns is None else self._columns)
        values, fitted, weights = pick(self.values), pick(self.fitted), pick(self._weights)
        leverage = np.minimum(latent.leverage[j], MOST_LEVERAGE).astype(weights.dtype)
        unfitted = 1 - weights * leverage
        doubt = leverage / unfitted
        if where is None and self._columns is None and (gaps := np.isnan(values)).any():
            # The prior shrinks the loadings, and the coefficients make up for it.
            widening = 1 + len(latent.noise) / self.model.n_rows
            rows = gaps.any(axis=1) & (latent.inference == "own" or 2 * gaps.sum(1) > len(j))
            if rows.any():
                own = own_variances(latent.loadings, self._weights)
                doubt = np.where(gaps & rows[:, None], widening * own, doubt)
        with np.errstate(over="ignore", invalid="ignore"):
            pulled = (values - fitted) * (1 / (unfitted * (1 - weights * self._say)) - 1)
            deviation = latent.noise[j] * np.sqrt(pick(self.scale) * (1 + doubt))
        expected = np.where(weights > 0, fitted - pulled, fitted)
        return Cells(values, expected, deviation, pick(self.dropped), j)
