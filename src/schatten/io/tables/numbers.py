"""Numbers and gaps as people write them."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

GAPS = (
    *("", "NA", "N/A", "n/a", "n.a.", "#N/A", "#NA", "<NA>", "NaN", "-nan", "null", "NULL", "None"),
    *("-", "--", "\N{EN DASH}", "\N{EM DASH}", "\N{MINUS SIGN}", ".", "?", "\\N"),
    *("#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!", "#NV"),
)

_PLAIN = r"^[-+]?[0-9.,]+([eE][-+]?[0-9]+)?$"
_DECORATED = (
    r"^(?P<before>[-+(\x{2212}\x{2013}\p{Sc}\pZ]*)"
    r"(?P<digits>[0-9.,]+(?:['\x{2019}\pZ][0-9]{3}[0-9.,]*)*)"
    r"(?P<exponent>(?:[eEdD][-+]?[0-9]+)?)(?P<after>[-)%\p{Sc}\pZ]*)$"
)
_POSITIVE, _NEGATIVE = ("|", "+|", "|%", "+|%"), ("-|", "|-", "(|)", "-|%", "(|%)", "(|)%")
_ACCOUNTING_ZERO = r"^(\p{Sc}\pZ*[-\x{2013}]|[-\x{2013}]\pZ*\p{Sc})$"
# Statistical offices' marks. Beside numbers they are gaps and flags, and elsewhere they are words.
_NO_VALUE = r"^(:( @?[a-zA-Z]{1,3})?|\.{2,4}|\x{2026}|\*+|/|x|\((D|NA|S|X)\)|\[[cuwxz]\]|n\.p\.)$"
# Eurostat's letters come in this order, as those of few units do. k and m may be multipliers.
_FLAG = r"(\pZ+(b?d?e?f?p?r?u?|[cnsz])|\pZ*(\[[a-jln-z]\]|\([a-jln-z]\)|\*{1,3}))$"
BELOW = r"^(<=?|\x{2264}|\x{FF1C})\pZ*"  # before a detection limit
_STRAY_SHARE = 0.1  # fewer telling cells than this, beside ambiguous ones, may be typing errors


class Readings(NamedTuple):
    """Cells as numbers if the decimal mark is a point, and if it is a comma; NaN where not one."""

    point: NDArray
    comma: NDArray
    gap: NDArray
    marked: NDArray  # the gaps and numbers that are so only by an office's marks, or a `<`

    @property
    def number(self) -> NDArray:
        return ~(np.isnan(self.point) & np.isnan(self.comma))

    @property
    def word(self) -> NDArray:
        return ~(self.number | self.gap)

    @property
    def ambiguous(self) -> NDArray:
        """Cells such as 1.234, which are two different numbers."""
        return (self.point < self.comma) | (self.point > self.comma)

    def unmark(self, index: Any = ...) -> None:
        """Take the marks in some cells for words after all."""
        words = self.marked[index]
        self.point[index][words] = self.comma[index][words] = np.nan
        self.gap[index][words] = False
        self.marked[index] = False

    def part(self, index: Any) -> "Readings":
        return Readings(*(array[index] for array in self))


def split_na_values(given: Iterable[str]) -> tuple[str, ...]:
    """The words and numbers of `--na-values`, which may be repeated or separated by commas."""
    for text in given:
        if re.fullmatch(r"[-+]?\d+,\d+", text):
            raise ValueError(
                f"--na-values {text} could be one number or two. "
                f"Write {text.replace(',', '.')}, or repeat the option for each."
            )
    return tuple(word.strip() for text in given for word in text.split(","))


def gap_numbers(na_values: Iterable[str]) -> list[float]:
    numbers = []
    for word in na_values:
        with suppress(ValueError):
            numbers.append(float(word))
    return numbers


def is_gap_number(values: NDArray, numbers: Sequence[float]) -> NDArray:
    """Compared in the values' own precision, in which -99.9 is not the float64 of that name."""
    with np.errstate(over="ignore"):
        return np.isin(
            values, np.array(numbers, values.dtype if values.dtype.kind == "f" else None)
        )


def as_mask(flags: Any) -> NDArray:
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def join(*parts: Any, separator: str = "") -> Any:
    """Text arrays and constants, joined cell by cell."""
    texts = (pa.scalar(p, pa.large_string()) if isinstance(p, str) else p for p in parts)
    return pc.binary_join_element_wise(*texts, pa.scalar(separator, pa.large_string()))


