"""Finds the damage that SciPy's compiled code would not survive, before that code sees it."""

import struct
import zlib
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

_HEADER_BYTES, _COMPRESSED, _UTF8 = 128, 15, 16
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBER_TYPES |= {12: "i8", 13: "u8"}
_SPARSE_CLASS, _LAST_NUMBER_CLASS, _COMPLEX = 5, 15, 0x800


def _damaged(path: Path, cause: str) -> ValueError:
    return ValueError(f"{path} is damaged: {cause}. Copy or save it again.")


def check_compressed(path: Path, starts: NDArray, indices: NDArray, width: int) -> None:
    """The `indptr` and `indices` of a matrix in compressed rows or columns."""
    whole = starts.dtype.kind in "iu" and indices.dtype.kind in "iu" and len(starts) > 0
    if not whole or starts[0] or starts[-1] > len(indices) or (starts[1:] < starts[:-1]).any():
        raise _damaged(path, "the pointers of its sparse matrix are out of order")
    used = indices[: starts[-1]]
    if len(used) and not 0 <= used.min() <= used.max() < width:
        raise _damaged(path, "its sparse matrix has entries outside its shape")


def check_sparse(path: Path, matrix: Any) -> Any:
    """The matrix, if it is sound. SciPy checks only its other layouts as it makes them."""
    if matrix.ndim != 2:
        raise ValueError(f"{path} holds a {matrix.ndim}-D array. Reshape it to rows and columns.")
    if matrix.format in ("csr", "csc", "bsr"):
        width = matrix.shape[matrix.format != "csc"] // getattr(matrix, "blocksize", (1, 1))[1]
        check_compressed(path, matrix.indptr, matrix.indices, width)
    return matrix


def _parts(path: Path, body: memoryview, order: str) -> Iterator[NDArray]:
    """The tagged runs of numbers that an array of MAT 5 consists of."""
    at = 0
    while at + 8 <= len(body):
        kind, size = struct.unpack_from(f"{order}II", body, at)
        if kind >> 16:  # a short one, inside its own tag
            kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            start, at = at + 8, at + 8 + -(-size // 8) * 8
        kind = 1 if kind == _UTF8 else kind  # as some programs write the name
        if kind not in _NUMBER_TYPES or start + size > min(at, len(body)):
            raise _damaged(path, "a part of its array has an unknown type or a wrong length")
        dtype = np.dtype(order + _NUMBER_TYPES[kind])
        yield np.frombuffer(body, dtype, size // dtype.itemsize, start)


def _check_variable(path: Path, body: memoryview, order: str) -> None:
    if len(parts := list(_parts(path, body, order))) < 4:
        raise _damaged(path, "a part of its array is missing")
    flags, shape, _, *contents = parts
    kind = int(flags[0]) & 0xFF
    if (
        flags.shape != (2,)
        or flags.itemsize != 4
        or not _SPARSE_CLASS <= kind <= _LAST_NUMBER_CLASS
    ):
        raise _damaged(path, "its array is of an unknown class")
    if len(contents) < 1 + 2 * (kind == _SPARSE_CLASS) + bool(int(flags[0]) & _COMPLEX):
        raise _damaged(path, "a part of its array is missing")
    if kind == _SPARSE_CLASS:
        check_compressed(path, contents[1], contents[0], int(shape[0]))


def checked_mat_variable(path: Path, file: BinaryIO, number: int) -> BinaryIO:
    """A MAT file in memory, with only one of a file's variables, unpacked and found sound."""
    header = file.read(_HEADER_BYTES)
    if 0 in header[:4]:  # MAT 4, which SciPy reads in plain Python
        file.seek(0)
        return file
    order = "<" if header.endswith(b"IM") else ">"
    for _ in range(number):
        file.seek(struct.unpack(f"{order}II", file.read(8))[1], 1)
    kind, size = struct.unpack(f"{order}II", tag := file.read(8))
    if size > path.stat().st_size - file.tell():
        raise _damaged(path, "it is cut short")
    if kind == _COMPRESSED:
        whole = header + zlib.decompressobj().decompress(file.read(size))
    else:
        whole = header + tag + file.read(size)
    _check_variable(path, memoryview(whole)[_HEADER_BYTES + 8 :], order)
    return BytesIO(whole)
