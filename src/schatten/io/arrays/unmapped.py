"""An array that lies in a file as it would in memory, read by plain calls.

A memory map would end the process if the file were cut short, and needs room under `ulimit -v`.
"""

import math
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

_RUN_BYTES = 2**14  # to read at once, for the call to be worth making
_SKIPPED_BYTES = 64  # between two lines: fewer are quicker read than passed over


class UnmappedArray:
    """It takes a slice or a position for each axis."""

    def __init__(
        self, path: Path, offset: int, shape: tuple[int, ...], strides: tuple[int, ...], dtype: Any
    ) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self._path, self._offset, self._strides = path.resolve(), offset, strides
        run = max(_RUN_BYTES // max(self.dtype.itemsize, 1), 1)
        self.chunks = tuple(run if stride == self.dtype.itemsize else 1 for stride in strides)

    def _fill(self, file: BinaryIO, start: int, room: NDArray) -> None:
        file.seek(start)
        if file.readinto(room.data) < len(room):  # type: ignore[attr-defined]
            raise EOFError("it is cut short")

    def __getitem__(self, index: tuple[slice | int, ...]) -> NDArray:
        start, shape, strides = self._offset, [], []
        for part, length, stride in zip(index, self.shape, self._strides, strict=True):
            span = range(length)[part]
            start += stride * (span if isinstance(span, int) else span.start)
            if isinstance(span, range):
                shape.append(len(span))
                strides.append(stride)
        if not math.prod(shape):
            return np.empty(shape, self.dtype)
        outer = strides.index(max(strides))
        count, step = shape[outer], strides[outer]
        extent = self.dtype.itemsize + sum((n - 1) * s for n, s in zip(shape, strides, strict=True))
        line = extent - (count - 1) * step
        with self._path.open("rb") as file:
            if step - line <= _SKIPPED_BYTES:
                self._fill(file, start, room := np.empty(extent, np.uint8))
            else:
                room, strides[outer] = np.empty((count, line), np.uint8), line
                for k, run in enumerate(room):
                    self._fill(file, start + k * step, run)
        return np.ndarray(shape, self.dtype, room, strides=strides)
