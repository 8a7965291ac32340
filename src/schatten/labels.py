"""Frames and `DataArray`s: their numbers go in, and their labels come back on the results."""

import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.errors import NotNumericError, require_memory

EXACT_INTEGERS = 2**53  # a float64 holds every integer up to this

Range = tuple[float, float]

_READ_WHOLE = 2**20  # cells of a file, which are too few to read again in each pass
_RANGE = "valid_range", "valid_min", "valid_max"
# Attributes that say how the input was stored, or what its own values were.
_OF_THE_INPUT = {*_RANGE, "actual_range", "ancillary_variables", "_FillValue", "missing_value"}
_OF_THE_INPUT |= {"scale_factor", "add_offset", "_Unsigned", "least_significant_digit"}
# Parts that are no values of the variable. A difference in degrees Celsius is no temperature.
_DERIVED = {
    "outliers": "whether {} is an outlier",
    "score": "distance of {} from what is expected, in standard deviations",
    "sparse": "size of the outliers of {}",
}


def is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance`, without importing a library that the caller has not."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def valid_range(attributes: Mapping[str, Any]) -> tuple[Any, Any] | None:
    """By netCDF's conventions, in the attributes' own types. Words count as no end."""

    def numbers(name: str) -> list[Any]:
        found = np.ravel(attributes.get(name, []))
        return list(found[found == found]) if found.dtype.kind in "iuf" else []

    ends = numbers("valid_range")
    if len(ends) != 2:
        ends = [*numbers("valid_min"), -np.inf][:1] + [*numbers("valid_max"), np.inf][:1]
    return (ends[0], ends[1]) if ends[0] < ends[1] and np.isfinite(ends).any() else None


def unpacked_range(ends: tuple[Any, Any], packing: Mapping[str, Any], stored: Any) -> Range | None:
    """The range of packed integers is given in integers, but some files give it unpacked."""
    scale, offset = packing.get("scale_factor"), packing.get("add_offset")
    stored, finite = np.dtype(stored), [end for end in ends if np.isfinite(end)]
    if packing.get("_Unsigned") == "true" and min(finite) < 0:  # the ends are then unsigned too
        ends = tuple(int(end) % 256**stored.itemsize if end in finite else end for end in ends)
        if ends[0] >= ends[1]:
            return None
    if stored.kind in "iu" and not all(isinstance(end, np.integer) for end in finite):
        return float(ends[0]), float(ends[1])
    scale, offset = 1.0 if scale is None else float(scale), float(offset or 0)
    # A value at an end must stay inside, however its unpacking is rounded.
    slack = 0.05 * (stored.kind in "iu" and (scale, offset) != (1, 0))
    low, high = (float(ends[0]) - slack) * scale + offset, (float(ends[1]) + slack) * scale + offset
    return min(low, high), max(low, high)


def declared_range(array: Any) -> Range | None:
    """Of a `DataArray`, in the units of its values."""
    ends = valid_range(array.attrs)
    return ends and unpacked_range(ends, array.encoding, array.encoding.get("dtype", array.dtype))


def outside(values: NDArray, ends: Range) -> NDArray:
    with np.errstate(over="ignore"):
        low, high = np.array(ends, values.dtype if values.dtype.kind == "f" else float)
    return (values < low) | (values > high)


def part_attributes(given: Mapping[str, Any], part: str, name: Any) -> dict[str, Any]:
    """Those of the input's that are true of a part, but for the valid range."""
    if part in _DERIVED:
        kept = {key: given[key] for key in ("grid_mapping", "coordinates") if key in given}
        return kept | {"long_name": _DERIVED[part].format("the data" if name is None else name)}
    return {key: value for key, value in given.items() if key not in _OF_THE_INPUT}


def like(template: Any, values: Any, part: str) -> Any:
    """A part of a fit, as a `DataArray` on the grid of another."""
    attributes = part_attributes(template.attrs, part, template.name)
    if part == "cleaned" and not {"scale_factor", "add_offset"} & template.encoding.keys():
        attributes |= {key: template.attrs[key] for key in _RANGE if key in template.attrs}
    return type(template)(values, template.coords, template.dims, template.name, attributes)


@dataclass(frozen=True)
class Labels:
    library: str
    columns: Any
    index: Any = None
    nullable: tuple[Any, ...] = ()  # columns of pandas' masked or Arrow types, by position
    template: Any = None  # a `DataArray`, for its dimensions, coordinates, name and attributes

    def attach(self, values: NDArray, part: str = "cleaned") -> Any:
        if self.library == "xarray":
            return like(self.template, values, part)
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


def stays_in_file(array: Any) -> bool:
    """Whether a `DataArray` is yet to be read, other than by Dask."""
    return array.chunks is None and not getattr(array.variable, "_in_memory", True)


def range_to_honour(array: Any) -> Range | None:
    """Only straight from a file. Arithmetic keeps the attributes, and makes them false."""
    return declared_range(array) if "source" in array.encoding else None


class _InFile:
    """A `DataArray` that gives plain arrays when it is sliced, and reads no more than that."""

    def __init__(self, array: Any) -> None:
        self._variable, self._valid = array.variable, range_to_honour(array)
        self.shape, self.ndim = array.shape, array.ndim
        self.dtype = _masked(np.zeros(0, array.dtype), self._valid).dtype
        sizes = array.encoding.get("preferred_chunks", {})
        self.chunks = tuple(sizes.get(name, 1) for name in array.dims)

    def __getitem__(self, index: Any) -> NDArray:
        return _masked(self._variable[index].to_numpy(), self._valid)


def _masked(values: Any, valid: Range | None) -> Any:
    return values if valid is None else np.where(outside(values, valid), np.nan, values)


def _values_of(array: Any) -> Any:
    if stays_in_file(array) and array.size > _READ_WHOLE:
        return _InFile(array)
    lazy = is_instance(array.data, "dask.array", "Array")
    return _masked(array.data if lazy else array.to_numpy(), range_to_honour(array))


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
        return _values_of(X), Labels("xarray", columns, index, template=X)
    return X, None


def _holds_numbers(column: Any) -> bool:
    from pandas.api.types import infer_dtype

    return infer_dtype(column) in {"empty", "integer", "floating", "mixed-integer-float", "decimal"}
