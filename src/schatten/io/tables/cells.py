"""From a table's cells to a matrix and its labels."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from schatten.io.dataset import Dataset, Dialect
from schatten.io.grid import Column, Grid, as_text
from schatten.io.options import ReadOptions
from schatten.io.tables import comments, roles
from schatten.io.tables.columns import Numbers
from schatten.io.tables.header import GUARDED
from schatten.io.tables.numbers import as_mask, gap_numbers, read_cells
from schatten.io.tables.units import units_of
from schatten.io.text.original import Original
from schatten.io.words import counted, distinct, listing

_SUMMARY = re.compile(r"((grand )?totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)


def is_blank(column: Column) -> NDArray:
    return as_mask(pc.equal(column.cells, "") if column.is_text else column.cells.is_null())


def _keep_rows(grid: Grid, kept: NDArray) -> None:
    rows, locate = np.flatnonzero(kept), grid.locate
    grid.locate = lambda row: locate(int(rows[row]))
    if old := grid.original:
        grid.original = replace(old, kept=rows if old.kept is None else old.kept[rows])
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


def _repeats_title(column: Column) -> NDArray:
    if column.is_text:
        return as_mask(pc.equal(column.cells, column.title))
    number = read_cells(pa.array([column.title], pa.large_string())).point[0]
    if np.isnan(number) or not (pa.types.is_floating(kind := column.cells.type) or kind == "int64"):
        return is_blank(column) & (column.title == "")
    return column.cells.to_numpy(zero_copy_only=False) == number


def _refuse_second_table(grid: Grid) -> None:
    titles = [column.title for column in grid.columns]
    if sum(map(bool, titles)) < 2:
        return
    again = np.ones(len(grid.columns[0].cells), bool)
    for column in grid.columns:
        if not (again := again & _repeats_title(column)).any():
            return
    for row in np.flatnonzero(again).tolist():
        # With nothing but numbers, a row of data may happen to be the same as the header.
        worded = read_cells(pa.array(titles, pa.large_string())).word.any() or "" in titles
        if worded or is_blank(grid.columns[-1])[row - 1]:
            raise ValueError(
                f"The header comes again in {grid.locate(row)}, so a second table starts there. "
                "Save each by itself, or choose one with --skip-rows or --skip-footer."
            )


def tidy(grid: Grid, options: ReadOptions) -> None:
    """Trim the cells, and leave out empty rows and a row of totals."""
    for column in grid.columns:
        if column.is_text:
            column.cells = as_text(column.cells)
            if grid.free_form:
                column.cells = pc.utf8_trim_whitespace(column.cells)
            if grid.delimiter and pc.starts_with(column.cells, "'").true_count:
                column.cells = pc.replace_substring_regex(column.cells, GUARDED, r"\1")
            if column.cells.nbytes > 2**24:
                pa.default_memory_pool().release_unused()
    if not grid.free_form:
        return
    if grid.delimiter and (remarks := comments.among_rows(grid)).any():
        first = grid.locate(int(remarks.argmax()))
        grid.notes.append(f"Left out {counted(int(remarks.sum()), 'comment')}, from {first}.")
        _keep_rows(grid, ~remarks)
    _refuse_second_table(grid)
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
    return bool(read_cells(sample, options.na_values, marks=True).word.all()) and not units_of(
        sample
    )


def _measurements(grid: Grid, columns: Sequence[Column], numbers: Numbers) -> list[Column]:
    numeric, unobserved = [], []
    for column in columns:
        n_numbers, n_words = numbers.count(column)
        if not n_numbers + n_words and (column.title or not is_blank(column).all()):
            unobserved.append(column.place)
        if n_numbers >= max(n_words, 1):
            numeric.append(column)
        elif len(units := numbers.units.get(column.position, [])) > 1:
            warnings.warn(
                f"The {column.place} is in several units ({listing(units)}), so it is a label. "
                "To fit it, convert it to one.",
                stacklevel=2,
            )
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
    fitted = [
        column
        for column in numeric
        if not (column.title in index or column.has_long_integers)
        and not roles.is_written_as_id(column.cells[:300].to_pylist() if column.is_text else [])
    ]
    labels = roles.numeric_labels(numeric, numbers.roughly) if len(numeric) > 1 else set()
    return [column for column in fitted if column.position not in labels]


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


def original_of(grid: Grid, options: ReadOptions) -> Original | None:
    """Once its numbers have been read."""
    facts: dict[str, Any] = {"decimal": grid.decimal or ".", "gaps": gap_numbers(options.na_values)}
    return grid.original and replace(grid.original, **facts)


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
        rest = [
            c
            for c in grid.columns
            if not (c.position in spared or c.is_label or roles.is_named_as_id(c))
        ]
        rest = [column for column in rest if not _is_plainly_text(column, options)]
        numbers = Numbers(grid, rest, options)
        fitted = _measurements(grid, rest, numbers)
    if not fitted and not options.whole_table:
        raise ValueError(
            f"No column holds numbers to fit, among: {listing([c.name for c in grid.columns])}. "
            "If that is a misreading, pass --delimiter, --skip-rows or --columns."
        )
    values = numbers.matrix(fitted) if fitted else np.zeros((numbers.height, 0))
    if fitted:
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
        below=numbers.below(fitted),
        original=original_of(grid, options),
    )
