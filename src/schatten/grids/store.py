"""Room for an array as large as the grid: in memory if that is small, and otherwise on disk."""

import math
import tempfile
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Box = tuple[slice, ...]  # with a start and a stop on every axis

_MOST_BYTES = 2**26  # in memory


def zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Any:
    small = math.prod(shape) * np.dtype(dtype).itemsize <= _MOST_BYTES
    return np.zeros(shape, dtype) if small else OnDisk(shape, dtype)


class OnDisk:
    """An array in a nameless temporary file. It is not mapped, as that would count as memory."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self.shape, self.dtype, self._lock = shape, np.dtype(dtype), threading.Lock()
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lasts as long as the array)
        weakref.finalize(self, self._file.close)
        self._file.truncate(math.prod(shape) * self.dtype.itemsize)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (self[tuple(slice(0, n) for n in self.shape)],)

    def _bands(self, box: Box) -> Iterator[tuple[slice, int, NDArray]]:
        """Runs of the file that hold the box: their steps in it, their offset and their values."""
        (steps, rows), rest = box[:2], self.shape[2:]
        height, count = rows.stop - rows.start, steps.stop - steps.start
        row_bytes = math.prod(rest) * self.dtype.itemsize
        at_once = max(2**22 // (height * row_bytes), 1) if height == self.shape[1] else 1
        for first in range(0, count, at_once):
            band = np.empty((min(at_once, count - first), height, *rest), self.dtype)
            offset = ((steps.start + first) * self.shape[1] + rows.start) * row_bytes
            self._file.seek(offset)
            self._file.readinto(band.data)
            yield slice(first, first + len(band)), offset, band

    def __getitem__(self, box: Box) -> NDArray:
        values = np.empty([side.stop - side.start for side in box], self.dtype)
        with self._lock:
            for steps, _, band in self._bands(box):
                values[steps] = band[:, :, *box[2:]]
        return values

    def __setitem__(self, box: Box, values: NDArray) -> None:
        with self._lock:
            for steps, offset, band in self._bands(box):
                band[:, :, *box[2:]] = values[steps]
                try:
                    self._file.seek(offset)
                    self._file.write(band.data)
                    self._file.flush()
                except OSError as error:
                    raise OSError(
                        f"Cannot write to the temporary folder {tempfile.gettempdir()}: "
                        f"{error.strerror}. Free some space, or set TMPDIR."
                    ) from error
