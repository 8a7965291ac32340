"""The numbers in a table's columns: one decimal mark for all, and no word passed over."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from schatten.io.grid import Column, Grid
from schatten.io.options import ReadOptions
from schatten.io.tables.numbers import (
    BELOW,
    Readings,
    as_mask,
    decimal_mark,
    gap_numbers,
    is_gap_number,
    read_cells,
)
from schatten.io.tables.units import units_of, without_units
from schatten.io.words import listing

_CELLS_AT_ONCE = 2**20
_NOTES = {
    "percent": "Read {cell} as {value:g}: percentages are taken as fractions in {names}.",
    "flagged": "Read {cell!r} as {value:g}: numbers are taken without their flags in {names}.",
    "below": "Read {cell} as a value under the detection limit {value:g}, in {names}.",
    "stray": "Read {cell} as {value:g}, like the numbers around it that have no %, in {names}.",
    "unit": "Read {cell!r} as {value:g}: the numbers are taken without their unit in {names}.",
    "absent": "Took marks such as {cells} for gaps, in {names}.",
}


def _holds_numbers(column: Column) -> bool:
    kind = column.cells.type
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)


def _floats(cells: Any) -> Any:
    return cells if pa.types.is_floating(cells.type) else cells.cast(pa.float64(), safe=False)


def _are_stray(percent: NDArray, values: NDArray) -> bool:
    """Whether a few cells have a % that the others of their column leave to be understood."""
    if not percent.any() or len(bare := values[~percent & ~np.isnan(values)]) <= percent.sum():
        return False
    usual, own = np.median(np.abs(bare)), np.median(np.abs(values[percent]))
    # Fractions seldom pass 1, and among them an odd value must not be taken for a stray sign.
    return bool(usual > 10 * own and np.quantile(np.abs(bare), 0.9) > 1)


class Numbers:
    """The numbers in some columns of a grid, under one decimal mark."""

    def __init__(self, grid: Grid, columns: Sequence[Column], options: ReadOptions) -> None:
        self._grid, self._options = grid, options
        self._read: dict[int, Readings] = {}
        self._changed: dict[str, list[tuple[str, float, str]]] = {}
        self._below: dict[int, NDArray] = {}
        self.height = len(grid.columns[0].cells)
        texts = [column for column in columns if column.is_text]
        self.units: dict[int, list[str]] = {}
        size = max(_CELLS_AT_ONCE // self.height, 1)
        for group in (texts[k : k + size] for k in range(0, len(texts), size)):
            cells = pa.concat_arrays([column.cells for column in group])
            read = read_cells(cells, options.na_values, marks=True)
            for k, column in enumerate(group):
                own = read.part(slice(k * self.height, (k + 1) * self.height))
                if own.word.sum() > own.number.sum() and (units := units_of(column.cells)):
                    self.units[column.position] = units
                    own = read_cells(without_units(column.cells, units), options.na_values, True)
                if column.stored is not None:
                    known = ~np.isnan(column.stored)
                    own.point[known] = own.comma[known] = column.stored[known]
                self._read[column.position] = own
        self._unmark_words([column for column in texts if self._read[column.position].marked.any()])

    def _unmark_words(self, columns: Sequence[Column]) -> None:
        """Marks count only beside plain numbers: "5 s" may be a duration, and "x" a tick."""
        readings = [self._read[column.position] for column in columns]
        plain = [read.number & ~read.marked for read in readings]
        flagged = [read.number & read.marked for read in readings]
        official = any(a.any() and b.any() for a, b in zip(plain, flagged, strict=True))
        for column, read, numbers in zip(columns, readings, plain, strict=True):
            marks = column.cells.filter(read.marked)
            if numbers.any():
                values = np.fmin(read.point, read.comma)[numbers]
                few = len(np.unique(values[:1000])) < 3  # as in the results 1, x and 2
                if few and "x" in marks.unique().to_pylist():
                    read.unmark()
                continue
            # An office's latest figures may all be provisional, or estimates.
            latest = as_mask(pc.match_substring_regex(marks, r"(^:| [ep]+)$")).all()
            if not (read.number.any() and (official or latest)):
                read.unmark()

    def count(self, column: Column) -> tuple[int, int]:
        """How many cells are numbers, and how many are words."""
        if read := self._read.get(column.position):
            return int(read.number.sum()), int(read.word.sum())
        filled = self.height - column.cells.null_count
        if pa.types.is_float64(column.cells.type) or pa.types.is_float32(column.cells.type):
            filled -= pc.sum(pc.is_nan(column.cells)).as_py() or 0  # Polars has both kinds of gap
        return (filled, 0) if _holds_numbers(column) else (0, filled)

    def roughly(self, column: Column) -> NDArray:
        """The values before the decimal mark is settled, which will do to tell order."""
        if read := self._read.get(column.position):
            return min(read.point, read.comma, key=lambda values: np.isnan(values).sum())
        return _floats(column.cells).to_numpy(zero_copy_only=False)

    def _cell(self, column: Column, row: int) -> str:
        cell = str(column.cells[row].as_py())
        shown = cell if len(cell) <= 40 else f"{cell[:37]}..."
        return f"{self._grid.locate(row).capitalize()}, {column.place} holds {shown!r}"

    def _settle_decimal(self, texts: Sequence[Column]) -> str:
        grid = self._grid
        readings = [self._read[column.position] for column in texts]
        if mark := self._options.decimal or grid.decimal or decimal_mark(readings, grid.delimiter):
            return mark
        for column, read in zip(texts, readings, strict=True):
            if read.ambiguous.any():
                row = int(read.ambiguous.argmax())
                raise ValueError(
                    f"{self._cell(column, row)}, which may be {read.point[row]:g} or "
                    f"{read.comma[row]:g}. Name the decimal mark: --decimal . or --decimal ,"
                )
        return "."

    def _parsed(self, column: Column, decimal: str) -> Any:
        read = self._read.pop(column.position)
        values = read.point if decimal == "." else read.comma
        if len(strays := np.flatnonzero(np.isnan(values) & ~read.gap)):
            row = int(strays[0])
            more = f" (nor are {len(strays) - 1:,} more)" * (len(strays) > 1)
            if read.number[row]:
                why, cure = f" with the decimal mark {decimal!r}", "--decimal"
            else:
                why, cure = "", "--na-values to make it a gap"
            cure += ", --header or --skip-rows if the data starts lower" * (row < 3)
            raise ValueError(
                f"{self._cell(column, row)}, which is not a number{why}{more}. Correct it, or "
                f"pass {cure}, or --labels if the column is not to be fitted."
            )
        self._remember(column, read, values)
        return pa.array(values)

    def _remember(self, column: Column, read: Readings, values: NDArray) -> None:
        """Note the cells that are not read as they are written, and mend stray percentages."""
        percent = as_mask(pc.match_substring(column.cells, "%")) & ~read.gap
        flagged, absent = read.marked & ~read.gap, read.marked & read.gap
        below = flagged
        if flagged.any():
            below = flagged & as_mask(pc.match_substring_regex(column.cells, BELOW))
        if below.any():
            self._below[column.position] = below
        kinds = {"percent": percent, "flagged": flagged & ~below, "absent": absent, "below": below}
        if _are_stray(percent, values):
            values[percent] = [float(f"{100 * value:.15g}") for value in values[percent]]
            kinds["stray"], percent = kinds.pop("percent"), np.zeros_like(percent)
        if column.position in self.units:
            kinds["unit"] = ~read.gap
        for kind, cells in kinds.items():
            if cells.any():
                row = int(cells.argmax())
                example = column.cells[row].as_py(), values[row], column.title or column.place
                self._changed.setdefault(kind, []).append(example)
        if percent.any() and (bare := ~percent & (np.abs(values) > 1)).any():
            warnings.warn(
                f"{self._cell(column, int(bare.argmax()))}, without the % that others there have, "
                "so it was not divided by 100. If it is a percentage, add the sign.",
                stacklevel=2,
            )

    def _notes(self) -> Iterator[str]:
        for kind, examples in self._changed.items():
            cells, values, names = zip(*examples, strict=True)
            facts = {"cell": cells[0], "value": values[0], "names": listing(names)}
            yield _NOTES[kind].format(cells=listing([*map(repr, dict.fromkeys(cells))]), **facts)

    def below(self, columns: Sequence[Column]) -> NDArray | None:
        """Which cells of their `matrix` hold a detection limit; None if none does."""
        if not self._below:
            return None
        none = np.zeros(self.height, bool)
        return np.column_stack([self._below.get(column.position, none) for column in columns])

    def matrix(self, columns: Sequence[Column]) -> NDArray:
        """The columns side by side, with NaN for gaps. Their cells are freed on the way."""
        decimal = self._grid.decimal = self._settle_decimal([c for c in columns if c.is_text])
        arrays = []
        for column in columns:
            if not column.is_text and self.count(column)[1] and column.cells.type != pa.bool_():
                raise ValueError(f"The {column.place} holds {column.cells.type}, not numbers.")
            if column.has_long_integers:
                message = f"The {column.place} has integers beyond 2**53, which lose digits."
                warnings.warn(message, stacklevel=2)
            arrays.append(
                self._parsed(column, decimal) if column.is_text else _floats(column.cells)
            )
            column.cells = None
        self._grid.notes += self._notes()
        single = all(array.type.bit_width <= 32 for array in arrays)
        values = np.empty((self.height, len(columns)), np.float32 if single else np.float64)
        if gaps := gap_numbers(self._options.na_values):
            for k, array in enumerate(arrays):
                hit = is_gap_number(array.to_numpy(zero_copy_only=False), gaps)
                arrays[k] = pc.if_else(hit, None, array) if hit.any() else array
        kind = pa.from_numpy_dtype(values.dtype)
        table = pa.table([a.cast(kind) for a in arrays], names=[""] * len(arrays))
        batches = table.to_batches(max(_CELLS_AT_ONCE // len(columns), 1024))[::-1]
        del arrays, table
        top = 0
        while batches:
            if not (batch := batches.pop()).num_rows:
                continue
            block = values[top : top + batch.num_rows]
            block[:] = batch.to_tensor(null_to_nan=True, row_major=False).to_numpy()
            if np.isinf(block).any():
                row, k = np.argwhere(np.isinf(block))[0]
                raise ValueError(
                    f"{self._grid.locate(top + int(row)).capitalize()}, {columns[k].place} holds "
                    f"infinity. Correct it, or make it a gap with --na-values {block[row, k]}."
                )
            top += len(block)
            if len(batches) % 16 == 0:
                pa.default_memory_pool().release_unused()
        return values
