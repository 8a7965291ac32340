"""Room for the rows' coefficients, which on a real table can be nearly as large as the data."""

import math
import mmap
import os
import tempfile
from contextlib import suppress

import numpy as np
from numpy.typing import DTypeLike, NDArray

from schatten import errors
from schatten.system.limits import available_memory

_WORTH_ASKING = 2**26  # bytes: asking the system costs more than a small fit does
_MOST_OF_MEMORY = 0.5  # of what is free


def _file_of(n_bytes: int) -> mmap.mmap:
    """It has no name, and goes when the last array that uses it does."""
    with tempfile.TemporaryFile() as file:
        if hasattr(os, "posix_fallocate"):  # or a full disk would show only later, as a crash
            os.posix_fallocate(file.fileno(), 0, n_bytes)
        file.truncate(n_bytes)
        return mmap.mmap(file.fileno(), n_bytes)


def coefficients(shape: tuple[int, int], dtype: DTypeLike) -> NDArray:
    """An empty array: in memory if it leaves room there, and otherwise in a temporary file."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    if n_bytes > _WORTH_ASKING and n_bytes > _MOST_OF_MEMORY * available_memory():
        with suppress(OSError):
            return np.ndarray(shape, dtype, _file_of(n_bytes))
        cure = errors.Message("Give a lower {rank}, or set TMPDIR to a folder with that much room.")
        errors.require_memory(n_bytes, "Keeping the rows' coefficients", cure)
    return np.empty(shape, dtype)
