"""Row blocks as Dask tasks: the data and the blocks' states stay on the workers."""

import copy
import pickle
from collections.abc import Callable
from functools import reduce
from operator import itemgetter
from typing import Any, NamedTuple

import cloudpickle
import dask
import dask.array as da
import numpy as np
from numpy.typing import NDArray

from schatten import errors
from schatten.engine.blocks import Block, Sums, add_sums, run_pass, serial_blas
from schatten.engine.known import Known
from schatten.engine.sources import ArraySource, float_type

_LEAST_BLOCK_BYTES, _MOST_BLOCK_BYTES = 2**25, 2**28  # smaller blocks drown in scheduling
_FAN_IN = 8


class _TaskBlock(Block):
    def writable(self, array: NDArray) -> NDArray:
        # The scheduler may hand the same state to this task again.
        return array.copy()


class _Outcome(NamedTuple):
    """Of a pass on one block. It stays on the worker, and only its sums travel."""

    state: Any
    quiet: frozenset  # the tiles that need not be searched for signalling NaN again
    sums: Any


def _run_task(
    call: bytes, values: NDArray, last: _Outcome | None, first_row: int, *known: Any
) -> _Outcome:
    function, shared = pickle.loads(call)
    source = ArraySource(values, known=Known(*known) if known else None)
    block = _TaskBlock(source, 0, len(values), first_row)
    if last is not None:
        block.state = copy.copy(last.state)
        source.quiet_tiles.update(last.quiet)
    with serial_blas:
        sums = run_pass(function, block, *shared)
    return _Outcome(block.state, frozenset(source.quiet_tiles), sums)


def _sums_of(outcome: _Outcome) -> Any:
    return outcome.sums


def _kept_in(outcome: _Outcome, name: str) -> NDArray:
    return getattr(outcome.state, name)


def _reserve(block: Block, name: str, width: int) -> None:
    setattr(
        block.state, name, np.empty((block.shape[0], width), float_type(block.source.array.dtype))
    )


def _add_all(*sums: Any) -> Any:
    return reduce(add_sums, sums)


def _client() -> Any:
    """The `dask.distributed` client, if that is the active scheduler."""
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if hasattr(client, "scheduler_info") else None


def with_gaps(array: da.Array, missing: Any) -> da.Array:
    """The array with NaN wherever it is masked or missing."""
    dtype = float_type(array.dtype)
    if isinstance(array._meta, np.ma.MaskedArray):
        array = da.ma.filled(array.astype(dtype), np.nan)
    if missing is not None:
        array = da.where(da.asarray(missing).astype(bool), dtype.type(np.nan), array.astype(dtype))
    return array


def _in_row_blocks(array: da.Array) -> da.Array:
    (m, n), client = array.shape, _client()
    threads = sum(client.nthreads().values()) if client else dask.system.CPU_COUNT
    row_bytes = n * array.dtype.itemsize
    least = max(min(_LEAST_BLOCK_BYTES // row_bytes, m // max(2 * threads, 1)), 1)
    most = max(_MOST_BLOCK_BYTES // row_bytes, 1)
    # Join whole chunks where possible, so that few have to be cut.
    heights = [0]
    for height in array.chunks[0]:
        if heights[-1] >= least:
            heights.append(0)
        heights[-1] += height
    heights = [height for height in heights if height]
    even = min(most, -(-m // max(threads, 1)))
    fits = max(heights) <= most and len(heights) >= min(threads, m)
    return array.rechunk((tuple(heights) if fits else even, -1))


class DaskBlocks:
    """One task for each block in each pass; their sums meet in a tree."""

    density = 1.0

    def __init__(self, array: da.Array, known: Known | None = None) -> None:
        array = _in_row_blocks(array)
        known = known and known.map(lambda each: da.asarray(each).rechunk(array.chunks))
        # Without a cluster, data that would crowd the memory is read again in each pass.
        if _client() or array.nbytes < errors.available_memory() / 3:
            array, known = array.persist(), known and known.map(lambda each: each.persist())
        self.source = ArraySource(array, known=known)  # cut as the workers hold it
        cut = known and known.map(lambda each: each.to_delayed().ravel().tolist())
        self._known = [cut.map(itemgetter(k)) if cut else () for k in range(array.numblocks[0])]
        self.array, self.shape, self.dtype = array, array.shape, ArraySource(array).dtype
        self._values = array.to_delayed().ravel().tolist()
        self._starts = np.cumsum([0, *array.chunks[0][:-1]]).tolist()
        self._outcomes: list[Any] = [None] * len(self._values)

    def run(self, function: Callable[..., Sums], *shared: Any) -> Sums:
        # Packed here, since arrays that Dask sends may arrive unaligned, which the kernels refuse.
        call = dask.delayed(cloudpickle.dumps((function, shared), protocol=4), traverse=False)
        task, sums_of = dask.delayed(_run_task), dask.delayed(_sums_of)
        blocks = zip(self._values, self._outcomes, self._starts, self._known, strict=True)
        outcomes = [task(call, *block, *known) for *block, known in blocks]
        sums = tuple(map(sums_of, outcomes))
        while len(sums) > 1:
            groups = (sums[k : k + _FAN_IN] for k in range(0, len(sums), _FAN_IN))
            sums = tuple(dask.delayed(_add_all)(*group) for group in groups)
        # Persisting cuts the graph here, so that it does not grow with the iterations.
        total, *self._outcomes = dask.persist(sums[0], *outcomes, optimize_graph=False)
        return total.compute()

    def gather(self, name: str) -> da.Array:
        parts = [dask.delayed(_kept_in)(outcome, name) for outcome in self._outcomes]
        like = dask.delayed(np.array)(parts[0][:0]).compute()
        heights, rest = self.array.chunks[0], like.shape[1:]
        if rest == (0,):  # Dask mishandles an axis of length zero, so rank 0 has one zero column
            return da.zeros((self.shape[0], 1), chunks=(heights, 1), dtype=like.dtype)
        pieces = zip(parts, heights, strict=True)
        arrays = [da.from_delayed(part, (height, *rest), meta=like) for part, height in pieces]
        return da.concatenate(arrays).persist()

    def reserve(self, name: str, width: int) -> None:
        self.run(_reserve, name, width)

    def require_memory(self, n_bytes: float, what: str, cure: str) -> None:
        if not (client := _client()):
            return errors.require_memory(n_bytes, what, cure)
        limits = client.run(lambda dask_worker: dask_worker.memory_manager.memory_limit).values()
        if limits and all(limits) and n_bytes > sum(limits):
            raise MemoryError(
                f"{what} needs {errors.format_bytes(n_bytes)}, and the workers have "
                f"{errors.format_bytes(sum(limits))} in all. {cure}"
            )
