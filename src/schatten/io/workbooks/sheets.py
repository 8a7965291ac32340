"""From a workbook's sheets, whatever library reads them, to the cells of one table."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from schatten.io.grid import Grid, cell_text, column_of
from schatten.io.options import ReadOptions
from schatten.io.tables.header import Row, find_start
from schatten.io.tables.numbers import read_rows
from schatten.io.words import listing

MOST_CELLS = 5_000_000  # more take minutes to read and to write
SAVE_AS = "Save the sheet as CSV or Parquet."
_HEAD_ROWS = 300


class Sheet(NamedTuple):
    title: str
    visible: bool
    values: Callable[[], Iterable[Sequence[Any]]]  # every row from the first, with None if empty


def check_size(path: Path, n_cells: int) -> None:
    if n_cells > MOST_CELLS:
        raise ValueError(f"{path} is past the limit of {MOST_CELLS:,} cells. {SAVE_AS}")


def _rows(sheet: Sheet) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """The rows that hold something, with their numbers, and without empty cells at the end."""
    for number, values in enumerate(sheet.values(), 1):
        width = len(values)
        while width and not cell_text(values[width - 1]):
            width -= 1
        if width:
            yield number, tuple(values[:width])


def _has_numbers(sheet: Sheet) -> bool:
    """Whether a sheet starts like a table, rather than like notes."""
    rows = [[cell_text(value) for value in values[:100]] for _, values in islice(_rows(sheet), 100)]
    return bool(rows) and read_rows(rows, max(map(len, rows))).number.sum(axis=0).max() > 2


def _choose_sheet(path: Path, book: list[Sheet], wanted: str | None) -> Sheet:
    sheets = {sheet.title: sheet for sheet in book}
    if wanted is not None:
        if wanted.isdecimal() and wanted not in sheets and 1 <= int(wanted) <= len(sheets):
            return book[int(wanted) - 1]
        if wanted not in sheets:
            raise ValueError(f"{path} has no sheet {wanted!r}. It has: {listing(list(sheets))}.")
        return sheets[wanted]
    visible = [sheet for sheet in sheets.values() if sheet.visible]
    tables = [sheet for sheet in visible if len(visible) == 1 or _has_numbers(sheet)]
    if len(tables) != 1:
        names = listing([sheet.title for sheet in tables or sheets.values()], 20)
        raise ValueError(f"{path} has several sheets: {names}. Choose one with --sheet NAME.")
    return tables[0]


def _grid(path: Path, sheet: Sheet, options: ReadOptions) -> Grid:
    rows, width = {}, 0
    for number, values in _rows(sheet):
        if number > (options.skip_rows or 0):
            rows[number], width = values, max(width, len(values))
        check_size(path, len(rows) * width)
    numbers = list(rows)[: -(options.skip_footer or 0) or None]
    if not numbers:
        raise ValueError(f"The sheet {sheet.title!r} of {path} holds no rows.")

    def padded(number: int) -> tuple[Any, ...]:
        values = rows.get(number, ())
        return values + (None,) * (width - len(values))

    # A table that starts in column C starts there for the purpose of finding its header too.
    margin = min(next(k for k, v in enumerate(rows[number]) if cell_text(v)) for number in numbers)
    head = [
        Row(k, [cell_text(value) for value in padded(k)[margin:]]) for k in numbers[:_HEAD_ROWS]
    ]
    start = find_start(head, "row", options)
    body = numbers[start.first :]
    if not body:
        raise ValueError(f"{path} has a header, but no rows of numbers below it.")
    if (options.series or start.width == 1) and (body[-1] - body[0]) * width <= MOST_CELLS:
        body = list(range(numbers[start.first - 1] + 1 if start.first else body[0], body[-1] + 1))
    cells = islice(zip(*map(padded, body), strict=True), margin, None)
    pairs = zip(start.columns(), cells, strict=True)
    columns = [column_of(column.title, column.position, values) for column, values in pairs]
    return Grid(columns, lambda row: f"row {body[row]}", notes=start.notes)


def read_sheet(path: Path, book: list[Sheet], options: ReadOptions) -> tuple[Grid, str]:
    """The cells of the chosen sheet, and its name."""
    sheet = _choose_sheet(path, book, options.member)
    grid = _grid(path, sheet, options)
    if options.member is None and len(book) > 1:
        names = listing([each.title for each in book])
        grid.notes.insert(0, f"Read the sheet {sheet.title!r}, of {names}; --sheet picks another.")
    return grid, sheet.title
