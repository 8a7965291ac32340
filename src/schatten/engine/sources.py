"""Where rows come from: arrays in memory or on disk, and sparse observations."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.engine import kernels
from schatten.engine.known import Known
from schatten.engine.tiles import DenseTile, Scratch, SparseTile
from schatten.system.watch import Watch

_TILE_ENTRIES = 2**17  # the fitted tile stays in a core's own cache
_LEAST_TILE_ROWS, _MOST_SHORT_ROWS = 128, 2048  # fewer starve BLAS; more only grow the row buffers
_MOST_TILE_ENTRIES = 2**21
_LONG_TILE_ENTRIES, _LONG_TILE_ROWS = 2**19, 4096  # for kernels that cut a tile up themselves
_LEAST_LONG_ROWS = 32  # with fewer, reading V and its sums costs more than the rows do
MOST_TILE_ROWS = 2**14  # of any kind of tile
_SLAB_BYTES, _MOST_SLAB_BYTES = 2**22, 2**26
_SPARSE_TILE_ENTRIES = 2**18


def float_type(dtype: np.dtype) -> np.dtype:
    """The type of the results: float32 stays float32, and integers become float64."""
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def _signals(values: NDArray) -> bool:
    """Whether there may be a signalling NaN, such as R's NA, at which all arithmetic would warn."""
    try:
        with np.errstate(all="ignore", invalid="raise"):
            values.sum()
    except FloatingPointError:
        return True
    return False


