"""pandas and Polars frames: their columns as floats, and new values in the columns' own types."""

from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import infer_dtype

from schatten.errors import Message
from schatten.labels import EXACT_INTEGERS, is_instance
from schatten.tables.columns.digits import tidy
from schatten.tables.columns.kinds import Field

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal"}
_ISO_DATE = r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d.*)?)?"
_SLASHED_DATE = r"\d\d?[/.]\d\d?[/.]\d{4}( \d\d?:\d\d(:\d\d)?)?"
_TRIED = 200  # levels of a column of words, to see whether they are dates or numbers


def _seconds(times: Any) -> NDArray:
    since = pd.DatetimeIndex(times) - pd.Timestamp(0, tz="UTC").as_unit("s")
    return np.asarray(since / pd.Timedelta(seconds=1), float)


def _dates(levels: pd.Index) -> NDArray | None:
    """In seconds, if the words are dates."""
    some = levels[:_TRIED].astype(str).str
    for pattern, forms in (_ISO_DATE, [{"format": "ISO8601"}]), (_SLASHED_DATE, None):
        if np.mean(some.fullmatch(pattern)) > 0.9:
            mark, clock = "/" if "/" in levels[0] else ".", ["", " %H:%M", " %H:%M:%S"]
            orders = mark.join(["%m", "%d", "%Y"]), mark.join(["%d", "%m", "%Y"])
            forms = forms or [{"format": each + clock[levels[0].count(":")]} for each in orders]
            tried = [
                _seconds(pd.to_datetime(levels, utc=True, errors="coerce", **f)) for f in forms
            ]
            return min(tried, key=lambda seconds: np.isnan(seconds).sum())
    return None


