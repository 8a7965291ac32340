"""What every command shares: options, messages, progress, and how errors end a run.

A command just raises ValueError, OSError and the like, with a message that names cause and cure.
"""

import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

Force = Annotated[bool, typer.Option("--force", "-f", help="Replace existing output.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")]
Penalty = Annotated[
    Literal["1/2", "2/3"], typer.Option("--penalty", help="The exponent of the penalty.")
]
Solver = Annotated[
    Literal["adaptive", "admm"],
    typer.Option("--solver", help="adaptive tunes itself; admm is the paper's algorithm."),
]
Rank = Annotated[
    int | None,
    typer.Option("--rank", min=1, metavar="K", help="An upper bound on the rank."),
]
Jobs = Annotated[
    int | None,
    typer.Option("--jobs", "-j", min=1, metavar="N", help="Threads. By default, all cores."),
]

_EXPECTED = (ValueError, TypeError, OSError, MemoryError, ModuleNotFoundError)
_INTERRUPTED = 128 + signal.SIGINT  # the exit status, as a shell gives it
_logger = logging.getLogger("schatten")


def say(message: str, quiet: bool = False) -> None:
    """Print a line of the result on standard output, as plain text."""
    if not quiet:
        with _dispensable(sys.stdout):
            typer.echo(_printable(message, sys.stdout))


def show_progress(quiet: bool) -> bool:
    """Whether to draw progress: the `progress=` of a library call. `quiet` also drops notices."""
    if quiet:
        _logger.setLevel(logging.WARNING)
    return not quiet and sys.stderr.isatty()


@contextmanager
def progress_bar(title: str, total: int | None, quiet: bool) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal. Yields a function that advances it by some steps."""
    if not show_progress(quiet):
        yield lambda steps: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    columns = title, BarColumn(20), TimeElapsedColumn(), TaskProgressColumn()
    with Progress(*columns, console=Console(stderr=True)) as bar:
        task = bar.add_task(title, total=total)
        yield lambda steps: bar.advance(task, steps)
        bar.update(task, total=1, completed=1)


def _printable(text: str, stream: Any) -> str:
    """Names from a file must neither steer the terminal nor fail in its encoding."""
    text = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


@contextmanager
def _dispensable(stream: Any) -> Iterator[None]:
    """The results are files, which must not be lost because nobody reads the messages."""
    try:
        yield
    except OSError as error:
        with Path(os.devnull).open("wb") as nowhere:  # also for what Python flushes as it exits
            os.dup2(nowhere.fileno(), stream.fileno())
        if stream is sys.stdout and not isinstance(error, BrokenPipeError):
            _tell(f"Warning: Cannot write to standard output: {error.strerror}.")


def _tell(message: str) -> None:
    # sys.stderr is looked up each time, since a progress bar replaces it to keep lines above it.
    with _dispensable(sys.stderr):
        print(_printable(" ".join(message.splitlines()), sys.stderr), file=sys.stderr, flush=True)


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _tell("Warning: " * (record.levelno >= logging.WARNING) + record.getMessage())


def _terminate(number: int, frame: object) -> None:
    raise SystemExit(128 + number)


@contextmanager
def _plain_messages() -> Iterator[None]:
    handler, level = _Notices(), _logger.level
    _logger.addHandler(handler)
    _logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *rest, **more: _tell(f"Warning: {message}")
            yield
    finally:
        _logger.removeHandler(handler)
        _logger.setLevel(level)


@contextmanager
def _orderly_termination() -> Iterator[None]:
    """Turn a request to stop into an exception, so that temporary output is removed."""
    kinds = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        kinds = []
    kinds = [kind for kind in kinds if signal.getsignal(kind) == signal.SIG_DFL]  # not under nohup
    for kind in kinds:
        signal.signal(kind, _terminate)
    try:
        yield
    finally:
        for kind in kinds:
            signal.signal(kind, signal.SIG_DFL)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, _EXPECTED):
        return str(error) or ("Out of memory." if isinstance(error, MemoryError) else repr(error))
    return f"Unexpected {type(error).__name__}: {error}. SCHATTEN_DEBUG=1 shows the traceback."


def run(command_line: Callable[[], object]) -> int:
    """Run the app, and return its exit status. A failure is a line or two on standard error."""
    with _plain_messages(), _orderly_termination():
        try:
            status = command_line()
        except KeyboardInterrupt:
            status = _INTERRUPTED
        except Exception as error:
            if hasattr(error, "format_message"):  # a mistake in the arguments
                context = getattr(error, "ctx", None)
                _tell(f"Error: {error.format_message()}")
                _tell(f"See '{context.command_path if context else 'schatten'} --help'.")
                return 2
            if os.environ.get("SCHATTEN_DEBUG"):
                raise
            _tell(f"Error: {_explain(error)}")
            return 1
    if status == _INTERRUPTED:
        _tell("Interrupted.")
    return status if isinstance(status, int) else 0
