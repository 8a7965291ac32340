"""`read`: any supported file, as a matrix with its labels."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from schatten.errors import require_memory
from schatten.io import formats
from schatten.io.arrays.readers import read_array
from schatten.io.dataset import Dataset, Keys
from schatten.io.gaps import without_sentinels
from schatten.io.grid import Column, Grid, as_text
from schatten.io.options import ReadOptions
from schatten.io.tables import cells, observations
from schatten.io.tables.keys import find_layout
from schatten.io.text.delimited import read_delimited
from schatten.io.text.records import read_records
from schatten.io.workbooks.calamine import read_with_calamine
from schatten.io.workbooks.xlsx import read_xlsx
from schatten.system.watch import InputChangedError, Watch

# Each option that only some formats can obey, with its flag.
_SCOPES = {
    "member": ("--sheet or --array", ("xlsx", "npz", "mat", "mat73", "h5", "zarr")),
    "encoding": ("--encoding", (*formats.TEXT, *formats.JSON, "mtx")),
    "delimiter": ("--delimiter", formats.TEXT),
    "decimal": ("--decimal", formats.TABLES),
    "header": ("--header or --no-header", (*formats.TEXT, "xlsx")),
    "skip_rows": ("--skip-rows", (*formats.TEXT, "xlsx")),
    "skip_footer": ("--skip-footer", (*formats.TEXT, "xlsx")),
    "columns": ("--columns", formats.TABLES),
    "labels": ("--labels", formats.TABLES),
    "layout": ("--layout", formats.TABLES),
}


@contextmanager
def _damage_reported(path: Path) -> Iterator[None]:
    """The libraries fail on a damaged file in many ways, few of which name it."""
    try:
        with Watch(path).reading() if path.is_file() else nullcontext():
            yield
    except (InputChangedError, MemoryError, ModuleNotFoundError, PermissionError):
        raise
    except Exception as error:
        trace = error.__traceback__
        while trace and trace.tb_next:
            trace = trace.tb_next
        ours = trace and trace.tb_frame.f_globals.get("__name__", "").startswith("schatten.")
        if ours and type(error) in (ValueError, TypeError):
            raise
        kind = formats.stored_format(path)
        name = "netCDF" if kind == "nc3" else formats.suffix_of(kind)[1:].upper()
        raise ValueError(f"{path} is damaged, or is no {name} file: {error}") from error


def _read_parquet(path: Path) -> Grid:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        size = file.metadata.num_rows * file.metadata.num_columns
        if not size:
            raise ValueError(f"{path} holds no rows.")
        require_memory(16 * size, f"Reading {path}", formats.TOO_LARGE)
        table = file.read()
    columns = [
        Column(name, k, own.cast(pa.large_string()) if pa.types.is_string(own.type) else own)
        for k, (name, own) in enumerate(zip(table.column_names, table.columns, strict=True))
    ]
    metadata = table.schema.pandas_metadata
    return Grid(columns, lambda row: f"row {row + 1}", pandas_metadata=metadata, free_form=False)


def _read_grid(path: Path, kind: str, options: ReadOptions) -> tuple[Grid, str | None]:
    sheet = None
    if kind == "xlsx":
        own = formats.stored_format(path) == kind
        grid, sheet = (read_xlsx if own else read_with_calamine)(path, options)
    elif kind == "parquet":
        grid = _read_parquet(path)
    else:
        grid = (read_records if kind in formats.JSON else read_delimited)(path, options)
    cells.tidy(grid, options)
    return grid, sheet


def read(path: Path, options: ReadOptions | None = None) -> Dataset:
    kind, options = formats.format_of(path), options or ReadOptions()
    for name, (flag, kinds) in _SCOPES.items():
        if getattr(options, name) not in (None, ()) and kind not in kinds:
            raise ValueError(f"{flag} does not apply to a file such as {path}. Leave it out.")
    with _damage_reported(path), np.errstate(over="ignore", invalid="ignore"):
        if kind not in formats.TABLES:
            dataset = read_array(path, formats.stored_format(path), options)
            return without_sentinels(dataset, options)
        grid, sheet = _read_grid(path, kind, options)
        if layout := find_layout(grid, options):
            dataset = observations.long_table(grid, layout, options)
        else:
            dataset = cells.wide_table(grid, options)
        dataset = without_sentinels(replace(dataset, member=sheet), options)
    pa.default_memory_pool().release_unused()
    return dataset


def read_positions(path: Path, keys: Keys) -> tuple[NDArray, NDArray]:
    """The entries that a table lists by their labels, with or without a header."""
    if (kind := formats.format_of(path)) not in formats.TABLES:
        raise ValueError(f"--at needs a table, such as CSV, which {path} is not.")
    options = ReadOptions(header=False, skip_rows=0, skip_footer=0, layout="long")
    with _damage_reported(path):
        grid, _ = _read_grid(path, kind, options)
    firsts = [as_text(column.cells[:1])[0] for column in grid.columns]
    labels = [*(column.cells for column in keys.row_labels[: keys.n_naming]), keys.columns]
    unknown = (as_text(own).index(c).as_py() < 0 for c, own in zip(firsts, labels, strict=False))
    if grid.free_form and all(unknown):  # a header; Parquet and JSON keep theirs out of the rows
        locate = grid.locate
        grid.locate = lambda row: locate(row + 1)
        for column in grid.columns:
            column.cells = column.cells[1:]
    return observations.positions(grid, keys)
