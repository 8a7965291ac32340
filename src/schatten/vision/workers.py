"""Threads and progress for the jobs that go through many images."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from numbers import Integral
from typing import Any

from schatten.engine.blas_threads import limit_worker
from schatten.engine.blocks import count_threads, serial_blas

Map = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]
Report = Callable[[str, float], None]  # the stage, and the share of the whole that is done


def check_options(solver: object, n_jobs: object) -> None:
    if solver not in ("adaptive", "admm"):
        raise ValueError(f'solver must be "adaptive" or "admm", not {solver!r}.')
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a number of threads, or -1 for all, not {n_jobs!r}.")


@contextmanager
def threads(n_jobs: int | None) -> Iterator[Map]:
    """Yield a `map` that returns a list."""
    count = count_threads(n_jobs)
    pool = ThreadPoolExecutor(count, "schatten", limit_worker)
    try:
        with serial_blas:
            yield lambda function, items: list((pool.map if count > 1 else map)(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def reporter(enabled: bool) -> Iterator[Report]:
    """A progress bar on standard error."""
    if not enabled:
        yield lambda stage, done: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    columns = BarColumn(20), TaskProgressColumn(), TimeElapsedColumn(), "{task.description}"
    with Progress(*columns, console=Console(stderr=True)) as bar:
        task = bar.add_task("", total=1)
        yield lambda stage, done: bar.update(task, description=stage, completed=done)
        bar.update(task, description="", completed=1)
