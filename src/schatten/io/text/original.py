"""A text file as it came, and a copy of it in which only some cells are changed."""

import codecs
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import accumulate, groupby, islice
from operator import itemgetter
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from schatten.io.text.encoding import Text
from schatten.io.text.fields import Fields, FixedFields
from schatten.io.text.spelling import Spelling, Wording

_STEP = 2**22  # bytes that are searched or copied at once
_SAMPLE_CELLS, _SAMPLE_ROWS = 2**16, (12, 300)
Valid = Callable[[float], bool] | None


def _line_starts(data: NDArray) -> NDArray:
    kind = np.int32 if len(data) < 2**31 else np.int64
    starts: list[NDArray] = [np.zeros(1, kind)]
    for top in range(0, len(data), _STEP):
        piece = data[top : top + _STEP]
        ends = top + np.flatnonzero((piece == 10) | (piece == 13))
        ends = ends[ends + 1 < len(data)]
        starts.append(ends[(data[ends] == 10) | (data[ends + 1] != 10)].astype(kind) + 1)
    return np.concatenate(starts)


@dataclass(frozen=True)
class Original:
    """Where a table's rows and cells are in its text."""

    text: Text
    fields: Fields
    lines: Sequence[int] | NDArray  # of the rows as they were read, from 0
    exact: bool = True  # if not, the rows are all that follow `lines[0]` and are not empty
    blank_rows: bool = False  # empty lines are rows too, as in a single column
    kept: NDArray | None = None  # which of them remain, if some were left out since
    decimal: str = "."
    gaps: Sequence[float] = ()  # numbers that would not read back as such
    entries: tuple[NDArray, NDArray, int] | None = None  # a list's rows, columns, and which field

    @cached_property
    def _starts(self) -> NDArray:
        """Of each row, and then the end of the text."""
        data, count = np.frombuffer(self.text.own, np.uint8), len(self.lines)
        starts = _line_starts(data)
        if self.exact:
            starts = starts[self.lines]
        else:
            starts = starts[self.lines[0] :]
            if not self.blank_rows:
                starts = starts[(data[starts] != 10) & (data[starts] != 13)]
            if len(starts) != count:
                rows = self.fields.starts(data.data, int(starts[0]), self.blank_rows)
                starts = np.fromiter(islice(rows, count), int, count)
        starts = starts if self.kept is None else starts[self.kept]
        return np.append(starts, starts.dtype.type(len(data)))

    def are_quoted(self, rows: NDArray) -> NDArray:
        """Whether each starts with a quote."""
        return np.frombuffer(self.text.own, np.uint8)[self._starts[rows]] == ord('"')

    def _piece(self, start: int, stop: int) -> str:
        return str(self._view[start:stop], "utf-8", "surrogateescape")

    @cached_property
    def _view(self) -> memoryview:
        return memoryview(self.text.own)

    def _speller(self, values: NDArray, positions: Sequence[int]) -> Callable[[int], Spelling]:
        """Learns a column's spelling, when it is first needed, from rows all over the table."""
        count = int(np.clip(_SAMPLE_CELLS // len(positions), *_SAMPLE_ROWS))
        shared = np.unique(np.linspace(0, len(values) - 1, count).astype(int))

        @cache
        def cut(row: int) -> tuple[list[str], list[int]]:
            fields, _ = self.fields.split(self._piece(*self._starts[row : row + 2]))
            return fields, list(accumulate(map(len, fields)))

        @cache
        def spelling(k: int) -> Spelling:
            rows, place = shared[~np.isnan(values[shared, k])], positions[k]
            if 2 * len(rows) < len(shared):
                rows = np.flatnonzero(~np.isnan(values[:, k]))[: max(count // 4, _SAMPLE_ROWS[0])]
            cuts = list(map(cut, rows.tolist()))
            level = len({ends[place] for _, ends in cuts}) == 1
            cells = [fields[place] for fields, _ in cuts]
            return Spelling.of(cells, values[rows, k].tolist(), self.decimal, level)

        return spelling

    def _with_words(
        self,
        spelling: Callable[[int], Spelling],
        words: Mapping[int, Sequence[str]],
        values: NDArray,
        positions: Sequence[int],
    ) -> Callable[[int], Spelling]:
        @cache
        def wording(k: int) -> Spelling:
            row = int(np.argmax(~np.isnan(values[:, k])))
            fields, _ = self.fields.split(self._piece(*self._starts[row : row + 2]))
            quoted = "".join(fields[positions[k] : positions[k] + 1]).lstrip().startswith('"')
            return Wording(quote='"' * quoted, words=words[k])

        return lambda k: wording(k) if k in words else spelling(k)

    def _put(self, row: list[str], place: int, value: float, how: Spelling, valid: Valid) -> None:
        fields = self.fields
        text = how.number(value, valid) if value == value else "NA" if fields.spaced else ""
        row += [""] * (place + 1 - len(row))
        if not isinstance(fields, FixedFields):
            quote = how.quote or '"' * any(mark in text for mark in (fields.delimiter, *'"\r\n'))
            text = quote + text.replace('"', '""') + quote
            row[place] = text and how.padded(text, row[place], fields.spaced)
            return
        width = fields.width(place)
        if len(text) > width:
            text = how.number(value, valid, more=width - len(text))
        if len(text) > width:
            raise ValueError(f"{text} is too wide for column {place + 1}. Write CSV instead.")
        row[:place] = [field.ljust(fields.width(k)) for k, field in enumerate(row[:place])]
        padded = text.rjust(width) if not how.padding[1] else (how.padding[0] + text).ljust(width)
        row[place] = padded[-width:]

    @contextmanager
    def copy(
        self,
        path: Path,
        values: NDArray,
        positions: Sequence[int],
        rounded: bool = True,
        words: Mapping[int, Sequence[str]] | None = None,
    ) -> Iterator[Callable[..., None]]:
        """Yields a function that takes the next rows of `values`, as they are to be.

        `positions` are those of its columns in the file. NaN leaves a cell as it is, and `limits`
        are what rounding must not carry each value past. With `words`, the values are those
        of a whole table: some columns hold places in these lists, and NaN empties a cell.
        """
        exact, done = Spelling(self.decimal), 0
        spelling = self._speller(values, positions) if rounded else lambda k: exact
        if words:
            spelling = self._with_words(spelling, words, values, positions)
        encode = codecs.getincrementalencoder(self.text.codec)("surrogateescape").encode
        decode = codecs.getincrementaldecoder("utf-8")().decode

        def pass_on(stop: int) -> None:
            for top in range(done, stop, _STEP):
                piece = self._view[top : min(top + _STEP, stop)]
                file.write(piece if self.text.codec == "utf-8" else encode(decode(piece)))

        def within(low: float, high: float) -> Valid:
            return lambda value: low <= value <= high and value not in self.gaps

        def write(rows: slice, block: NDArray, limits: NDArray | None = None) -> None:
            nonlocal done
            changes = (block != values[rows]) & ~np.isnan(block)
            if words is not None:
                changes |= np.isnan(block) & ~np.isnan(values[rows])
            changed = np.nonzero(changes)
            checks = [within(-np.inf, np.inf) if self.gaps else None] * len(changed[0])
            if limits is not None:
                checks = list(map(within, *(side[changed].tolist() for side in limits)))
            ready = np.full(block.shape, None)
            plain = limits is None and words is None and not self.gaps
            if plain and self.fields.joiner not in ("", self.decimal):
                for k in np.flatnonzero(changes.any(axis=0)).tolist():
                    if (how := spelling(k)).is_bare:
                        ready[changes[:, k], k] = how.bare_numbers(block[changes[:, k], k].tolist())
            starts = self._starts[rows.start : rows.stop + 1].tolist()
            facts = (each.tolist() for each in (*changed, block[changed], ready[changed]))
            for row, cells in groupby(zip(*facts, checks, strict=True), itemgetter(0)):
                if done < starts[row]:
                    pass_on(starts[row])
                fields, rest = self.fields.split(self._piece(starts[row], done := starts[row + 1]))
                for _, k, value, text, valid in cells:
                    if text:
                        fields[positions[k]] = text
                    else:
                        self._put(fields, positions[k], value, spelling(k), valid)
                file.write(encode(self.fields.joiner.join(fields) + rest))

        with path.open("wb") as file:
            file.write(self.text.mark)
            yield write
            pass_on(len(self._view))
            file.write(encode("", True))
