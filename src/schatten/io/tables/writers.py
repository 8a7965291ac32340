"""Writes CSV, XLSX, Parquet and JSON, some rows at a time. Text never becomes a formula."""

import codecs
import datetime
import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, repeat
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from schatten.errors import import_extra
from schatten.io.dataset import Dataset, Dialect
from schatten.io.formats import JSON
from schatten.io.grid import Column, as_text
from schatten.io.output import temporary_room
from schatten.io.tables.numbers import join
from schatten.io.words import distinct
from schatten.io.workbooks.sheets import MOST_CELLS

# Some rows of a table, from left to right: Arrow arrays of labels, and matrices of numbers.
WriteRows = Callable[[Sequence[Any]], None]
Titles = Sequence[str | None]

_SHEET_ROWS, _SHEET_COLUMNS = 1_048_575, 16_384
_FORMULA = r"^[\s\pZ\pC]*[-=+@\x{FF1D}\x{FF0B}\x{FF0D}\x{FF20}]|^[\t\r]"
_HARMLESS = r"^([-+]?[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?|[-+/]+|[=@])$"
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def fits_in_sheet(rows: int, columns: int) -> bool:
    return rows <= _SHEET_ROWS and columns <= _SHEET_COLUMNS and rows * columns <= MOST_CELLS


def _guarded(cells: Any, delimiter: str) -> Any:
    """Labels as CSV fields. An apostrophe keeps a spreadsheet from running one."""
    text = as_text(cells)
    # Quote at every separator that a spreadsheet might split on, not only at ours.
    special = rf'[",;\t\r\n]|\x{{{ord(delimiter):x}}}|^#' + "|^$" * (delimiter == " ")
    if not pc.match_substring_regex(text, f"{_FORMULA}|{special}").true_count:
        return text
    risky = pc.and_not(*(pc.match_substring_regex(text, p) for p in (_FORMULA, _HARMLESS)))
    text = pc.if_else(risky, join("'", text), text)
    quoted = join('"', pc.replace_substring(text, '"', '""'), '"')
    return pc.if_else(pc.match_substring_regex(text, special), quoted, text)


def _joined(cells: Any, width: int, delimiter: str) -> Any:
    offsets = pa.array(np.arange(0, len(cells) + 1, width))
    lists = pa.LargeListArray.from_arrays(offsets, cells)
    return pc.binary_join(lists, pa.scalar(delimiter, pa.large_string()))


def _numbers(block: NDArray, dialect: Dialect) -> Any:
    cells = pa.array(block.ravel()).cast(pa.large_string())  # the shortest text that reads back
    if (gaps := np.isnan(block)).any():
        nothing = pa.scalar("NaN" * (dialect.delimiter == " "), cells.type)
        cells = pc.if_else(pa.array(gaps.ravel()), nothing, cells)
    if dialect.decimal != ".":
        cells = pc.replace_substring(cells, ".", dialect.decimal)
    return _joined(cells, block.shape[1], dialect.delimiter)


@contextmanager
def _text_writer(path: Path, titles: Titles, dialect: Dialect) -> Iterator[WriteRows]:
    delimiter = dialect.delimiter

    def write_lines(lines: Any) -> None:
        lines = join(lines, "\n")
        file.write(lines.buffers()[2][: pc.sum(pc.binary_length(lines)).as_py()])

    def write(pieces: Sequence[Any]) -> None:
        fields = [
            _numbers(piece, dialect)
            if isinstance(piece, np.ndarray)
            else _guarded(piece, delimiter)
            for piece in pieces
        ]
        if len(fields[0]):
            write_lines(join(*fields, separator=delimiter))

    with path.open("wb") as file:
        file.write(codecs.BOM_UTF8 * dialect.bom)
        if titles[0] is not None:
            write_lines(_joined(_guarded(pa.array(titles), delimiter), len(titles), delimiter))
        yield write


