"""Reads a sheet of an XLSX workbook."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from schatten.errors import format_bytes, import_extra
from schatten.io.dataset import Column, Grid, ReadOptions, listing
from schatten.io.tables.header import Row, find_start
from schatten.io.tables.numbers import read_rows

MOST_CELLS = 5_000_000  # more take minutes to read and to write
_MOST_BYTES = 400_000_000  # of XML, unpacked
_HEAD_ROWS = 300
_SAVE_AS = "Save the sheet as CSV or Parquet."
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
                f"{format_bytes(_MOST_BYTES)}. {_SAVE_AS}"
            )
        n_cells, uncalculated = 0, False
        for xml in map(archive.read, sheets):
            n_cells += xml.count(b"</v>") + xml.count(b"</is>")
            _check_size(path, n_cells)
            for found in _UNCALCULATED.finditer(xml):
                cell = xml[xml.rfind(b"<c ", 0, found.start()) : found.start()]
                uncalculated |= b't="str"' not in cell  # which has been calculated, to ""
        return uncalculated


def _check_size(path: Path, n_cells: int) -> None:
    if n_cells > MOST_CELLS:
        raise ValueError(f"{path} is past the limit of {MOST_CELLS:,} cells. {_SAVE_AS}")


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value).strip()


def _rows(sheet: Any) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """The rows that hold something, with their numbers, and without empty cells at the end."""
    sheet.reset_dimensions()  # some programs record them wrongly
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        width = len(values)
        while width and not _text(values[width - 1]):
            width -= 1
        if width:
            yield number, tuple(values[:width])


def _has_numbers(sheet: Any) -> bool:
    """Whether a sheet starts like a table, rather than like notes."""
    rows = [[_text(value) for value in values[:100]] for _, values in islice(_rows(sheet), 100)]
    return bool(rows) and read_rows(rows, max(map(len, rows))).number.sum(axis=0).max() > 2


def _choose_sheet(path: Path, book: Any, wanted: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted is not None:
        if wanted.isdecimal() and wanted not in sheets and 1 <= int(wanted) <= len(sheets):
            return book.worksheets[int(wanted) - 1]
        if wanted not in sheets:
            raise ValueError(f"{path} has no sheet {wanted!r}. It has: {listing(list(sheets))}.")
        return sheets[wanted]
    visible = [sheet for sheet in sheets.values() if sheet.sheet_state == "visible"]
    tables = [sheet for sheet in visible if len(visible) == 1 or _has_numbers(sheet)]
    if len(tables) != 1:
        names = listing([sheet.title for sheet in tables or sheets.values()], 20)
        raise ValueError(f"{path} has several sheets: {names}. Choose one with --sheet NAME.")
    return tables[0]


def _column(column: Column, values: tuple[Any, ...]) -> Column:
    title, position = column.title, column.position
    kinds = set(map(type, values)) - {type(None)}
    if kinds and kinds <= {int, float}:
        exact = kinds == {int} and all(abs(value or 0) < 2**63 for value in values)
        cells = pa.array(values) if exact else pa.array(np.array(values, float), from_pandas=True)
        return Column(title, position, cells)
    if len(kinds) == 1 and str not in kinds:  # dates, times and truth values
        return Column(title, position, pa.array(values))
    stored = np.array([value if type(value) in (int, float) else np.nan for value in values], float)
    return Column(title, position, pa.array(map(_text, values), pa.large_string()), stored)


def _grid(path: Path, sheet: Any, options: ReadOptions) -> Grid:
    rows, width = {}, 0
    for number, values in _rows(sheet):
        if number > (options.skip_rows or 0):
            rows[number], width = values, max(width, len(values))
        _check_size(path, len(rows) * width)
    numbers = list(rows)[: -(options.skip_footer or 0) or None]
    if not numbers:
        raise ValueError(f"The sheet {sheet.title!r} of {path} holds no rows.")

    def padded(number: int) -> tuple[Any, ...]:
        values = rows.get(number, ())
        return values + (None,) * (width - len(values))

    # A table that starts in column C starts there for the purpose of finding its header too.
    margin = min(next(k for k, v in enumerate(rows[number]) if _text(v)) for number in numbers)
    head = [Row(k, [_text(value) for value in padded(k)[margin:]]) for k in numbers[:_HEAD_ROWS]]
    start = find_start(head, "row", options)
    body = numbers[start.first :]
    if not body:
        raise ValueError(f"{path} has a header, but no rows of numbers below it.")
    if (options.series or start.width == 1) and (body[-1] - body[0]) * width <= MOST_CELLS:
        body = list(range(numbers[start.first - 1] + 1 if start.first else body[0], body[-1] + 1))
    cells = islice(zip(*map(padded, body), strict=True), margin, None)
    columns = [_column(*pair) for pair in zip(start.columns(), cells, strict=True)]
    return Grid(columns, lambda row: f"row {body[row]}", notes=start.notes)


def read_sheet(path: Path, options: ReadOptions) -> tuple[Grid, str]:
    """The cells of the chosen sheet, and its name."""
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
        sheet = _choose_sheet(path, book, options.member)
        grid = _grid(path, sheet, options)
    if options.member is None and len(book.sheetnames) > 1:
        names = listing(book.sheetnames)
        grid.notes.insert(0, f"Read the sheet {sheet.title!r}, of {names}; --sheet picks another.")
    return grid, sheet.title
