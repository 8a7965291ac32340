"""Reads an array of three to five axes from any file that can hold one."""

import math
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from schatten.io import formats
from schatten.io.arrays.readers import chosen_shape
from schatten.io.arrays.stored import StoredGrid, long_axes
from schatten.io.grids.header import Header, read_header
from schatten.io.options import ReadOptions
from schatten.io.reading import read
from schatten.sentinels import find_sentinels

_SAMPLE_CELLS, _SAMPLE_SLICES = 2**16, 4


@dataclass
class GridFile:
    values: Any  # in memory, or a `StoredGrid`
    member: str | None
    header: Header | None
    notes: list[str]


def holds_grid(path: Path, options: ReadOptions) -> bool:
    kind = formats.stored_format(path)
    if kind not in ("npy", "npz", "mat", "mat73", "h5", "nc3", "zarr"):
        return False
    try:
        return len(long_axes(chosen_shape(path, kind, options))) > 2
    except Exception:  # reading it will say what is wrong
        return False


def _without_sentinels(file: GridFile) -> None:
    values, (n, *rest) = file.values, file.values.shape
    step = _SAMPLE_SLICES * math.prod(rest) // _SAMPLE_CELLS | 1
    firsts = np.unique(np.linspace(0, n - 1, _SAMPLE_SLICES).astype(int)).tolist()
    slices = [values[slice(k, k + 1), *(slice(0, side) for side in rest)] for k in firsts]
    for found in find_sentinels(np.concatenate([each.flat[::step] for each in slices])[:, None]):
        code = found.shown
        if not found.sure:
            cure = f"If it is a gap, pass --na-values {code}."
            warnings.warn(f"{code} may stand for a gap, but is a value here. {cure}", stacklevel=2)
            continue
        file.notes.append(f"Took {code} as a gap; --keep-sentinels makes it a value.")
        if isinstance(values, StoredGrid):
            values.add_gap(found.value)
        else:
            file.values = np.where(file.values == found.value, np.nan, file.values)


def read_grid(path: Path, options: ReadOptions) -> GridFile:
    found = read(path, replace(options, grid=True))
    file = GridFile(found.values, found.member, read_header(path, found.member), found.notes)
    if file.header:
        file.values.template = file.header.template(file.values.valid)
    if not options.keep_sentinels:
        _without_sentinels(file)
    return file