def _mixed_note(name: Hashable, levels: pd.Index, counts: NDArray) -> str | None:
    """If numbers and words share a column, as when "n/a" or "12 kg" was typed among numbers."""
    numbers = pd.to_numeric(pd.Series(levels[:_TRIED], dtype=object), errors="coerce").notna()
    if numbers.sum() <= 10 or counts[:_TRIED][numbers].sum() < 0.5 * counts[:_TRIED].sum():
        mixed = infer_dtype(levels).startswith("mixed") and numbers.any() and not numbers.all()
        if not mixed:
            return None
    words = levels[pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").isna()]
    if not len(words) and any(
        str(level)[:1] == "0" and str(level).isdigit() for level in levels[:_TRIED]
    ):
        return None  # codes, such as postcodes
    what = f"numbers and words, such as {words[0]!r}" if len(words) else "numbers as text"
    text = (
        "Column {name!r} holds {what}, and is left as it is. "
        "{convert_cure}, or call it a category in {kinds}."
    )
    return Message(text, name=name, what=what)


def _as_typed(values: NDArray, single: bool) -> NDArray:
    """Without the false digits that single precision leaves: 39.15000153 was typed as 39.15."""

    def shortened(x: NDArray) -> NDArray:
        short = tidy(np.where(np.isfinite(x), x, 0), 7 if single else 6)
        return np.where(
            np.isfinite(x) & (single | (np.abs(short - x) < 1.2e-7 * np.abs(short))), short, x
        )

    some = values[:: len(values) // 200 + 1]
    some = some[np.isfinite(some)]
    short = shortened(some)
    if single or ((short != some).any() and np.mean(short == tidy(some, 6)) > 0.9):
        return shortened(values)
    return values


def _field(name: Hashable, column: pd.Series, declared: str | None) -> tuple[Field, str | None]:
    dtype = column.dtype
    held = infer_dtype(column) if dtype == object else ""  # noqa: E721
    if dtype.kind in "iuf" or held in _NUMBERS:
        values = (column.where(column.notna(), np.nan) if held else column).to_numpy(
            float, na_value=np.nan
        )
        if dtype.kind == "f":
            values = _as_typed(values, getattr(dtype, "itemsize", 8) < 8)
        if dtype.kind == "f" or not (np.abs(values) > EXACT_INTEGERS).any():
            return Field(name, "numbers", values, []), None
    if dtype.kind == "M" or held in ("date", "datetime"):
        return Field(
            name, "dates", _seconds(pd.to_datetime(column, utc=True, errors="coerce")), []
        ), None
    try:
        codes, levels = pd.factorize(column)
    except (TypeError, NotImplementedError):  # lists, and the like
        return Field(name, "other", np.where(column.isna(), np.nan, 0), []), None
    levels, gaps = (
        pd.Index(np.asarray(levels, object), dtype=object, tupleize_cols=False),
        codes < 0,
    )
    if (
        declared in (None, "date")
        and infer_dtype(levels) == "string"
        and (dates := _dates(levels)) is not None
    ):
        return Field(name, "dates", np.where(gaps, np.nan, dates[codes]), []), None
    note = None
    if (
        not declared
        and len(levels)
        and dtype.kind == "O"
        and not isinstance(dtype, pd.CategoricalDtype)
    ):
        note = _mixed_note(name, levels, np.bincount(codes[~gaps]))
    values = np.where(gaps, np.nan, codes).astype(np.float32 if len(levels) < 2**24 else float)
    return Field(name, "other" if note else "words", values, levels.tolist()), note


class Frame:
    """The caller's frame, which is never changed."""

    def __init__(self, frame: Any) -> None:
        self.is_polars = is_instance(frame, "polars", "DataFrame")
        if not self.is_polars and not isinstance(frame, pd.DataFrame):
            raise TypeError(
                f"clean takes a pandas or Polars DataFrame, not {type(frame).__name__}. "
                "Pass pandas.DataFrame(X), or use decompose for a plain matrix."
            )
        self.names = list(frame.columns)
        if repeated := [
            name
            for name, times in pd.Series(self.names, dtype=object).value_counts().items()
            if times > 1
        ]:
            raise ValueError(f"Several columns are called {repeated[0]!r}. Rename them.")
        # Before pandas 3, a shallow copy would follow the caller's later changes.
        self._frame = frame.clone() if self.is_polars else frame.copy(deep=pd.__version__ < "3")
        self.index = pd.RangeIndex(len(frame)) if self.is_polars else frame.index

    def column(self, j: int) -> pd.Series:
        if not self.is_polars:
            return self._frame.iloc[:, j]
        own = self._frame.to_series(j)
        if own.dtype.is_nested() or str(own.dtype) in ("Object", "Null"):
            return pd.Series(own.to_list(), dtype=object)
        if own.dtype.is_integer() and own.null_count():
            return own.to_pandas(use_pyarrow_extension_array=True)
        return own.to_pandas()

    def field(self, j: int, declared: str | None) -> tuple[Field, str | None]:
        """With a note, if the column cannot be used as it is."""
        return _field(self.names[j], self.column(j), declared)

    def like(self, columns: Iterable[Any]) -> Any:
        """A frame with the same rows and columns, from arrays or from what `edited` returns."""
        if self.is_polars:
            import polars

            return polars.DataFrame(
                [polars.Series(name, each) for name, each in zip(self.names, columns, strict=True)]
            )
        arrays = {
            j: pd.Series(each, copy=False, dtype=each.dtype).reset_index(drop=True)
            for j, each in enumerate(columns)
        }
        frame = pd.DataFrame(arrays, copy=False)
        frame.index, frame.columns, frame.attrs = self.index, self._frame.columns, self._frame.attrs
        return frame

    def cells(self, j: int, rows: NDArray) -> list[Any]:
        return (
            self.unedited(j).gather(rows).to_list()
            if self.is_polars
            else self.unedited(j).iloc[rows].tolist()
        )

    def unedited(self, j: int) -> Any:
        return self._frame.to_series(j) if self.is_polars else self._frame.iloc[:, j]

    def by_row(self, values: NDArray, name: str) -> Any:
        if self.is_polars:
            import polars

            return polars.Series(name, values)
        return pd.Series(values, self.index, name=name)

    def edited(self, j: int, rows: NDArray, values: NDArray, levels: Sequence[Any] | None) -> Any:
        """A column with other values in some rows. They are places in `levels`, if it has those."""
        column = self.unedited(j)
        if not len(rows):
            return column
        new: Any = (
            values if levels is None else [levels[int(k)] if k == k else None for k in values]
        )
        if self.is_polars:
            import polars

            given = polars.Series(new, nan_to_null=True).cast(column.dtype, strict=False)
            places = np.arange(len(column))
            places[rows] = len(column) + np.arange(len(rows))
            return polars.concat([column, given.alias(column.name)]).gather(places)
        dtype = column.dtype
        if isinstance(dtype, pd.SparseDtype):
            dense = column.sparse.to_dense().to_numpy(copy=True)
            dense[rows] = new
            return pd.Series(dense).astype(dtype)
        if isinstance(dtype, pd.CategoricalDtype):
            column = column.cat.add_categories(
                [x for x in dict.fromkeys(new) if pd.notna(x) and x not in dtype.categories]
            )
        elif levels is None and (held := infer_dtype(column)) in ("decimal", "integer"):
            convert = int if held == "integer" else lambda x: Decimal(repr(x))
            new = [convert(x) if x == x else None for x in values.tolist()]
        if isinstance(dtype, np.dtype) and dtype.kind in "iub" and np.isnan(values).any():
            column = column.convert_dtypes()  # a value that is ruled out, and cannot be estimated
        elif (
            levels is not None and dtype.kind == "f"
        ):  # in a new batch, an empty column has no type
            column = column.astype(object)
        edited = column.array.copy()
        edited[rows] = pd.array(new, dtype=column.dtype)
        return pd.Series(edited, dtype=column.dtype, copy=False)
