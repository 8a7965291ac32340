"""What the rest of its row says of each cell. This is the work of the low-rank core."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from schatten.api import fit_data
from schatten.engine.tiles import DenseTile, Scratch
from schatten.inputs import check_data
from schatten.model.errors import Cells
from schatten.model.inference import Query, infer
from schatten.model.judging import LongPredictions, ShortPredictions
from schatten.model.model import Model
from schatten.result import Decomposition, details_of
from schatten.tables.layout import Layout, Sheet

_MOST_LEVELS, _MOST_INDICATORS, _FEWEST_ROWS = 8, 40, 4  # of a category; in all; of a level
_CELLS_AT_ONCE = 2**14  # which stay in the cache
REACH = 12.0  # standard deviations, beyond which a value says no more of its row


def fit_core(matrix: NDArray, robust: bool) -> Decomposition:
    """Without the core's own use of the order of the rows: context comes later."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # they speak of a matrix that nobody gave
        data = check_data(matrix, None)
        return fit_data(data, robust=robust, ordered=False, outliers="rare", n_jobs=1)


def left_out(model: Model, matrix: NDArray) -> Cells:
    matrix = np.ascontiguousarray(matrix)
    if model.latent.is_short:
        return ShortPredictions(model, matrix).cells()
    latent, rows = model.latent, infer(Query(model), DenseTile(matrix, Scratch()))
    fitted = latent.centre + latent.noise * (rows.rows(latent.rank).mean @ latent.loadings)
    return LongPredictions(model, matrix, fitted, rows.scale[:, None]).cells()


@dataclass(frozen=True)
class Design:
    """The matrix that the core sees: numbers on their scales, then indicators of common levels."""

    numbers: NDArray
    owners: NDArray  # the column of each indicator
    levels: NDArray
    shares: NDArray

    @classmethod
    def of(cls, sheet: Sheet, layout: Layout) -> "Design":
        found = []
        for j in layout.categories:
            own = sheet.values[:, j]
            levels, counts = np.unique(own[own == own], return_counts=True)
            # The commonest level needs none: it is where the others are not.
            for k in np.argsort(-counts, kind="stable")[1 : _MOST_LEVELS + 1]:
                if counts[k] >= _FEWEST_ROWS:
                    found.append((counts[k] / counts.sum(), j, levels[k]))
        most = min(_MOST_INDICATORS, len(sheet.values) // 8)
        shares, owners, levels = np.reshape(sorted(found, reverse=True)[:most], (-1, 3)).T
        return cls(layout.numbers, owners.astype(int), levels, shares)

    @cached_property
    def columns(self) -> NDArray:
        """The table's column behind each of its own."""
        return np.append(self.numbers, self.owners)

    @cached_property
    def units(self) -> NDArray:
        return np.sqrt(self.shares * (1 - self.shares))

    def matrix(self, sheet: Sheet) -> NDArray:
        own = sheet.values[:, self.owners]
        marks = np.where(own == own, ((own == self.levels) - self.shares) / self.units, np.nan)
        return np.vstack([sheet.z.T[self.numbers].clip(-REACH, REACH), marks.T], dtype=float).T


@dataclass(frozen=True)
class RowModel:
    design: Design
    core: Model | None  # a single column has no row to go by

    @classmethod
    def of(cls, sheet: Sheet, design: Design) -> "RowModel":
        matrix = design.matrix(sheet)
        if min(matrix.shape) < 2:
            return cls(design, None)
        return cls(design, details_of(fit_core(matrix, robust=False)).rule.model)

    @cached_property
    def covariance(self) -> NDArray:
        if self.core is None:
            return np.eye(len(self.design.columns))
        latent = self.core.latent
        spread = latent.loadings * latent.noise
        covariance = spread.T @ spread + np.diag(latent.noise**2)
        # The rows have scales of their own, so only the correlations are to be taken as they are.
        units = np.sqrt(covariance.diagonal())
        return covariance / units / units[:, None]

    def predict(self, matrix: NDArray) -> tuple[NDArray, NDArray]:
        """Each cell's mean and standard deviation, given the others in its row."""
        if self.core is None or not len(matrix):
            return np.zeros(matrix.shape, np.float32), np.ones(matrix.shape, np.float32)
        found = [np.empty(matrix.shape, np.float32, "F") for _ in range(2)]
        height = max(_CELLS_AT_ONCE // matrix.shape[1], 256)
        for rows in (slice(top, top + height) for top in range(0, len(matrix), height)):
            cells = left_out(self.core, matrix[rows])
            # Of a column with next to no values, the core may say less than its mean does.
            usable = cells.deviation < 10 * REACH
            found[0][rows] = np.where(usable, cells.expected, 0).clip(-2 * REACH, 2 * REACH)
            found[1][rows] = np.where(usable, cells.deviation + 1e-6, 1)
        return found[0], found[1]
