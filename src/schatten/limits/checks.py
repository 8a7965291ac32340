"""Checks what the caller knows of the values: `bounds=`, `errors=`, `below=` and `above=`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.engine.known import Known
from schatten.engine.sources import ArraySource
from schatten.fitted import sampling
from schatten.inputs import Data, checked_mask, is_sparse, is_stored_array
from schatten.labels import is_instance
from schatten.matching import aligned_mask, aligned_values, aligned_vector

_FEWEST_EXACT = 3  # values, that a column needs for its limits to be modelled


def _by_column(side: Any, default: float, data: Data) -> NDArray:
    n, names = data.shape[1], data.labels.columns if data.labels else None
    by_name = isinstance(side, Mapping)
    if is_instance(side, "pandas", "Series"):
        side = side.astype(object).where(side.notna(), None)
        by_name = names is not None and side.index.is_unique  # it may leave out some columns
    if by_name:
        names, side = range(n) if names is None else list(names), dict(side)
        if unknown := [name for name in side if name not in names]:
            raise ValueError(f"bounds names columns that X does not have: {unknown[:5]}.")
        side = [side.get(name) for name in names]
    side = aligned_vector(side, names, "bounds", "column")
    try:
        values = np.array(side, float)  # in which None is NaN
    except (TypeError, ValueError) as error:
        raise ValueError(f"bounds must hold numbers, or None for no bound: {error}") from error
    if values.shape not in ((), (n,)):
        raise ValueError(
            f"Each side of bounds must be one number, or one for each of X's {n} columns, but one "
            f"has shape {values.shape}."
        )
    return np.broadcast_to(np.where(np.isnan(values), default, values), n)


def check_bounds(bounds: Any, data: Data) -> NDArray:
    """A row of lower bounds and a row of upper ones."""
    if data.paired:
        raise ValueError("Complex values have no order, so they take no bounds. Leave those out.")
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), such as (0, None), not {bounds!r}.")
    low, high = _by_column(bounds[0], -np.inf, data), _by_column(bounds[1], np.inf, data)
    if len(wrong := np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))):
        j = wrong[0]
        raise ValueError(
            f"bounds leave no room in column {j} (counted from 0): low is {low[j]:g}, and high is "
            f"{high[j]:g}. Give them as (low, high)."
        )
    return np.array([low, high])


def _check_limits(mask: Any, data: Data, name: str) -> Any:
    if mask is None:
        return None
    if np.isscalar(mask):
        sign, what = ("<=", "detection limit") if name == "below" else (">=", "saturation level")
        raise ValueError(
            f"{name} must be a boolean array of X's shape, not {mask!r}. For one {what}, "
            f"pass {name}=(X {sign} limit), with the limit in those cells of X."
        )
    meaning = f"an entry is {name} the limit that it holds"
    return checked_mask(aligned_mask(mask, data.labels, name), data.shape, name, meaning)


def _line_of_errors(errors: Any, data: Data) -> NDArray:
    """A Series goes by the rows if its labels or its length say so, and else by the columns."""
    (m, n), labels = data.shape, data.labels
    by_row = len(errors) == m != n
    if labels and is_instance(errors, "pandas", "Series") and labels.index is not None:
        named = [errors.index.isin(names).all() for names in (labels.index, labels.columns)]
        by_row = named[0] if named[0] != named[1] else by_row
    wanted = labels and (labels.index if by_row else labels.columns)
    found = np.asarray(aligned_vector(errors, wanted, "errors", "row" if by_row else "column"))
    return found[:, None] if by_row else found


def _check_errors(errors: Any, data: Data) -> Any:
    if errors is None:
        return None
    (m, n), errors = data.shape, aligned_values(errors, data.labels, "errors")
    if isinstance(errors, np.ma.MaskedArray):
        errors = np.ma.filled(errors.astype(float), np.nan)
    if not ((is_stored_array(errors) or is_sparse(errors)) and errors.shape == (m, n)):
        errors = _line_of_errors(errors, data) if np.ndim(errors) == 1 else np.asarray(errors)
    if errors.dtype.kind not in "iuf":
        raise ValueError(f"errors must hold real numbers, not values of type {errors.dtype}.")
    if errors.shape not in ((), (n,), (1, n), (m, 1), (m, n)):
        raise ValueError(
            f"errors has shape {errors.shape}, but X has shape {(m, n)}. Give one standard error "
            "for all, or one for each cell, for each column, or for each row."
        )
    if errors.shape == (m, n):
        return errors.tocsr() if is_sparse(errors) else errors
    if data.lazy:
        import dask.array as da

        return da.broadcast_to(errors, (m, n))
    return np.broadcast_to(errors, (m, n))


def with_known(data: Data, errors: Any, below: Any, above: Any) -> Data:
    """The errors' values, and that no cell has both marks, are checked as the rows are read."""
    if errors is None and below is None and above is None:
        return data
    if not isinstance(data.source, ArraySource):
        raise ValueError(
            'errors, below and above do not work with missing="unstored". Pass X as a NumPy '
            "array, with NaN for gaps."
        )
    limits = _check_limits(below, data, "below"), _check_limits(above, data, "above")
    known = Known(_check_errors(errors, data), *limits)
    if all(each is None or (isinstance(each, np.ndarray) and not each.any()) for each in limits):
        known = Known(known.errors)
    if known.errors is None and not known.has_limits:
        return data
    return replace(data, source=replace(data.source, known=known))


def for_fitting(data: Data, bounds: NDArray | None) -> Data:
    """With the columns marked that have too few exact values, as a sample of the rows shows."""
    if not (isinstance(source := data.source, ArraySource) and source.known):
        return data
    if not source.known.has_limits:
        return data
    some = sampling.sample(data).source
    assert some.known
    sides = some.known.sides(values := some.read(0, some.shape[0]))
    if bounds is not None:
        ends = np.where(sides < 0, bounds[0], bounds[1])
        if (wrong := (sides != 0) & np.where(sides < 0, values < ends, values > ends)).any():
            i, j = np.argwhere(wrong)[0]
            where = "under the lower" if sides[i, j] < 0 else "over the upper"
            raise ValueError(
                f"The limit {values[i, j]:g} (column {j}, counted from 0) is {where} bound "
                f"{ends[i, j]:g}. Widen the bounds."
            )
    exact = np.count_nonzero((values == values) & (sides == 0), axis=0)
    known = source.known._replace(blind=(exact < _FEWEST_EXACT) & sides.any(axis=0))
    return replace(data, source=replace(source, known=known))
