"""Whether a table lists the entries of a matrix, and which of its columns say where each goes."""

import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from schatten.io.grid import Column, Grid, as_text
from schatten.io.options import ReadOptions
from schatten.io.tables import roles
from schatten.io.tables.cells import is_blank
from schatten.io.tables.numbers import as_mask, read_cells
from schatten.io.tables.units import without_units
from schatten.io.words import listing

_KEY_TITLES = {("row", "column"), ("row", "col"), ("i", "j")}
_MOST_COLUMNS = 40
_LEAST_REPEATS = 1.2  # entries for each label, on average


class Layout(NamedTuple):
    rows: Sequence[Column]  # together, they name the row
    column: Column
    value: Column
    others: Sequence[Column] = ()  # labels that are not needed to place an entry


def encoded(column: Column) -> tuple[NDArray, Any]:
    """Each cell's position among the column's labels, and those labels as they first appear."""
    cells = column.cells
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    coded = pc.dictionary_encode(cells, null_encoding="encode")
    places, labels = coded.indices.to_numpy(), coded.dictionary
    if column.is_text and not pc.all(pc.string_is_ascii(labels)).as_py():
        # Labels that look alike are one: accents in one piece or two, and no-break spaces.
        looks = [unicodedata.normalize("NFC", t).replace("\xa0", " ") for t in labels.to_pylist()]
        merged = pa.array(looks).dictionary_encode().indices.to_numpy()
        return merged[places], labels.take(np.unique(merged, return_index=True)[1])
    return places, labels


def first_repeat(rows: NDArray, columns: NDArray) -> tuple[int, int] | None:
    cells = rows.astype(np.int64) * (int(columns.max(initial=0)) + 1) + columns
    ordered = np.sort(cells)
    if not len(repeated := ordered[1:][ordered[1:] == ordered[:-1]]):
        return None
    first, second = np.flatnonzero(cells == repeated[0])[:2]
    return int(first), int(second)


def combined(places: Sequence[NDArray]) -> NDArray:
    """One position for each combination of several columns' labels, in order of appearance."""
    whole = places[0]
    for part in places[1:]:
        pairs = whole.astype(np.int64) * (int(part.max()) + 1) + part
        whole = pa.array(pairs).dictionary_encode().indices.to_numpy()
    return whole


def _count(*places: NDArray) -> int:
    return int(combined(places).max()) + 1


def _filled(grid: Grid) -> list[Column]:
    return [column for column in grid.columns if column.title or not is_blank(column).all()]


def _declared(grid: Grid) -> list[Column]:
    """The columns titled row, column and value, wherever they stand, if there are such."""
    titled = {(column.title or "").lower(): column for column in grid.columns}
    found = titled.get("row"), titled.get("column") or titled.get("col"), titled.get("value")
    return [column for column in found if column] if all(found) else []


class _Sample:
    """What the first cells of a column are like."""

    def __init__(self, column: Column, options: ReadOptions, titles: set[str]) -> None:
        cells = column.cells[:1000]
        if is_blank(Column(None, 0, cells)).all():
            cells = column.cells.filter(~is_blank(column))[:1000]
        text = without_units(as_text(cells))
        read = read_cells(text, options.na_values, marks=True)
        values = read.point
        self.worded = bool(read.word.sum() > read.number.sum() or not len(text))
        self.whole = bool(np.isfinite(values).all() and (values % 1 == 0).all())
        dated = as_mask(pc.match_substring_regex(text, r"^\d{4}[-/ ]?[QMW\d]\d")).all()
        years = roles.is_named_as_time(column) and roles.are_years(values)
        calendar = not self.worded and (years or roles.is_date_part(column, values))
        self.named = self.worded or roles.is_named_as_id(column)
        self.key = self.named or calendar or roles.is_identifier(column, values)
        self.time = calendar or roles.is_named_as_time(column) or (self.worded and dated)
        self.label = self.key or column.is_label or roles.is_flag(column, values, titles)
        self.label |= Column(None, 0, cells).has_long_integers or roles.counts_rows(
            column, lambda column: values
        )


