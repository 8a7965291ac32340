"""Reads text whose columns are told by their places: cells may be blank, hold spaces, or touch.

`pandas.read_fwf` finds only the columns that have a space between them in every line.
"""

import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from schatten.io.grid import Grid
from schatten.io.options import ReadOptions
from schatten.io.tables.header import Row, find_start
from schatten.io.tables.numbers import as_mask, read_cells
from schatten.io.text.encoding import Text, lines_of
from schatten.io.text.fields import FixedFields
from schatten.io.text.original import Original
from schatten.io.words import counted

_NUMBER = r"[-+]?[0-9]*[.,]?[0-9]+(?:[eEdD][-+]?[0-9]+)?"
_ENDING = rf"(?P<number>{_NUMBER})$"
_REMARK = r"^(#\s|[A-Za-z]+:\s)"
_CROWDED = rf"^{_NUMBER}(\s+{_NUMBER})+$|\d\.\d+\s+-?\d+\.\d"  # a cell that is really several
_HEAD_ROWS, _LEAST_ROWS, _LINES_AT_ONCE = 300, 4, 2**13


def _cells(lines: Any, left: int, right: int) -> Any:
    return pc.utf8_trim_whitespace(pc.utf8_slice_codeunits(lines, left, right))


def _filled_shares(lines: Any) -> NDArray:
    """For each place, and one past the last, the share of the lines that have no space there."""
    width = pc.max(pc.utf8_length(lines)).as_py() + 1
    counts = np.zeros(width)
    for top in range(0, len(lines), _LINES_AT_ONCE):
        some = np.array(lines[top : top + _LINES_AT_ONCE].to_pylist(), f"U{width}")
        counts += (some.view(np.uint32).reshape(-1, width) > ord(" ")).sum(axis=0)
    return counts / len(lines)


def _cuts(lines: Any) -> list[int]:
    """The start of the line, and the end of each column."""
    shares = _filled_shares(lines)
    cuts = [0, *(np.flatnonzero((shares[:-1] > 0) & (shares[1:] == 0)) + 1).tolist()]
    # Where most lines end a cell, the others may have a number there that fills its column.
    likely = np.flatnonzero((shares[:-1] > 0.5) & (shares[1:] < 0.5) & (shares[1:] > 0)) + 1
    for cut in likely.tolist()[::-1]:
        after = read_cells(_cells(lines, cut, min(c for c in cuts if c > cut)), marks=True)
        if after.number.mean() > 0.5 and not after.word.any():
            cuts.append(cut)
    # A long label may reach as far as the longest number beside it starts.
    for left, right in pairwise(sorted(cuts)):
        cells = pc.utf8_slice_codeunits(lines, left, right)
        if pc.match_substring_regex(cells, rf"\pL\s*  {_NUMBER}$").true_count > len(lines) / 2:
            widths = pc.utf8_length(pc.extract_regex(cells, _ENDING).drop_null().flatten()[0])
            cuts.append(right - pc.max(widths).as_py())
    return sorted(set(cuts))


