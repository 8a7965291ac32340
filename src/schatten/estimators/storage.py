"""The model file: an NPZ archive of plain arrays and one JSON header. Nothing in it is pickled."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from schatten.estimators.subspace import Subspace
from schatten.model.columns import Columns
from schatten.model.rows.typical import Typical
from schatten.system.atomic import replacing

_FORMAT, VERSION = "schatten-model", 3
_ARRAYS = "mean", "components", "variances", "noise"
_NUMBERS = {"row_variance": float, "cutoff": float, "n_samples": int}
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, TypeError, ValueError
)  # fmt: skip


def write(
    path: str | os.PathLike[str],
    subspace: Subspace,
    typical: Typical | None,
    header: dict[str, Any],
) -> None:
    numbers = {name: kind(getattr(subspace, name)) for name, kind in _NUMBERS.items()}
    header = {"format": _FORMAT, "version": VERSION, **header, **numbers, "exact": subspace.exact}
    text = json.dumps(header)
    arrays = {name: getattr(subspace, name) for name in _ARRAYS}
    if subspace.columns:
        arrays |= {f"column_{name}": field for name, field in subspace.columns._asdict().items()}
    if typical:
        arrays |= {f"typical_{name}": field for name, field in typical._asdict().items()}
    with replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def damaged(path: str | os.PathLike[str], cause: object) -> ValueError:
    return ValueError(
        f"{path} is damaged, or is not a schatten model ({cause}). Restore it, or fit again."
    )


def read(path: str | os.PathLike[str]) -> tuple[Subspace, Typical | None, dict[str, Any]]:
    with Path(path).open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                if header["format"] != _FORMAT:
                    raise ValueError(f"its format is {header['format']!r}")
                if header["version"] <= VERSION:
                    fields: dict[str, Any] = {name: archive[name].astype(float) for name in _ARRAYS}
                    fields |= {name: kind(header[name]) for name, kind in _NUMBERS.items()}
                    if "column_centre" in archive:  # version 1 has none, nor has a fit by ADMM
                        kinds = (
                            archive[f"column_{name}"].astype(float) for name in Columns._fields
                        )
                        fields |= {"columns": Columns(*kinds), "exact": bool(header["exact"])}
                    subspace = _checked(Subspace(**fields))
                    return subspace, _typical(archive, len(subspace.mean)), header
        except _DAMAGE as error:
            raise damaged(path, error) from error
    raise ValueError(
        f"{path} is a model of format version {header['version']}, and this schatten reads up to "
        f"{VERSION}. It was saved by a newer schatten: upgrade."
    )


def _typical(archive: Any, n: int) -> Typical | None:
    if not any(name.startswith("typical_") for name in archive):  # from before version 3
        return None
    typical = Typical(*(archive[f"typical_{name}"].astype(float) for name in Typical._fields))
    count, d = typical.points.shape
    if [field.shape for field in typical] != [(n,), (n,), (n, d), (count, d), (2,), (2,), ()]:
        raise ValueError("its arrays disagree in size")
    least = min(typical.spread.min(), typical.widths.min(), typical.freedom.min())
    if not (all(np.isfinite(field).all() for field in typical) and least > 0):
        raise ValueError("it holds impossible values")
    return typical


def _checked(subspace: Subspace) -> Subspace:
    d, n = subspace.components.shape
    if [subspace.mean.shape, subspace.noise.shape, subspace.variances.shape] != [(n,), (n,), (d,)]:
        raise ValueError("its arrays disagree in size")
    columns = subspace.columns or Columns.plain(subspace.mean, subspace.noise, 1)
    if any(field.shape != (n,) for field in columns):
        raise ValueError("its arrays disagree in size")
    finite = not np.isnan(columns).any() and all(
        np.isfinite(getattr(subspace, name)).all() for name in (*_ARRAYS, *_NUMBERS)
    )
    sizes = (
        subspace.noise.min(),
        subspace.cutoff,
        subspace.n_samples,
        columns.spread.min(),
        columns.cutoffs.min(),
    )
    if not (
        finite and min(sizes) > 0 and min(subspace.variances.min(), subspace.row_variance) >= 0
    ):
        raise ValueError("it holds impossible values")
    return subspace
