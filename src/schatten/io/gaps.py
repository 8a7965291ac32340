"""Sentinels such as -9999, in a file that does not declare them, become gaps."""

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from schatten.io.arrays.stored import StoredArray, blanked
from schatten.io.dataset import Dataset
from schatten.io.options import ReadOptions
from schatten.io.words import counted, listing
from schatten.sentinels import Sentinel, find_sentinels

_SAMPLE_ENTRIES, _SAMPLE_RUNS, _LEAST_SAMPLE_ROWS = 2**19, 8, 16
_NEVER_A_VALUE = re.compile(r"(-99+|999+)(\.9+)?|99\.9+|-(8888|7777|3276[78])|-?[\d.]+e\+[23]\d")


def _sample(values: StoredArray) -> NDArray:
    """Runs of rows from all over an array on disk: of a very wide one, only their start."""
    m, n = values.shape
    height = max(_SAMPLE_ENTRIES // n, _LEAST_SAMPLE_ROWS)
    if m <= height:
        return values[:, : _SAMPLE_ENTRIES // m]
    run, width = height // _SAMPLE_RUNS, _SAMPLE_ENTRIES // height
    tops = np.linspace(0, m - run, _SAMPLE_RUNS).astype(int).tolist()
    return np.concatenate([values[top : top + run, :width] for top in tops])


def _without_entries(dataset: Dataset, found: list[Sentinel]) -> Any:
    entries = dataset.values.tocoo()
    data = blanked(entries.data[:, None], found)[:, 0]
    kept = ~np.isnan(data) if dataset.keys else slice(None)  # or else unstored entries are zeros
    return type(dataset.values)((data[kept], (entries.row[kept], entries.col[kept])), entries.shape)


def _without_dead_columns(dataset: Dataset) -> Dataset:
    """A column that holds one code throughout has no values, and becomes a label."""
    values = dataset.values
    least, most = np.fmin.reduce(values), np.fmax.reduce(values)
    dead = [k for k in np.flatnonzero(least == most) if _NEVER_A_VALUE.fullmatch(f"{least[k]:.7g}")]
    if not 0 < len(dead) < len(least):
        return dataset
    cells = (pa.array(values[:, k], from_pandas=True) for k in dead)
    labels = [replace(dataset.fitted[k], cells=own) for k, own in zip(dead, cells, strict=True)]
    places = listing([column.place for column in labels])
    note = (
        f"Nothing but {least[dead[0]]:g}, a code for a gap, is in {places}, which is left as it is."
    )
    return replace(
        dataset,
        values=np.delete(values, dead, axis=1),
        below=None if dataset.below is None else np.delete(dataset.below, dead, axis=1),
        fitted=[column for k, column in enumerate(dataset.fitted) if k not in dead],
        labels=sorted([*dataset.labels, *labels], key=lambda column: column.position),
        notes=[*dataset.notes, note],
    )


def without_sentinels(dataset: Dataset, options: ReadOptions) -> Dataset:
    if options.keep_sentinels:
        return dataset
    chosen = options.columns or options.model_columns
    if dataset.fitted and isinstance(dataset.values, np.ndarray) and not chosen:
        dataset = _without_dead_columns(dataset)
    values = dataset.values
    sparse, stored = hasattr(values, "tocoo"), isinstance(values, StoredArray)
    # A list of entries has one column of values, and a code must stand apart from them all.
    sample = values.data[:, None] if sparse else _sample(values) if stored else values
    names = [column.title or column.position + 1 for column in dataset.fitted] or None
    notes, found = list(dataset.notes), []
    for sentinel in find_sentinels(sample):
        if dataset.fitted:  # a table's column with nothing else in it is left as it is
            filled = [
                k for k in sentinel.columns if np.nanmin(sample[:, k]) < np.nanmax(sample[:, k])
            ]
            count = np.count_nonzero((sample == sentinel.value)[:, filled])
            sentinel = sentinel._replace(columns=filled, n_found=int(count))
        code, place = sentinel.shown, "" if sparse else f" in {sentinel.where(names)}"
        if sentinel.sure and (sparse or sample.shape[1] == values.shape[1]):
            found.append(sentinel)
            counts = sparse or len(sample) == values.shape[0]
            times = f" ({counted(sentinel.n_found, 'time')})" * counts
            notes.append(f"Took {code} as a gap{place}{times}; --keep-sentinels makes it a value.")
        else:
            warnings.warn(
                f"{code}{place} may stand for a gap, but is fitted as a value. "
                f"If it is a gap, pass --na-values {code}.",
                stacklevel=2,
            )
    if not found:
        return dataset
    if sparse:
        values = _without_entries(dataset, found)
    else:
        values = values.blank(found) if stored else blanked(values, found)
    return replace(dataset, values=values, notes=notes)
