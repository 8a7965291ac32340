"""Matches a second frame to X by their labels: a mask, bounds, times, or new rows."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.labels import Labels, is_instance, strip_labels


def _key(label: Any) -> str:
    if isinstance(label, tuple):
        return f"({', '.join(map(_key, label))})"
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def keys_of(names: Any) -> list[str]:
    """Columns' names as text, in which they compare between libraries and go into a model file."""
    return [_key(name) for name in (names.tolist() if hasattr(names, "tolist") else names)]


def _are_positions(labels: Any) -> bool:
    """Whether they are what a library puts there when it is given no labels."""
    first = labels[0] if len(labels) else None
    if isinstance(first, str):
        prefix = "column_" * first.startswith("column_")
        return all(label == f"{prefix}{k}" for k, label in enumerate(labels))
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def places(own: Any, wanted: Any, name: str, kind: str, whose: str = "X") -> NDArray | None:
    """Where each `wanted` label is among those of `name`; None if positions are to be trusted."""
    if own is None or wanted is None or own is wanted:
        return None
    import pandas

    own, wanted = (pandas.Index(labels).to_flat_index() for labels in (own, wanted))
    if own.equals(wanted):
        return None
    cure = f"Give it the same labels, or pass {name}.to_numpy() to go by position."
    known = wanted.isin(own)
    # Frames that were put end to end repeat their numbers, and a new frame's are not theirs.
    renumbered = _are_positions(own) and len(own) == len(wanted) and not wanted.is_unique
    if known.all() and own.is_unique and not renumbered:
        return own.get_indexer(wanted)
    if not known.all() and (_are_positions(own) or _are_positions(wanted)):
        return None
    if renumbered or not known.any():
        if len(own) == len(wanted):  # or else its shape is refused
            message = f"{name} does not have the {kind} labels of {whose}, and goes by position."
            warnings.warn(f"{message} {cure}", stacklevel=2)
        return None
    if known.all():
        fault = f"repeats the {kind} {str(own[own.duplicated()][0])!r}, and differs from {whose}"
    else:
        fault = f"lacks the {kind} {str(wanted[~known][0])!r} of {whose}"
    raise ValueError(f"{name} {fault}, so the two cannot be matched by their labels. {cure}")


def column_places(own: Any, wanted: Any, name: str, whose: str = "X") -> NDArray | None:
    if own is None or wanted is None or own is wanted:
        return None
    return places(keys_of(own), keys_of(wanted), name, "column", whose)


def _flags(frame: Any) -> NDArray:
    """A null is no flag, as in both libraries' own filters. Comparing with a gap gives one."""
    if is_instance(frame, "pandas", "DataFrame"):
        if all(isinstance(dtype, np.dtype) and dtype.kind != "O" for dtype in frame.dtypes):
            return frame.to_numpy()
        return frame.to_numpy(object, na_value=False)
    import polars

    return frame.cast(polars.Float32).fill_null(0).to_numpy()


def aligned_mask(mask: Any, labels: Labels | None, name: str) -> Any:
    """A frame's flags, in the order of X's labels. Anything else passes through."""
    return _aligned(mask, labels, name, _flags)


def aligned_values(frame: Any, labels: Labels | None, name: str) -> Any:
    """The same for numbers, with NaN for nulls."""
    return _aligned(frame, labels, name, lambda numbers: strip_labels(numbers)[0])


def _aligned(mask: Any, labels: Labels | None, name: str, read: Callable[[Any], NDArray]) -> Any:
    if is_instance(mask, "xarray", "DataArray") and mask.ndim == 2:
        if labels and labels.template is not None and mask.dims[::-1] == labels.template.dims:
            mask = mask.T
        values, (index, columns) = mask.to_numpy(), map(mask.indexes.get, mask.dims)
    elif is_instance(mask, "pandas", "DataFrame") or is_instance(mask, "polars", "DataFrame"):
        values, index, columns = read(mask), getattr(mask, "index", None), mask.columns
    else:
        return mask
    if labels:
        if (rows := places(index, labels.index, name, "row")) is not None:
            values = values[rows]
        if (across := column_places(columns, labels.columns, name)) is not None:
            values = values[:, across]
    return values


def aligned_vector(vector: Any, wanted: Any, name: str, kind: str, whose: str = "X") -> Any:
    """A `Series` or a 1-D `DataArray` in the order of some labels. Anything else passes through."""
    if is_instance(vector, "xarray", "DataArray") and vector.ndim == 1:
        order = places(vector.indexes.get(vector.dims[0]), wanted, name, kind, whose)
        return vector if order is None else vector[order]
    if is_instance(vector, "pandas", "Series"):
        order = places(vector.index, wanted, name, kind, whose)
        return vector if order is None else vector.iloc[order]
    return vector


def check_same_columns(own: Any, wanted: Any) -> None:
    """Refuse new rows that are in another order than a model's.

    Putting them in order would not do: results without labels would be taken for X's order.
    """
    if (order := column_places(own, wanted, "X", "the model")) is not None:
        k = int(np.argmax(order != np.arange(len(order))))
        raise ValueError(
            f"X has its columns in another order than the model: {keys_of(own)[k]!r} stands in the "
            f"place of {wanted[k]!r}. Put them in the order of the data that was fitted."
        )
