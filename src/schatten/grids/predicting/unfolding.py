"""The core's fit of a tile, as the matrix in which it is of the lowest rank."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.grids.predicting.axes import REAL, bridged, from_lines, lines_along
from schatten.result import Decomposition

# Fits a matrix with no empty row or column. Its keywords are `robust`, and `rough` for a fit that
# may stop early.
Core = Callable[..., Decomposition]

_TRIAL_CELLS, _TRIAL_ROWS = 2**14, 4  # at least so many cells, and so many rows for each column


class Unfolding(NamedTuple):
    """The lines along one axis are the rows; or the columns, if they are fewer than long."""

    axis: int
    shape: tuple[int, ...]

    @property
    def _is_turned(self) -> bool:
        return self.shape[self.axis] ** 2 > math.prod(self.shape)

    def matrix(self, values: NDArray) -> NDArray:
        lines = lines_along(values, self.axis)
        return lines.T if self._is_turned else lines

    def grid(self, matrix: NDArray) -> NDArray:
        return from_lines(matrix.T if self._is_turned else matrix, self.axis, self.shape)


class _Fitted(NamedTuple):
    fit: Decomposition
    rows: NDArray
    columns: NDArray

    @classmethod
    def of(cls, matrix: NDArray, core: Core, **how: bool) -> "_Fitted":
        seen = matrix == matrix
        rows, columns = seen.any(axis=1), seen.any(axis=0)
        return cls(core(matrix[rows].compress(columns, axis=1), **how), rows, columns)

    def spread_out(self, part: NDArray, elsewhere: float) -> NDArray:
        if self.rows.all() and self.columns.all():
            return part
        whole = np.full((len(self.rows), len(self.columns)), elsewhere, part.dtype)
        whole[np.ix_(self.rows, self.columns)] = part
        return whole


def _trial(
    matrix: NDArray, held: NDArray, core: Core, robust: bool, rng: np.random.Generator
) -> float:
    """The error on held cells in a sample of the rows, over that of the grid's mean."""
    count = max(_TRIAL_CELLS // matrix.shape[1], _TRIAL_ROWS * matrix.shape[1])
    # Half of the sample has held cells, if there are so many.
    order = rng.permutation(np.flatnonzero((matrix == matrix).any(axis=1)))
    first = order[held[order].any(axis=1)][: count // 2]
    rows = np.concatenate([first, order[~np.isin(order, first)]])[:count]
    truth, held = matrix[rows], held[rows]
    shown = np.where(held, np.nan, truth)
    if not held.any() or np.isnan(shown).all():
        return math.inf
    fitted = _Fitted.of(shown, core, robust=robust, rough=True)
    misses = (truth - fitted.spread_out(fitted.fit.low_rank, 0))[held]
    power = 0.5 if robust else 1  # some of the held cells are errors
    return float(np.mean(np.abs(misses) ** power) / (np.mean(np.abs(truth[held]) ** power) + 1e-30))


def best_unfolding(
    values: NDArray,
    held: NDArray,
    runs: list[int],
    core: Core,
    robust: bool,
    rng: np.random.Generator,
) -> Unfolding:
    """The one in which the core predicts the held cells best.

    `runs` say how far the gaps go along each axis. Rows that cut across them are the ones to try.
    """
    axes = [axis for axis, n in enumerate(values.shape) if n > 2]
    shortest = min((runs[axis] for axis in axes), default=1)
    every = [Unfolding(axis, values.shape) for axis in axes if runs[axis] <= 2 * shortest]
    if len(every) < 2:
        return every[0] if every else Unfolding(0, values.shape)
    return min(every, key=lambda u: _trial(u.matrix(values), u.matrix(held), core, robust, rng))


def low_rank(values: NDArray, unfolding: Unfolding, core: Core, rough: bool) -> NDArray:
    """The core knows nothing of an empty row or column, so those come from their neighbours."""
    fitted = _Fitted.of(unfolding.matrix(values), core, robust=False, rough=rough)
    found = fitted.spread_out(fitted.fit.low_rank.astype(REAL, copy=False), np.nan)
    return bridged(unfolding.grid(found), values)


def suspects(values: NDArray, unfolding: Unfolding, core: Core) -> NDArray:
    """The cells that the core takes for outliers."""
    fitted = _Fitted.of(unfolding.matrix(values), core, robust=True, rough=False)
    return unfolding.grid(fitted.spread_out(fitted.fit.outliers, False))
