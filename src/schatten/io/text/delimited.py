"""Reads CSV and its kin: the first lines settle the dialect, and Arrow parses the rest."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from schatten.errors import require_memory
from schatten.io.formats import TOO_LARGE
from schatten.io.grid import Grid
from schatten.io.options import ReadOptions
from schatten.io.tables import comments
from schatten.io.tables.header import Row, Start, find_start, usual_width
from schatten.io.tables.numbers import GAPS, as_mask, decimal_mark, read_cells, read_rows
from schatten.io.tables.roles import may_be_label, pick
from schatten.io.text.encoding import Text, arrow_buffer, lines_of, read_text
from schatten.io.text.fields import Fields
from schatten.io.text.fixed import mostly_line_up, read_fixed
from schatten.io.text.original import Original
from schatten.io.words import counted

_DELIMITERS = "\t", ";", ",", "|", " "  # a space stands for any run of spaces and tabs
_HEAD_LINES, _LEAST_HEAD_LINES, _HEAD_BYTES = 300, 12, 2**17
_MOST_COMMENTS = 10_000


class _RaggedError(ValueError):
    """The rows differ in length."""


def _records(lines: Iterable[str], delimiter: str, skipped: int = 0) -> Iterator[Row]:
    """Every record with the line that it starts on; a blank line has no cells."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" \r\n") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            yield Row(skipped + number, [cell.strip() for cell in cells])
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"Line {skipped + number} opens a quote that never closes, or is no row of a table."
        ) from error


def _head(data: Any, skipped: int) -> tuple[list[str], bool]:
    """The first lines, and whether they are all."""
    lines: list[str] = []
    size = 0
    for line in lines_of(data):
        if len(lines) == skipped < _MOST_COMMENTS and comments.is_spaced(line):
            skipped += 1
        elif len(lines) >= skipped:
            size += len(line)
        lines.append(line)
        if len(lines) - skipped >= (_LEAST_HEAD_LINES if size > _HEAD_BYTES else _HEAD_LINES):
            return lines, False
    return lines, True


def _delimiter_score(lines: list[str], delimiter: str) -> float:
    """How much of the text becomes numbers, in rows of one length under a header that fits."""
    try:
        rows = [row for row in _records(lines, delimiter) if any(row.cells)]
    except ValueError:
        return 0
    if not rows or (width := usual_width(rows)) < 2:
        return 0
    cells = [row.cells for row in rows]
    regular = np.array([len(row) == width for row in cells])
    flat = pa.array([cell for row in cells if len(row) == width for cell in row], pa.large_string())
    number = read_cells(flat, marks=delimiter != " ").number
    if delimiter == " ":  # splitting labels such as "film 3" leaves the true separator in the cells
        inside = as_mask(pc.match_substring_regex(flat, r"^[^ ]*[,;|][^ ]*$")) & ~number
        left_over = inside | as_mask(pc.match_substring_regex(flat, "[,;|]$"))
        if left_over.reshape(-1, width).any(axis=1).mean() > 0.5:
            return 0
    digits = (pc.utf8_length(flat).to_numpy() * number).reshape(-1, width)
    first = np.flatnonzero(regular)[digits.any(axis=1).argmax()]
    fits = not first or abs(len(cells[first - 1]) - width) <= (len(cells[first - 1]) > 1)
    return (digits.sum() + 0.1) * regular.mean() * (1 if fits else 0.25)


def _find_delimiter(lines: list[str]) -> str:
    present = [mark for mark in _DELIMITERS if any(mark in line for line in lines)]
    scores = {mark: _delimiter_score(lines, mark) for mark in present}
    if scores.get("\t", 0) > scores.get(" ", 0) / 3:
        scores.pop(" ", None)  # those spaces are within labels
    best = max(scores, key=scores.__getitem__, default=",")
    filled = [line.strip() for line in lines if line.strip()]
    # Under a single name, "1,5" and "1 500" are numbers, not pairs.
    if len(filled) > 1 and not (scores.get(best) and best in filled[0]):
        alone = read_cells(pa.array(filled, pa.large_string())).word
        if not alone[1:].any() and (alone[0] or not scores.get(best)):
            return ";" if any("," in line for line in filled[1:]) else ","
    return best if scores.get(best) else ","


def _is_note(cells: list[str]) -> bool:
    """Whether a row of the wrong length is a remark, and no data."""
    if cells[0].startswith(("#", "```")):
        return True
    return not any(re.match(r"[-+.(]?\d", cell) for cell in cells)


def _runs_on(cells: list[str], width: int) -> bool:
    """Whether a row has more than its fields, other than a comment after them."""
    commented = len(cells) > width and cells[width] == "#" and not cells[0].startswith("#")
    return any(cells[width:]) and not commented


