"""Matrices given entry by entry: `row,column,value` tables, Matrix Market, and sparse arrays."""

import unicodedata
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from schatten.errors import require_memory
from schatten.io.dataset import (
    Column,
    Dataset,
    Grid,
    Keys,
    ReadOptions,
    as_text,
    counted,
    listing,
)
from schatten.io.tables import roles
from schatten.io.tables.cells import Numbers, dialect_of, is_blank
from schatten.io.tables.numbers import as_mask, gap_numbers, is_gap_number, read_cells

_KEY_TITLES = {("row", "column"), ("row", "col"), ("i", "j")}
_BYTES_PER_LINE = 100  # what a fit keeps for each row and column, at the least


def _encoded(column: Column) -> tuple[NDArray, Any]:
    """Each cell's position among the column's labels, and those labels as they first appear."""
    cells = column.cells
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    encoded = pc.dictionary_encode(cells, null_encoding="encode")
    places, labels = encoded.indices.to_numpy(), encoded.dictionary
    if column.is_text and not pc.all(pc.string_is_ascii(labels)).as_py():
        # Labels that look alike are one: accents in one piece or two, and no-break spaces.
        looks = [unicodedata.normalize("NFC", t).replace("\xa0", " ") for t in labels.to_pylist()]
        merged = pa.array(looks).dictionary_encode().indices.to_numpy()
        return merged[places], labels.take(np.unique(merged, return_index=True)[1])
    return places, labels


def _first_repeat(rows: NDArray, columns: NDArray) -> tuple[int, int] | None:
    cells = rows.astype(np.int64) * (int(columns.max(initial=0)) + 1) + columns
    ordered = np.sort(cells)
    if not len(repeated := ordered[1:][ordered[1:] == ordered[:-1]]):
        return None
    first, second = np.flatnonzero(cells == repeated[0])[:2]
    return int(first), int(second)


def _filled(grid: Grid) -> list[Column]:
    return [column for column in grid.columns if column.title or not is_blank(column).all()]


def _declared(grid: Grid) -> list[Column]:
    """The columns titled row, column and value, wherever they stand, if there are such."""
    titled = {(column.title or "").lower(): column for column in grid.columns}
    found = titled.get("row"), titled.get("column") or titled.get("col"), titled.get("value")
    return [column for column in found if column] if all(found) else []


def is_long(grid: Grid, options: ReadOptions) -> bool:
    """Whether a table lists entries: it says so, or has two columns of keys and one of values."""
    if options.layout or options.series or options.columns or options.labels:
        return options.layout == "long"
    if _declared(grid):
        return True
    if len(grid.columns) > 4 or len(columns := _filled(grid)) != 3:
        return False
    first, second, _ = columns
    if ((first.title or "").lower(), (second.title or "").lower()) in _KEY_TITLES:
        return True
    samples = [read_cells(as_text(column.cells[:1000])) for column in columns]
    worded = [sample.word.sum() > sample.number.sum() for sample in samples]
    keyed = [worded[k] or roles.is_named_as_id(columns[k]) for k in range(2)]
    whole = [bool(np.isfinite(s.point).all() and (s.point % 1 == 0).all()) for s in samples]
    if worded[2] or not all(keyed[k] or whole[k] for k in range(2)):
        return False
    (rows, row_labels), (others, column_labels) = _encoded(first), _encoded(second)
    sizes = len(row_labels), len(column_labels)
    if min(sizes) < 2 or max(sizes) > len(rows) / (1.2 if all(keyed) else 2):
        return False
    if all(keyed):
        return True
    if len(rows) < 12 or _first_repeat(rows, others):
        return False
    raise ValueError(
        "This table may list the entries of a matrix as row, column, value. Pass --layout long "
        "if it does, or --layout wide if its columns are three variables."
    )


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


