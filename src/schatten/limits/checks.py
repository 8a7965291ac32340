"""Checks what the caller knows of the values: `bounds=` and `below=`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.errors import require_memory
from schatten.inputs import Data, checked_mask, is_sparse
from schatten.labels import is_instance
from schatten.matching import aligned_mask, aligned_vector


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


def check_below(below: Any, data: Data) -> NDArray:
    if data.lazy or data.unstored:
        what = "a Dask array" if data.lazy else 'missing="unstored"'
        raise ValueError(
            f"below= works on the whole matrix in memory, and so not with {what}. Pass X as a "
            "NumPy array, with NaN for gaps."
        )
    if np.ndim(below) == 0:
        raise ValueError(
            f"below must be a boolean array of X's shape, not {below!r}. For one detection limit, "
            "pass below=(X <= limit), with the limit in those cells of X."
        )
    below = aligned_mask(below, data.labels, "below")
    mask = checked_mask(below, data.shape, "below", "an entry is under its detection limit")
    require_memory(data.shape[0] * data.shape[1], "Reading below", "Fit fewer rows at a time.")
    return np.asarray(mask.toarray() if is_sparse(mask) else mask[:], bool)
