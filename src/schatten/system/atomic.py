"""Files that appear whole or not at all: written in a hidden folder, and then renamed."""

import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def hidden_folder(home: Path) -> Path:
    """Make a folder in `home`, so that moving out of it is a rename. The caller removes it."""
    folder = home / f".schatten-{uuid.uuid4().hex[:12]}"
    # On Windows, files inherit a folder's owner-only rights, and keep them when they are moved.
    folder.mkdir(0o777 if os.name == "nt" else 0o700)
    return folder


def inherit_rights(new: Path, old: Path) -> None:
    """Give `new` the mode and group of the file that it is to replace, if there is one."""
    if not old.exists() or old.is_dir() != new.is_dir():
        return
    facts = old.stat()
    with suppress(AttributeError, OSError):  # Windows, or a group that we are not in
        os.chown(new, -1, facts.st_gid)
    with suppress(OSError):  # a file system without modes
        new.chmod(stat.S_IMODE(facts.st_mode))


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path to write to, which takes the place of `path` if all goes well."""
    target = Path(path).resolve()  # write through a symbolic link
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {target.parent}.")
    folder = hidden_folder(target.parent)
    try:
        yield (new := folder / target.name)
        inherit_rights(new, target)
        new.replace(target)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