class _Body:
    """The text below the header."""

    def __init__(self, data: Any, skipped: int, delimiter: str, width: int) -> None:
        self.data, self.skipped, self.delimiter, self.width = data, skipped, delimiter, width
        self.notes: list[str] = []
        self.lines: list[int] = []  # of the rows, from 0, if they had to be rewritten for Arrow

    def rows(self) -> Iterator[Row]:
        """The rows as the Arrow table has them: all of one length."""
        remarks = []
        for number, cells in _records(lines_of(self.data), self.delimiter, self.skipped):
            if not any(cells):
                if len(cells) == self.width or self.width == 1:
                    yield Row(number, [""] * self.width)
            elif len(cells) >= self.width and not _runs_on(cells, self.width):
                if cells != ["```"]:
                    yield Row(number, cells[: self.width])
            elif _is_note(cells):
                remarks.append(number)
            else:
                quote = "; a quote there may never close" * any("\n" in cell for cell in cells)
                raise _RaggedError(
                    f"Line {number} has {counted(len(cells), 'field')}, but the table has "
                    f"{self.width}{quote}. Mend it, or pass --delimiter, or --skip-footer if it "
                    "is below the data."
                )
        if remarks:
            self.notes = [f"Left out {counted(len(remarks), 'remark')}, from line {remarks[0]}."]

    def locate(self, row: int) -> str:
        found = next(islice(self.rows(), row, None), None)
        return f"line {found.number}" if found else "the last line"

    def original(self, text: Text, height: int) -> Original:
        fields = Fields(self.delimiter, loose=bool(self.lines))
        if self.lines:
            return Original(text, fields, self.lines)
        lines = range(self.skipped, self.skipped + height)
        return Original(text, fields, lines, exact=False, blank_rows=self.width == 1)

    def _rewritten(self) -> Any:
        text = io.StringIO()
        write = csv.writer(text, delimiter="\t").writerow
        for row in self.rows():
            write(row.cells)
            self.lines.append(row.number - 1)
        if not text.tell():
            raise ValueError("The table has no rows as long as its header. Pass --delimiter.")
        return arrow_buffer(text.getvalue().encode())

    def parse(self, types: dict[int, Any], decimal: str, line_bytes: int, tidy: bool) -> Any:
        """An Arrow table, with numbers where `types` holds for all rows, and otherwise text."""
        data, delimiter = self.data, self.delimiter
        if tidy and delimiter == " ":
            lines = io.BytesIO(data)
            data = arrow_buffer(b"\n".join(b" ".join(line.split()) for line in lines))

        def attempt(types: dict[int, Any]) -> Any:
            names = [str(k) for k in range(self.width)]
            block = min(max(2**21, 512 * line_bytes), 2**28)
            return arrow_csv.read_csv(
                pa.BufferReader(data),
                arrow_csv.ReadOptions(column_names=names, block_size=block),
                arrow_csv.ParseOptions(
                    delimiter=delimiter,
                    newlines_in_values=_has_quote(data),
                    ignore_empty_lines=self.width > 1,
                ),
                arrow_csv.ConvertOptions(
                    column_types={n: types.get(k, pa.large_string()) for k, n in enumerate(names)},
                    null_values=GAPS,
                    decimal_point=decimal,
                ),
            )

        def typed_or_text() -> Any:
            with suppress(pa.ArrowInvalid):
                if types and not _may_have_empty_rows(table := attempt(types), types):
                    return table
            require_memory(6 * data.size, "Reading the file's cells as text", TOO_LARGE)
            return attempt({})

        with suppress(pa.ArrowInvalid):
            if tidy:
                return typed_or_text()
        data, delimiter = self._rewritten(), "\t"
        return typed_or_text()


def _has_quote(data: Any) -> bool:
    """Without one, Arrow can split the text among its threads at any line end."""
    text, step = np.frombuffer(data, np.uint8), 2**18
    return any((text[k : k + step] == ord('"')).any() for k in range(0, len(text), step))


def _may_have_empty_rows(table: Any, types: dict[int, Any]) -> bool:
    """As numbers, an empty row and a row of "NA" look alike, and only one is to be left out."""
    empty = np.ones(table.num_rows, bool)
    for k, cells in enumerate(table.itercolumns()):
        empty &= as_mask(cells.is_null() if k in types else pc.equal(cells, ""))
        if not empty.any():
            return False
    return True


def _evident_numbers(
    rows: list[Row], start: Start, delimiter: str, options: ReadOptions
) -> tuple[dict[int, Any], str | None]:
    """Arrow types for the columns that begin as plain numbers, and the decimal mark if settled."""
    cells = [row.cells for row in rows if len(row.cells) == start.width]
    if not cells or (options.layout == "long" and start.width != 3):
        return {}, options.decimal
    read = read_rows(cells, start.width, options.na_values)
    plain = np.asarray(read.number.any(axis=0) & ~read.word.any(axis=0))
    columns = start.columns()
    plain &= [not may_be_label(c, [row[c.position] for row in cells]) for c in columns]
    plain[[column.position for column in pick(columns, options.labels, "--labels")]] = False
    plain[:2] &= start.width != 3  # it may be a list of entries, with their labels here
    numbers = read.part(np.s_[:, plain])
    decimal = options.decimal or decimal_mark([numbers], delimiter)
    if numbers.ambiguous.any() and not decimal:
        return {}, None
    if not decimal and delimiter == ",":
        return dict.fromkeys(np.flatnonzero(plain).tolist(), pa.float64()), None
    kind = pa.float64() if decimal else pa.int64()
    return dict.fromkeys(np.flatnonzero(plain).tolist(), kind), decimal


