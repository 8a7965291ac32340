"""Arrays that stay on disk, and are read a block at a time."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.errors import import_extra
from schatten.io.tables.numbers import is_gap_number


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
    """The root of an NPY, HDF5 or Zarr file: an array, or a group of them."""
    if kind == "npy":
        return open_npy(path)
    if kind == "zarr":
        return import_extra("zarr", "files", "Reading Zarr").open(path, mode="r")
    return import_extra("h5py", "files", "Reading HDF5 and MAT 7.3").File(path, "r")


class StoredArray:
    """A matrix in a file, with NaN for its gap values. It pickles as its address, for workers."""

    ndim = 2

    def __init__(self, path: Path, kind: str, member: str | None, gaps: list[float]) -> None:
        self._address = path.resolve(), kind, member, gaps
        root = open_store(path, kind)
        self.array = root[member] if member else root
        self._gaps, self._transposed = gaps, kind == "mat73"  # MATLAB stores columns first
        order = -1 if self._transposed else 1
        self.shape = self.array.shape[::order]
        self.chunks = (getattr(self.array, "chunks", None) or (1, 1))[::order]
        self.dtype = np.dtype(self.array.dtype).newbyteorder("=")
        if gaps and self.dtype.kind != "f":
            self.dtype = np.dtype(float)

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredArray, self._address

    def __getitem__(self, index: Any) -> NDArray:
        index = (index, slice(None)) if isinstance(index, slice) else index
        try:
            block = self.array[index[::-1]].T if self._transposed else self.array[index]
        except (OSError, RuntimeError, ValueError) as error:
            raise ValueError(f"{self._address[0]} is damaged: {error}") from error
        block = np.asarray(block, self.dtype)
        return np.where(is_gap_number(block, self._gaps), np.nan, block) if self._gaps else block