@contextmanager
def _sheet_writer(path: Path, titles: Titles, name: str) -> Iterator[WriteRows]:
    openpyxl = import_extra("openpyxl", "files", "Writing XLSX")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet(re.sub(r"[][\\/*?:]", "_", name)[:31])

    def number(value: float) -> Any:
        if not math.isfinite(value):
            return None
        if float(f"{value:.16g}") == value:  # as openpyxl writes it, a digit short for some
            return value
        exact = openpyxl.cell.WriteOnlyCell(sheet, repr(value))
        exact.data_type = "n"
        return exact

    def cell(value: Any) -> Any:
        if isinstance(value, float):
            return number(value)
        plain = int, datetime.date, datetime.time, datetime.timedelta
        exact = not (isinstance(value, int) and abs(value) >= 10**15)
        if isinstance(value, plain) and exact and not getattr(value, "tzinfo", None):
            return value
        if value is None or value == "":
            return None
        text = openpyxl.cell.WriteOnlyCell(sheet, _NOT_XML.sub("\ufffd", str(value)))
        text.data_type = "s"  # or it would take "=..." for a formula
        return text

    def cells(piece: Any) -> list[list[Any]]:
        if isinstance(piece, np.ndarray):
            return [list(map(number, row)) for row in piece.tolist()]
        return [[cell(value)] for value in piece.to_pylist()]

    def write(pieces: Sequence[Any]) -> None:
        with temporary_room():  # where openpyxl keeps the sheet until it is saved
            for parts in zip(*map(cells, pieces), strict=True):
                sheet.append([value for part in parts for value in part])

    try:
        if titles[0] is not None:
            sheet.freeze_panes = "A2"
            with temporary_room():
                sheet.append([cell(title) for title in titles])
        yield write
        with temporary_room():
            sheet.close()
        book.save(path)
    except BaseException:
        with suppress(Exception):  # left open, it would complain when it is collected
            sheet.close()
        raise


def _columns(pieces: Sequence[Any]) -> list[Any]:
    return [c for p in pieces for c in (p.T.copy() if isinstance(p, np.ndarray) else [p])]


def _pandas_metadata(source: dict[str, Any], floats: dict[str, str]) -> dict[str, str]:
    """pandas' record of its index and types, with fitted integers now floats."""
    columns = [
        {**column, "pandas_type": kind, "numpy_type": kind, "metadata": None}
        if (kind := floats.get(column.get("field_name")))
        else column
        for column in source["columns"]
    ]
    return {"pandas": json.dumps({**source, "columns": columns})}


@contextmanager
def _parquet_writer(path: Path, titles: Titles, pandas: Any) -> Iterator[WriteRows]:
    from pyarrow import parquet

    def numbers(column: NDArray) -> Any:
        # Arrow's own search for gaps is slow, and most results have none.
        return pa.array(column, from_pandas=bool(np.isnan(column).any()))

    names = distinct(Column(title, k).name for k, title in enumerate(titles))
    writers: list[Any] = []

    def write(pieces: Sequence[Any]) -> None:
        columns = _columns(pieces)
        cells = [numbers(c) if isinstance(c, np.ndarray) else c for c in columns]
        table = pa.table(cells, names=names)
        if not writers:
            named = zip(names, columns, strict=True)
            floats = {name: c.dtype.name for name, c in named if isinstance(c, np.ndarray)}
            schema = table.schema.with_metadata(_pandas_metadata(pandas, floats) if pandas else {})
            labels = [name for name in names if name not in floats]
            writers.append(parquet.ParquetWriter(path, schema, use_dictionary=labels))
        writers[0].write_table(table)

    try:
        yield write
    finally:
        for writer in writers:
            writer.close()


@contextmanager
def _json_writer(path: Path, titles: Titles, lines: bool) -> Iterator[WriteRows]:
    names = distinct(Column(title, k).name for k, title in enumerate(titles))
    starts = repeat("") if lines else chain(["\n"], repeat(",\n"))

    def values(cells: Any) -> list[Any]:
        if isinstance(cells, np.ndarray):  # through text, so that float32 gains no digits
            cells = pa.array(cells).cast(pa.string()).cast(pa.float64())
        elif pa.types.is_decimal(cells.type) and cells.type.scale == 0:
            return [None if cell is None else int(cell) for cell in cells.to_pylist()]
        return [None if cell == "" or cell != cell else cell for cell in cells.to_pylist()]

    def write(pieces: Sequence[Any]) -> None:
        for row in zip(*map(values, _columns(pieces)), strict=True):
            record = json.dumps(dict(zip(names, row, strict=True)), ensure_ascii=False, default=str)
            file.write(next(starts) + record + "\n" * lines)

    with path.open("w", encoding="utf-8", newline="") as file:
        file.write("" if lines else "[")
        yield write
        file.write("" if lines else "\n]\n")


def table_writer(path: Path, kind: str, titles: Titles, like: Dataset, whole: bool = False) -> Any:
    """A context that yields a `WriteRows`. `whole` says that the table has `like`'s own shape."""
    if kind == "xlsx":
        return _sheet_writer(path, titles, like.member if whole and like.member else path.stem)
    if kind == "parquet":
        return _parquet_writer(path, titles, like.pandas_metadata if whole else None)
    if kind in JSON:
        return _json_writer(path, titles, lines=kind == "jsonl")
    return _text_writer(path, titles, like.dialect)
