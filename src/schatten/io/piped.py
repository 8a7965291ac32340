"""Standard input and other pipes, as files: the readers go back in what they read."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path


class Piped(type(Path())):  # type: ignore[misc]
    """A temporary copy, whose place would mean nothing in a message."""

    def __format__(self, spec: str) -> str:
        return format(self.name, spec)


@contextmanager
def as_file(path: Path) -> Iterator[Path]:
    """`path` itself, or a copy of what comes through it if it is `-` or a pipe."""
    standard = str(path) == "-"
    if not (standard or path.is_fifo()):
        yield path
        return
    if standard and (sys.stdin is None or sys.stdin.isatty()):
        raise ValueError("- means standard input, and nothing is piped into it. Name a file.")
    with tempfile.TemporaryDirectory(prefix="schatten-", ignore_cleanup_errors=True) as folder:
        copy = Piped(folder, "stdin" if standard else path.name)
        with nullcontext(sys.stdin.buffer) if standard else path.open("rb") as source:
            try:
                with copy.open("wb") as target:
                    shutil.copyfileobj(source, target)
            except OSError as error:
                raise OSError(
                    f"Cannot keep a copy of {copy} in {Path(folder).parent}: {error.strerror}. "
                    "Name a file instead, or set TMPDIR."
                ) from error
        yield copy
