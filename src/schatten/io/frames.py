"""A file as one frame of numbers and words, and a cleaned frame as a file like it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from schatten.io import copies, formats
from schatten.io.dataset import Dataset
from schatten.io.grid import Column
from schatten.io.options import ReadOptions
from schatten.io.reading import read
from schatten.io.tables import roles
from schatten.io.tables.numbers import gap_numbers, is_gap_number, read_cells
from schatten.io.tables.writers import table_writer
from schatten.io.words import distinct

_ROWS_AT_ONCE = 2**15


def _label_values(column: Column, decimal: str, options: ReadOptions) -> pd.Series:
    """What the reader of matrices passed over: words, dates, and numbers such as years."""
    if not column.is_text:
        return column.cells.to_pandas(
            types_mapper=pd.ArrowDtype if column.has_long_integers else None
        )
    coded = column.cells.dictionary_encode()
    words, places = coded.dictionary, coded.indices.to_numpy()
    found = read_cells(words, options.na_values)
    numbers = found.point if decimal == "." else found.comma
    if np.isfinite(numbers[~found.gap]).all() and not roles.is_written_as_id(
        words[:300].to_pylist()
    ):
        numbers[is_gap_number(numbers, gap_numbers(options.na_values))] = np.nan
        return pd.Series(numbers[places])
    # Among words, "None", "NA" and "-" may be answers, or Namibia.
    plain = pc.is_in(words, pa.array(["", "NA", "N/A", "#N/A", "NaN", "NULL", "null", "\\N", "?"]))
    named = pc.is_in(
        pc.utf8_lower(words), pa.array([word.lower() for word in options.na_values], pa.string())
    )
    gaps = pc.or_(plain, named).to_numpy(zero_copy_only=False)
    return pd.Series(
        np.where(gaps, None, words.to_numpy(zero_copy_only=False))[places], dtype=object
    )


@dataclass
class FileFrame:
    data: Dataset
    columns: list[Column]  # in the file's order, as in `frame`
    frame: pd.DataFrame

    @classmethod
    def read(cls, path: Path, options: ReadOptions) -> "FileFrame":
        if formats.format_of(path) not in formats.TABLES:
            raise ValueError(f"{path} is an array, and no table. Use schatten decompose.")
        if options.layout == "long":
            raise ValueError("A table is cleaned row by row, as it stands. Leave out --layout.")
        data = read(path, replace(options, layout="wide", whole_table=True))
        columns = sorted([*data.fitted, *data.labels], key=lambda column: column.position)
        numbers = {column.position: k for k, column in enumerate(data.fitted)}
        decimal = data.original.decimal if data.original else data.dialect.decimal
        series = [
            data.values[:, numbers[c.position]]
            if c.position in numbers
            else _label_values(c, decimal, options)
            for c in columns
        ]
        names = distinct(column.name for column in columns)
        return cls(data, columns, pd.DataFrame(dict(zip(names, series, strict=True))))

    def cells(self, marked: NDArray | None) -> NDArray:
        """Marks on the reader's matrix, as marks on the frame."""
        found, places = np.zeros(self.frame.shape, bool), [c.position for c in self.columns]
        if marked is not None:
            found[:, np.searchsorted(places, [c.position for c in self.data.fitted])] = marked
        return found

    def write(self, path: Path, kind: str, cleaned: pd.DataFrame) -> None:
        """A text file stays as it came, but for the cells that differ."""
        changed = (cleaned.notna() | self.frame.notna()) & ~(cleaned == self.frame).fillna(False)
        if copies.is_copy("cleaned", kind, self.data):
            return self._copy(path, cleaned, np.flatnonzero(changed.any()))
        arrays = []
        for k, column in enumerate(self.columns):
            new, rows = cleaned.iloc[:, k], changed.iloc[:, k].to_numpy(bool)
            if column.cells is None or (rows.any() and not column.is_text):
                arrays.append(pa.array(new, from_pandas=True))
            elif rows.any():
                text = pa.array(new[rows], from_pandas=True).cast(column.cells.type).fill_null("")
                arrays.append(pc.replace_with_mask(column.cells, pa.array(rows), text))
            else:
                arrays.append(column.cells)
        write_table(path, kind, [c.title for c in self.columns], arrays, self.data, whole=True)

    def _copy(self, path: Path, cleaned: pd.DataFrame, places: NDArray) -> None:
        assert self.data.original
        places, m = places if len(places) else np.zeros(1, int), len(cleaned)
        both, words = np.empty((2 * m, len(places))), {}
        for k, place in enumerate(places):
            own = pd.concat([self.frame.iloc[:, place], cleaned.iloc[:, place]])
            if own.dtype.kind in "iuf":
                both[:, k] = own.to_numpy(float, na_value=np.nan)
            else:
                codes, levels = pd.factorize(own)
                both[:, k], words[k] = np.where(codes < 0, np.nan, codes), list(map(str, levels))
        positions = [self.columns[place].position for place in places]
        with self.data.original.copy(path, both[:m], positions, words=words) as write:
            for top in range(0, m, _ROWS_AT_ONCE):
                rows = slice(top, min(top + _ROWS_AT_ONCE, m))
                write(rows, both[m:][rows])


def write_table(
    path: Path, kind: str, titles: list[Any], arrays: list[Any], like: Dataset, whole: bool = False
) -> None:
    pieces = [
        each.to_numpy(zero_copy_only=False)[:, None] if pa.types.is_floating(each.type) else each
        for each in arrays
    ]
    with table_writer(path, kind, titles, like, whole) as write:
        for top in range(0, max(len(arrays[0]), 1), _ROWS_AT_ONCE):
            write([piece[top : top + _ROWS_AT_ONCE] for piece in pieces])
