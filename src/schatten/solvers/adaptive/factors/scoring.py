"""Counts the scores of some cells during a pass, for the cut-offs to be measured by."""

from typing import NamedTuple

from numpy.typing import NDArray

from schatten.engine.tiles import Cells, Tile, Whitening
from schatten.model import ramps
from schatten.model.columns import Columns
from schatten.model.tally import Tally

_CELLS_AT_ONCE = 2**15  # a tile may have so few that the calls would cost more than the work


class Tallying(NamedTuple):
    """Which cells' scores to count, and how to form them."""

    columns: Columns
    leverage: NDArray
    strides: tuple[int, int]
    by_column: bool


class Scorer:
    """For one block, whose rows have the coefficients `U` and the `gain`."""

    def __init__(
        self, plan: Tallying, whitening: Whitening, U: NDArray, Vt: NDArray, gain: NDArray
    ) -> None:
        self._plan, self._whitening, self._U, self._Vt, self._gain = plan, whitening, U, Vt, gain
        self._tally, self._n_waiting = Tally.empty(Vt.shape[1], plan.by_column), 0
        self._waiting: list[Cells] = []

    def add(self, tile: Tile, rows: slice, first_row: int) -> None:
        """`rows` are the tile's within the block, which starts at `first_row` of the matrix."""
        down, across = self._plan.strides
        top = -(first_row + rows.start) % down
        U = self._U[rows][top::down]
        cells = tile.take(slice(top, None, down)).cells(U, self._Vt, across)
        places = rows.start + top + down * cells.rows
        self._waiting.append(cells._replace(values=cells.values.copy(), rows=places))
        self._n_waiting += cells.values.size
        if self._n_waiting >= _CELLS_AT_ONCE:
            self.tally()

    def tally(self) -> Tally:
        if self._waiting:
            cells, (columns, leverage, _, by_column) = Cells.join(self._waiting), self._plan
            self._waiting, self._n_waiting = [], 0
            fits, scores = ramps.left_out_scores(
                cells, self._gain, self._whitening, leverage, columns
            )
            self._tally.add(cells.values, scores, cells.columns, columns)
            if by_column:
                centre, gain = (each[cells.columns] for each in self._whitening[:2])
                self._tally.add_trends(centre + fits / gain, scores, cells.columns, columns)
        return self._tally
