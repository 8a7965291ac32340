"""Cells that the pursuit takes for gaps, so that they can judge its fit."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, Blocks, brief
from schatten.solvers.survey import Survey

_SHARE, _MOST = 1 / 16, 2**12
_NONE = np.zeros(0, int)


class HeldOut(NamedTuple):
    """Observed cells, in the order of their rows. Each block's state holds its `hidden` places."""

    columns: NDArray
    values: NDArray

    def rows_of(self, blocks: Blocks, name: str) -> NDArray:
        """Each cell's row of an array in the blocks' states."""
        return np.concatenate(blocks.run(_rows_of, name))


@brief
def _rows_of(block: Block, name: str) -> list[NDArray]:
    return [getattr(block.state, name)[block.state.hidden // block.shape[1]]]


def _between(places: NDArray, rows: slice, n: int) -> NDArray:
    """The flat places that lie in these rows, counted from the first of them."""
    first, last = np.searchsorted(places, [rows.start * n, rows.stop * n])
    return places[first:last] - rows.start * n


def hidden_in(block: Block, rows: slice) -> NDArray:
    """The flat places of the held-out cells in a tile."""
    return _between(getattr(block.state, "hidden", _NONE), rows, block.shape[1])


def _hide(block: Block, places: NDArray) -> tuple[list[NDArray], list[NDArray]]:
    m, n = block.shape
    places = _between(places, slice(block.first_row, block.first_row + m), n)
    values = np.concatenate(
        [tile.dense().take(_between(places, rows, n)) for rows, tile in block.tiles()]
    )
    block.state.hidden = places[observed := ~np.isnan(values)]
    return [places[observed] % n], [values[observed]]


def hold_out(blocks: Blocks, seen: Survey, rng: np.random.Generator) -> HeldOut:
    """From now on, every pursuit on these blocks leaves the cells out."""
    size = blocks.shape[0] * blocks.shape[1]
    count = int(min(_SHARE * size, _MOST / seen.share))
    columns, values = blocks.run(_hide, np.unique(rng.integers(size, size=count)))
    return HeldOut(np.concatenate(columns), np.concatenate(values, dtype=float))