def _first_of_data(lines: list[str], numbers: NDArray) -> int:
    """Going up from the middle, the last line with a number that stands where the others' do."""

    def edges(k: int) -> set[int]:
        found = re.finditer(rf"(?<![^\W\d]){_NUMBER}", lines[k])
        return {edge for number in found for edge in (number.start(), -number.end())}

    later = (places := np.flatnonzero(numbers))[len(places) // 3 :]
    known, first = set().union(*map(edges, later[:_HEAD_ROWS])), int(later[0])
    for k in range(first - 1, -1, -1):
        if edges(k) & known and not re.match(_REMARK, lines[k]):
            first = k
        elif "  " in lines[k].strip() or numbers[k]:  # more than the label of a row of blanks
            break
    return first


def _heading(line: str, cuts: list[int]) -> list[str]:
    """A line above the data: a name for each column if it can be that, and else a title."""
    words = list(re.finditer(r"\S+", re.sub("^#", " ", line)))
    if len(words) == len(cuts) - 1 and line[0] != "#":
        return [word[0] for word in words]
    if len(names := re.split(r"\s{2,}", line.lstrip("# "))) == len(cuts) - 1:
        return names
    cells: list[list[str]] = [[] for _ in cuts[1:]]
    for word in words:
        middle = (word.start() + word.end() - 1) / 2
        cells[min(int(np.searchsorted(cuts, middle, "right")), len(cells)) - 1].append(word[0])
    named = all(cells[1:]) and max(map(len, cells)) < 4 and "  " in line.strip()
    return [" ".join(cell) for cell in cells] if named else [line.strip()]


def mostly_line_up(lines: list[str]) -> bool:
    """Whether the cells of most lines end at the same places, and those of a few do not."""
    padded = [line for line in lines if "  " in line.strip()]
    ends = Counter(tuple(word.end() for word in re.finditer(r"\S+", line))[1:] for line in padded)
    return len(lines) / 2 < max(ends.values(), default=0) < len(lines)


def read_fixed(text: Text, data: Any, options: ReadOptions) -> Grid | None:
    """None if its cells do not line up. `data` is the text without its footer."""
    every = list(lines_of(data))
    top = options.skip_rows or 0
    used = np.array([k for k in range(top, len(every)) if re.search(r"\w", every[k])], int)
    texts = [every[k].rstrip() for k in used]
    lines = pa.array(texts, pa.large_string())
    numbers = pc.count_substring_regex(lines, rf"(^|\s|-){_NUMBER}\b").to_numpy()
    if np.count_nonzero(numbers) < _LEAST_ROWS or not np.median(numbers[len(texts) // 3 :]):
        return None
    first = _first_of_data(texts, numbers)
    remarks = as_mask(pc.match_substring_regex(lines, _REMARK))
    sure = lines[first:].filter(pa.array((numbers > 0)[first:] & ~remarks[first:]))
    if len(sure) < _LEAST_ROWS or pc.any(pc.match_substring(sure, "\t")).as_py():
        return None
    spans = list(pairwise(cuts := _cuts(sure)))
    if any(pc.match_substring_regex(_cells(sure, *span), _CROWDED).true_count for span in spans):
        return None
    # One space between cells of one width, or a file that is cut off, only looks like this.
    cut_off = used[-1] == len(every) - 1 and len(every[-1]) < cuts[-1] and every[-1][-1] > " "
    if len(spans) < 2 or cut_off or not any("  " in line for line in texts[first:]):
        return None

    cells = [_cells(lines, *span) for span in spans]
    read = [read_cells(own[first:], options.na_values, marks=True) for own in cells]
    words = np.any([own.word for own in read if own.number.sum() > own.word.sum()], axis=0)
    remarks[first:] |= words & (numbers[first:] == 0)
    body = first + np.flatnonzero(~remarks[first:])
    head = [Row(used[k] + 1, _heading(texts[k], cuts)) for k in range(first)][-_HEAD_ROWS // 4 :]
    above = len(head)
    head += [
        Row(used[k] + 1, [own[k].as_py() for own in cells]) for k in body[:_HEAD_ROWS].tolist()
    ]
    start = find_start(head, "line", options, spaced=True)
    if start.width != len(spans) or start.first < above or start.first == len(head):
        return None
    body = body[start.first - above :]
    notes = [*start.notes, "Read the columns by their places in the lines, as fixed-width text."]
    if left_out := int(remarks[first:].sum()):
        place = used[first + remarks[first:].argmax()] + 1
        notes.append(f"Left out {counted(left_out, 'remark')}, from line {place}.")
    columns = [replace(c, cells=cells[c.position].take(body)) for c in start.columns()]
    grid = Grid(columns, lambda row: f"line {used[body[row]] + 1}", " ", options.decimal, text.bom)
    grid.notes, grid.original = notes, Original(text, FixedFields(cuts), used[body])
    return grid
