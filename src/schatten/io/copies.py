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
    listed = np.ravel_multi_index((rows, columns), fit.shape)
    places = np.searchsorted(stored, listed).clip(max=len(stored) - 1)
    gaps = stored[places] != listed
    old, new = np.where(gaps, np.nan, observed[places]), cleaned[2][places]
    least = 0 if observed.min() >= 0 else -np.inf
    new[gaps] = np.maximum(fit.predict(rows[gaps], columns[gaps]), least)
    with dataset.original.copy(path, old[:, None], [position]) as write:
        for top in range(0, len(new), BATCH):
            some, limits = slice(top, min(top + BATCH, len(new))), None
            if dataset.bounds:
                limits = np.array(dataset.bounds)[:, columns[some], None]
            block = new[some, None]
            write(some, block if limits is None else np.clip(block, *limits), limits)
