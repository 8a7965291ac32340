"""A few rows of the data, small enough for the cache, with what solvers do to them.

Dense and sparse tiles answer to the same calls, and return matrices that take part in `@`, so no
solver knows which kind it has.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from schatten.engine import kernels
from schatten.engine.kernels.layout import Rules, Whitening
from schatten.engine.known import Known, Marks

Matrix = Any  # an ndarray, or a SciPy sparse array


class Scratch:
    """Buffers that the tiles of one block use in turn: fresh pages cost more than a pass."""

    def __init__(self) -> None:
        self._buffers: dict[str, NDArray] = {}

    def get(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._buffers or len(self._buffers[name]) < size:
            raw = np.empty(size + 64, np.uint8)
            self._buffers[name] = raw[-raw.ctypes.data % 64 :]  # start on a cache line
        return np.ndarray(shape, dtype, self._buffers[name])


class Cells(NamedTuple):
    """Some of a tile's cells, as arrays that broadcast together."""

    values: NDArray
    fitted: NDArray
    rows: NDArray
    columns: NDArray


class DenseTile:
    """Contiguous float rows, with NaN for gaps."""

    def __init__(self, values: NDArray, scratch: Scratch, marks: Marks | None = None) -> None:
        self.values, self.shape, self.scratch = values, values.shape, scratch
        self.dtype, self.marks = values.dtype, marks

    @classmethod
    def of(cls, values: NDArray, scratch: Scratch, known: Known | None) -> "DenseTile":
        """`known` is of these rows."""
        exact, marks = known.split(values) if known else (values, None)
        return cls(np.ascontiguousarray(exact), scratch, marks)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"scratch": Scratch()}

    def take(self, rows: NDArray | slice) -> "DenseTile":
        return DenseTile(self.values[rows], Scratch(), self.marks and self.marks.take(rows))

    def dense(self) -> NDArray:
        return self.values

    def zero_filled(self, gain: float, dtype: DTypeLike, gaps: bool) -> Matrix:
        filled = np.multiply(self.values, gain, out=self.scratch.get("fit", self.shape, dtype))
        if gaps:
            np.copyto(filled, 0, where=np.isnan(filled))
        return filled

    def scan(self, row_counts: NDArray, columns: NDArray) -> None:
        kernels.scan(self.values, row_counts, columns)
        if self.marks and self.marks.sides is not None:
            row_counts += np.count_nonzero(self.marks.sides, axis=1)

    def by_column(self, most: int) -> NDArray:
        """Observed values, each in its own column, padded with NaN."""
        return self.values

    def product(self, U: NDArray, V: NDArray, name: str = "fit") -> NDArray:
        out = self.scratch.get(name, self.shape, U.dtype)
        # `matmul` leaves BLAS for a slow loop when the inner size is 1.
        multiply: Callable[..., NDArray] = np.multiply if U.shape[1] == 1 else np.matmul
        return multiply(U, V.T, out=out)

    def weigh(
        self,
        U: NDArray,
        V: NDArray,
        whitening: Whitening,
        rules: Rules,
        scale: NDArray,
        *sums: NDArray,
    ) -> tuple[Matrix, Matrix, Matrix]:
        """The results of `kernels.weigh` for the fit `U @ V.T`."""
        others = (self.scratch.get(name, self.shape, U.dtype) for name in ("weights", "squares"))
        found = self.product(U, V), next(others), next(others)
        kernels.weigh(self.values, None, whitening, rules, scale, *found, *sums)
        return found

    def advance(
        self, residual: Matrix, weights: Matrix, squares: Matrix, step: NDArray, V: NDArray
    ) -> None:
        _advance(residual, weights, squares, self.product(step, V, "change"))

    def cells(self, U: NDArray, Vt: NDArray, every: int) -> Cells:
        """Those of every so many columns, beside `U @ Vt`."""
        m, n = self.shape
        fitted = np.dot(U, Vt[:, ::every])
        return Cells(self.values[:, ::every], fitted, np.arange(m)[:, None], np.arange(0, n, every))


class SparseTile:
    """Compressed rows, in which an unstored entry is a gap."""

    marks = None

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self.shape, self.dtype = matrix.shape, matrix.dtype

    @cached_property
    def _compressed(self) -> tuple[NDArray, NDArray]:
        return self.matrix.indptr.astype(np.int64), self.matrix.indices.astype(np.int64)

    def _with(self, values: NDArray) -> Matrix:
        return type(self.matrix)((values, self.matrix.indices, self.matrix.indptr), self.shape)

    def _rows(self) -> NDArray:
        return np.repeat(np.arange(self.shape[0]), np.diff(self.matrix.indptr))

    def take(self, rows: NDArray | slice) -> "SparseTile":
        return SparseTile(self.matrix[rows])

    def dense(self) -> NDArray:
        values = np.full(self.shape, np.nan, self.matrix.dtype)
        values[self._rows(), self.matrix.indices] = self.matrix.data
        return values

    def zero_filled(self, gain: float, dtype: DTypeLike, gaps: bool) -> Matrix:
        return self._with((self.matrix.data * gain).astype(dtype))

    def scan(self, row_counts: NDArray, columns: NDArray) -> None:
        row_counts[:] = np.diff(self.matrix.indptr)
        columns[0] += np.bincount(self.matrix.indices, minlength=self.shape[1])
        np.minimum.at(columns[1], self.matrix.indices, self.matrix.data.astype(float))
        np.maximum.at(columns[2], self.matrix.indices, self.matrix.data.astype(float))

    def by_column(self, most: int) -> NDArray:
        columns = self.matrix.tocsc()
        counts = np.diff(columns.indptr)
        place = np.arange(columns.nnz) - np.repeat(columns.indptr[:-1], counts)
        column, kept = np.repeat(np.arange(self.shape[1]), counts), place < most
        values = np.full((min(most, counts.max()), self.shape[1]), np.nan, columns.dtype)
        values[place[kept], column[kept]] = columns.data[kept]
        return values

    def product(self, U: NDArray, V: NDArray) -> NDArray:
        out = np.empty(self.matrix.nnz, U.dtype)
        U, V = np.ascontiguousarray(U), np.ascontiguousarray(V)
        kernels.sampled_product(U, V, self._compressed, out)
        return out

    def weigh(
        self,
        U: NDArray,
        V: NDArray,
        whitening: Whitening,
        rules: Rules,
        scale: NDArray,
        *sums: NDArray,
    ) -> tuple[Matrix, Matrix, Matrix]:
        found = (residual := self.product(U, V)), np.empty_like(residual), np.empty_like(residual)
        kernels.weigh(self.matrix.data, self._compressed, whitening, rules, scale, *found, *sums)
        return self._with(found[0]), self._with(found[1]), self._with(found[2])

    def advance(
        self, residual: Matrix, weights: Matrix, squares: Matrix, step: NDArray, V: NDArray
    ) -> None:
        squares = None if squares is None else squares.data
        _advance(residual.data, weights.data, squares, self.product(step, V))

    def cells(self, U: NDArray, Vt: NDArray, every: int) -> Cells:
        some, fitted = slice(None, None, every), self.product(U, Vt.T)
        places = self._rows()[some], self.matrix.indices[some]
        return Cells(self.matrix.data[None, some], fitted[None, some], *places)


Tile = DenseTile | SparseTile


def _advance(residual: NDArray, weights: NDArray, squares: NDArray | None, change: NDArray) -> None:
    """Update what `weigh` gave for a change in the fit, keeping the weights."""
    if squares is not None:
        squares -= change * (2 * residual - weights * change)
    change *= weights
    residual -= change
