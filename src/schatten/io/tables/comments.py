"""Lines that start with `#`: comments, unless they are a header, or data such as `#1` or `#N/A`."""

import re
from collections.abc import Callable

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from schatten.io.grid import Grid, as_text
from schatten.io.tables.numbers import as_mask, read_cells, read_rows

_SPACED = re.compile(r"\s*#+(\s|$)")
_PROSE = re.compile(r":\s|[.:]\s*$")
_SMALL_WORDS = re.compile(r"\s(the|of|by|for|with|is|are|and|was|were|=)\s", re.IGNORECASE)
_RULE_OR_UNITS = re.compile(r"(\(.*?\)|\[.*?\]|[^\w(\[])*+")


def _is_hashed(line: str) -> bool:
    return line.lstrip(" ").startswith("#")


def is_spaced(line: str) -> bool:
    """Whether a line starts as nearly all comments do, and as few labels do."""
    return bool(_SPACED.match(line))


def without(lines: list[str]) -> list[str]:
    """The lines that cannot be comments, if those are enough to show the table's form."""
    plain = [line for line in lines if not _is_hashed(line)]
    return plain if sum(bool(line.strip()) for line in plain) > 1 else lines


def opening(
    lines: list[str],
    split: Callable[[str], list[str]],
    table: list[list[str]],
    width: int,
    spaces: bool,
    header: bool | None,
) -> set[int]:
    """The comments before the rows `table`. The last may name the columns, and is then none."""
    ends = read_rows([table[0], table[-1]], width, marks=True)
    has_header = 2 * ends.word[0].sum() > width and not ends.number[0].any()
    named_rows = ends.word[1, 0] and not (has_header or table[-1][0][:1].isdigit())
    found = []
    for k, line in enumerate(lines):
        if not line.strip():
            continue
        if not _is_hashed(line):
            break
        if len(cells := split(line)) == width > 1 and not (spaces and is_spaced(line)):
            read = read_rows([cells], width)
            labelled = read.gap[0, 0] or named_rows
            if labelled and read.number.any() and not read.word[0, 1:].any():
                break  # it is data
        found.append(k)

    def names_columns(line: str) -> bool:
        cells, spaced = split(line), is_spaced(line) and line.lstrip(" #")[:1] != "\t"
        counter = table[0][0] in ("0", "1")  # under the name "#"
        fits = len(cells) == width + 1 and cells[0] == "#"
        fits |= len(cells) == width and (counter or not (spaces and spaced))
        prose = _PROSE.search(line) or ((spaces or width == 1) and _SMALL_WORDS.search(line))
        return bool(fits and (header or not prose) and not (spaced and has_header))

    for k in reversed([k for k in found if not _RULE_OR_UNITS.fullmatch(lines[k])]):
        if header is False or not names_columns(lines[k]):
            break
        found.remove(k)
        if is_spaced(lines[k]):  # without the space, names may be followed by their units
            break
    return set(found)


def among_rows(grid: Grid) -> NDArray:
    """The comments that have as many fields as the data, some of them rows that were struck out."""
    first, *rest = grid.columns
    if not first.is_text:
        return np.zeros(len(first.cells), bool)
    hashed = as_mask(pc.starts_with(first.cells, "#"))
    if not hashed.any() or hashed.all():
        return np.zeros_like(hashed)
    places = np.flatnonzero(hashed)
    cells = first.cells.take(places)
    others = [read_cells(as_text(column.cells.take(places))) for column in rest[:19]]
    numbered = np.any([read.number for read in others], axis=0)
    # Among dates or numbers, "#" starts no label. Among names, "#1" and "# of visits" may be some.
    digits = as_mask(pc.match_substring_regex(first.cells.filter(~hashed), r"^[-+.]?\d"))
    if digits.mean() > 0.9:
        struck = as_mask(pc.match_substring_regex(cells, r"^#+(\s|$)")) | (hashed.mean() < 0.5)
    else:
        worded = np.any([read.word for read in others], axis=0)
        struck = as_mask(pc.equal(cells, "#")) | (worded & ~numbered)
    if grid.original:  # a label is quoted so as not to be taken for a comment
        struck = struck & ~(numbered & grid.original.are_quoted(places))
    hashed[places] = struck & ~read_cells(cells).gap
    return hashed
