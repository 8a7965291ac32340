"""A tall table is learnt from a sample and cleaned in blocks. Both keep a row with its context."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from schatten.tables.columns.kinds import is_named_as_time
from schatten.tables.predicting.structure import likeness
from schatten.tables.table import Table

SAMPLE_ROWS = 5000
_BLOCK_CELLS, _RUNS = 2**20, 20
_FEWEST_LEVELS, _MOST_KEYS, _PAIRS = 50, 5, 3000


def _keys(table: Table) -> list[int]:
    """Entities and times: what a table may have to be sorted by, for like rows to meet."""
    layout = table.layout
    if named := [*(layout.groups or ()), *(layout.time or ())]:
        return named
    keys = [*layout.of_kind("category", "identifier", "date")]
    keys += [j for j in layout.of_kind("count") if is_named_as_time(layout.names[j])]
    some = slice(None, None, len(table) // 20_000 + 1)
    return [j for j in keys if len(pd.unique(table.columns[j][some])) >= _FEWEST_LEVELS][
        :_MOST_KEYS
    ]


def context_order(table: Table) -> NDArray:
    """The rows as they stand, or else by the key that brings the most similar ones together."""
    m = len(table)
    places = np.random.default_rng(0).integers(m - 1, size=_PAIRS)
    best, most = np.arange(m), -np.inf
    for key in None, *_keys(table):
        order = best if key is None else np.argsort(table.columns[key], kind="stable")
        columns = [j for j in table.layout.measured if j != key]
        first, second = (
            table.take(order[at]).rows().values[:, columns] for at in (places, places + 1)
        )
        gain = likeness(first, second).clip(0).sum() + (0.01 if key is None else 0)
        if gain > most:
            best, most = order, gain
    return best


def sample_of(order: NDArray) -> NDArray:
    length = SAMPLE_ROWS // _RUNS
    starts = np.linspace(0, len(order) - length, _RUNS).astype(int)
    return np.sort(order[starts[:, None] + np.arange(length)], axis=None)


def blocks_of(order: NDArray, width: int) -> Iterator[NDArray]:
    height = max(_BLOCK_CELLS // width, 2 * SAMPLE_ROWS)
    return map(np.sort, np.array_split(order, -(-len(order) // height)))