def _of_three(columns: list[Column], options: ReadOptions) -> Layout | None:
    first, second, value = columns
    layout = Layout([first], second, value)
    if ((first.title or "").lower(), (second.title or "").lower()) in _KEY_TITLES:
        return layout
    titles = roles.titles_of(columns)
    *samples, last = (_Sample(column, options, titles) for column in columns)
    if last.worded or not all(sample.key or sample.whole for sample in samples):
        return None
    named = all(sample.named for sample in samples)
    # A year beside a country is a key, but beside a month it may be the time of one series.
    keyed = named or (all(s.key for s in samples) and not all(s.time for s in samples))
    rows, others = encoded(first)[0], encoded(second)[0]
    sizes = _count(rows), _count(others)
    if min(sizes) < 2 or max(sizes) > len(rows) / (_LEAST_REPEATS if keyed else 2):
        return None
    if not named and first_repeat(rows, others):
        return None
    if keyed or len(rows) < 12:
        return layout if keyed else None
    raise ValueError(
        "This table may list the entries of a matrix as row, column, value. Pass --layout long "
        "if it does, or --layout wide if its columns are three variables."
    )


def _placed(value: Column, labels: list[Column], timed: set[int]) -> Layout | None:
    """The first few labels that give each value a place of its own, with time across."""
    height = len(value.cells)
    # What follows the value is as a rule about it, such as a flag.
    before = [column for column in labels if column.position < value.position]
    full = [c for c in (before if len(before) > 1 else labels) if not is_blank(c).any()]
    places = {column.position: encoded(column)[0] for column in full}
    keys = [c for c in full if 1 < _count(places[c.position]) <= height / _LEAST_REPEATS]
    if len(keys) < 2:
        return None
    times = [column for column in keys[::-1] if column.position in timed]
    across = max(times, key=lambda column: _count(places[column.position]), default=keys[-1])
    rows: list[Column] = []
    cells = places[across.position]
    for column in keys:
        if _count(finer := combined([cells, places[column.position]])) > _count(cells):
            rows, cells = [*rows, column], finer
    if _count(cells) < height or all(column.position in timed for column in rows):
        return None
    if _count(*(places[column.position] for column in rows)) > height / _LEAST_REPEATS:
        return None
    used = {column.position for column in (*rows, across)}
    return Layout(rows, across, value, [c for c in labels if c.position not in used])


def _of_many(columns: list[Column], options: ReadOptions) -> Layout | None:
    """A list has just one column of numbers that is no label."""
    values, timed, titles = [], set(), roles.titles_of(columns)
    for column in columns:
        sample = _Sample(column, options, titles)
        if sample.time:
            timed.add(column.position)
        if not sample.label:
            values.append(column)
        if len(values) > 1:
            return None
    if not values or values[0].title in options.model_columns:
        return None
    return _placed(values[0], [column for column in columns if column is not values[0]], timed)


def find_layout(grid: Grid, options: ReadOptions) -> Layout | None:
    """None for a table with a column for each variable."""
    asked = options.layout == "long"
    if not asked and (options.layout or options.series or options.columns or options.labels):
        return None
    named = roles.pick(grid.columns, options.columns, "--columns") or _declared(grid)
    if not (asked or named) and len(grid.columns) > _MOST_COLUMNS:
        return None
    columns = named or _filled(grid)
    if len(columns) > 2 and (named or (asked and len(columns) == 3)):
        return Layout(columns[:-2], columns[-2], columns[-1])
    layout = None
    if len(columns) > 2:
        layout = (_of_three if len(columns) == 3 else _of_many)(columns, options)
    if asked and not layout:
        raise ValueError(
            "--layout long needs a row, a column and a value, and the table has: "
            f"{listing([column.name for column in columns])}. Pass --columns ROW,COLUMN,VALUE."
        )
    return layout
