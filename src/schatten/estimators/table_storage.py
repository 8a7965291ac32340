"""The file of a `TableCleaner`: its sample of rows and its options, from which all else follows."""

import json
import os
from pathlib import Path
from typing import Any, get_args

import numpy as np

from schatten.estimators.storage import DAMAGE, damaged
from schatten.system.atomic import replacing
from schatten.tables.cleaner import Cleaner
from schatten.tables.columns.kinds import KINDS, Storage
from schatten.tables.layout import Layout
from schatten.tables.table import Table

_FORMAT, VERSION = "schatten-table-model", 1


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float) else str(value)


def write(path: str | os.PathLike[str], cleaner: Cleaner) -> None:
    table, layout = cleaner.sample, cleaner.sample.layout
    header = {
        "format": _FORMAT,
        "version": VERSION,
        "repair": cleaner.repair,
        "names": [_plain(name) for name in layout.names],
        **{
            name: getattr(layout, name)
            for name in ("kinds", "storage", "groups", "time", "declared")
        },
        "levels": [[_plain(level) for level in levels] for levels in table.levels],
        "allowed": {j: allowed.tolist() for j, allowed in table.allowed.items()},
        "trusted": [
            bool(each) if not each.ndim else np.flatnonzero(each).tolist() for each in table.trusted
        ],
    }
    text = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with replacing(path) as partial, partial.open("wb") as file:
        np.savez_compressed(
            file, header=text, columns=np.array(table.columns, float), ranges=table.ranges
        )


def _cleaner(archive: Any, header: dict[str, Any]) -> Cleaner:
    columns, ranges = archive["columns"].astype(float), archive["ranges"].astype(float)
    (n, m), levels = columns.shape, header["levels"]
    layout = Layout(
        *(header[name] for name in ("names", "kinds", "storage", "groups", "time", "declared"))
    )
    lists = layout.names, layout.kinds, layout.storage, levels, header["trusted"]
    if ranges.shape != (2, n) or m < 2 or any(len(each) != n for each in lists):
        raise ValueError("its arrays disagree in size")
    allowed = {int(j): np.array(values, float) for j, values in header["allowed"].items()}
    places = {*(layout.groups or ()), *(layout.time or ()), *layout.declared, *allowed}
    known = {*layout.kinds} <= {*KINDS} and {*layout.storage} <= {*get_args(Storage)}
    words = (j for j in range(n) if layout.storage[j] == "words")
    listed = all(
        np.isin(columns[j][~np.isnan(columns[j])], range(len(levels[j]))).all() for j in words
    )
    if not (known and listed and places <= {*range(n)} and (ranges[0] <= ranges[1]).all()):
        raise ValueError("it holds impossible values")
    trusted = [
        np.array(each) if isinstance(each, bool) else np.isin(range(m), each)
        for each in header["trusted"]
    ]
    return Cleaner(
        Table(layout, list(columns), levels, ranges, allowed, trusted, {}), bool(header["repair"])
    )


def read(path: str | os.PathLike[str]) -> Cleaner | None:
    """None if the file holds another kind of model."""
    with Path(path).open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                if header["format"] != _FORMAT:
                    return None
                if header["version"] <= VERSION:
                    return _cleaner(archive, header)
        except (*DAMAGE, AttributeError) as error:
            raise damaged(path, error) from error
    raise ValueError(
        f"{path} is a table model of format version {header['version']}, and this schatten reads "
        f"up to {VERSION}. It was saved by a newer schatten: upgrade."
    )
