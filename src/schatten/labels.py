"""Frames and `DataArray`s: their numbers go in, and their labels come back on the results."""

import sys
import warnings
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.errors import NotNumericError, require_memory

EXACT_INTEGERS = 2**53  # a float64 holds every integer up to this


def is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance`, without importing a library that the caller has not."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


@dataclass(frozen=True)
class Labels:
    library: str
    columns: Any
    index: Any = None
    nullable: tuple[Any, ...] = ()  # columns of pandas' masked or Arrow types, by position
    template: Any = None  # a `DataArray`, for its dimensions, coordinates, name and attributes

    def attach(self, values: NDArray) -> Any:
        if self.library == "xarray":
            like = self.template
            attributes = {} if values.dtype == bool else dict(like.attrs)  # flags have no units
            return type(like)(values, like.coords, like.dims, like.name, attributes)
        if self.library == "polars":
            import polars

            return polars.from_numpy(values, schema=list(self.columns), orient="row")
        import pandas

        frame = pandas.DataFrame(values, index=self.index, copy=False)
        if self.nullable:
            kind = "boolean" if values.dtype == bool else values.dtype.name.capitalize()
            frame = frame.astype(dict.fromkeys(self.nullable, kind))
        frame.columns = self.columns
        return frame

    def attach_to_rows(self, values: NDArray, name: str) -> Any:
        """For one value in each row."""
        if self.library == "xarray":
            along = self.template.isel({self.template.dims[1]: 0}, drop=True)
            return type(along)(values.copy(), along.coords, along.dims, name)
        library = import_module(self.library)
        if self.library == "polars":
            return library.Series(name, values)
        return library.Series(values, self.index, name=name, copy=True)


def _refuse(names: list[Any]) -> None:
    if names:
        raise NotNumericError(
            f"X has columns that are not real numbers (text, dates or complex): {names[:5]}. "
            "Drop them, convert them, or make them the index."
        )


def _has_long_integers(values: NDArray) -> bool:
    if values.dtype == object:
        whole_ones = (int(x) for x in values.flat if isinstance(x, int | np.integer))
        return any(abs(x) > EXACT_INTEGERS for x in whole_ones)
    whole = values.dtype.kind in "iu" and values.size > 0
    return whole and max(int(values.max()), -int(values.min())) > EXACT_INTEGERS


def _warn_of_rounding(where: str = "") -> None:
    warnings.warn(
        f"There are integers beyond 2**53{where}, whose last digits are lost in the results. If "
        "they are identifiers or times, leave them out of the fit.",
        stacklevel=3,
    )


def warn_if_rounded(values: NDArray) -> None:
    if _has_long_integers(values):
        _warn_of_rounding()


def _warn_of_rounded_columns(values: NDArray, names: Any, cells: Any, whole: list[int]) -> None:
    """`cells(k)` gives a column as it was. `whole` are those that may hold integers."""
    large = (k for k in whole if (np.abs(values[:, k]) >= EXACT_INTEGERS).any())
    if found := [names[k] for k in large if _has_long_integers(np.array(cells(k), object))]:
        _warn_of_rounding(f" in the columns {found[:5]}")


def strip_labels(X: Any) -> tuple[Any, Labels | None]:
    """The values of a frame, with NaN for its nulls. Anything else passes through."""
    if is_instance(X, "pandas", "DataFrame"):
        _refuse([name for name, dtype in X.dtypes.items() if dtype.kind not in "biufO"])
        dense = [d.subtype if is_instance(d, "pandas", "SparseDtype") else d for d in X.dtypes]
        if any(is_instance(dtype, "pandas", "SparseDtype") for dtype in X.dtypes):
            require_memory(16 * X.size, "Making X dense", "Pass X.sparse.to_coo() instead.")
        single = all(dtype.kind == "f" and dtype.itemsize <= 4 for dtype in dense)
        nullable = tuple(k for k, dtype in enumerate(dense) if not isinstance(dtype, np.dtype))
        objects = [k for k, dtype in enumerate(X.dtypes) if dtype.kind == "O"]
        _refuse([X.columns[k] for k in objects if not _holds_numbers(X.iloc[:, k])])
        if objects:
            X = X.where(X.notna(), np.nan)
        gaps = {"na_value": np.nan} if nullable else {}
        values = X.to_numpy(np.float32 if single else np.float64, **gaps)
        whole = [k for k, dtype in enumerate(dense) if dtype.kind in "iuO"]
        _warn_of_rounded_columns(values, X.columns, lambda k: X.iloc[:, k].tolist(), whole)
        return values, Labels("pandas", X.columns, X.index, nullable)
    if is_instance(X, "polars", "DataFrame"):
        import polars

        allowed = (polars.Boolean, polars.Null)
        _refuse([name for name, t in X.schema.items() if not (t.is_numeric() or t in allowed)])
        single = all(dtype == polars.Float32 for dtype in X.dtypes)
        values = X.cast(polars.Float32 if single else polars.Float64).to_numpy(order="c")
        whole = [k for k, dtype in enumerate(X.dtypes) if dtype.is_integer()]
        _warn_of_rounded_columns(values, X.columns, lambda k: X[:, k].to_list(), whole)
        return values, Labels("polars", X.columns)
    if is_instance(X, "xarray", "DataArray") and X.ndim == 2:
        index, columns = (X.indexes.get(dimension) for dimension in X.dims)
        return X.to_numpy(), Labels("xarray", columns, index, template=X)
    return X, None


def _holds_numbers(column: Any) -> bool:
    from pandas.api.types import infer_dtype

    return infer_dtype(column) in {"empty", "integer", "floating", "mixed-integer-float", "decimal"}
