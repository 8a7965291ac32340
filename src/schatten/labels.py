"""Frames and `DataArray`s: their numbers go in, and their labels come back on the results."""

import sys
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.errors import NotNumericError, require_memory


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
        return values, Labels("pandas", X.columns, X.index, nullable)
    if is_instance(X, "polars", "DataFrame"):
        import polars

        allowed = (polars.Boolean, polars.Null)
        _refuse([name for name, t in X.schema.items() if not (t.is_numeric() or t in allowed)])
        single = all(dtype == polars.Float32 for dtype in X.dtypes)
        values = X.cast(polars.Float32 if single else polars.Float64).to_numpy(order="c")
        return values, Labels("polars", X.columns)
    if is_instance(X, "xarray", "DataArray") and X.ndim == 2:
        index, columns = (X.indexes.get(dimension) for dimension in X.dims)
        return X.to_numpy(), Labels("xarray", columns, index, template=X)
    return X, None


def _holds_numbers(column: Any) -> bool:
    from pandas.api.types import infer_dtype

    return infer_dtype(column) in {"empty", "integer", "floating", "mixed-integer-float", "decimal"}
