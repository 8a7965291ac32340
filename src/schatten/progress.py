"""The progress display of a fit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from schatten.solvers.common import Iteration


@contextmanager
def show_progress(enabled: bool) -> Iterator[Callable[[Iteration], None]]:
    """A bar on standard error that pulses, since the number of passes is not known beforehand."""
    if not enabled:
        yield lambda step: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    columns = "Fitting", BarColumn(20), TimeElapsedColumn(), "{task.description}"
    with Progress(*columns, console=Console(stderr=True)) as bar:
        task = bar.add_task("reading the data", total=None)
        yield lambda step: bar.update(
            task,
            description=f"pass {step.iteration}, rank {step.rank}, change {step.change:.0e}",
        )
        bar.update(task, total=1, completed=1)


@contextmanager
def show_tiles(enabled: bool, count: int) -> Iterator[Callable[[], None]]:
    """A bar for the tiles of a grid. Yields what to call when one is done."""
    if not enabled:
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    columns = "Fitting", BarColumn(20), TimeElapsedColumn(), TaskProgressColumn()
    with Progress(*columns, console=Console(stderr=True)) as bar:
        task = bar.add_task("", total=count if count > 1 else None)
        yield lambda: bar.advance(task)
        bar.update(task, total=1, completed=1)
