"""The model file: an NPZ archive of plain arrays and one JSON header. Nothing in it is pickled."""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from schatten.estimators.subspace import Subspace

_FORMAT, VERSION = "schatten-model", 1
_ARRAYS = "mean", "components", "variances", "noise"
_NUMBERS = {"row_variance": float, "cutoff": float, "n_samples": int}
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, TypeError, ValueError
)  # fmt: skip


def write(path: str | os.PathLike[str], subspace: Subspace, header: dict[str, Any]) -> None:
    numbers = {name: kind(getattr(subspace, name)) for name, kind in _NUMBERS.items()}
    text = json.dumps({"format": _FORMAT, "version": VERSION, **header, **numbers})
    arrays = {name: getattr(subspace, name) for name in _ARRAYS}
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {target.parent}.")
    partial = target.with_name(f".schatten-{uuid.uuid4().hex}")
    try:
        with partial.open("wb") as file:
            np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def damaged(path: str | os.PathLike[str], cause: object) -> ValueError:
    return ValueError(
        f"{path} is damaged, or is not a schatten model ({cause}). Restore it, or fit again."
    )


def read(path: str | os.PathLike[str]) -> tuple[Subspace, dict[str, Any]]:
    with Path(path).open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                if header["format"] != _FORMAT:
                    raise ValueError(f"its format is {header['format']!r}")
                if header["version"] <= VERSION:
                    fields: dict[str, Any] = {name: archive[name].astype(float) for name in _ARRAYS}
                    fields |= {name: kind(header[name]) for name, kind in _NUMBERS.items()}
                    return _checked(Subspace(**fields)), header
        except _DAMAGE as error:
            raise damaged(path, error) from error
    raise ValueError(
        f"{path} is a model of format version {header['version']}, and this schatten reads up to "
        f"{VERSION}. It was saved by a newer schatten: upgrade."
    )


def _checked(subspace: Subspace) -> Subspace:
    d, n = subspace.components.shape
    if [subspace.mean.shape, subspace.noise.shape, subspace.variances.shape] != [(n,), (n,), (d,)]:
        raise ValueError("its arrays disagree in size")
    finite = all(np.isfinite(getattr(subspace, name)).all() for name in (*_ARRAYS, *_NUMBERS))
    sizes = subspace.noise.min(), subspace.cutoff, subspace.n_samples
    if not (
        finite and min(sizes) > 0 and min(subspace.variances.min(), subspace.row_variance) >= 0
    ):
        raise ValueError("it holds impossible values")
    return subspace
