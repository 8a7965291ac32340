"""How a finished fit judges its cells."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

from numpy.typing import NDArray

from schatten.model.errors import Choice
from schatten.model.model import Model
from schatten.model.runs import Runs

if TYPE_CHECKING:
    from schatten.model.censoring import Censored, Powered


class Criteria(NamedTuple):
    """Entry (i, j) has the noise `row_scale[i] * column_scale[j]`."""

    row_scale: Any
    column_scale: Any
    cutoff: float  # the typical one, in standard deviations; infinite if nothing is an outlier
    sparse_cutoff: float | None = None  # ADMM's S has its own support; in the data's units
    model: Model | None = None  # without one, `cutoff` holds everywhere
    choice: Choice | None = None  # of the prior for errors
    n_judging: int | None = None  # the leading components, if the rest came from neighbours
    reach: Any = None  # by column: half the width of an interval, in standard deviations
    level: float = 0.9  # and the probability that it holds a cell
    bounds: NDArray | None = None  # the caller's: a row of lower ones, and a row of upper ones
    censored: Censored | None = None  # for every cell, if there are limits but no `model`
    filled: NDArray | None = None  # and the data, with those cells at their expected values
    new_rows: bool = False  # whether the model was fitted to others
    runs: Runs | None = None  # how intervals widen in runs of gaps, if fills use neighbours
    powered: Powered | None = None  # for the cells with limits, if it serves them better
    paired: bool = False  # whether two cells side by side are the parts of a complex one

    @property
    def whole_rows(self) -> bool:
        """Whether a cell can be judged only with all of its row."""
        return bool(self.model and self.model.latent.is_short)

    def at(self, rows: Any, columns: Any) -> Criteria:
        """For these rows and columns. The model keeps all its columns."""
        return self._replace(
            row_scale=self.row_scale[rows],
            column_scale=self.column_scale[columns],
            reach=None if self.reach is None else self.reach[columns],
            bounds=None if self.bounds is None else self.bounds[:, columns],
            censored=self.censored and self.censored.take((rows, columns)),
            filled=None if self.filled is None else self.filled[rows, columns],
        )
