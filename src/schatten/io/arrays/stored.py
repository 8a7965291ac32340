"""Arrays that stay on disk, and are read a block at a time."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.errors import import_extra
from schatten.io.arrays import filters, netcdf3
from schatten.io.arrays.conventions import Coding
from schatten.io.arrays.unmapped import UnmappedArray
from schatten.io.tables.numbers import is_gap_number
from schatten.labels import outside
from schatten.sentinels import Sentinel
from schatten.system.watch import Watch


def npy_header(file: Any) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether it is in Fortran order, and the type."""
    npy = np.lib.format
    first = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)


def open_npy(path: Path) -> UnmappedArray:
    with path.open("rb") as file:
        try:
            shape, fortran, dtype = npy_header(file)
        except ValueError as error:
            raise ValueError(f"{path} is damaged, or is no NPY file: {error}") from error
        offset = file.tell()
    if dtype.hasobject:
        raise ValueError(f"{path} holds pickled objects, which are never loaded. Save numbers.")
    if path.stat().st_size < offset + math.prod(shape) * dtype.itemsize:
        raise ValueError(f"{path} is cut short of its {shape} array. Copy or save it again.")
    inner = (shape[:k] if fortran else shape[k + 1 :] for k in range(len(shape)))
    strides = tuple(math.prod(lengths) * dtype.itemsize for lengths in inner)
    return UnmappedArray(path, offset, shape, strides, dtype)


def open_store(path: Path, kind: str) -> Any:
    """The root of an NPY, HDF5, netCDF or Zarr file: an array, or a group of them."""
    if kind == "npy":
        return open_npy(path)
    if kind == "nc3":
        return netcdf3.File(path)
    if kind == "zarr":
        return import_extra("zarr", "files", "Reading Zarr").open(path, mode="r")
    return import_extra("h5py", "files", "Reading HDF5, netCDF and MAT 7.3").File(path, "r")


def long_axes(shape: tuple[int, ...]) -> list[int]:
    """The axes that make the matrix: past two, those of length 1 are dropped."""
    long = [axis for axis, length in enumerate(shape) if length != 1 or len(shape) < 3]
    return long or [0] * bool(shape)


def blanked(block: NDArray, sentinels: Sequence[Sentinel], columns: slice = slice(None)) -> NDArray:
    """A copy of some `columns` of a matrix, with NaN for each sentinel in the columns it has."""
    block = block.astype(block.dtype if block.dtype.kind == "f" else float)
    positions = np.arange(block.shape[1]) + (columns.start or 0)
    for sentinel in sentinels:
        block[(block == sentinel.value) & np.isin(positions, sentinel.columns)] = np.nan
    return block


class StoredArray:
    """A matrix in a file, unpacked, with NaN for its gaps. It pickles as its address, for workers.

    A vector is one column. `gaps` are further values that mean a gap.
    """

    ndim = 2

    def __init__(
        self,
        path: Path,
        kind: str,
        member: str | None,
        coding: Coding,
        gaps: Sequence[float],
        sentinels: Sequence[Sentinel] = (),
    ) -> None:
        self._address = path.resolve(), kind, member, coding, gaps
        self._coding, self._gaps = coding, gaps
        self._watch = Watch(path / member if member and kind == "zarr" else path)
        root = open_store(path, kind)
        self.array = root[member] if member else root
        if kind in ("h5", "mat73"):
            self.array = filters.readable(path, self.array)
        # MATLAB stores columns first.
        self._axes = long_axes(self.array.shape)[:: -1 if kind == "mat73" else 1]
        chunks = getattr(self.array, "chunks", None) or (1,) * len(self.array.shape)
        self.shape, self.chunks = (
            (*(sizes[axis] for axis in self._axes), 1)[:2] for sizes in (self.array.shape, chunks)
        )
        self.blank(sentinels)

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredArray, (*self._address, self._sentinels)

    def blank(self, sentinels: Sequence[Sentinel]) -> "StoredArray":
        """From now on, these are gaps too."""
        self._sentinels = sentinels
        self.dtype = self._decoded(np.zeros((1, 1), self.array.dtype), slice(None)).dtype
        return self

    def _decoded(self, stored: NDArray, columns: slice) -> NDArray:
        stored = np.asarray(stored, stored.dtype.newbyteorder("="))
        if stored.dtype.names:  # MATLAB's complex numbers
            stored = stored["real"] + stored["imag"] * np.complex64(1j)
        if stored.dtype.kind == "c":
            return stored
        block = self._coding.unpacked(stored)
        for values, gaps in (stored, self._coding.fills), (block, self._gaps):
            if gaps:
                block = np.where(is_gap_number(values, gaps), np.nan, block)
        if self._coding.valid:
            block = np.where(outside(block, self._coding.valid), np.nan, block)
        return blanked(block, self._sentinels, columns) if self._sentinels else block

    def _read(self, index: tuple[slice | int, ...]) -> NDArray:
        try:
            return self.array[index]
        except MemoryError:
            raise
        except Exception as error:  # each codec has its own errors
            raise ValueError(f"{self._address[0]} is damaged: {error}") from error

    def __getitem__(self, index: Any) -> NDArray:
        index = (index, slice(None)) if isinstance(index, slice) else index
        parts = dict(zip(self._axes, index, strict=False))
        # A check at the end of each pass vouches for all of it, and a store may have many files.
        ends = (range(length)[part].stop for length, part in zip(self.shape, index, strict=True))
        with self._watch.reading(tuple(ends) == self.shape):
            block = self._read(tuple(parts.get(axis, 0) for axis in range(len(self.array.shape))))
        if len(self._axes) == 1:
            block = block[:, None][:, index[1]]
        return self._decoded(block if self._axes == sorted(self._axes) else block.T, index[1])


class StoredGrid(StoredArray):
    """The same with all its axes. It takes a slice for each."""

    template: Any = None  # a `DataArray` with its coordinates

    def __init__(self, path: Path, kind: str, *how: Any) -> None:
        super().__init__(path, kind, *how)
        self._order = -1 if kind == "mat73" else 1
        self.shape, self.valid = self.array.shape[:: self._order], self._coding.valid
        chunks = getattr(self.array, "chunks", None) or (1, *self.array.shape[1:])
        self.chunks, self.ndim = chunks[:: self._order], len(self.shape)

    def add_gap(self, value: float) -> None:
        self._gaps = *self._gaps, value
        self.blank(())

    def __getitem__(self, index: Any) -> NDArray:
        with self._watch.reading(tuple(side.stop for side in index) == self.shape):
            block = self._decoded(self._read(index[:: self._order]), slice(None))
        return block if self._order == 1 else block.T