def _without_footer(data: Any, count: int) -> Any:
    tail = data[max(data.size - 2**24, 0) :].to_pybytes()
    kept = tail.rstrip().splitlines(keepends=True)[:-count]
    return data[: data.size - len(tail) + sum(map(len, kept))]


def _opening_comments(
    lines: list[str], plain: list[str], delimiter: str, options: ReadOptions
) -> set[int]:
    def split(line: str) -> list[str]:
        return next(_records([line], delimiter)).cells

    if len(plain) == len(lines):
        return set()
    if not (rows := [row for row in _records(plain, delimiter) if any(row.cells)]):
        return set()
    table = [row.cells for row in rows]
    return comments.opening(
        lines, split, table, usual_width(rows), delimiter == " ", options.header
    )


def read_delimited(path: Path, options: ReadOptions) -> Grid:
    text = read_text(path, options.encoding)
    data = _without_footer(text.data, options.skip_footer) if options.skip_footer else text.data
    skipped, delimiter = options.skip_rows or 0, options.delimiter
    lines, whole = _head(data, skipped)
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        skipped, delimiter = max(skipped, 1), delimiter or declared[1]
    plain = comments.without(lines[skipped:])
    delimiter = delimiter or _find_delimiter(plain)
    fixed = cache(lambda: read_fixed(text, data, options) if delimiter == " " else None)
    opening: set[int] = set()
    if not (options.header and options.skip_rows is not None):  # which names the very line
        opening = _opening_comments(lines[skipped:], plain, delimiter, options)
    shown = ["\n" if k in opening else line for k, line in enumerate(lines[skipped:])]
    records = list(_records(shown, delimiter, skipped))
    rows = [row for row in records[: None if whole else -1] if any(row.cells)]
    if not rows:
        raise ValueError(f"{path} holds no rows{' past --skip-rows' * bool(options.skip_rows)}.")
    start = find_start(rows, "line", options, spaced=delimiter == " ")
    if start.first == len(rows):
        raise ValueError(f"{path} has a header, but no rows of numbers below it.")

    for number, cells in rows[: start.first]:
        if start.titles and cells[0] == f"# {start.titles[0]}" and lines[number - 1][0] == '"':
            start.titles[0] = cells[0]  # within quotes, that is no mark of a comment

    # Rows with a blank cell, or a space in one, may pass for titles, or have their cells shifted.
    passed = [row.cells for row in rows[: start.first][-3:] if len(row.cells) != start.width]
    numbered = passed and 2 * read_rows(passed, start.width).number.sum(axis=1).max() >= start.width
    uneven = delimiter == " " and mostly_line_up(
        [lines[row.number - 1] for row in rows[start.first :]]
    )
    if (numbered or uneven or (passed and not start.titles)) and (grid := fixed()):
        return grid

    # Empty rows between the header and the first number belong to a series.
    above = rows[start.first - 1].number if start.first else skipped
    if opening:
        above = max(above, skipped + max(opening) + 1)
        start.notes.insert(0, f"Left out {counted(len(opening), 'comment')} above the data.")
    top = next(row.number for row in records if row.number > above) - 1
    below = data[sum(len(line.encode()) for line in lines[:top]) :]
    sample = lines[top:]
    line_bytes = sum(map(len, sample)) // len(sample)
    require_memory(16 * start.width * below.size / line_bytes, f"Reading {path}", TOO_LARGE)
    types, decimal = _evident_numbers(rows[start.first :], start, delimiter, options)
    # Arrow takes a quote only at the very start of a field.
    loose_quote = '"' if delimiter == " " else re.escape(delimiter) + ' +"'
    tidy = not any(re.search(loose_quote, line) or line.startswith("```") for line in sample)
    tidy &= delimiter != " " or not sample[0].endswith("\r")
    body = _Body(below, top, delimiter, start.width)
    try:
        table = body.parse(types, decimal or ".", line_bytes, tidy)
    except _RaggedError as error:
        if grid := fixed():
            return grid
        raise ValueError(str(error)) from None
    columns = [replace(column, cells=table[column.position]) for column in start.columns()]
    if not any(pa.types.is_floating(column.cells.type) for column in columns):
        decimal = options.decimal  # or else it is found later, from all the cells
    elif not decimal:
        decimal = "."
    grid = Grid(columns, body.locate, delimiter, decimal, text.bom, start.notes + body.notes)
    grid.original = body.original(text, table.num_rows)
    return grid
