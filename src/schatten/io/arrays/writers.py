"""Writes arrays a block at a time: straight to disk for NPY, HDF5, MAT 7.3 and Zarr."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
from numpy.typing import NDArray

from schatten.errors import import_extra, require_memory
from schatten.io.output import signals_held

Shape = tuple[int, ...]
WriteBlock = Callable[[tuple[slice, ...], NDArray], None]

_MAT73_HEADER = b"MATLAB 7.3 MAT-file, written by schatten. HDF5 schema 1.00 .".ljust(116)
_MAT73_HEADER += bytes(8) + b"\0\2IM"
_MAT5_BYTES = 2**31 - 2**10


@contextmanager
def _raw_writer(
    path: Path, header: bytes, shape: Shape, dtype: np.dtype, order: int = 1
) -> Iterator[WriteBlock]:
    """A header, and then the entries: by rows, or with `order` -1 by columns.

    On a full disk a memory map kills the process, and so does the HDF5 library. Plain writes fail.
    """
    width = math.prod(shape[::order][1:])  # past two axes, blocks cut only the outermost

    def write(index: tuple[slice, ...], block: NDArray) -> None:
        index, block = index[::order], block if order == 1 else block.T
        block = np.ascontiguousarray(block, dtype).reshape(len(block), -1)
        left = index[1].start if len(index) == 2 else 0
        runs = block.reshape(1, -1) if block.shape[1] == width else block
        for row, run in enumerate(runs, index[0].start):
            file.seek(len(header) + (row * width + left) * dtype.itemsize)
            file.write(run.data)

    with path.open("wb") as file:
        file.write(header)
        yield write


def _npy_header(shape: Shape, dtype: np.dtype) -> bytes:
    header = BytesIO()
    facts = {"descr": dtype.str, "fortran_order": False, "shape": tuple(map(int, shape))}
    np.lib.format.write_array_header_1_0(header, facts)
    return header.getvalue()


def _hdf5_header(name: str, shape: Shape, dtype: np.dtype, matlab: bool) -> bytes:
    """All of an HDF5 file that comes before the entries of its one contiguous array."""
    h5py = import_extra("h5py", "files", "Writing HDF5 and MAT 7.3")
    header = BytesIO()
    with h5py.File(header, "w", userblock_size=512 * matlab) as file:
        array = file.create_dataset(name, shape, dtype)
        if matlab:
            array.attrs["MATLAB_class"] = np.bytes_("single" if dtype == np.float32 else "double")
        array[(0,) * len(shape)] = 0  # only now are the entries given their place, at the end
        size = array.id.get_offset()
    if matlab:
        header.seek(0)
        header.write(_MAT73_HEADER)
    return header.getvalue()[:size]


@contextmanager
def _zarr_writer(path: Path, shape: Shape, dtype: np.dtype, chunks: Shape) -> Iterator[WriteBlock]:
    zarr = import_extra("zarr", "files", "Writing Zarr")
    # Zarr writes in threads of its own, which must not go on after the folder has been removed.
    with signals_held():
        array = zarr.create_array(path, shape=shape, dtype=dtype, chunks=chunks)

    def write(index: tuple[slice, ...], block: NDArray) -> None:
        with signals_held():
            array[index] = block

    yield write


def save_whole(path: Path, kind: str, name: str, matrix: Any) -> None:
    """Write a dense or sparse matrix as NPZ, MAT or Matrix Market."""
    from scipy import io, sparse

    with path.open("wb") as file:
        if kind == "mtx":
            io.mmwrite(file, matrix, symmetry="general")
        elif kind != "npz":
            io.savemat(file, {name: matrix})
        elif sparse.issparse(matrix):
            sparse.save_npz(file, matrix.tocsr())
        else:
            # np.savez would take the names "file" and "allow_pickle" for its own arguments.
            with (
                ZipFile(file, "w") as archive,
                archive.open(f"{name}.npy", "w", force_zip64=True) as member,
            ):
                np.lib.format.write_array(member, matrix)


@contextmanager
def _gathering_writer(
    path: Path, kind: str, name: str, shape: Shape, dtype: np.dtype
) -> Iterator[WriteBlock]:
    cure = "NPY, Zarr and HDF5 are written block by block."
    require_memory(2 * np.prod(shape, dtype=float) * dtype.itemsize, f"Writing {path.name}", cure)
    array = np.empty(shape, dtype)
    yield array.__setitem__
    save_whole(path, kind, name, array)


def array_writer(
    path: Path, kind: str, name: str, shape: Shape, dtype: np.dtype, chunks: Shape
) -> Any:
    """A context that yields a `WriteBlock`. `chunks` is the shape of the blocks to come."""
    if kind == "npy":
        return _raw_writer(path, _npy_header(shape, dtype), shape, dtype)
    if kind == "zarr":
        return _zarr_writer(path, shape, dtype, chunks)
    if kind == "mat" and np.prod(shape, dtype=float) * dtype.itemsize > _MAT5_BYTES:
        kind = "mat73"
    if kind in ("h5", "mat73"):
        order = -1 if kind == "mat73" else 1
        header = _hdf5_header(name, shape[::order], dtype, matlab=kind == "mat73")
        return _raw_writer(path, header, shape, dtype, order)
    return _gathering_writer(path, kind, name, shape, dtype)
