"""What the readers are told, and what they return."""

import datetime
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

_SAMPLE_ROWS, _MOST_LABELS = 1000, 5  # the first rows show which labels name a row
_UNIQUE_SHARE = 0.99  # not all: a change of the clocks repeats a few times
_MIDNIGHT = " 00:00:00"


@dataclass(frozen=True)
class ReadOptions:
    """The command line's reading options. None leaves the choice to the file."""

    member: str | None = None  # a sheet or an array
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    skip_footer: int | None = None
    na_values: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    layout: str | None = None
    unstored: str = "gap"
    keep_sentinels: bool = False
    series: bool = False  # rows are evenly spaced in time, so an empty one keeps its place
    model_columns: tuple[str, ...] = ()  # fit these, in this order, if the file names its columns


class Dialect(NamedTuple):
    delimiter: str = ","
    decimal: str = "."
    bom: bool = False


@dataclass
class Column:
    title: str | None  # as the header has it; None without a header
    position: int  # in the file, from 0
    cells: Any = None  # an Arrow array, of text unless the reader knows better
    stored: NDArray | None = None  # among text, the cells that a workbook holds as numbers

    @property
    def name(self) -> str:
        if self.title is None:
            return str(self.position)
        return self.title or f"unnamed_{self.position}"  # a bare number may be another's title

    @property
    def place(self) -> str:
        """How a message names it."""
        return f"column {self.title!r}" if self.title else f"column {self.position + 1}"

    @property
    def is_text(self) -> bool:
        return pa.types.is_large_string(self.cells.type)


@dataclass
class Grid:
    """A table's cells below its header, before anything is known of their meaning."""

    columns: list[Column]
    locate: Callable[[int], str]  # from a row's position to its place in the file, as "line 7"
    delimiter: str | None = None
    decimal: str | None = None
    bom: bool = False
    notes: list[str] = field(default_factory=list)
    pandas_metadata: dict[str, Any] | None = None
    free_form: bool = True  # it may hold empty rows and totals, as a database's table does not


class Keys(NamedTuple):
    """The labels of the rows and columns of sparse observations, and their table's header."""

    rows: Any
    columns: Any
    titles: Sequence[str] = ("row", "column", "value")
    labelled: bool = True  # rather than numbered by the format
    more: Sequence[Column] = ()  # further labels of the rows
    n_naming: int = 1  # how many of a row's labels it takes to tell it from the others

    @property
    def row_labels(self) -> list[Column]:
        return [Column(self.titles[0], 0, self.rows), *self.more]


@dataclass
class Dataset:
    """A matrix from a file, with all that is needed to write results that look like the file."""

    values: Any  # an array in memory or on disk, or a CSR array
    fitted: list[Column] = field(default_factory=list)  # a table's columns in `values`
    labels: list[Column] = field(default_factory=list)  # and those that are carried through
    keys: Keys | None = None  # if only the stored entries of `values` are observed
    dialect: Dialect = field(default_factory=Dialect)
    member: str | None = None
    vector_shape: tuple[int, ...] | None = None  # the file's own shape, if it became a column
    notes: list[str] = field(default_factory=list)  # what was decided in reading it
    pandas_metadata: dict[str, Any] | None = None
    below: NDArray | None = None  # True where `values` holds a detection limit, if it does at all

    @property
    def has_header(self) -> bool:
        return bool(self.fitted) and self.fitted[0].title is not None

    @property
    def names_columns(self) -> bool:
        return self.has_header or bool(self.keys and self.keys.labelled)

    @cached_property
    def column_names(self) -> list[str] | None:
        if self.keys:
            return distinct(as_text(self.keys.columns).to_pylist())
        return distinct(column.name for column in self.fitted) if self.fitted else None

    @cached_property
    def row_names(self) -> Sequence[str] | None:
        if self.keys:
            return _RowNames(self.keys.row_labels[: self.keys.n_naming], are_keys=True)
        named = [column for column in self.labels if column.cells[0].as_py() != ""]
        return _RowNames(named) if named else None


class _RowNames(Sequence[str]):
    """Formed one by one, since a report names a few rows of millions."""

    def __init__(self, columns: Sequence[Column], are_keys: bool = False) -> None:
        self._candidates, self._are_keys = columns, are_keys

    @cached_property
    def _first(self) -> list[list[str]]:
        columns = self._candidates[: None if self._are_keys else _MOST_LABELS]
        return [list(map(str, column.cells[:_SAMPLE_ROWS].to_pylist())) for column in columns]

    @cached_property
    def _needed(self) -> int | None:
        """How many labels to show: two, or more until they tell the rows apart, if they ever do."""
        if self._are_keys:
            return len(self._candidates)
        for count in range(2, _MOST_LABELS + 1):
            names = set(zip(*self._first[:count], strict=True))
            if len(names) >= _UNIQUE_SHARE * len(self._first[0]):
                return count
        return None

    @cached_property
    def _has_clock(self) -> list[bool]:
        """For each label, whether it holds times of day. If not, its 00:00:00 is not shown."""
        return [any(":" in c.removesuffix(_MIDNIGHT) for c in cells) for cells in self._first]

    def __len__(self) -> int:
        return len(self._candidates[0].cells)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        words = []
        for k, column in enumerate(self._candidates[: self._needed or 2]):
            if (cell := column.cells[int(index)].as_py()) is not None:
                text = str(cell) if self._has_clock[k] else str(cell).removesuffix(_MIDNIGHT)
                numbered = not self._are_keys and column.title and text.isdecimal()
                words.append(f"{column.title} {text}" if numbered else text)
        return " ".join(words) + ("" if self._needed else f" (row {index})")


def column_of(title: str | None, position: int, values: Sequence[Any]) -> Column:
    """From Python's own values, as a workbook or JSON has them, with None for an empty cell."""
    kinds = set(map(type, values)) - {type(None)}
    if kinds and kinds <= {int, float}:
        exact = kinds == {int} and all(abs(value or 0) < 2**63 for value in values)
        cells = pa.array(values) if exact else pa.array(np.array(values, float), from_pandas=True)
        return Column(title, position, cells)
    if len(kinds) == 1 and str not in kinds:  # dates, times and truth values
        return Column(title, position, pa.array(values))
    stored = np.array([value if type(value) in (int, float) else np.nan for value in values], float)
    return Column(title, position, pa.array(map(cell_text, values), pa.large_string()), stored)


def cell_text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value).strip()


def as_text(cells: Any) -> Any:
    """Any Arrow array as text, with "" for nulls, and times no finer than they need be."""
    if pa.types.is_timestamp(cells.type):
        cells = pa.array(cells.to_pandas().astype("string"))
    try:
        text = cells.cast(pa.large_string())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        shown = [None if cell is None else str(cell) for cell in cells.to_pylist()]
        text = pa.array(shown, pa.large_string())
    return (text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text).fill_null("")


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with ".1", ".2" and so on after repeats."""
    repeats: dict[str, int] = {}
    for name in names:
        free = name
        while free in repeats:
            repeats[name] += 1
            free = f"{name}.{repeats[name]}"
        repeats[free] = 0
    return list(repeats)


def listing(names: Sequence[str], most: int = 8) -> str:
    """Names for a message, with the middle left out of a long list."""
    shown = list(names) if len(names) <= most else [*names[: most - 2], "...", names[-1]]
    return ", ".join(name if len(name) <= 60 else f"{name[:57]}..." for name in shown)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
