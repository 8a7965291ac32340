"""What `decompose` and `complete` return."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from schatten.engine.jit import is_small
from schatten.errors import require_memory
from schatten.model.rule import Parts, Rule
from schatten.solvers.common import Iteration, Spectrum

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from schatten.inputs import Data

_PART_ENTRIES = 2**19


@np.errstate(invalid="ignore")  # at R's NA, which is a signalling NaN
def _lazy_part(
    values: NDArray, U: NDArray, V: NDArray, rows: NDArray, columns: NDArray, rule: Rule, part: str
) -> NDArray:
    """One chunk, given its rows' scales and its columns' positions."""
    rule = rule._replace(row_scale=rows).at(slice(None), columns)
    return getattr(rule.parts(values.astype(U.dtype, copy=False), U, V), part)


@dataclass(frozen=True)
class Details:
    """What the package's reports and writers read from a fit, beyond its public attributes."""

    data: Data
    U: Any
    V: Any
    rule: Rule
    spectrum: Spectrum
    robust: bool
    solver: str
    penalty: str
    spread: NDArray | None = None  # `spread.T @ spread` is the covariance that the model explains

    def part(self, values: NDArray, rows: slice, columns: slice = slice(None)) -> Parts:
        """These rows and columns, given their values. A posterior needs all of the columns."""
        rule = self.rule.at(rows, columns)
        rule = rule._replace(
            row_scale=np.asarray(rule.row_scale), column_scale=np.asarray(rule.column_scale)
        )
        U, V = np.asarray(self.U[rows]), np.asarray(self.V[columns])
        return rule.parts(np.ascontiguousarray(values, U.dtype), U, V, is_small(self.data.shape))

    def parts(self, start: int, stop: int) -> Parts:
        """Rows `start` to `stop`, dense, whatever the input was."""
        return self.part(self.data.source.read(start, stop), slice(start, stop))

    def blocks(self) -> Iterator[tuple[slice, Parts]]:
        """All the rows, a few megabytes at a time."""
        m, n = self.data.shape
        height = max(_PART_ENTRIES // n // (4 if self.rule.posterior else 1), 1)
        slab_height = self.data.source.slab_height(height)
        for top in range(0, m, slab_height):
            slab = self.data.source.read(top, min(top + slab_height, m))
            for start in range(0, len(slab), height):
                values = slab[start : start + height]
                rows = slice(top + start, top + start + len(values))
                yield rows, self.part(values, rows)

    def observations(self) -> tuple[NDArray, NDArray, Parts]:
        """For `missing="unstored"`: the rows, columns and parts of the stored entries, all 1-D."""
        stored = self.data.source.array.tocoo(copy=False)
        rows, columns = stored.row, stored.col
        low_rank = _entries(self.U, self.V, rows, columns)
        parts = Parts(stored.data, low_rank, self.rule.at(rows, columns))
        if self.rule.posterior:
            whole = [
                (p.score[p.data == p.data], p.outliers[p.data == p.data]) for _, p in self.blocks()
            ]
            parts.score, parts.outliers = map(np.concatenate, zip(*whole, strict=True))
        return rows, columns, parts


def _entries(U: Any, V: Any, rows: NDArray, columns: NDArray) -> NDArray:
    values = np.empty(len(rows), U.dtype)
    size = _PART_ENTRIES // max(U.shape[1], 1)
    for start in range(0, len(rows), size):
        some = slice(start, start + size)
        values[some] = np.einsum(
            "ij,ij->i", np.asarray(U[rows[some]]), np.asarray(V[columns[some]])
        )
    return values


class Decomposition:
    """A matrix split as `X = low_rank + sparse + noise`.

    The m x n parts are formed when first read, and all but `low_rank` read X again to do so: leave
    X unchanged, and its file open, until then. They are frames if X was a frame, and lazy if X was
    a Dask array. `sparse` and `outliers` are sparse if X was.

    Attributes
    ----------
    U, V : arrays of shape (m, d) and (n, d)
        `low_rank == U @ V.T`. With `rank=k`, d is k, and the columns past `rank` are zero.
    rank : int
    noise : float
        The standard deviation of the noise in a typical entry, in the data's units.
    shape : tuple of int
    n_missing : int
    n_iter : int
    converged : bool
    history : list of Iteration
    """

    def __init__(
        self,
        details: Details,
        *,
        rank: int,
        noise: float,
        n_missing: int,
        converged: bool,
        history: list[Iteration],
    ) -> None:
        self._details = details
        self.U, self.V, self.shape = details.U, details.V, details.data.shape
        self.rank, self.noise, self.n_missing = rank, noise, n_missing
        self.converged, self.history, self.n_iter = converged, history, len(history)

    @cached_property
    def low_rank(self) -> Any:
        """The low-rank part, in the gaps too."""
        return self._form("low_rank")

    @cached_property
    def sparse(self) -> Any:
        """`X - low_rank` at the outliers, and zero elsewhere. With ADMM, the paper's S."""
        return self._form("sparse")

    @cached_property
    def outliers(self) -> Any:
        """True where an observed entry is too far from `low_rank` to be noise."""
        return self._form("outliers")

    @cached_property
    def cleaned(self) -> Any:
        """X with its gaps and outliers replaced by `low_rank`, and all else as it was.

        A replacement keeps to its column's sign, and to its range if that is a short scale.
        """
        return self._form("cleaned")

    @cached_property
    def n_outliers(self) -> int:
        """Counted without forming a dense `outliers`."""
        details = self._details
        if not details.robust:
            return 0
        if details.data.lazy or details.data.sparse_type:
            return int(self.outliers.sum())
        return sum(int(np.count_nonzero(parts.outliers)) for _, parts in details.blocks())

    def predict(self, rows: ArrayLike, cols: ArrayLike) -> NDArray:
        """`low_rank[rows, cols]` for integer positions, without forming `low_rank`."""
        rows, cols = np.broadcast_arrays(rows, cols)
        for name, index, length in ("rows", rows, self.shape[0]), ("cols", cols, self.shape[1]):
            if index.size and index.dtype.kind not in "iu":
                raise TypeError(f"{name} must be integer positions, not {index.dtype}.")
            if index.size and not -length <= index.min() <= index.max() < length:
                raise IndexError(f"{name} must lie between 0 and {length - 1}.")
        return _entries(self.U, self.V, rows.ravel(), cols.ravel()).reshape(rows.shape)

    def plot(self) -> Figure:
        """Heat maps of the three parts, the spectrum and the convergence, as one figure."""
        from schatten.report import plot

        return plot(self)

    def __repr__(self) -> str:
        (m, n), counted = self.shape, self.__dict__.get("n_outliers")
        if counted is None and m * n <= 2**24 and not self._details.data.lazy:
            counted = self.n_outliers
        facts = [f"{m} x {n}", f"rank {self.rank}", f"noise {self.noise:.3g}"]
        if counted is not None and self._details.robust:
            facts.append(f"{counted:,} outlier{'' if counted == 1 else 's'}")
        if self.n_missing:
            facts.append(f"{self.n_missing:,} missing")
        if self.n_iter:
            facts.append(f"{'' if self.converged else 'NOT '}converged in {self.n_iter} passes")
        return f"<Decomposition: {', '.join(facts)}>"

    def _form(self, part: str) -> Any:
        data = self._details.data
        dtype = np.dtype(bool if part == "outliers" else self.U.dtype)
        if data.lazy:
            return self._form_lazily(part, dtype)
        if data.sparse_type and part in ("sparse", "outliers"):
            return data.sparse_type(self._form_sparse(part))
        cure = "Use fit.predict(rows, cols), or fit.U[rows] @ fit.V.T for some rows at a time."
        require_memory(self.shape[0] * self.shape[1] * dtype.itemsize, f"Forming {part}", cure)
        if part == "low_rank":
            from schatten.engine.blocks import serial_blas_for

            # Once woken, BLAS threads spin for longer than a small fit takes, and slow the next.
            with (
                serial_blas_for(self.shape)
                if self.shape[0] * self.shape[1] < 2**22
                else nullcontext()
            ):
                values = self.U @ self.V.T
        else:
            values = np.empty(self.shape, dtype)
            for rows, parts in self._details.blocks():
                values[rows] = getattr(parts, part)
        return data.labels.attach(values) if data.labels else values

    def _form_sparse(self, part: str) -> Any:
        from scipy.sparse import csr_array, vstack

        details = self._details
        if not details.data.unstored:
            return vstack([csr_array(getattr(parts, part)) for _, parts in details.blocks()])
        rows, columns, parts = details.observations()
        values = getattr(parts, part)
        kept = values != 0
        return csr_array((values[kept], (rows[kept], columns[kept])), self.shape)

    def _form_lazily(self, part: str, dtype: np.dtype) -> Any:
        import dask.array as da

        values, rule = self._details.data.source.array, self._details.rule
        rows, columns = values.chunks
        U, V = da.asarray(self.U).rechunk((rows, -1)), da.asarray(self.V).rechunk((columns, -1))
        row_scale = da.asarray(rule.row_scale).rechunk((rows,))
        positions = da.arange(self.shape[1], chunks=(columns,))
        inputs = values, "ij", U, "ik", V, "jk", row_scale, "i", positions, "j"
        bare = rule._replace(row_scale=None, column_scale=np.asarray(rule.column_scale))
        meta = np.empty((0, 0), dtype)
        return da.blockwise(
            _lazy_part, "ij", *inputs, concatenate=True, meta=meta, rule=bare, part=part
        )


def details_of(fit: Decomposition) -> Details:
    return fit._details
