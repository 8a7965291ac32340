"""`--min` and `--max`: one number for all columns, or NAME=NUMBER for some."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from schatten.io.dataset import Dataset
from schatten.io.tables.roles import match_names
from schatten.io.words import listing

_ALL = -1  # in place of a column's position, for a number without a name


def _items(text: str, names: Sequence[str]) -> list[str]:
    name, _, number = text.rpartition("=")
    is_one = name in names and "," not in number  # a name may hold commas
    return [text] if is_one else text.split(",")


def _names(dataset: Dataset) -> list[str]:
    return dataset.column_names or [str(k) for k in range(dataset.values.shape[1])]


def by_column(option: str, given: Sequence[str], default: float, dataset: Dataset) -> NDArray:
    names = _names(dataset)
    named: dict[int, float] = {}
    for item in (item for text in given for item in _items(text, names)):
        name, _, number = item.rpartition("=")
        try:
            value = float(number)
        except ValueError:
            value = math.nan
        if math.isnan(value):
            raise ValueError(f"{option} takes a number, or NAME=NUMBER, not {item!r}.")
        (place,) = match_names([name], names) if name else (_ALL,)
        if place is None:
            raise ValueError(
                f"{option} names {name!r}, but the fitted columns are: {listing(names)}."
            )
        if place in named:
            what = repr(name) if name else "all columns"
            raise ValueError(f"{option} gives two values for {what}. Write decimals with a point.")
        named[place] = value
    values = np.full(len(names), named.pop(_ALL, default))
    values[list(named)] = list(named.values())
    return values


def read_bounds(
    least: Sequence[str] | None, most: Sequence[str] | None, dataset: Dataset
) -> tuple[NDArray, NDArray] | None:
    """A low and a high bound for each column."""
    if not (least or most):
        return None
    names = _names(dataset)
    low = by_column("--min", least or (), -np.inf, dataset)
    high = by_column("--max", most or (), np.inf, dataset)
    if len(wrong := np.flatnonzero(low > high)):
        k = wrong[0]
        raise ValueError(f"--min {low[k]:g} is over --max {high[k]:g} for {names[k]!r}. Swap them.")
    return low, high
