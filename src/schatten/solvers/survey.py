"""The first pass: what is observed where, and a sample of rows for robust statistics."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, Blocks
from schatten.engine.tiles import Tile

_NAMED = 10  # empty rows that a block names


@dataclass
class Survey:
    counts: NDArray  # observed entries in each column
    least: NDArray
    greatest: NDArray
    sample: NDArray  # observed values by column, padded with NaN
    sample_rows: int
    sample_counts: NDArray
    n_empty_rows: int
    empty_rows: list[int]  # the first few
    n_observed: int
    share: float  # of the entries, observed
    n_limits: int = 0  # cells that hold one, and count as gaps in all the above but the empty rows
    errors: NDArray | None = None  # the sample's error bars, with its gaps
    paired: bool = False  # whether two cells side by side are the parts of a complex one

    def forget_sample(self) -> None:
        """Beside a wide matrix it is no small thing."""
        self.sample, self.errors = self.sample[:0].copy(), None

    @property
    def magnitude(self) -> NDArray:
        return np.maximum(np.maximum(-self.least, self.greatest), 0)


class _Extremes:
    """Column counts, minima and maxima, which add up as such."""

    def __init__(self, table: NDArray) -> None:
        self.table = table

    def __add__(self, other: "_Extremes") -> "_Extremes":
        a, b = self.table, other.table
        return _Extremes(np.array([a[0] + b[0], np.minimum(a[1], b[1]), np.maximum(a[2], b[2])]))


class _Sums(NamedTuple):
    columns: _Extremes
    sample: list[NDArray]
    n_empty_rows: int
    empty_rows: list[int]
    n_cells: int  # observed, or with a limit
    errors: list[NDArray]


def _error_bars(tile: Tile) -> Iterator[NDArray]:
    if tile.marks and tile.marks.errors is not None:
        yield np.where(np.isnan(tile.dense()), np.nan, tile.marks.errors)


def _scan(block: Block, chosen: NDArray, sample_share: float) -> _Sums:
    m, n = block.shape
    state = block.state
    state.counts, state.sample = np.empty(m, np.float32), []
    columns = np.repeat([[0.0], [np.inf], [-np.inf]], n, axis=1)
    chosen = chosen - block.first_row
    for rows, tile in block.tiles(long=True):
        tile.scan(state.counts[rows], columns)
        first, last = np.searchsorted(chosen, [rows.start, rows.stop])
        if last > first:
            state.sample.append((chosen[first:last], tile.take(chosen[first:last] - rows.start)))
    sample = [tile.by_column(int(len(rows) * sample_share) + 1) for rows, tile in state.sample]
    empty = np.flatnonzero(state.counts == 0)
    named, n_cells = (empty[:_NAMED] + block.first_row).tolist(), int(state.counts.sum(dtype=float))
    errors = [each for _, tile in state.sample for each in _error_bars(tile)]
    return _Sums(_Extremes(columns), sample, len(empty), named, n_cells, errors)


def survey(
    blocks: Blocks, rng: np.random.Generator, entries: int = 2**15, per_column: int = 128
) -> Survey:
    """Scan the data. Each block keeps its rows' `counts` and its part of the `sample`.

    The sample has about so many `entries`, or more to have so many `per_column`.
    """
    m, n = blocks.shape
    wanted = max(per_column, entries // n)
    size = min(int(wanted / max(blocks.density, 1 / m)), m)
    # One row from each of `size` equal stretches: even cover that no period in the data can fool.
    edges = np.arange(size + 1) * m // size
    chosen = edges[:-1] + (rng.random(size) * np.diff(edges)).astype(int)
    sums = blocks.run(_scan, chosen, min(wanted, m) / size)
    counts, least, greatest = sums.columns.table
    sample, total = np.concatenate(sums.sample), int(counts.sum())
    empty, whole = (sums.n_empty_rows, sums.empty_rows), total == m * n
    in_sample = np.full(n, len(sample)) if whole else np.count_nonzero(sample == sample, axis=0)
    sampled = sample, len(sample), in_sample
    marks = sums.n_cells - total, np.concatenate(sums.errors) if sums.errors else None
    return Survey(counts, least, greatest, *sampled, *empty, total, total / (m * n), *marks)
