"""What both kinds of step start from, and what they have in common."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, Blocks, brief
from schatten.model import kinds, magnitudes
from schatten.model.columns import NEVER, Columns
from schatten.model.priors import SizePrior, middle
from schatten.solvers.common import Settings, Solution
from schatten.solvers.survey import Survey

# Of the unknowns' count, in nats: a gain this small adds at most 2% to the error that noise causes.
NEGLIGIBLE = 0.02
# In nats: a fifth of a percent of a prediction's error. The objective does not see the fills, which
# can be far off while it hardly moves; so with gaps, only a tenth of that is.
_IMPERCEPTIBLE_A_CELL, _WITH_GAPS = 2e-3, 0.1
SETTLED_VERDICTS = 0.05  # the share of outliers that new cut-offs may move, for them to stand
MOST_MEASUREMENTS = 12  # of the cut-offs, which then stand in any case
LONGEST_SHORT_ROW = 256  # that moment steps take
_GLIMPSE = 256  # rows and columns, or as many cells of a narrow table
_FIRST_REACH = 1e4  # spreads
_FLAT = 1e-2  # of a column's range, and of a typical column's spread


@brief
def _thin_sample(block: Block, strides: tuple[int, int]) -> None:
    """Keep a glimpse of the data, for a look at the residuals that needs no pass."""
    state, (down, across) = block.state, strides
    dense = state.sample if block.source.density == 1 else []
    state.sample, state.glimpse = (
        [],
        [(rows[::down], tile.dense()[::down, ::across].copy()) for rows, tile in dense],
    )


@dataclass(frozen=True)
class Problem:
    blocks: Blocks
    seen: Survey
    settings: Settings
    columns: Columns
    median: NDArray
    narrow: NDArray  # the spread by the median deviation, which withstands half being errors
    varying: NDArray  # the columns that are not constant
    prior: SizePrior
    most: int  # components, beside the centres
    row_spread: float  # beside the columns', if the rows are the variables; otherwise 1
    glimpse_stride: int  # between the columns that the blocks' `glimpse` holds
    large_rows: bool  # whether some are valid, and orders of magnitude beyond the rest
    gentle: bool = False  # whether cells are set aside only once components have had their turn

    @classmethod
    def of(cls, blocks: Blocks, seen: Survey, settings: Settings) -> "Problem":
        m, n = blocks.shape
        columns, median, narrow, varying = kinds.describe(seen.sample, seen.least, seen.greatest)
        whole_rows = blocks.density == 1 and n <= LONGEST_SHORT_ROW and not settings.pictures
        if widened := whole_rows and magnitudes.with_large_rows(seen.sample, columns):
            columns = widened
        if settings.pictures:
            columns = Columns.plain(columns.centre, columns.spread, 0)
        if not settings.robust:
            columns = columns.with_cutoffs(NEVER)
        strides = -(-len(seen.sample) * min(n, _GLIMPSE) // _GLIMPSE**2), -(-n // _GLIMPSE)
        blocks.run(_thin_sample, strides)
        m -= seen.n_empty_rows
        prior = SizePrior(m, n, settings.penalty.p, settings.lam or 1.0)
        most = min((settings.rank or n + 1) - settings.reserved, m - 1, n)
        row_spread = kinds.relative_row_spread(seen.sample) if blocks.density == 1 else 1.0
        facts = columns, median, narrow, varying, prior, most, row_spread, strides[1]
        return cls(blocks, seen, settings, *facts, bool(widened))

    @property
    def imperceptible(self) -> float:
        """A gain that no prediction would show, however significant so many cells make it."""
        cells = self.seen.n_observed * (1 if self.seen.share == 1 else _WITH_GAPS)
        return _IMPERCEPTIBLE_A_CELL * cells

    @cached_property
    def _least_spread(self) -> NDArray:
        """Beside a peak, a column may be flat to rounding. That is no unit to measure it by."""
        span = np.maximum(self.seen.greatest - self.seen.least, 0)
        return _FLAT * np.minimum(span, middle(self.narrow))

    @cached_property
    def units(self) -> NDArray:
        return np.maximum(self.columns.spread, self._least_spread)

    @property
    def first_reach(self) -> NDArray:
        """How far off a gentle start still keeps a cell."""
        return _FIRST_REACH * self.units

    def least_noise(self, share: float) -> NDArray:
        """Noise below this share of a column's spread, or lost in rounding, counts as none."""
        level = np.maximum(np.abs(self.median), self.narrow)
        spread = np.maximum(self.narrow, self._least_spread)
        return np.maximum(share * spread, 16 * float(np.finfo(self.blocks.dtype).eps) * level)


class Steps(Protocol):
    """A way to lower the objective. `solver.solve` runs it."""

    change: float  # of the low-rank part in the last step, relative to its size

    @property
    def rank(self) -> int: ...

    @property
    def typical_noise(self) -> float: ...

    @property
    def negligible(self) -> float:
        """A change in the objective that is not worth a pass."""

    @property
    def provisional(self) -> bool:
        """Whether the last step is part of a longer one, and not yet to be judged."""

    def measure(self) -> float:
        """Pass over the data. Returns by how much the objective rose: the first time, from 0."""

    def advance(self, gain: float) -> bool:
        """Step on from what was measured. Returns whether the fit has converged."""

    def retreat(self) -> bool:
        """Undo the last step in favour of a safer one. Returns False if there is none."""

    def solution(self, converged: bool) -> Solution: ...
