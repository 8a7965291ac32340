"""Reads a sheet of an XLS, XLSB or ODS workbook."""

import pickle
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

from schatten.errors import available_memory, import_extra
from schatten.io.grid import Grid
from schatten.io.options import ReadOptions
from schatten.io.workbooks import calamine_worker, sheets


def _checked(path: Path, n_cells: int, rows: list[list[Any]]) -> list[list[Any]]:
    sheets.check_size(path, n_cells)
    return rows


def read_with_calamine(path: Path, options: ReadOptions) -> tuple[Grid, str]:
    import_extra("python_calamine", "files", "Reading XLS, XLSB and ODS")
    # In a process of its own, since calamine ends the one that it is in on some damaged files.
    limits = str(sheets.MOST_CELLS), str(available_memory())
    with path.open("rb") as file:
        command = [sys.executable, "-P", calamine_worker.__file__, *limits]
        done = subprocess.run(command, stdin=file, capture_output=True, check=False)
    if done.returncode:
        raise ValueError(
            f"{path} has a password, is damaged or too large, or is no workbook. "
            "Open it in a spreadsheet program, and save it as CSV."
        )
    book = [
        sheets.Sheet(title, visible, partial(_checked, path, n_cells, rows))
        for title, visible, n_cells, rows in pickle.loads(done.stdout)
    ]
    return sheets.read_sheet(path, book, options)
