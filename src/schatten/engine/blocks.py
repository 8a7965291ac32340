"""Row blocks, and the threads that run passes over them.

A pass is a function `(block, *shared) -> sums`. It reads the block's tiles, updates the block's own
state, and returns a tuple of small things, which the runner adds up over the blocks (lists join).
It replaces the state's arrays, or changes them through `Block.writable`, so that it can be rerun.
Solvers see only `Blocks`, so they run unchanged on threads, on files and on Dask.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import reduce
from itertools import pairwise
from numbers import Integral
from types import SimpleNamespace
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from schatten import errors
from schatten.engine import spill
from schatten.engine.blas_threads import limit_worker, serial_blas
from schatten.engine.sources import Source, float_type
from schatten.engine.tiles import Scratch, Tile
from schatten.system.limits import default_threads, usable_cores

Sums = TypeVar("Sums")
Pass = TypeVar("Pass", bound=Callable[..., Any])

_ENTRIES_PER_THREAD = 2**16  # below this, waking a thread costs more than it saves
_ENTRIES_PER_PRODUCT = 2**20  # and below this, starting one


class Block:
    """Rows `start` to `stop` of a source, and what the solver keeps about them."""

    def __init__(self, source: Source, start: int, stop: int, offset: int = 0) -> None:
        self.source, self.start, self.stop = source, start, stop
        self.first_row = offset + start  # in the whole matrix, of which the source may be a part
        self.shape = (stop - start, source.shape[1])
        self.state = SimpleNamespace()
        self.scratch = Scratch()
        self.abandoned = False

    def writable(self, array: NDArray) -> NDArray:
        """An array of the state, safe to change in place."""
        return array

    def tiles(self, long: bool = False) -> Iterator[tuple[slice, Tile]]:
        """Each tile with its rows within the block. A tile is valid until the next is taken."""
        for top, tile in self.source.tiles(self.start, self.stop, self.scratch, long):
            if self.abandoned:
                raise InterruptedError
            yield slice(top - self.start, top - self.start + tile.shape[0]), tile


class Blocks(Protocol):
    shape: tuple[int, int]
    dtype: np.dtype
    density: float  # the share of entries that are stored

    def run(self, function: Callable[..., Sums], *shared: Any) -> Sums:
        """Run a pass over every block, and add up what it returns."""

    def gather(self, name: str) -> Any:
        """An array in the blocks' states, joined over the rows."""

    def reserve(self, name: str, width: int) -> None:
        """Give the states an empty array of the results' type, to be gathered without a copy."""

    def require_memory(self, n_bytes: float, what: str, cure: str) -> None:
        """Refuse state that would not fit where the blocks live."""


def brief(function: Pass) -> Pass:
    """Marks a pass that reads no data, for which waking threads would cost more than it saves."""
    function.brief = True  # type: ignore[attr-defined]
    return function


def run_pass(function: Callable[..., Sums], block: Block, *shared: Any) -> Sums:
    # Small products in OpenBLAS now and then raise the "invalid" flag on finite operands.
    with np.errstate(invalid="ignore"):
        return function(block, *shared)


def add_sums(left: Any, right: Any) -> Any:
    if left is None:
        return None
    if isinstance(left, tuple):
        fields = map(add_sums, left, right)
        return left._make(fields) if hasattr(left, "_make") else tuple(fields)
    return left + right


def count_threads(n_jobs: int | None) -> int:
    """-1 means every core that this process may use, -2 all but one, and None our share."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a number of threads, or -1 for all, not {n_jobs!r}.")
    if n_jobs is None:
        return default_threads()
    return n_jobs if n_jobs > 0 else max(usable_cores() + 1 + n_jobs, 1)


def serial_blas_for(shape: tuple[int, int]) -> AbstractContextManager:
    """On a tiny matrix BLAS starts no threads, and setting the limit costs as much as a pass."""
    return serial_blas if shape[0] * shape[1] > 2**14 else nullcontext()


def product(U: NDArray, V: NDArray, n_jobs: int | None) -> NDArray:
    """`U @ V.T` on threads of our own. BLAS's would spin on, for longer than the next fit takes."""
    shape = len(U), len(V)
    count = min(count_threads(n_jobs), shape[0] * shape[1] // _ENTRIES_PER_PRODUCT)
    with serial_blas_for(shape):
        if count < 2:
            return U @ V.T
        out = np.empty(shape, np.result_type(U, V))
        parts = np.array_split(U, count), np.array_split(out, count)
        with ThreadPoolExecutor(count, "schatten", limit_worker) as pool:
            list(pool.map(lambda rows, place: np.matmul(rows, V.T, out=place), *parts))
    return out


def _start_worker(index: int, count: int) -> None:
    limit_worker()
    # Linux tends to wake a thread on its waker's core, and short passes then run in turn.
    with suppress(AttributeError, OSError):
        if len(cores := sorted(os.sched_getaffinity(0))) >= count:
            os.sched_setaffinity(0, cores[index::count])


def result_of(job: Future) -> Any:
    """Waits in short spells: a Ctrl-C that comes just before a wait begins does not end it."""
    while not job.done():
        with suppress(TimeoutError):
            job.exception(0.1)
    return job.result()


class ThreadedBlocks:
    """One block for each thread. The caller's thread only waits, so it sees Ctrl-C at once."""

    def __init__(self, source: Source, n_jobs: int | None) -> None:
        self.shape, self.dtype, self.density = source.shape, source.dtype, source.density
        m, n = self.shape
        worthwhile = int(m * n * self.density // _ENTRIES_PER_THREAD)
        count = max(min(count_threads(n_jobs), worthwhile, m // 16), 1)
        edges = [m * k // count for k in range(count + 1)]
        self._blocks = [Block(source, start, stop) for start, stop in pairwise(edges)]
        self._reserved: NDArray | None = None
        shares = count if source.in_memory else 1  # a store's readers need whichever core is free
        self._threads = [
            ThreadPoolExecutor(1, "schatten", _start_worker, (index % shares, shares))
            for index in range(count if count > 1 else 0)
        ]

    def run(self, function: Callable[..., Sums], *shared: Any) -> Sums:
        if not self._threads or getattr(function, "brief", False):
            return reduce(add_sums, (run_pass(function, block, *shared) for block in self._blocks))
        pairs = zip(self._threads, self._blocks, strict=True)
        running = [thread.submit(run_pass, function, block, *shared) for thread, block in pairs]
        return reduce(add_sums, map(result_of, running))

    def gather(self, name: str) -> Any:
        parts = [getattr(block.state, name) for block in self._blocks]
        if self._reserved is not None and all(part.base is self._reserved for part in parts):
            return self._reserved[:, : parts[0].shape[1]]
        return np.concatenate(parts)

    def reserve(self, name: str, width: int) -> None:
        dtype = float_type(self._blocks[0].source.array.dtype)
        self._reserved = spill.coefficients((self.shape[0], width), dtype)
        for block in self._blocks:
            setattr(block.state, name, self._reserved[block.start : block.stop])

    def require_memory(self, n_bytes: float, what: str, cure: str) -> None:
        errors.require_memory(n_bytes, what, cure)

    def close(self) -> None:
        for block in self._blocks:
            block.abandoned = True
        for thread in self._threads:
            thread.shutdown(wait=False)


@contextmanager
def threaded(source: Source, n_jobs: int | None) -> Iterator[Blocks]:
    blocks = ThreadedBlocks(source, n_jobs)
    try:
        with serial_blas_for(source.shape):
            yield blocks
    finally:
        blocks.close()
