"""Tells whether a file, or a Zarr array's folder, has changed since it was opened."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any


class InputChangedError(OSError):
    """What was read before does not belong with what would be read now."""


def _stamp(path: str | Path) -> tuple[int, int, int] | None:
    try:
        facts = Path(path).stat()
    except FileNotFoundError:
        return None
    return facts.st_ino, facts.st_size, facts.st_mtime_ns


def _chunks(folder: Path) -> Iterator[Path]:
    """Not the attributes, in which a caller may note results, nor our own hidden folders."""
    for home, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        yield from (Path(home, name) for name in files if name[0] != "." and name != "zarr.json")


class Watch:
    """Goes by sizes and times of change, as reading all the data again would take too long.

    A file that is `held` open stays the same to its reader if it is deleted or replaced.
    """

    def __init__(self, path: Path, held: bool = False) -> None:
        self._shown, self._path, self._held = path, path.resolve(), held
        self._is_folder = path.is_dir()
        self._first = self._state()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # a copy in another process has data, or a file, of its own

    def _state(self) -> Any:
        if self._is_folder:
            return sum(hash((path, _stamp(path))) for path in _chunks(self._path))
        return _stamp(self._path)

    def check(self) -> None:
        now = self._state()
        if self._held and not (now and self._first and now[0] == self._first[0]):
            return
        if now != self._first:
            raise InputChangedError(
                f"{self._shown}: the input changed during the run, so the results would be wrong. "
                "Run again on a copy, or when nothing writes to it."
            )

    @contextmanager
    def reading(self, check: bool = True) -> Iterator[None]:
        """Check afterwards. A failure is always checked, since a change may be its cause."""
        try:
            yield
        except InputChangedError:
            raise
        except Exception:
            self.check()
            raise
        if check:
            self.check()


def watch_of(array: Any) -> Watch | None:
    """For a memory map, or an HDF5 or Zarr array, on a local disk.

    None for a file that is open for writing: its owner may well put the results into it.
    """
    library = type(array).__module__.partition(".")[0]
    with suppress(AttributeError, OSError, TypeError):  # it is in memory, or in a remote store
        if library == "zarr":
            return Watch(Path(array.store.root, array.path))
        if library == "h5py" and array.file.mode == "r" and not array.file.swmr_mode:
            return Watch(Path(array.file.filename), held=True)
        if library == "numpy" and array.mode == "r":
            return Watch(Path(array.filename), held=True)
    return None
