"""From a table's cells to a matrix and its labels."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from schatten.io.dataset import (
    Column,
    Dataset,
    Dialect,
    Grid,
    ReadOptions,
    as_text,
    counted,
    distinct,
    listing,
)
from schatten.io.tables import roles
from schatten.io.tables.numbers import (
    Readings,
    as_mask,
    decimal_mark,
    gap_numbers,
    is_gap_number,
    read_cells,
)

_SUMMARY = re.compile(r"((grand )?totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)
_CELLS_AT_ONCE = 2**20


def holds_numbers(column: Column) -> bool:
    kind = column.cells.type
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)


def _floats(cells: Any) -> Any:
    return cells if pa.types.is_floating(cells.type) else cells.cast(pa.float64(), safe=False)


def is_blank(column: Column) -> NDArray:
    return as_mask(pc.equal(column.cells, "") if column.is_text else column.cells.is_null())


def _keep_rows(grid: Grid, kept: NDArray) -> None:
    rows, locate = np.flatnonzero(kept), grid.locate
    grid.locate = lambda row: locate(int(rows[row]))
    mask = pa.array(kept)
    for column in grid.columns:
        column.cells = column.cells.filter(mask)
        column.stored = None if column.stored is None else column.stored[kept]


def _ends_in_summary(grid: Grid, last: int) -> str | None:
    for column in grid.columns:
        if column.is_text and _SUMMARY.fullmatch(word := column.cells[last].as_py()):
            above = column.cells[max(last - 100, 0) : last].to_pylist()
            return None if word in above else word
    return None


def tidy(grid: Grid, options: ReadOptions) -> None:
    """Trim the cells, and leave out empty rows and a row of totals."""
    for column in grid.columns:
        if column.is_text:
            column.cells = as_text(column.cells)
            if grid.free_form:
                column.cells = pc.utf8_trim_whitespace(column.cells)
            if column.cells.nbytes > 2**24:
                pa.default_memory_pool().release_unused()
    if not grid.free_form:
        return
    empty = np.ones(len(grid.columns[0].cells), bool)
    for column in grid.columns:
        if empty.any():
            empty &= is_blank(column)
    if empty.all():
        raise ValueError("The table has no rows of data.")
    last = int(np.flatnonzero(~empty)[-1])
    kept = ~empty
    if len(grid.columns) == 1 or options.series:
        filled = [column for column in grid.columns if column.is_text][:3]
        if not any(read_cells(column.cells[:100]).word.any() for column in filled):
            kept[:last] = True  # with no label to tell the time, an empty row is a gap in a series
    if inner := np.count_nonzero(~kept[:last]):
        grid.notes.append(f"Left out {counted(int(inner), 'empty row')}.")
    if options.skip_footer is None and last > 1 and (word := _ends_in_summary(grid, last)):
        kept[last] = False
        grid.notes.append(f"Left out the last row, {word!r}; --skip-footer 0 keeps it.")
    if not kept.all():
        _keep_rows(grid, kept)


class Numbers:
    """The numbers in some columns of a grid, under one decimal mark."""

    def __init__(self, grid: Grid, columns: Sequence[Column], options: ReadOptions) -> None:
        self._grid, self._options = grid, options
        self._read: dict[int, Readings] = {}
        self.height = len(grid.columns[0].cells)
        texts = [column for column in columns if column.is_text]
        size = max(_CELLS_AT_ONCE // self.height, 1)
        for group in (texts[k : k + size] for k in range(0, len(texts), size)):
            read = read_cells(pa.concat_arrays([c.cells for c in group]), options.na_values)
            for k, column in enumerate(group):
                own = read.part(slice(k * self.height, (k + 1) * self.height))
                if column.stored is not None:
                    known = ~np.isnan(column.stored)
                    own.point[known] = own.comma[known] = column.stored[known]
                self._read[column.position] = own

    def count(self, column: Column) -> tuple[int, int]:
        """How many cells are numbers, and how many are words."""
        if read := self._read.get(column.position):
            return int(read.number.sum()), int(read.word.sum())
        filled = self.height - column.cells.null_count
        return (filled, 0) if holds_numbers(column) else (0, filled)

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
        return pa.array(values)

    def matrix(self, columns: Sequence[Column]) -> NDArray:
        """The columns side by side, with NaN for gaps. Their cells are freed on the way."""
        decimal = self._grid.decimal = self._settle_decimal([c for c in columns if c.is_text])
        arrays = []
        for column in columns:
            if not column.is_text and self.count(column)[1] and column.cells.type != pa.bool_():
                raise ValueError(f"The {column.place} holds {column.cells.type}, not numbers.")
            arrays.append(
                self._parsed(column, decimal) if column.is_text else _floats(column.cells)
            )
            column.cells = None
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


def _model_columns(grid: Grid, wanted: Sequence[str]) -> list[Column]:
    found = roles.match_names(wanted, distinct(column.name for column in grid.columns))
    if absent := [name for name, k in zip(wanted, found, strict=True) if k is None]:
        raise ValueError(
            f"The table lacks {counted(len(absent), 'column')} of the model: {listing(absent)}. "
            "Rename or add them; an empty column is filled in."
        )
    return [grid.columns[k] for k in found if k is not None]


def _is_plainly_text(column: Column, options: ReadOptions) -> bool:
    """Spares a long column of dates or names from being read as numbers, cell by cell."""
    if not column.is_text or len(column.cells) < 10_000:
        return False
    sample = column.cells.take(np.random.default_rng(0).integers(len(column.cells), size=500))
    return bool(read_cells(sample, options.na_values).word.all())


def _measurements(grid: Grid, columns: Sequence[Column], numbers: Numbers) -> list[Column]:
    numeric, unobserved = [], []
    for column in columns:
        n_numbers, n_words = numbers.count(column)
        if not n_numbers + n_words and (column.title or not is_blank(column).all()):
            unobserved.append(column.place)
        if n_numbers >= max(n_words, 1):
            numeric.append(column)
        elif n_numbers > n_words / 10:
            warnings.warn(
                f"The {column.place} has more words than numbers, so it is a label. "
                "To fit it, name the words in --na-values.",
                stacklevel=2,
            )
    if unobserved and numeric:
        message = f"Nothing is observed in {listing(unobserved)}, which is left as it is."
        warnings.warn(message, stacklevel=2)
    index = (grid.pandas_metadata or {}).get("index_columns", [])
    fitted = []
    for k, column in enumerate(numeric):
        first_cells = column.cells[:300].to_pylist() if column.is_text else []
        if column.title in index or roles.is_written_as_id(first_cells):
            continue
        if roles.may_be_label(column, ()) and len(numeric) > 1:
            after = numbers.roughly(numeric[k + 1]) if k + 1 < len(numeric) else None
            if roles.counts_rows(column, numbers.roughly(column), after):
                continue
        fitted.append(column)
    return fitted


def _warn_of_totals(grid: Grid, values: NDArray, options: ReadOptions) -> None:
    if grid.free_form and options.skip_footer is None and len(values) > 3:
        last, some = values[-1, :4], values[:-1, :4]
        if last.all() and np.allclose(np.nansum(some, axis=0), last, rtol=1e-6, atol=0):
            message = "The last row is the sum of the others. --skip-footer 1 leaves it out."
            warnings.warn(message, stacklevel=2)


def dialect_of(grid: Grid) -> Dialect:
    delimiter = grid.delimiter or ","
    # A comma as both marks needs quotes around every number, which few programs then read.
    decimal = "." if delimiter == "," else grid.decimal or "."
    return Dialect(delimiter, decimal, grid.bom)


def wide_table(grid: Grid, options: ReadOptions) -> Dataset:
    """A table with a row for each case and a column for each variable."""
    if options.model_columns and grid.columns[0].title is not None:
        fitted = _model_columns(grid, options.model_columns)
    else:
        fitted = roles.pick(grid.columns, options.columns, "--columns")
    if fitted:
        numbers = Numbers(grid, fitted, options)
    else:
        spared = {c.position for c in roles.pick(grid.columns, options.labels, "--labels")}
        rest = [c for c in grid.columns if not (c.position in spared or roles.is_named_as_id(c))]
        rest = [column for column in rest if not _is_plainly_text(column, options)]
        numbers = Numbers(grid, rest, options)
        fitted = _measurements(grid, rest, numbers)
    if not fitted:
        raise ValueError(
            f"No column holds numbers to fit, among: {listing([c.name for c in grid.columns])}. "
            "If that is a misreading, pass --delimiter, --skip-rows or --columns."
        )
    values = numbers.matrix(fitted)
    _warn_of_totals(grid, values, options)
    others = [column for column in grid.columns if column.cells is not None]
    labels = [column for column in others if column.title or not is_blank(column).all()]
    places = [column.position for column in (*fitted, *labels)]
    if inner := max(places) - min(places) + 1 - len(places):
        grid.notes.append(f"Left out {counted(inner, 'empty column')}.")
    return Dataset(
        values,
        fitted,
        labels,
        dialect=dialect_of(grid),
        notes=grid.notes,
        pandas_metadata=grid.pandas_metadata,
    )
