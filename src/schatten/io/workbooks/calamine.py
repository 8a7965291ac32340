"""Reads a sheet of an XLS, XLSB, ODS or Strict XLSX workbook."""

from functools import partial
from pathlib import Path
from typing import Any

from schatten.errors import available_memory, import_extra
from schatten.io.grid import Grid
from schatten.io.isolated import read_apart
from schatten.io.options import ReadOptions
from schatten.io.workbooks import calamine_worker, sheets


def _checked(path: Path, n_cells: int, rows: list[list[Any]]) -> list[list[Any]]:
    sheets.check_size(path, n_cells)
    return rows


def read_with_calamine(path: Path, options: ReadOptions) -> tuple[Grid, str]:
    import_extra("python_calamine", "files", "Reading XLS, XLSB and ODS")
    failure = (
        f"{path} has a password, is damaged or too large, or is no workbook. "
        "Open it in a spreadsheet program, and save it as CSV."
    )
    limits: list[object] = [sheets.MOST_CELLS, available_memory()]
    found = read_apart(Path(calamine_worker.__file__), path, limits, failure)
    book = [
        sheets.Sheet(title, visible, partial(_checked, path, n_cells, rows))
        for title, visible, n_cells, rows in found
    ]
    return sheets.read_sheet(path, book, options)
