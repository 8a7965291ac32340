"""Reads the tables whose columns have types: Parquet and Stata."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa

from schatten.errors import require_memory
from schatten.io.formats import TOO_LARGE
from schatten.io.grid import Column, Grid, as_text
from schatten.io.tables.numbers import read_cells


def _is_text(kind: Any) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or kind == pa.string_view()


def _usable(cells: Any) -> Any:
    """In a type that Arrow can compute with, and that shows numbers for what they are."""
    if pa.types.is_dictionary(cells.type):
        plain = pa.chunked_array([_usable(c.dictionary).take(c.indices) for c in cells.chunks])
        read = read_cells(as_text(plain.drop_null()[:1000]), marks=True)
        return plain if read.number.sum() > read.word.sum() else cells
    if _is_text(cells.type):
        return cells.cast(pa.large_string())
    if cells.type == pa.binary_view():
        return cells.cast(pa.large_binary())
    try:
        cells.take([0] * bool(len(cells)) or pa.array([], pa.int8()))
    except pa.ArrowNotImplementedError:  # views within lists or records
        return pa.array(cells.to_pylist())
    return cells


def _grid(columns: list[Column], **more: Any) -> Grid:
    return Grid(columns, lambda row: f"row {row + 1}", free_form=False, **more)


def read_parquet(path: Path) -> Grid:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        size = file.metadata.num_rows * file.metadata.num_columns
        if not size:
            raise ValueError(f"{path} holds no rows.")
        require_memory(16 * size, f"Reading {path}", TOO_LARGE)
        table = file.read()
    named = enumerate(zip(table.column_names, table.columns, strict=True))
    columns = [Column(name, k, _usable(cells)) for k, (name, cells) in named]
    return _grid(columns, pandas_metadata=table.schema.pandas_metadata)


def _named_values(path: Path, codes: Any) -> dict[str, Any]:
    """The variables most of whose values have names. A name for 99 alone makes no category."""
    from pandas import read_stata

    try:
        frames = [read_stata(path)]
    except ValueError:  # a variable has one name for two values, and keeps its codes
        frames = []
        for name in codes.select_dtypes("number"):
            with suppress(ValueError):
                frames.append(read_stata(path, columns=[name]))
    columns = (own for frame in frames for _, own in frame.select_dtypes("category").items())
    return {
        own.name: own.map(str, na_action="ignore").astype(object)
        for own in columns
        if 2 * sum(isinstance(value, str) for value in own) > own.count()
    }


def read_stata(path: Path) -> Grid:
    import pandas

    require_memory(24 * path.stat().st_size, f"Reading {path}", TOO_LARGE)
    with warnings.catch_warnings(action="ignore", category=UnicodeWarning):
        frame = pandas.read_stata(path, convert_categoricals=False)
        if frame.empty:
            raise ValueError(f"{path} holds no rows.")
        named = _named_values(path, frame)
    columns = []
    for k, (name, own) in enumerate(frame.items()):
        cells = _usable(pa.array(named.get(name, own), from_pandas=True))
        if cells.type == pa.float32():  # by its shortest digits, which are those that were typed
            cells = cells.cast(pa.string()).cast(pa.float64())
        columns.append(Column(str(name), k, cells, is_label=name in named))
    return _grid(columns)
