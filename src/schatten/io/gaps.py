"""Sentinels such as -9999, in a file that does not declare them, become gaps."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.io.arrays.stored import StoredArray, blanked
from schatten.io.dataset import Dataset
from schatten.io.options import ReadOptions
from schatten.io.words import counted
from schatten.sentinels import Sentinel, find_sentinels

_SAMPLE_ENTRIES, _SAMPLE_RUNS, _LEAST_SAMPLE_ROWS = 2**19, 8, 16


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


def without_sentinels(dataset: Dataset, options: ReadOptions) -> Dataset:
    if options.keep_sentinels:
        return dataset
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
