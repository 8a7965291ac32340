"""The model file: an NPZ archive of plain arrays and one JSON header. Nothing in it is pickled."""

import json
import os
import zipfile
import zlib
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from schatten.engine.kernels.layout import COMMON_VALUES
from schatten.estimators.subspace import Judge, Subspace
from schatten.model.columns import Columns
from schatten.model.errors import ErrorModel, ManyErrors, RareErrors
from schatten.model.kinds import Kinds
from schatten.model.rows.typical import Typical
from schatten.system.atomic import replacing

_FORMAT, VERSION = "schatten-model", 4
_ARRAYS = "mean", "components", "variances", "noise"
_NUMBERS = {"n_samples": int, "freedom": float, "cap": float, "exact": bool, "shrinkage": float}
_OLDER_NUMBERS = {"row_variance": float, "cutoff": float, "n_samples": int}
_ERRORS: dict[str, Any] = {kind.name: kind for kind in (ManyErrors, RareErrors)}
# Of their fields:
_MAY_BE_INFINITE = "usual_low", "usual_high", "levels"
_POSITIVE = "width", "grain", "freedom", "scale"
_NOT_NEGATIVE = "floor", "height", "common_shares", "common_odds", "even", "cutoff"
DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, TypeError, ValueError
)  # fmt: skip


def write(
    path: str | os.PathLike[str],
    subspace: Subspace,
    typical: Typical | None,
    header: dict[str, Any],
) -> None:
    numbers = {name: kind(getattr(subspace, name)) for name, kind in _NUMBERS.items()}
    errors, deviation, reason = subspace.judge
    numbers |= {"prior": errors.name, "prior_reason": reason, "complex": subspace.paired}
    numbers["mean_scale"] = subspace.mean_scale
    text = json.dumps({"format": _FORMAT, "version": VERSION, **header, **numbers})
    arrays: dict[str, Any] = {name: getattr(subspace, name) for name in _ARRAYS}
    arrays["deviation"] = deviation
    if subspace.excess is not None:
        arrays["excess"] = subspace.excess
    arrays |= {f"kind_{name}": field for name, field in subspace.kinds._asdict().items()}
    arrays |= {f"error_{name}": field for name, field in asdict(errors).items()}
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
                    reader = _subspace if header["version"] == VERSION else _older_subspace
                    subspace = reader(archive, header)
                    return subspace, _typical(archive, len(subspace.mean)), header
        except DAMAGE as error:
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


def _require(holds: Any, fault: str = "it holds impossible values") -> None:
    if not holds:
        raise ValueError(fault)


def _basics(archive: Any, header: dict[str, Any], numbers: dict[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {name: archive[name].astype(float) for name in _ARRAYS}
    found |= {name: kind(header[name]) for name, kind in numbers.items()}
    (d, n), shapes = found["components"].shape, [found[name].shape for name in _ARRAYS]
    _require(shapes == [(n,), (d, n), (d,), (n,)], "its arrays disagree in size")
    _require(all(np.isfinite(each).all() for each in found.values()))
    _require(found["noise"].min() > 0 and found["variances"].min() >= 0)
    may_be_zero = "row_variance", "exact"
    _require(all(found[name] > 0 or (name in may_be_zero and found[name] == 0) for name in numbers))
    return found


def _by_column(archive: Any, prefix: str, names: Any, n: int) -> list[Any]:
    found = [archive[f"{prefix}{name}"].astype(float) for name in names]
    _require(all(each.shape == (n,) for each in found), "its arrays disagree in size")
    _require(not np.isnan(found).any())
    return found


def _older_subspace(archive: Any, header: dict[str, Any]) -> Subspace:
    found = _basics(archive, header, _OLDER_NUMBERS)
    if "column_centre" in archive:  # version 1 has none, nor has a fit by ADMM
        columns = Columns(*_by_column(archive, "column_", Columns._fields, len(found["mean"])))
        _require(np.min([columns.spread, columns.below, columns.above]) > 0)
        found |= {"columns": columns, "exact": bool(header["exact"])}
    return Subspace.of_release(**found)


def _errors(archive: Any, kind: Any, n: int) -> ErrorModel:
    stored = {field.name: archive[f"error_{field.name}"].astype(float) for field in fields(kind)}
    count = min(np.size(stored.get("common", ())), COMMON_VALUES)
    shapes: dict[str, Any] = {
        each.name: () if each.type is float else (n,) for each in fields(kind)
    }
    shapes |= {"levels": (2, n), "ends": (2,), "common": (count,), "common_shares": (count,)}
    for name, each in stored.items():
        _require(each.shape == shapes[name], "its arrays disagree in size")
        _require(np.all(~np.isnan(each) if name in _MAY_BE_INFINITE else np.isfinite(each)))
        _require(name not in _POSITIVE or np.all(each > 0))
        _require(name not in _NOT_NEGATIVE or np.all(each >= 0))
    return kind(**{name: each if each.ndim else float(each) for name, each in stored.items()})


def _subspace(archive: Any, header: dict[str, Any]) -> Subspace:
    found = _basics(archive, header, _NUMBERS)
    kinds = Kinds(*_by_column(archive, "kind_", Kinds._fields, n := len(found["mean"])))
    (deviation,) = _by_column(archive, "", ["deviation"], n)
    _require(min(kinds.spread.min(), deviation.min()) > 0)
    if "excess" in archive:
        (found["excess"],) = _by_column(archive, "", ["excess"], n)
        _require(np.all(np.isfinite(found["excess"]) & (found["excess"] >= 0)))
    found["mean_scale"] = float(header.get("mean_scale", 1))
    _require(0 < found["mean_scale"] < np.inf)
    found["paired"] = bool(header.get("complex"))
    _require(not found["paired"] or not (n % 2 or len(found["variances"]) % 2 or found["exact"]))
    errors = _errors(archive, _ERRORS[header["prior"]], n)
    return Subspace(
        **found, kinds=kinds, judge=Judge(errors, deviation, str(header["prior_reason"]))
    )
