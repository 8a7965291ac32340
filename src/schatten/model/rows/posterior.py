"""A short row's exact posterior: each cell against what the rest of its row predicts.

With the precision `P = (I + V V^T)^-1` in units of the noise, and `y = P z`, the rest of the row
predicts cell j with the error `y_j / P_jj` and the variance `1 / P_jj`. Leaving out a gap or an
outlier is one step of a Cholesky factorisation of P. So all rows share one matrix, and a row pays
only for the cells that it lacks.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.tiles import Scratch, read_only
from schatten.model.columns import Columns
from schatten.model.priors import lower_medians
from schatten.model.rows import posterior_kernels
from schatten.model.rows.verdicts import LEAST_PIVOT, Rows

_MOST_ROW_VARIANCE = 100.0  # a row that needs more is wrong throughout
_MEDIAN_SQUARE = 0.455  # of a standard normal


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
        return self.noise / np.sqrt(np.maximum(self.precision.diagonal(), LEAST_PIVOT))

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
        values, get = read_only(np.asarray(values, float, order="C")), (scratch or Scratch()).get
        m, n = shape = len(values), len(self.centre)
        completed, verdicts = get("completed", shape, float), get("verdicts", shape, np.uint8)
        posterior_kernels.whiten(
            values, self.centre, 1 / self.noise, columns.below, completed, verdicts
        )
        pulls = np.matmul(completed, self.precision, out=get("expected", shape, float))
        cells = get("deviations", shape, float), get("scores", shape, np.float32), verdicts
        by_row = np.empty(m), np.empty(m), np.empty(m)
        rows = Rows(completed, pulls, *cells, *by_row, np.zeros((n, n)))
        work = np.empty((n, n)), np.empty((n, n)), tuple(np.empty((10, n))), np.empty(n, np.intp)
        model = self.centre, self.noise, np.log(self.noise), self.precision
        posterior_kernels.solve(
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
    if not (judged := ~columns.two_valued).any():
        return np.ones(len(values))
    with np.errstate(over="ignore"):
        squares = np.square((values - columns.centre) / columns.spread, dtype=np.float32)
    lower_median = lower_medians(squares if judged.all() else squares[:, judged]).astype(float)
    return np.fmin(np.fmax(lower_median / _MEDIAN_SQUARE, 1), _MOST_ROW_VARIANCE)
