"""Cuts a row of text into fields that keep their quotes and spaces, and so join up again."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

_LINE = re.compile(r"[^\r\n]*")
_QUOTED = r'"(?:[^"]++|"")*+"'


class Fields:
    """Between separators. If `loose`, spaces may come before a quote."""

    def __init__(self, delimiter: str, loose: bool = False, quoted: str = _QUOTED) -> None:
        self.delimiter, self.spaced, mark = delimiter, delimiter == " ", re.escape(delimiter)
        self.joiner = "" if self.spaced else delimiter
        self._quotes_are_usual = quoted == _QUOTED and not self.spaced
        if self.spaced:
            space = r" \t" if loose else r" \t\v\f"  # as each of the two parsers has it
            field = rf"[{space}]*+(?:{quoted}[^{space}\r\n]*+|[^{space}\r\n]++)"
            self._row, self._field = re.compile(f"(?:{field})*+"), re.compile(field)
        else:
            field = rf"(?:{' *' * loose}(?:{quoted}))?+[^{mark}\r\n]*+"
            self._row = re.compile(f"{field}(?:{mark}{field})*+")
            self._field = re.compile(f"({field}){mark}")

    def split(self, text: str) -> tuple[list[str], str]:
        """The fields of the row that `text` starts with, and the rest."""
        row = _LINE.match(text)[0]  # type: ignore[index]
        between = row.split('"')
        plain = len(between) % 2 and self.delimiter not in "".join(between[1::2])
        if plain and self._quotes_are_usual:  # no separator is within quotes
            fields = row.split(self.joiner)
        else:
            row = self._row.match(text)[0]  # type: ignore[index]
            fields = self._field.findall(row + self.joiner)
        return fields, text[len(row) :]

    def starts(self, data: Any, start: int, blank: bool) -> Iterator[int]:
        """Where the rows begin, though quotes may hold line ends. `blank` lines count, or not."""
        rows = re.compile(rf"({self._row.pattern})[^\r\n]*+(?:\r\n?|\n|\Z)".encode())
        return (row.start() for row in rows.finditer(data, start) if blank or row[1])


class FixedFields(Fields):
    """Between the same places in every line."""

    def __init__(self, cuts: Sequence[int]) -> None:
        super().__init__(" ")
        self._spans = list(pairwise(cuts))

    def split(self, text: str) -> tuple[list[str], str]:
        row = _LINE.match(text)[0][: self._spans[-1][1]]  # type: ignore[index]
        return [row[left:right] for left, right in self._spans], text[len(row) :]

    def width(self, k: int) -> int:
        return self._spans[k][1] - self._spans[k][0]