@dataclass(frozen=True)
class ArraySource:
    """Anything that slices like a 2-D array: NumPy, a memory map, Zarr, HDF5, or SciPy's CSR."""

    array: Any
    missing: Any = None
    transposed: bool = False
    watch: Watch | None = None  # over the array's file
    known: Known | None = None  # never of a transposed array
    density = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.array.shape
        return (n, m) if self.transposed else (m, n)

    @cached_property
    def dtype(self) -> np.dtype:
        """The narrowest float that holds the values."""
        stored = self.array.dtype
        return np.dtype(np.float32) if stored.itemsize <= 2 else float_type(stored)

    @cached_property
    def quiet_tiles(self) -> set[tuple[int, int]]:
        """The first row and the height of each tile that is known to hold no signalling NaN."""
        return set()

    def transpose(self) -> "ArraySource":
        return replace(self, transposed=not self.transposed)

    def read(self, start: int, stop: int) -> NDArray:
        """Rows as contiguous floats with NaN for gaps: a view, where that is what they are."""
        values, missing = self._slab(start, stop)
        return self._as_floats(start, values, missing, Scratch())

    def tiles(
        self, start: int, stop: int, scratch: Scratch, long: bool
    ) -> Iterator[tuple[int, DenseTile]]:
        if start == stop:
            return
        n = self.shape[1]
        height = min(max(_TILE_ENTRIES // n, _LEAST_TILE_ROWS), _MOST_SHORT_ROWS)
        height = min(height, max(_MOST_TILE_ENTRIES // n, 8))
        few_rows = max(self.shape[0] // 8, _TILE_ENTRIES // n, 8)  # or a tile is much of the matrix
        height = min(height, few_rows)
        slab_height = self.shape[0] if self.in_memory else self.slab_height(height)
        if long:
            height = max(
                min(_LONG_TILE_ENTRIES // n, _LONG_TILE_ROWS),
                min(max(min(2 * height, few_rows), _LEAST_LONG_ROWS), _MOST_TILE_ENTRIES // n),
                height,
            )
        edges = [start, *range(start - start % slab_height + slab_height, stop, slab_height), stop]
        for top, (values, missing) in zip(edges, self._slabs(edges), strict=False):
            even_height = -(-len(values) // -(-len(values) // height))
            for row in range(0, len(values), even_height):
                rows = slice(row, row + even_height)
                gaps = None if missing is None else missing[rows]
                floats = self._as_floats(top + row, values[rows], gaps, scratch)
                known = self.known_of(top + row, top + row + len(floats))
                yield top + row, DenseTile.of(floats, scratch, known)

    def known_of(self, start: int, stop: int) -> Known | None:
        return self.known and self.known.rows(slice(start, stop))

    @property
    def in_memory(self) -> bool:
        return isinstance(self.array, np.ndarray) and isinstance(self.missing, np.ndarray | None)

    def slab_height(self, least: int) -> int:
        """Rows to fetch at once. Stores charge by the call, and by the whole chunk."""
        if self.in_memory:
            return least
        row_bytes = self.shape[1] * self.array.dtype.itemsize
        chunk = (getattr(self.array, "chunks", None) or (1, 1))[self.transposed]
        chunk = max(chunk) if isinstance(chunk, tuple) else chunk
        height = max(_SLAB_BYTES // row_bytes // chunk, 1) * chunk
        return max(min(height, _MOST_SLAB_BYTES // row_bytes), least)

    def _slabs(self, edges: list[int]) -> Iterator[tuple[NDArray, NDArray | None]]:
        """While one is worked on, a store reads the next."""
        if len(edges) == 2:
            yield self._slab(*edges)
            return
        with ThreadPoolExecutor(1, "schatten-reader") as reader:
            coming = reader.submit(self._slab, *edges[:2])
            for start, stop in pairwise(edges[1:]):
                slab, coming = coming.result(), reader.submit(self._slab, start, stop)
                yield slab
            yield coming.result()

    def _slab(self, start: int, stop: int) -> tuple[NDArray, NDArray | None]:
        def cut(array: Any) -> NDArray:
            part = array[:, start:stop].T if self.transposed else array[start:stop]
            return part.toarray() if hasattr(part, "toarray") else np.asarray(part)

        if self.watch and self.in_memory:  # a map is read later, and must still have its file then
            self.watch.check()
        # Once a pass will do, as a store may have many files.
        with self.watch.reading(stop >= self.shape[0]) if self.watch else nullcontext():
            return cut(self.array), None if self.missing is None else cut(self.missing)

    def _as_floats(
        self, top: int, values: NDArray, missing: NDArray | None, scratch: Scratch
    ) -> NDArray:
        quiet = (top, len(values)) in self.quiet_tiles or values.dtype.kind != "f"
        if not quiet and (quiet := not _signals(values)):
            self.quiet_tiles.add((top, len(values)))
        plain = values.dtype == self.dtype and values.flags.c_contiguous and values.flags.aligned
        if missing is None and plain and quiet:
            return values
        floats = scratch.get("data", (len(values), values.shape[1]), self.dtype)
        by_columns = values.strides[0] == values.itemsize and values.dtype == self.dtype
        if quiet and by_columns and values.flags.aligned:  # as a frame keeps them
            kernels.transpose(values.T, floats)
        elif quiet:
            np.copyto(floats, values)
        else:
            with np.errstate(invalid="ignore"):
                np.multiply(values, 1, out=floats)  # which leaves an ordinary NaN
        if missing is not None:
            np.putmask(floats, missing, np.nan)
        return floats


class ObservationSource:
    """A canonical CSR array of floats, in which an unstored entry is a gap."""

    in_memory, known = True, None

    def __init__(self, array: Any) -> None:
        self.array = array
        self.shape: tuple[int, int] = array.shape
        self.dtype: np.dtype = array.dtype
        self.density: float = array.nnz / (array.shape[0] * array.shape[1])

    def read(self, start: int, stop: int) -> NDArray:
        return self._tile(start, min(stop, self.shape[0])).dense()

    def tiles(
        self, start: int, stop: int, scratch: Scratch, long: bool
    ) -> Iterator[tuple[int, SparseTile]]:
        # Each tile adds to sums of n rows, so it needs many more entries than that to pay its way.
        entries = max(_SPARSE_TILE_ENTRIES, 16 * self.shape[1])
        height = max(min(int(entries / max(self.density * self.shape[1], 1)), MOST_TILE_ROWS), 1)
        for top in range(start, stop, height):
            yield top, self._tile(top, min(top + height, stop))

    def slab_height(self, least: int) -> int:
        return least

    def _tile(self, start: int, stop: int) -> SparseTile:
        starts = self.array.indptr[start : stop + 1]
        stored = slice(starts[0], starts[-1])
        parts = self.array.data[stored], self.array.indices[stored], starts - starts[0]
        return SparseTile(type(self.array)(parts, (stop - start, self.shape[1])))


Source = ArraySource | ObservationSource
