"""Threads for what follows a fit: parts are formed some rows at a time, and used in order."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from contextvars import copy_context
from typing import Any, TypeVar

from schatten.engine.blas_threads import limit_worker, serial_blas
from schatten.engine.blocks import count_threads, result_of

Result = TypeVar("Result")

_CALLS_PER_THREAD = 4  # or the pieces in hand would be much of the whole
_MOST_THREADS = 16  # which is more than one reader and one writer can keep busy


def starmap(
    function: Callable[..., Result], calls: Iterable[tuple], count: int, n_jobs: int | None
) -> Iterator[Result]:
    """As in `itertools`, for about `count` calls. Only the caller's thread draws on `calls`."""
    n_threads = min(count_threads(n_jobs), count // _CALLS_PER_THREAD, _MOST_THREADS)
    if n_threads < 2:
        with serial_blas if count else nullcontext():  # its threads would mostly wait, spinning
            yield from (function(*arguments) for arguments in calls)
        return
    running: deque[Future[Any]] = deque()
    with serial_blas, ThreadPoolExecutor(n_threads, "schatten", limit_worker) as pool:
        for arguments in calls:
            running.append(pool.submit(copy_context().run, function, *arguments))
            if len(running) > n_threads:
                yield result_of(running.popleft())
        while running:
            yield result_of(running.popleft())
