"""Reads a sheet of an XLSX workbook."""

import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

from schatten.errors import format_bytes, import_extra
from schatten.io.grid import Grid
from schatten.io.options import ReadOptions
from schatten.io.workbooks.calamine import read_with_calamine
from schatten.io.workbooks.sheets import SAVE_AS, Sheet, check_size, read_sheet

_MOST_BYTES = 400_000_000  # of XML, unpacked
_SHEET = re.compile(r"xl/worksheets/[^/]+$")
_STRICT = b"//purl.oclc.org/ooxml/"
_TO_BE_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')
_UNCALCULATED = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")


def _check_archive(path: Path) -> bool:
    """Refuse what is no workbook or too large a one. Tell whether a formula has no value."""
    with zipfile.ZipFile(path) as archive:
        sheets = list(filter(_SHEET.match, archive.namelist()))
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


def _workbook_xml(path: Path) -> bytes:
    with zipfile.ZipFile(path) as archive:
        return archive.read(name) if (name := "xl/workbook.xml") in archive.namelist() else b""


def _has_zero_formulas(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        sheets = filter(_SHEET.match, archive.namelist())
        return any(b"</f><v>0</v>" in archive.read(name) for name in sheets)


def _warn_of_formulas(path: Path) -> None:
    warnings.warn(
        f"{path} has formulas that were never calculated, and they are read as empty. "
        "Open it in a spreadsheet program and save it.",
        stacklevel=2,
    )


def _values(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs record them wrongly
    return sheet.iter_rows(values_only=True)


def _without_stand_ins(path: Path, sheet: Any, formulas: Any) -> list[list[Any]]:
    """XlsxWriter stores 0 for a formula, unless it is given the value: then some are not 0."""
    rows, found = list(map(list, _values(sheet))), defaultdict(list)
    for row, written in zip(rows, _values(formulas[sheet.title]), strict=True):
        for k, cell in enumerate(written):
            if cell != row[k]:
                found[k].append(row)
    if blank := [k for k, own in found.items() if not any(row[k] for row in own)]:
        _warn_of_formulas(path)
    for k in blank:
        for row in found[k]:
            row[k] = None
    return rows


def read_xlsx(path: Path, options: ReadOptions) -> tuple[Grid, str]:
    openpyxl = import_extra("openpyxl", "files", "Reading XLSX")
    if _check_archive(path):
        _warn_of_formulas(path)
    if _STRICT in (xml := _workbook_xml(path)):  # in which openpyxl finds no sheets
        return read_with_calamine(path, options)
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it would not keep
        load = partial(openpyxl.load_workbook, file, read_only=True, keep_links=False)
        values: Callable[[Any], Any] = _values
        if _TO_BE_CALCULATED.search(xml) and _has_zero_formulas(path):
            values = cache(partial(_without_stand_ins, path, formulas=load()))
        sheets = [
            Sheet(sheet.title, sheet.sheet_state == "visible", partial(values, sheet))
            for sheet in load(data_only=True).worksheets
        ]
        return read_sheet(path, sheets, options)
