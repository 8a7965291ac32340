"""Holds BLAS to one thread while our own threads use the cores, and leaves it as it was found."""

import os
import sys
import threading
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


def _limits_each_thread(library: Any) -> bool:
    """Whether a limit holds only for the thread that sets it, and not for the whole process."""
    openmp = library.internal_api == "openblas" and library.threading_layer == "openmp"
    return library.internal_api == "mkl" or (openmp and os.name != "nt")


def _libraries() -> tuple[ThreadpoolController, list[Any]]:
    """Those with one limit for the process, and those with one for each thread."""
    return _search("scipy.linalg" in sys.modules)


@cache
def _search(with_scipy: bool) -> tuple[ThreadpoolController, list[Any]]:
    """Slow, so it is repeated only once SciPy has brought a BLAS of its own."""
    blas = ThreadpoolController().select(user_api="blas")
    own = list(filter(_limits_each_thread, blas.lib_controllers))
    shared = [library.filepath for library in blas.lib_controllers if library not in own]
    return blas.select(filepath=shared), own


def limit_worker() -> None:
    """The `initializer` of a pool within `serial_blas`. The limit ends with its thread."""
    for library in _libraries()[1]:
        library.set_num_threads(1)


class _Earlier(threading.local):
    def __init__(self) -> None:
        self.counts: list[list[tuple[Any, int]]] = []  # for each open `serial_blas` of this thread


class _SerialBlas:
    """Overlapping fits share the process's limit: the first sets it, and the last lifts it."""

    def __init__(self) -> None:
        self._lock, self._users, self._earlier = threading.Lock(), 0, _Earlier()

    def __enter__(self) -> None:
        shared, own = _libraries()
        with self._lock:
            if not self._users:
                self._limit = shared.limit(limits=1)
                # threadpoolctl ignores all other threads until this one has left a `with` block.
                with shared.limit(limits=None):
                    pass
            self._users += 1
        self._earlier.counts.append([(library, library.get_num_threads()) for library in own])
        limit_worker()

    def __exit__(self, *error: object) -> None:
        for library, count in self._earlier.counts.pop():
            library.set_num_threads(count)
        with self._lock:
            self._users -= 1
            if not self._users:
                with self._limit:  # leaving it restores the counts, and lets other threads set them
                    pass


serial_blas = _SerialBlas()
