"""Results that are the input's own text, with only the cells that changed written anew."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from schatten.io import formats
from schatten.io.dataset import Dataset
from schatten.io.lists import BATCH
from schatten.io.tiles import Tile
from schatten.result import Decomposition


def is_copy(part: str, kind: str, dataset: Dataset) -> bool:
    """ARFF has no other writer, since a table would not be ARFF without the input's header."""
    return bool(dataset.original) and (
        kind == "arff" or (part == "cleaned" and kind in formats.TEXT)
    )


def _limits(dataset: Dataset, rows: slice, block: NDArray) -> NDArray | None:
    if not dataset.bounds and dataset.below is None:
        return None
    limits = np.empty((2, *block.shape))
    limits[0], limits[1] = dataset.bounds or (-np.inf, np.inf)
    if dataset.below is not None:  # such a fill must stay under its limit, and not vanish
        below = dataset.below[rows]
        limits[0][below] = np.maximum(limits[0], block - np.abs(block) / 2)[below]
        limits[1][below] = np.minimum(limits[1], np.nextafter(dataset.values[rows], -np.inf))[below]
    return limits


@contextmanager
def table_copy(
    path: Path, dataset: Dataset, rounded: bool
) -> Iterator[Callable[[Tile, NDArray], None]]:
    assert dataset.original
    positions = [column.position for column in dataset.fitted]
    with dataset.original.copy(path, dataset.values, positions, rounded) as write:
        yield lambda tile, block: write(tile.rows, block, _limits(dataset, tile.rows, block))


def write_list(
    path: Path,
    dataset: Dataset,
    fit: Decomposition,
    cleaned: tuple[NDArray, NDArray, NDArray],
    observed: NDArray,
) -> None:
    """A list of entries, given the rows, columns and values of those that were `observed`."""
    assert dataset.original and dataset.original.entries
    rows, columns, position = dataset.original.entries
    stored = np.ravel_multi_index(cleaned[:2], fit.shape)  # which are in order
    batches = [slice(top, min(top + BATCH, len(rows))) for top in range(0, len(rows), BATCH)]

    def as_listed(values: NDArray, some: slice) -> NDArray:
        listed = np.ravel_multi_index((rows[some], columns[some]), fit.shape)
        places = np.searchsorted(stored, listed).clip(max=len(stored) - 1)
        return np.where(stored[places] == listed, values[places], np.nan)[:, None]

    old, least = np.empty((len(rows), 1)), 0 if observed.min() >= 0 else -np.inf
    for some in batches:
        old[some] = as_listed(observed, some)
    with dataset.original.copy(path, old, [position]) as write:
        for some in batches:
            block, limits = as_listed(cleaned[2], some), None
            gaps = np.isnan(block[:, 0])
            block[gaps, 0] = np.maximum(fit.predict(rows[some][gaps], columns[some][gaps]), least)
            if dataset.bounds:
                limits = np.array(dataset.bounds)[:, columns[some], None]
            write(some, block if limits is None else np.clip(block, *limits), limits)
