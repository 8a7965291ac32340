"""Output that appears whole or not at all, and never at the cost of anything else.

Enter `new_file` or `new_folder` before the work starts, and write to the path that it yields.
"""

import errno
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from schatten.io.formats import is_zarr
from schatten.system.atomic import hidden_folder, inherit_rights


@contextmanager
def new_file(
    path: Path, *, force: bool = False, inputs: Iterable[Path] = (), option: str = "-o"
) -> Iterator[Path]:
    """Yield a temporary path with the same name, which becomes `path` if all goes well.

    An existing file is replaced only with `force`, and one of `inputs` never. `option` named it.
    """
    sources = list(inputs)
    _check_replaceable(path, force, sources, option)
    target = path.resolve()  # write through a symbolic link
    with _staging(target.parent, path, option) as staged:
        yield staged / path.name
        _check_replaceable(path, force, sources, option)
        _commit({target: staged / path.name}, [], staged)


@contextmanager
def new_folder(
    path: Path, names: Sequence[str], *, force: bool = False, inputs: Iterable[Path] = ()
) -> Iterator[Path]:
    """Yield an empty temporary folder, whose files move into `path` if all goes well.

    `names` are glob patterns for what the command writes, such as "masks/[0-9]*.png". Files that
    match are earlier output: they are refused without `force`, and replaced or removed with it, so
    keep the patterns tight. Everything else in the folder stays as it is.
    """
    sources = list(inputs)

    def earlier_output() -> list[Path]:
        found = sorted({old for pattern in names for old in path.glob(pattern)})
        for old in found:
            _check_replaceable(old, force, sources)
        return found

    if os.path.lexists(path) and not path.is_dir():
        raise NotADirectoryError(f"{path} is a file, and the results need a folder. Change -o.")
    earlier_output()
    with _staging(path.resolve(), path) as staged:
        yield staged
        moves = {path / new.relative_to(staged): new for new in _files(staged)}
        for target in moves:
            _check_replaceable(target, force, sources)
        _commit(moves, earlier_output(), staged)


def _is_store(path: Path) -> bool:
    """Whether it is a folder that is one file to the user."""
    return path.suffix == ".zarr" and is_zarr(path)


def _files(folder: Path) -> Iterator[Path]:
    for entry in sorted(folder.iterdir()):
        yield from _files(entry) if entry.is_dir() and not _is_store(entry) else [entry]


def _check_replaceable(path: Path, force: bool, inputs: list[Path], option: str = "-o") -> None:
    if not os.path.lexists(path):
        return
    if path.exists():
        for source in filter(Path.exists, inputs):
            if path.samefile(source) or (
                _is_store(path) and source.resolve().is_relative_to(path.resolve())
            ):
                raise FileExistsError(
                    f"{path} is an input, and is never overwritten. Change {option}."
                )
        if not path.is_file() and not _is_store(path):
            kind = "a folder" if path.is_dir() else "no ordinary file"
            raise FileExistsError(f"{path} is {kind}, and is never replaced. Change {option}.")
    if not force:
        raise FileExistsError(
            f"{path} already exists. Pass --force to replace it, or change {option}."
        )


@contextmanager
def room_for(what: object, cure: str) -> Iterator[None]:
    """Blame a full disk within this block on `what`, unless an inner block has blamed another."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(
            f"Cannot write {what}: {os.strerror(error.errno)}. Nothing was changed. "
            f"Free some space, or {cure}."
        ) from error


def temporary_room() -> AbstractContextManager[None]:
    """`room_for` a library that writes to the system's temporary folder."""
    return room_for(f"to the temporary folder {tempfile.gettempdir()}", "set TMPDIR")


@contextmanager
def _staging(folder: Path, shown: Path, option: str = "-o") -> Iterator[Path]:
    """A folder on the file system of `folder`, so that moving out of it is a rename."""
    home = next(parent for parent in (folder, *folder.parents) if parent.exists())
    root = None
    try:
        with signals_held():
            try:
                root = hidden_folder(home)
            except OSError as error:
                cause = f"Cannot write {shown}: {error.strerror}. Change {option}."
                raise type(error)(cause) from error
        with room_for(shown, f"change {option}"):
            (root / "new").mkdir()
            yield root / "new"
    finally:
        if root:
            with signals_held():
                shutil.rmtree(root, ignore_errors=True)


def _commit(moves: dict[Path, Path], obsolete: list[Path], staged: Path) -> None:
    """Put each new file at its target. If one rename fails, undo them all."""
    for target, new in moves.items():
        inherit_rights(new, target)
    old = [path for path in dict.fromkeys([*obsolete, *moves]) if os.path.lexists(path)]
    if len(moves) == 1 and old == list(moves) and not old[0].is_dir():
        old = []  # a single rename replaces it, with no moment at which it is absent
    steps = [(path, staged.parent / f"old-{k}") for k, path in enumerate(old)]
    steps += [(new, target) for target, new in moves.items()]
    done: list[tuple[Path, Path]] = []
    with signals_held():
        try:
            for source, target in steps:
                target.parent.mkdir(parents=True, exist_ok=True)
                source.replace(target)
                done.append((source, target))
        except OSError:
            for source, target in reversed(done):
                target.replace(source)
            raise


@contextmanager
def signals_held() -> Iterator[None]:
    """Let Ctrl-C and SIGTERM take effect only once the block has ended."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    handlers = {
        kind: signal.signal(kind, lambda number, frame: held.append(number))
        for kind in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for kind, handler in handlers.items():
            signal.signal(kind, handler)
        if held:
            signal.raise_signal(held[0])