def _undecorated(cells: Any) -> Any:
    """Without currency and percent signs, with a plain minus first; null if it is no number."""
    wide = pc.match_substring_regex(cells, r"[\x{FF01}-\x{FF5E}]")
    if pc.any(wide).as_py():
        cells = pc.if_else(wide, pc.utf8_normalize(cells, "NFKC"), cells)
    zero = pa.scalar("0", cells.type)
    cells = pc.if_else(pc.match_substring_regex(cells, _ACCOUNTING_ZERO), zero, cells)
    shaped = pc.match_substring_regex(cells, _DECORATED)  # far quicker than extracting from all
    parts = pc.extract_regex(cells.filter(shaped), _DECORATED)
    before, digits, exponent, after = parts.flatten()
    signs = pc.replace_substring_regex(join(before, "|", after), r"[\p{Sc}\pZ]", "")
    signs = pc.replace_substring_regex(signs, r"[\x{2212}\x{2013}]", "-")
    digits = pc.replace_substring_regex(digits, r"['\x{2019}\pZ]", " ")
    text = join(digits, pc.replace_substring_regex(exponent, "[dD]", "e"))
    text = pc.if_else(pc.match_substring(signs, "%"), join(text, "e-2"), text)
    text = pc.if_else(pc.is_in(signs, pa.array(_NEGATIVE)), join("-", text), text)
    text = pc.if_else(pc.is_in(signs, pa.array(_POSITIVE + _NEGATIVE)), text, None)
    return pc.replace_with_mask(pa.nulls(len(cells), cells.type), shaped, text)


def _values(text: Any, decimal: str, group: str) -> NDArray:
    grouped = rf"[1-9]\d{{0,2}}(([{group}]\d\d)*([{group}]\d{{3}})+|( \d{{3}})+)"
    plain = rf"(\d+([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?"
    # Nobody groups the digits before an exponent, but a percent sign has become one by now.
    pattern = rf"^[-+]?({plain}|{grouped}([{decimal}]\d*)?(e-2)?)$"
    valid = as_mask(pc.match_substring_regex(text, pattern))
    text = text.filter(valid)
    for old, new in (group, ""), (" ", ""), (",", "."):
        text = pc.replace_substring(text, old, new)
    values = np.full(len(valid), np.nan)
    values[valid] = text.cast(pa.float64()).to_numpy()
    return values


def _read_marks(cells: Any, read: Readings) -> None:
    places = np.flatnonzero(read.word)
    words = cells.take(places)
    absent = places[as_mask(pc.match_substring_regex(words, _NO_VALUE))]
    read.gap[absent] = read.marked[absent] = True
    flagged = as_mask(pc.match_substring_regex(words, rf"[\d%]{_FLAG}|{BELOW}"))
    if flagged.any():
        bare = read_cells(pc.replace_substring_regex(words.filter(flagged), f"{_FLAG}|{BELOW}", ""))
        places = places[flagged]
        read.point[places], read.comma[places] = bare.point, bare.comma
        read.marked[places] = bare.number


def read_cells(cells: Any, na_values: Sequence[str] = (), marks: bool = False) -> Readings:
    """Read an Arrow array of trimmed text; with `marks`, `:` is a gap, and `3 p` and `<3` are 3."""
    text, lowered = cells, pc.utf8_lower(cells)
    gap = as_mask(pc.is_in(lowered, pa.array([word.lower() for word in (*GAPS, *na_values)])))
    odd = pa.array(~(as_mask(pc.match_substring_regex(cells, _PLAIN)) | gap))
    if odd.true_count:
        text = pc.replace_with_mask(cells, odd, _undecorated(cells.filter(odd)))
    point, comma = _values(text, ".", ","), _values(text, ",", ".")
    for sign, value in (r"\+?", np.inf), ("-", -np.inf):
        if odd.true_count:
            found = pc.match_substring_regex(lowered, f"^{sign}(inf|infinity|\N{INFINITY})$")
            point[as_mask(found)] = comma[as_mask(found)] = value
    point[gap] = comma[gap] = np.nan
    read = Readings(point, comma, gap, np.zeros_like(gap))
    if marks and read.word.any():
        _read_marks(cells, read)
    return read


def read_rows(
    rows: Sequence[Sequence[str]], width: int, na_values: Sequence[str] = (), marks: bool = False
) -> Readings:
    """Read rows of text, cut or padded to one width, into matrices."""
    cells = [cell for row in rows for cell in (*row[:width], *[""] * (width - len(row)))]
    flat = read_cells(pa.array(cells, pa.large_string()), na_values, marks)
    return Readings(*(array.reshape(len(rows), width) for array in flat))


def decimal_mark(columns: Iterable[Readings], delimiter: str | None) -> str | None:
    """The decimal mark that the cells show, or None if they do not settle it."""
    only_point = only_comma = pointed = commaed = 0
    whole_beside = False
    for cells in columns:
        only_point += int(np.count_nonzero(cells.number & np.isnan(cells.comma)))
        only_comma += int(np.count_nonzero(cells.number & np.isnan(cells.point)))
        smaller = np.abs(cells.point) < np.abs(cells.comma)
        pointed += int(np.count_nonzero(smaller))
        commaed += int(np.count_nonzero(cells.ambiguous & ~smaller))
        # 987 beside 1.234 suggests thousands: fixed decimals would have made it 987.000.
        whole = (cells.point == cells.comma) & (cells.point != 0)
        whole_beside |= bool((whole.any(axis=0) & cells.ambiguous.any(axis=0)).any())
    if only_point > only_comma + _STRAY_SHARE * commaed:
        return "."
    if only_comma > only_point + _STRAY_SHARE * pointed:
        return ","
    if pointed and not commaed:
        return "." if delimiter == "," or not (whole_beside or delimiter == ";") else None
    return "." if commaed and not pointed and whole_beside and delimiter == "," else None
