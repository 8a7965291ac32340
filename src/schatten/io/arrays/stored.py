"""Arrays that stay on disk, and are read a block at a time."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.errors import import_extra
from schatten.io.arrays import netcdf3
from schatten.io.arrays.conventions import Coding
from schatten.io.tables.numbers import is_gap_number
from schatten.sentinels import Sentinel


def _address_space_is_limited() -> bool:
    try:
        import resource
    except ModuleNotFoundError:  # Windows
        return False
    return resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY


def npy_header(file: Any) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether it is in Fortran order, and the type."""
    npy = np.lib.format
    first = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)


class _UnmappedNpy:
    """A matrix in an NPY file, for when `ulimit -v` leaves no room to map it."""

    def __init__(self, path: Path, shape: Any, fortran: bool, dtype: np.dtype, offset: int) -> None:
        self.shape, self.dtype = shape, dtype
        self._path, self._fortran, self._offset = path, fortran, offset

    def __getitem__(self, index: tuple[slice, slice]) -> NDArray:
        order = -1 if self._fortran else 1
        spans = [range(size)[part] for size, part in zip(self.shape, index, strict=True)]
        (lines, within), length = spans[::order], self.shape[::order][1]
        block = np.empty((len(lines), len(within)), self.dtype)
        runs = block.reshape(1, -1) if len(within) == length else block
        with self._path.open("rb") as file:
            for line, run in zip(lines, runs, strict=False):
                file.seek(self._offset + (line * length + within.start) * self.dtype.itemsize)
                file.readinto(run.view(np.uint8).data)
        return block.T if self._fortran else block


def open_npy(path: Path) -> Any:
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
    if len(shape) == 2 and _address_space_is_limited():
        return _UnmappedNpy(path, shape, fortran, dtype, offset)
    return np.load(path, mmap_mode="r")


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
        self._coding, self._gaps, self._sentinels = coding, gaps, sentinels
        root = open_store(path, kind)
        self.array = root[member] if member else root
        # MATLAB stores columns first.
        self._axes = long_axes(self.array.shape)[:: -1 if kind == "mat73" else 1]
        chunks = getattr(self.array, "chunks", None) or (1,) * len(self.array.shape)
        self.shape, self.chunks = (
            (*(sizes[axis] for axis in self._axes), 1)[:2] for sizes in (self.array.shape, chunks)
        )
        self.dtype = self._decoded(np.zeros((1, 1), self.array.dtype), slice(None)).dtype

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredArray, (*self._address, self._sentinels)

    def without(self, sentinels: Sequence[Sentinel]) -> "StoredArray":
        return StoredArray(*self._address, sentinels)

    def _decoded(self, stored: NDArray, columns: slice) -> NDArray:
        stored = np.asarray(stored, stored.dtype.newbyteorder("="))
        block = self._coding.unpacked(stored)
        for values, gaps in (stored, self._coding.fills), (block, self._gaps):
            if gaps:
                block = np.where(is_gap_number(values, gaps), np.nan, block)
        return blanked(block, self._sentinels, columns) if self._sentinels else block

    def __getitem__(self, index: Any) -> NDArray:
        index = (index, slice(None)) if isinstance(index, slice) else index
        parts = dict(zip(self._axes, index, strict=False))
        try:
            block = self.array[tuple(parts.get(axis, 0) for axis in range(len(self.array.shape)))]
        except MemoryError:
            raise
        except Exception as error:  # each codec has its own errors
            raise ValueError(f"{self._address[0]} is damaged: {error}") from error
        if len(self._axes) == 1:
            block = block[:, None][:, index[1]]
        return self._decoded(block if self._axes == sorted(self._axes) else block.T, index[1])
