"""Reads a sheet of an XLSX workbook."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from schatten.errors import format_bytes, import_extra
from schatten.io.grid import Grid
from schatten.io.options import ReadOptions
from schatten.io.workbooks.sheets import SAVE_AS, Sheet, check_size, read_sheet

_MOST_BYTES = 400_000_000  # of XML, unpacked
_UNCALCULATED = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")


def _check_archive(path: Path) -> bool:
    """Refuse what is no workbook or too large a one. Tell whether a formula has no value."""
    with zipfile.ZipFile(path) as archive:
        sheets = [name for name in archive.namelist() if re.match(r"xl/worksheets/[^/]+$", name)]
        if not sheets:
            raise ValueError(f"{path} is a ZIP archive, but no XLSX workbook. Unpack it first.")
        if (size := sum(entry.file_size for entry in archive.infolist())) > _MOST_BYTES:
            raise ValueError(
                f"{path} unpacks to {format_bytes(size)}, and the limit for XLSX is "
                f"{format_bytes(_MOST_BYTES)}. {SAVE_AS}"
            )
        n_cells, uncalculated = 0, False
        for xml in map(archive.read, sheets):
            n_cells += xml.count(b"</v>") + xml.count(b"</is>")
            check_size(path, n_cells)
            for found in _UNCALCULATED.finditer(xml):
                cell = xml[xml.rfind(b"<c ", 0, found.start()) : found.start()]
                uncalculated |= b't="str"' not in cell  # which has been calculated, to ""
        return uncalculated


def _values(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs record them wrongly
    return sheet.iter_rows(values_only=True)


def read_xlsx(path: Path, options: ReadOptions) -> tuple[Grid, str]:
    openpyxl = import_extra("openpyxl", "files", "Reading XLSX")
    if _check_archive(path):
        warnings.warn(
            f"{path} has formulas that were never calculated, and they are read as empty. "
            "Open it in a spreadsheet program and save it.",
            stacklevel=2,
        )
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it would not keep
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets = [
            Sheet(sheet.title, sheet.sheet_state == "visible", partial(_values, sheet))
            for sheet in book.worksheets
        ]
        return read_sheet(path, sheets, options)
