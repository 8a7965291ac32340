"""What the readers return."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from schatten.io.grid import Column, as_text
from schatten.io.row_names import RowNames
from schatten.io.text.original import Original
from schatten.io.words import distinct


class Dialect(NamedTuple):
    delimiter: str = ","
    decimal: str = "."
    bom: bool = False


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
    path: Path | None = None  # of a file of arrays, which may say more of the member
    vector_shape: tuple[int, ...] | None = None  # the file's own shape, if it became a column
    notes: list[str] = field(default_factory=list)  # what was decided in reading it
    pandas_metadata: dict[str, Any] | None = None
    below: NDArray | None = None  # True where `values` holds a detection limit, if it does at all
    vacant: NDArray | None = None  # True where it has NaN for no gap, which is not to be filled
    bounds: tuple[NDArray, NDArray] | None = None  # the least and the most in each column
    original: Original | None = None  # the text that it was read from

    @property
    def n_vacant(self) -> int:
        return 0 if self.vacant is None else int(self.vacant.sum())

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
            return RowNames(self.keys.row_labels[: self.keys.n_naming], are_keys=True)
        named = [column for column in self.labels if column.cells[0].as_py() != ""]
        return RowNames(named) if named else None
