"""Matrices given entry by entry: `row,column,value` tables, Matrix Market, and sparse arrays."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from schatten.errors import require_memory
from schatten.io.dataset import Dataset, Keys
from schatten.io.grid import Column, Grid, as_text
from schatten.io.options import ReadOptions
from schatten.io.tables import roles
from schatten.io.tables.cells import dialect_of, is_blank, original_of
from schatten.io.tables.columns import Numbers
from schatten.io.tables.keys import Layout, combined, encoded, first_repeat
from schatten.io.tables.numbers import as_mask, gap_numbers, is_gap_number, join
from schatten.io.words import counted, listing

_JOINER = "\x1f"  # between the labels that together name a row
_BYTES_PER_LINE = 100  # what a fit keeps for each row and column, at the least


def _sparse_dataset(
    rows: NDArray, columns: NDArray, values: NDArray, keys: Keys, options: ReadOptions
) -> Dataset:
    from scipy.sparse import csr_array

    shape = len(keys.rows), len(keys.columns)
    if options.unstored == "zero":
        return Dataset(csr_array((values, (rows, columns)), shape))
    if (gaps := np.isnan(values)).any():
        rows, columns, values = rows[~gaps], columns[~gaps], values[~gaps]
    return Dataset(csr_array((values, (rows, columns)), shape), keys=keys)


def _in_model_order(columns: NDArray, labels: Any, wanted: tuple[str, ...]) -> tuple[NDArray, Any]:
    names = as_text(labels).to_pylist()
    found = roles.match_names(names, wanted)
    if unknown := [name for name, k in zip(names, found, strict=True) if k is None]:
        raise ValueError(
            f"The table has {counted(len(unknown), 'column')} that the model lacks: "
            f"{listing(unknown)}. Remove those entries, or fit again."
        )
    return np.array(found)[columns], pa.array(wanted, pa.large_string())


def _row_labels(layout: Layout, rows: NDArray) -> tuple[list[Column], list[str]]:
    """The labels that each row has one of, and the names of those that vary within a row."""
    _, firsts = np.unique(rows, return_index=True)
    kept, lost = list(layout.rows), []
    for column in layout.others:
        places, _ = encoded(column)
        if (places[firsts][rows] == places).all():
            kept.append(column)
        else:
            lost.append(column.name)
    return [Column(c.name, c.position, c.cells.take(firsts)) for c in kept], lost


def long_table(grid: Grid, layout: Layout, options: ReadOptions) -> Dataset:
    placing = [*layout.rows, layout.column]
    for key in placing:
        if (blank := is_blank(key)).any():
            place = grid.locate(int(blank.argmax())).capitalize()
            raise ValueError(f"{place}, {key.place} is empty, so its value has no place. Fill it.")
    (rows, row_labels), *parts, (columns, column_labels) = map(encoded, placing)
    rows = combined([rows, *(places for places, _ in parts)])
    if repeat := first_repeat(rows, columns):
        pair = ", ".join(str(key.cells[repeat[0]].as_py()) for key in placing)
        raise ValueError(
            f"The entry ({pair}) is given twice, in {' and '.join(map(grid.locate, repeat))}. "
            "Keep one, or pass --layout wide if the table is no list of entries."
        )
    more: list[Column] = []
    if parts or layout.others:
        (first, *more), lost = _row_labels(layout, rows)
        row_labels = first.cells
        grid.notes += [f"Left out {listing(lost)}, which the entries do not need."] * bool(lost)
    numbers = Numbers(grid, [layout.value], options)
    values = numbers.matrix([layout.value])[:, 0]
    if (below := numbers.below([layout.value])) is not None:
        raise ValueError(
            f"{grid.locate(int(below.argmax())).capitalize()} holds a detection limit, which a "
            "list of entries cannot. Give each variable a column, or name it in --na-values."
        )
    for key in placing:
        key.cells = None
    pa.default_memory_pool().release_unused()
    if options.model_columns:
        columns, column_labels = _in_model_order(columns, column_labels, options.model_columns)
    three, usual = (layout.rows[0], layout.column, layout.value), ("row", "column", "value")
    titles = [column.title or name for column, name in zip(three, usual, strict=True)]
    keys = Keys(row_labels, column_labels, titles, more=more, n_naming=len(layout.rows))
    dataset = _sparse_dataset(rows, columns, values, keys, options)
    if not dataset.keys:  # with zeros for the rest, it is an ordinary table
        dataset.labels = [replace(c, position=k) for k, c in enumerate(keys.row_labels)]
        names = as_text(column_labels).to_pylist()
        dataset.fitted = [Column(name, k) for k, name in enumerate(names, len(dataset.labels))]
    elif original := original_of(grid, options):
        dataset.original = replace(original, entries=(rows, columns, layout.value.position))
    naming = " and ".join(column.name for column in keys.row_labels[: keys.n_naming])
    shown = ", ".join([naming, *titles[1:]])
    note = f"Read the table as a list of entries ({shown}); {_unlisted(options)}"
    return replace(dataset, dialect=dialect_of(grid), notes=[*grid.notes, note])


def _unlisted(options: ReadOptions) -> str:
    if options.unstored == "zero":
        return "the others are zeros."
    return "the others are gaps (--unstored zero makes them zeros)."


def sparse_matrix(path: Path, matrix: Any, options: ReadOptions, origin: int = 0) -> Dataset:
    """From SciPy's types. Its rows and columns are numbered from `origin`."""
    (m, n), entries = matrix.shape, matrix.tocoo()
    if matrix.dtype.kind == "c":
        raise TypeError(f"{path} holds complex numbers. Save their real part or their magnitude.")
    require_memory(_BYTES_PER_LINE * (m + n), f"A fit of {m:,} x {n:,}", "Leave out empty rows.")
    if options.unstored == "gap" and (repeat := first_repeat(entries.row, entries.col)):
        row, column = entries.row[repeat[0]] + origin, entries.col[repeat[0]] + origin
        raise ValueError(f"{path} gives the entry ({row}, {column}) twice. Keep one.")
    values = entries.data if entries.dtype.kind == "f" else entries.data.astype(float)
    values[is_gap_number(values, gap_numbers(options.na_values))] = np.nan
    keys = Keys(pa.array(np.arange(m) + origin), pa.array(np.arange(n) + origin), labelled=False)
    dataset = _sparse_dataset(entries.row, entries.col, values, keys, options)
    dataset.notes.append(f"The file stores {entries.nnz:,} of the entries; {_unlisted(options)}")
    return dataset


def positions(grid: Grid, keys: Keys) -> tuple[NDArray, NDArray]:
    """The entries that the first columns of a table name."""
    naming = keys.row_labels[: keys.n_naming]
    if len(grid.columns) <= len(naming):
        wanted = listing([*(column.name for column in naming), keys.titles[1]])
        raise ValueError(f"--at needs a table whose first columns name an entry: {wanted}.")

    def find(columns: list[Column], labels: list[Any]) -> NDArray:
        cells = join(*(as_text(column.cells) for column in columns), separator=_JOINER)
        index = pc.index_in(cells, join(*map(as_text, labels), separator=_JOINER))
        if index.null_count:
            row = int(as_mask(index.is_null()).argmax())
            raise ValueError(
                f"--at names {cells[row].as_py().replace(_JOINER, ', ')!r} in {grid.locate(row)}, "
                f"{columns[0].place}, and the data has no such label."
            )
        return index.to_numpy()

    rows = find(grid.columns[: len(naming)], [column.cells for column in naming])
    return rows, find([grid.columns[len(naming)]], [keys.columns])
