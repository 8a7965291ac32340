"""Where a table starts, among titles, notes, units and headers that are numbers."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.io.grid import Column
from schatten.io.options import ReadOptions
from schatten.io.tables.levels import find_levels
from schatten.io.tables.numbers import read_rows
from schatten.io.tables.roles import are_years
from schatten.io.tables.units import is_unit
from schatten.io.words import counted

_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}:\d\d")
GUARDED = r"^'([-=+@])"  # as our own CSV keeps a spreadsheet from running a label
_BRACKETED = re.compile(r"\(.*\)|\[.*\]")


class Row(NamedTuple):
    number: int  # in the file, from 1
    cells: list[str]  # trimmed, and not all empty


@dataclass
class Start:
    titles: list[str] | None
    first: int  # the first row of data, among those given
    width: int
    notes: list[str]

    def columns(self) -> list[Column]:
        """The columns, as yet without their cells."""
        return [Column(self.titles[k] if self.titles else None, k) for k in range(self.width)]


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest length among the later rows, which are past any title."""
    return Counter(len(row.cells) for row in rows[len(rows) // 3 :]).most_common(1)[0][0]


def _filled_width(cells: list[str]) -> int:
    return max(k + 1 for k, cell in enumerate(cells) if cell)


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "9", cell)


def _ordered(values: NDArray) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def _evenly_spaced(values: NDArray) -> bool:
    steps = np.diff(values)
    return _ordered(values) and np.allclose(steps, steps[:1], rtol=0.01, atol=0)


class _Head:
    """The first rows of a table, and what kind of thing each cell is."""

    def __init__(self, rows: Sequence[Row], unit: str, options: ReadOptions) -> None:
        self.rows, self.unit, self.width = rows, unit, usual_width(rows)
        self.cells = [(row.cells + [""] * self.width)[: self.width] for row in rows]
        read = read_rows(self.cells, self.width, options.na_values, marks=True)
        # A header may have "x" or "7 d" for a name.
        plain = (read.number & ~read.marked).sum(axis=1)
        named = ~plain.astype(bool) & (2 * (read.word | read.marked).sum(axis=1) > self.width)
        header = (named | (2 * plain > self.width)).argmax()
        if named[header] and not re.search(r"\d\d", self.cells[header][0]):
            read.unmark(header)
        self.word, number, later = read.word, read.number, slice(len(rows) // 2, None)
        commas = np.isnan(read.point).sum() > np.isnan(read.comma).sum()
        values = read.comma if commas else read.point
        self.values = np.where(np.isfinite(values), values, np.nan)
        self.numeric = number[later].sum(axis=0) >= np.maximum(self.word[later].sum(axis=0), 1)
        self.n_numeric = int(self.numeric.sum())
        self.n_numbers = number[:, self.numeric].sum(axis=1)
        self.n_words = self.word[:, self.numeric].sum(axis=1)
        self.text_columns = np.flatnonzero(~self.numeric & self.word[later].any(axis=0))
        # A separator at the end of each row of data need not be in the header.
        least = max(_filled_width(row.cells) for row in rows[later])
        self.regular = [
            len(row.cells) >= min(least, self.width) and _filled_width(row.cells) <= self.width
            for row in rows
        ]

    def place(self, k: int) -> str:
        return f"{self.unit} {self.rows[k].number}"

    def labelled_like_data(self, k: int) -> bool:
        """Whether the row has a date or code of the kind that the last rows have."""
        return any(
            re.search(r"\d", cell := self.cells[k][j])
            and any(_shape(cell) == _shape(row[j]) for row in self.cells[k + 1 :][-3:])
            for j in self.text_columns
        )

    def is_worded(self, k: int) -> bool:
        words, numbers = self.n_words[k], self.n_numbers[k]
        most = 2 * words > self.n_numeric or (
            words + numbers == self.n_numeric and words >= numbers
        )
        return bool(self.regular[k] and most and not self.labelled_like_data(k))

    def is_data(self, k: int) -> bool:
        return bool(self.regular[k] and 2 * self.n_numbers[k] > self.n_numeric)

    def is_title(self, k: int) -> bool:
        comment = self.cells[k][0].startswith(("#", "```")) and not self.is_data(k)
        wordy = not self.n_numbers[k] and self.word[k].any() and not self.labelled_like_data(k)
        short_data = self.n_numbers[k] and not self.n_words[k] and not self.word[k, 0]
        return bool(wordy or (comment and self.word[k, 0]) or not (self.regular[k] or short_data))

    def is_sparse_units(self, k: int) -> bool:
        """Whether a row has neither a number nor a label, in a table whose rows have both."""
        labelled = any(self.cells[k][j] for j in self.text_columns)
        return len(self.text_columns) > 0 and not (labelled or self.n_numbers[k])

    def is_undated(self, k: int) -> bool:
        """Whether a row has no digit where the last rows have their dates."""
        return any(
            not re.search(r"\d", self.cells[k][j])
            and all(_DATE.search(row[j]) for row in self.cells[-3:])
            for j in self.text_columns
        )

    def variety(self, k: int) -> int:
        return len({cell for cell in self.cells[k] if cell and not _BRACKETED.fullmatch(cell)})

    def worded_rows(self) -> list[int]:
        """The rows of names, groups and units above the data."""
        found: list[int] = []
        for k in range(len(self.rows)):
            if self.is_data(k):
                break
            if not self.is_worded(k):
                if found[-1:] == [k - 1] and self.is_sparse_units(k):
                    found.append(k)
                continue
            if found and self.variety(k) <= self.variety(found[-1]):
                apart = self.rows[k].number > self.rows[k - 1].number + 1
                units = all(_BRACKETED.fullmatch(cell) for cell in self.cells[k] if cell)
                units = units or (self.is_undated(k) and any(map(is_unit, self.cells[k])))
                if self.n_numbers[k] or not (self.n_numeric > 1 or apart or units):
                    break  # data, with a stray word that must be reported
                if apart and self.variety(k) == self.variety(found[-1]):
                    found.clear()
            found.append(k)
        return found

    def is_numeric_header(self, k: int) -> bool | None:
        """Whether a first row of numbers names the columns; None if it may well."""
        below = self.values[k + 1 :]
        if not len(below):
            return False
        named = self.numeric & ~np.isnan(self.values[k])
        corner, sure = self._corner(k)
        top, below = self.values[k, named], below[:, named]
        count, seen = len(top), below[~np.isnan(below)]
        if len(set(top)) < max(count, 1) or (self.numeric & ~named)[1:].any() or not seen.size:
            return False
        full = below[~np.isnan(below).any(axis=1)][:50]
        ordered = count > 1 and _ordered(top)
        only_whole = bool((top % 1 == 0).all() and (seen % 1 == 0).mean() < 0.2)
        only_even = ordered and _evenly_spaced(top) and not any(map(_evenly_spaced, full))
        counting = np.array_equal(top, np.arange(count)) or np.array_equal(top - 1, range(count))
        if sure or (corner and ordered and (count > 2 or are_years(top))):
            return True
        if (only_even and count > 3) or (counting and only_whole and count > 1):
            return True
        if ordered and are_years(top) and not any(map(are_years, full)):
            return True
        if corner:
            return False if self.numeric[0] else None  # a word among numbers is reported later
        low, high = np.fmin.reduce(below), np.fmax.reduce(below)
        apart = ((top < 2 * low - high) | (top > 2 * high - low)).all() and (top % 1 == 0).all()
        only_ordered = ordered and not any(map(_ordered, full))
        odd = (count > 5 and only_ordered) or (count > 2 and (only_whole or apart))
        return None if odd and len(below) > 4 else False

    def _corner(self, k: int) -> tuple[bool, bool]:
        """Whether a row's label is unlike those below it, and whether that settles the matter."""
        for j in self.text_columns:
            top, below = self.cells[k][j], [row[j] for row in self.cells[k + 1 :]]
            if not top and j == 0 and all(below):
                return True, True
            if top and not re.search(r"\d", top) and all(re.search(r"\d", c) for c in below):
                return True, all(_DATE.search(cell) for cell in below)
        index = self.values[k + 1 :, 0]
        counter = len(index) > 1 and bool((np.diff(index) == 1).all())
        if self.numeric[0] and np.isnan(self.values[k, 0]):
            return bool(self.word[k, 0]) or counter, counter
        return False, False


def _short_header(head: _Head, k: int, spaced: bool) -> list[str] | None:
    """Titles from a row that is not as long as the data's, or None if it is no header."""
    cells = head.rows[k].cells
    if cells[0] == "#" and len(cells) == head.width + 1:  # NumPy's savetxt
        return cells[1:]
    if head.regular[k] or cells[0].startswith("#") or len(cells) < 2:
        return None
    counter = bool((np.diff(head.values[k + 1 :, 0]) == 1).all())
    if len(cells) == head.width - 1 and (counter or not head.numeric[0]):  # R's write.table
        return ["", *cells]
    if spaced or head.rows[k + 1].number > head.rows[k].number + 1:
        return None
    raise ValueError(
        f"{head.place(k).capitalize()} has {counted(len(cells), 'field')}, but the rows below have "
        f"{head.width}. If it is a title, pass --skip-rows {head.rows[k].number}; if numbers hold "
        "commas, they need quotes or another separator."
    )


def _stacked(
    head: _Head, worded: list[int], titles: list[str] | None
) -> tuple[list[int], list[str]] | None:
    """The rows of a header that has several, and their names joined."""
    data = next((k for k in range(len(head.rows)) if head.is_data(k)), None)
    if not data:
        return None
    # The levels stand in successive lines, and reach across the table.
    top = worded[-1] if worded else data
    while top and head.regular[top - 1] and head.rows[top - 1].number + 1 == head.rows[top].number:
        top -= 1
    last = worded[-1] - top if worded else None
    found = find_levels(head.cells[top:], head.word[top:], head.numeric, last, data - top, titles)
    return found and ([top + k for k in found[0]], found[1])


def find_start(
    rows: Sequence[Row], unit: str, options: ReadOptions, *, spaced: bool = False
) -> Start:
    """Find the header, if there is one, and the first row of data."""
    head = _Head(rows, unit, options)
    worded = [] if options.header is False else head.worded_rows()
    titles, at = None, None
    if options.header and options.skip_rows is not None:
        at, first = 0, worded[-1] + 1 if worded[:1] == [0] else 1
    elif worded:
        at, first = max(worded, key=head.variety), worded[-1] + 1
    elif not head.n_numeric:
        first = head.regular.index(True) if any(head.regular) else 0
        if options.header is not False:
            at, first = first, first + 1
    else:
        first = next((k for k in range(len(rows)) if not head.is_title(k)), 0)
        if first and options.header is not False:
            titles = _short_header(head, first - 1, spaced)
        if titles:
            at = first - 1
        elif (named := options.header) or named is None:
            if named is None and (named := head.is_numeric_header(first)) is None:
                raise ValueError(
                    f"{head.place(first).capitalize()} holds numbers that may be the names of the "
                    "columns. Pass --header if they are, or --no-header if they are data."
                )
            if named:
                at, first = first, first + 1
    used = [] if at is None else [at]
    if at is not None:
        titles = titles or head.cells[at]
    notes = []
    if options.header is not False and (stack := _stacked(head, worded, titles)):
        used, titles = stack
        first = max(first, used[-1] + 1)
        notes.append(f"Joined the names in {unit}s {', '.join(str(rows[k].number) for k in used)}.")
    elif at is not None and head.n_numbers[at] > head.n_words[at]:
        notes.append(f"Took {head.place(at)} as the header; --no-header reads it as data.")
    if skipped := [k for k in range(first) if k not in used]:
        numbers = ", ".join(str(rows[k].number) for k in skipped[:8]) + ", ..." * (len(skipped) > 8)
        notes.insert(0, f"Left out {unit}{'s' * (len(skipped) > 1)} {numbers}, above the data.")
    if titles:
        titles = [re.sub(GUARDED, r"\1", cell) for cell in titles]
        titles[0] = titles[0].removeprefix("# ")
    return Start(titles, first, head.width, notes)
