"""A table's cells, as every reader of tables hands them over."""

import datetime
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from schatten.io.text.original import Original
from schatten.labels import EXACT_INTEGERS

_MOST_DIGITS = 76  # that Arrow holds in a number


@dataclass
class Column:
    title: str | None  # as the header has it; None without a header
    position: int  # in the file, from 0
    cells: Any = None  # an Arrow array, of text unless the reader knows better
    stored: NDArray | None = None  # among text, the cells that a workbook holds as numbers
    is_label: bool = False  # the file says so, though the cells may be numbers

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

    @property
    def has_long_integers(self) -> bool:
        """Whether a float would lose their last digits."""
        kind = self.cells.type
        if not (pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and kind.scale == 0)):
            return False
        return any(
            abs(end or 0) > EXACT_INTEGERS for end in pc.min_max(self.cells).as_py().values()
        )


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
    original: Original | None = None


def column_of(title: str | None, position: int, values: Sequence[Any]) -> Column:
    """From Python's own values, as a workbook or JSON has them, with None for an empty cell."""
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {int}:
        largest = max(abs(value or 0) for value in values)
        if largest >= 10**_MOST_DIGITS:
            return Column(title, position, as_text(pa.array(map(cell_text, values))), is_label=True)
        kind = pa.int64() if largest < 2**63 else pa.decimal256(_MOST_DIGITS)
        return Column(title, position, pa.array(values, kind))
    if kinds and kinds <= {int, float}:
        return Column(title, position, pa.array(np.array(values, float), from_pandas=True))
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
