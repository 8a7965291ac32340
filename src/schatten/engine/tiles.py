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

from schatten.engine.compute import kernels, plain
from schatten.engine.compute.jit import is_plain

Matrix = Any  # an ndarray, or a SciPy sparse array
_WIDEST_VECTOR = 16  # entries
_PADDING = 64  # entries, to a multiple of which the compiled products want their rows
_BAND_ENTRIES = 2**15  # that the compiled step takes at a time
_FEWEST_IN_BAND, _MOST_IN_BAND = 32, 128  # rows


def read_only(array: NDArray) -> NDArray:
    """A view. A kernel would be compiled once for each kind of array."""
    view = array.view()
    view.flags.writeable = False
    return view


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

    def padded(self, name: str, array: NDArray, filler: float = 0) -> NDArray:
        """A copy with longer rows, each of which starts on a cache line."""
        n = array.shape[-1]
        padded = self.get(name, (*array.shape[:-1], n + -n % _PADDING), array.dtype)
        padded[..., :n], padded[..., n:] = array, filler
        return padded

    def zeros(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray:
        (zeros := self.get(name, shape, dtype)).fill(0)
        return zeros

    def stacked(self, name: str, parts: list[NDArray], dtype: DTypeLike) -> NDArray:
        """The parts' rows, padded with zeros."""
        count, n = sum(map(len, parts)), parts[0].shape[1]
        stack = self.get(name, (count, n + -n % _PADDING), dtype)
        np.concatenate(parts, out=stack[:, :n], casting="same_kind")
        stack[:, n:] = 0
        return stack


class Whitening(NamedTuple):
    """How the residual kernels bring a column to units of its noise, and what they do then."""

    centre: NDArray
    column_gain: NDArray
    ramp: NDArray  # how a residual's weight falls; `plain` names its rows


class Rows(NamedTuple):
    """A tile's rows of what a step reads and writes."""

    U: NDArray
    gain: NDArray
    stats: NDArray
    basis: NDArray


class Columns:
    """The same for the columns, which all tiles share; `pull` and `stats` are added to."""

    def __init__(self, stacked: NDArray, d: int, whitening: Whitening, scratch: Scratch) -> None:
        """The rows that are `stacked` are the d components, and then the probes."""
        (count, width), n, self._scratch = stacked.shape, len(whitening.centre), scratch
        pull = scratch.zeros("pull", (count + 1, width), stacked.dtype)
        self.padded = stacked, pull, scratch.zeros("stats", (4, width), stacked.dtype)
        self.directions, self.pull, self.stats = (each[:, :n] for each in self.padded)
        self.Vt, self.whitening = self.directions[:d], whitening

    @cached_property
    def upright(self) -> NDArray:
        return self.directions.T.copy()

    @cached_property
    def padded_whitening(self) -> tuple:
        """With further columns that count as gaps."""
        (centre, gain, ramp), padded = self.whitening, self._scratch.padded
        whitening = padded("centre", centre, np.nan), padded("gain", gain), padded("ramp", ramp, 1)
        return *whitening, plain.is_simple(ramp)


class Cells(NamedTuple):
    """Some of a tile's cells, as arrays that broadcast together."""

    values: NDArray
    fitted: NDArray
    rows: NDArray
    columns: NDArray

    @classmethod
    def join(cls, parts: list["Cells"]) -> "Cells":
        if len(parts) == 1:
            return parts[0]
        values, fitted, rows, columns = zip(*parts, strict=True)
        if rows[0].ndim == 1:  # listed one by one, and not as a table
            return cls(*map(np.hstack, (values, fitted, rows, columns)))
        return cls(np.vstack(values), np.vstack(fitted), np.vstack(rows), columns[0])


class DenseTile:
    """Contiguous float rows, with NaN for gaps."""

    def __init__(self, values: NDArray, scratch: Scratch) -> None:
        self.values, self.shape, self.scratch = read_only(values), values.shape, scratch

    def take(self, rows: NDArray | slice) -> "DenseTile":
        return DenseTile(self.values[rows], Scratch())

    def dense(self) -> NDArray:
        return self.values

    def zero_filled(self, gain: float, dtype: DTypeLike, gaps: bool) -> Matrix:
        filled = np.multiply(self.values, gain, out=self.scratch.get("fit", self.shape, dtype))
        if gaps:
            np.copyto(filled, 0, where=np.isnan(filled))
        return filled

    def scan(self, row_counts: NDArray, columns: NDArray) -> None:
        kernels.scan(self.values, row_counts, columns)

    def by_column(self, most: int) -> NDArray:
        """Observed values, each in its own column, padded with NaN."""
        return self.values

    def product(self, U: NDArray, V: NDArray, name: str = "fit") -> NDArray:
        out = self.scratch.get(name, self.shape, U.dtype)
        # `matmul` leaves BLAS for a slow loop when the inner size is 1.
        multiply: Callable[..., NDArray] = np.multiply if U.shape[1] == 1 else np.matmul
        return multiply(U, V.T, out=out)

    def residual(
        self, U: NDArray, V: NDArray, columns: Columns, row_gain: NDArray, row_stats: NDArray
    ) -> tuple[Matrix, Matrix]:
        """The whitened residual times each entry's weight, and that weight."""
        residual = self.product(U, V)
        weights = self.scratch.get("weights", self.shape, U.dtype)
        (centre, gain, ramp), stats = columns.whitening, columns.padded[-1]
        kernels.dense_residual(
            self.values, residual, weights, centre, gain, row_gain, ramp, row_stats, stats
        )
        return residual, weights

    def step(self, rows: Rows, columns: Columns, curvature: tuple) -> None:
        """Take `kernels.diagonal_step`, and add the basis times the residual to the pull."""
        if is_plain():
            return _step_by_parts(self, rows, columns, curvature)
        whitening, shared, get = columns.padded_whitening, columns.padded, self.scratch.get
        (count, n), dtype = shared[0].shape, shared[0].dtype
        height = min(max(_BAND_ENTRIES // n // 4 * 4, _FEWEST_IN_BAND), _MOST_IN_BAND, len(rows.U))
        ends = get("ends", (height, _WIDEST_VECTOR), self.values.dtype)
        scratch = get("fit", (height, n), dtype), get("pulls", (height, count), dtype), ends
        kernels.dense_step(self.values, whitening, tuple(rows), shared, curvature, scratch)

    def advance(self, residual: Matrix, weights: Matrix, step: NDArray, V: NDArray) -> None:
        """Update the residual for a step in U, keeping the weights."""
        change = self.product(step, V, "change")
        change *= weights
        residual -= change

    def cells(self, U: NDArray, Vt: NDArray, every: int) -> Cells:
        """Those of every so many columns, beside `U @ Vt`."""
        m, n = self.shape
        fitted = np.dot(U, Vt[:, ::every])
        return Cells(self.values[:, ::every], fitted, np.arange(m)[:, None], np.arange(0, n, every))


class SparseTile:
    """Compressed rows, in which an unstored entry is a gap."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self.shape = matrix.shape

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
        kernels.sampled_product(U, V, self.matrix.indptr, self.matrix.indices, out)
        return out

    def residual(
        self, U: NDArray, V: NDArray, columns: Columns, row_gain: NDArray, row_stats: NDArray
    ) -> tuple[Matrix, Matrix]:
        residual = self.product(U, V)
        weights = np.empty_like(residual)
        (centre, gain, ramp), stats = columns.whitening, columns.padded[-1]
        stored = self.matrix.data, self.matrix.indptr, self.matrix.indices
        kernels.sparse_residual(
            *stored, residual, weights, centre, gain, row_gain, ramp, row_stats, stats
        )
        return self._with(residual), self._with(weights)

    def step(self, rows: Rows, columns: Columns, curvature: tuple) -> None:
        _step_by_parts(self, rows, columns, curvature)

    def advance(self, residual: Matrix, weights: Matrix, step: NDArray, V: NDArray) -> None:
        residual.data -= self.product(step, V) * weights.data

    def cells(self, U: NDArray, Vt: NDArray, every: int) -> Cells:
        some, fitted = slice(None, None, every), self.product(U, Vt.T)
        places = self._rows()[some], self.matrix.indices[some]
        return Cells(self.matrix.data[None, some], fitted[None, some], *places)


Tile = DenseTile | SparseTile


def _step_by_parts(tile: Tile, rows: Rows, columns: Columns, curvature: tuple) -> None:
    V = columns.upright[:, : len(columns.Vt)]
    E, _ = tile.residual(rows.U, V, columns, rows.gain, rows.stats)
    kernels.diagonal_step(rows.U, E @ columns.upright, rows.stats, curvature, rows.basis)
    np.add(columns.pull, rows.basis.T @ E, out=columns.pull)
