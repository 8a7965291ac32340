"""`read`: any supported file, as a matrix with its labels."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from schatten.io import formats
from schatten.io.arrays.readers import read_array
from schatten.io.dataset import Dataset, Keys
from schatten.io.gaps import without_sentinels
from schatten.io.grid import Grid, as_text
from schatten.io.options import ReadOptions
from schatten.io.tables import cells, observations
from schatten.io.tables.keys import find_layout
from schatten.io.tables.named_gaps import blank_named_gaps
from schatten.io.tables.typed import read_parquet, read_stata
from schatten.io.tables.vacant import with_vacancies
from schatten.io.text.arff import read_arff
from schatten.io.text.delimited import read_delimited
from schatten.io.text.records import read_records
from schatten.io.workbooks.calamine import read_with_calamine
from schatten.io.workbooks.xlsx import read_xlsx
from schatten.system.watch import InputChangedError, Watch

_TABLES = (*formats.TABLES, "dta")
# Each option that only some formats can obey, with its flag.
_SCOPES = {
    "member": ("--sheet or --array", ("xlsx", "npz", "mat", "mat73", "h5", "zarr")),
    "encoding": ("--encoding", (*formats.TEXT, *formats.JSON, "arff", "mtx")),
    "delimiter": ("--delimiter", formats.TEXT),
    "decimal": ("--decimal", _TABLES),
    "header": ("--header or --no-header", (*formats.TEXT, "xlsx")),
    "skip_rows": ("--skip-rows", (*formats.TEXT, "xlsx")),
    "skip_footer": ("--skip-footer", (*formats.TEXT, "xlsx")),
    "columns": ("--columns", _TABLES),
    "labels": ("--labels", _TABLES),
    "layout": ("--layout", _TABLES),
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


def _reader_of(path: Path) -> str:
    """The format that decides how it is read: all workbooks count as XLSX."""
    return "dta" if formats.stored_format(path) == "dta" else formats.format_of(path)


def _read_grid(path: Path, options: ReadOptions) -> tuple[Grid, str | None]:
    sheet, kind = None, _reader_of(path)
    if kind == "xlsx":
        own = formats.stored_format(path) == kind
        grid, sheet = (read_xlsx if own else read_with_calamine)(path, options)
    elif kind in ("parquet", "dta"):
        grid = (read_parquet if kind == "parquet" else read_stata)(path)
    elif kind == "arff":
        grid = read_arff(path, options)
    else:
        grid = (read_records if kind in formats.JSON else read_delimited)(path, options)
    cells.tidy(grid, options)
    blank_named_gaps(grid, options)
    return grid, sheet


def read(path: Path, options: ReadOptions | None = None) -> Dataset:
    kind, options = _reader_of(path), options or ReadOptions()
    for name, (flag, kinds) in _SCOPES.items():
        if getattr(options, name) not in (None, ()) and kind not in kinds:
            raise ValueError(f"{flag} does not apply to a file such as {path}. Leave it out.")
    with _damage_reported(path), np.errstate(over="ignore", invalid="ignore"):
        if kind not in _TABLES:
            if named := [word for word in options.na_values if "=" in word]:
                raise ValueError(
                    f"--na-values {named[0]} names a column, and {path} has no names. "
                    "Give just the number."
                )
            dataset = read_array(path, formats.stored_format(path), options)
            dataset.path = path
            plain = options.grid or dataset.values.dtype.kind == "c"
            return dataset if plain else without_sentinels(dataset, options)
        grid, sheet = _read_grid(path, options)
        if layout := None if kind == "arff" else find_layout(grid, options):
            dataset = observations.long_table(grid, layout, options)
        else:
            dataset = cells.wide_table(grid, options)
        dataset = without_sentinels(replace(dataset, member=sheet), options)
        if dataset.fitted and not layout:
            dataset = with_vacancies(dataset)
    pa.default_memory_pool().release_unused()
    return dataset


def read_positions(path: Path, keys: Keys) -> tuple[NDArray, NDArray]:
    """The entries that a table lists by their labels, with or without a header."""
    if formats.format_of(path) not in formats.TABLES:
        raise ValueError(f"--at needs a table, such as CSV, which {path} is not.")
    options = ReadOptions(header=False, skip_rows=0, skip_footer=0, layout="long")
    with _damage_reported(path):
        grid, _ = _read_grid(path, options)
    firsts = [as_text(column.cells[:1])[0] for column in grid.columns]
    labels = [*(column.cells for column in keys.row_labels[: keys.n_naming]), keys.columns]
    unknown = (as_text(own).index(c).as_py() < 0 for c, own in zip(firsts, labels, strict=False))
    if grid.free_form and all(unknown):  # a header; Parquet and JSON keep theirs out of the rows
        locate = grid.locate
        grid.locate = lambda row: locate(row + 1)
        for column in grid.columns:
            column.cells = column.cells[1:]
    return observations.positions(grid, keys)