def long_table(grid: Grid, options: ReadOptions) -> Dataset:
    three = (
        roles.pick(grid.columns, options.columns, "--columns") or _declared(grid) or _filled(grid)
    )
    if len(three) != 3:
        raise ValueError(
            f"--layout long needs three columns, not {len(three)}: "
            f"{listing([column.name for column in three])}. Pass --columns ROW,COLUMN,VALUE."
        )
    for key in three[:2]:
        if (blank := is_blank(key)).any():
            place = grid.locate(int(blank.argmax())).capitalize()
            raise ValueError(f"{place}, {key.place} is empty, so its value has no place. Fill it.")
    (rows, row_labels), (columns, column_labels) = _encoded(three[0]), _encoded(three[1])
    if repeat := _first_repeat(rows, columns):
        pair = ", ".join(str(key.cells[repeat[0]].as_py()) for key in three[:2])
        raise ValueError(
            f"The entry ({pair}) is given twice, in {' and '.join(map(grid.locate, repeat))}. "
            "Keep one, or pass --layout wide if the table is no list of entries."
        )
    values = Numbers(grid, three[2:], options).matrix(three[2:])[:, 0]
    three[0].cells = three[1].cells = None
    pa.default_memory_pool().release_unused()
    if options.model_columns:
        columns, column_labels = _in_model_order(columns, column_labels, options.model_columns)
    usual = "row", "column", "value"
    titles = [column.title or name for column, name in zip(three, usual, strict=True)]
    keys = Keys(row_labels, column_labels, titles)
    dataset = _sparse_dataset(rows, columns, values, keys, options)
    if not dataset.keys:  # with zeros for the rest, it is an ordinary table
        names = as_text(column_labels).to_pylist()
        dataset.fitted = [Column(name, k + 1) for k, name in enumerate(names)]
        dataset.labels = [Column(titles[0], 0, row_labels)]
    note = f"Read the table as a list of entries ({', '.join(titles)}); {_unlisted(options)}"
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
    if options.unstored == "gap" and (repeat := _first_repeat(entries.row, entries.col)):
        row, column = entries.row[repeat[0]] + origin, entries.col[repeat[0]] + origin
        raise ValueError(f"{path} gives the entry ({row}, {column}) twice. Keep one.")
    values = entries.data if entries.dtype.kind == "f" else entries.data.astype(float)
    values[is_gap_number(values, gap_numbers(options.na_values))] = np.nan
    keys = Keys(pa.array(np.arange(m) + origin), pa.array(np.arange(n) + origin), labelled=False)
    dataset = _sparse_dataset(entries.row, entries.col, values, keys, options)
    dataset.notes.append(f"The file stores {entries.nnz:,} of the entries; {_unlisted(options)}")
    return dataset


def load_matrix_market(path: Path, options: ReadOptions) -> Any:
    """A dense or sparse matrix, as the file has it."""
    from scipy.io import mminfo, mmread

    try:
        _, _, count, _, kind, _ = mminfo(path)
        require_memory(40 * count, f"Reading {path}", "Use a machine with more memory.")
        matrix = mmread(path, spmatrix=False)
    except ValueError as error:
        raise ValueError(f"{path} is not valid Matrix Market: {error}") from error
    if kind == "pattern" and options.unstored == "gap":
        raise ValueError(
            f"{path} has positions but no values. Pass --unstored zero to fit 0 and 1."
        )
    return matrix


def positions(grid: Grid, keys: Keys) -> tuple[NDArray, NDArray]:
    """The entries that the first two columns of a table name."""
    if len(grid.columns) < 2:
        raise ValueError("--at needs a table whose first two columns are a row and a column.")
    found = []
    for column, labels in zip(grid.columns, keys[:2], strict=False):
        cells = as_text(column.cells)
        index = pc.index_in(cells, as_text(labels))
        if index.null_count:
            row = int(as_mask(index.is_null()).argmax())
            raise ValueError(
                f"--at names {cells[row].as_py()!r} in {grid.locate(row)}, {column.place}, "
                "and the data has no such label."
            )
        found.append(index.to_numpy())
    return found[0], found[1]
