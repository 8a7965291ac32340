"""The factor steps' cut-offs: low during the start, and then measured.

A low cut-off presses faint outliers out of the fit before they can pass for noise.
"""

import math

import numpy as np
from numpy.typing import NDArray

from schatten.engine.compute.plain import ABOVE, BELOW, LOST_ABOVE, LOST_BELOW, WEIGHT
from schatten.model import tails
from schatten.model.columns import NEVER, Columns
from schatten.model.priors import middle
from schatten.model.rows.regression import START_CUTOFF
from schatten.solvers.adaptive.factors import sweep
from schatten.solvers.adaptive.factors.noise import Noise
from schatten.solvers.adaptive.factors.scoring import Tallying
from schatten.solvers.adaptive.problem import MOST_MEASUREMENTS, SETTLED_VERDICTS, Problem

CLEAR_FALL = 100.0  # of the noise, after which any clump stands out, and a low cut-off only slows
# A cell further out may be valid, but at full weight it would decide its row's scale and the fit.
_MOST_TAUGHT = 7.0
_FIRMER = 0.85  # of the start's cut-off, where nearly half the cells are errors and it stalls
# A gentle start closes in to this many standard deviations, and then by this factor in each pass.
_NEAR, _CLOSING = 4.0, 0.7
_PLUNGING = 0.3  # a fall of the log noise in one pass, after which the start has a pass to go
_EVEN_ROWS = 0.05  # the variance of their log variances that Gaussian noise could show
# How many cells to tally: for the floor of errors, one pair of tails, and every column's own.
_FOR_FLOOR, _FOR_TAILS, _FOR_OWN_TAILS = 2**14, 2**16, 2**21
_FEWEST_ROWS, _MOST_COLUMNS = 100, 4096  # for each column to have tails of its own


def _stride(ratio: float) -> int:
    """About this, and with no factor that a period in the data is likely to share."""
    stride = max(int(ratio), 1)
    while stride > 3 and math.gcd(stride, 210) > 1:
        stride += 1
    return stride


class Cutoffs:
    def __init__(self, problem: Problem) -> None:
        self._problem, self.columns, n = problem, problem.columns, problem.blocks.shape[1]
        long = problem.seen.n_observed >= _FEWEST_ROWS * n and n <= _MOST_COLUMNS
        self._own_tails = long and not problem.settings.pictures and problem.row_spread == 1
        self._floor: tails.Floor | None = None
        self.masked = False  # whether errors within the cut-off still pass for noise
        self._paid: tuple[float, tuple] | None = None  # in the last pass, and for what weight
        self._n_measured, self.stand = 0, not problem.settings.robust
        # Whether the start left residuals that look like Gaussian noise on a floor of errors.
        self.gaussian: bool | None = None
        # A gentle start keeps residuals up to `_reach`, in the data's units, while it is lenient.
        self.lenient, self._reach = problem.gentle, problem.gentle and problem.first_reach

    @property
    def teaching(self) -> Columns:
        """The cut-offs by which a pass weighs the cells."""
        if not self._problem.settings.robust or self.lenient:
            return self.columns
        return self.columns.with_cutoffs(np.minimum(self.columns.cutoffs, _MOST_TAUGHT))

    def prepare(self, noise: Noise) -> Tallying | None:
        """Set the start's cut-off, and say which scores the next pass is to count."""
        seen, (m, n) = self._problem.seen, self._problem.blocks.shape
        if self.stand:
            return None
        if noise.starting:  # the more the fit can bend, the less an outlier stands out
            cutoff = START_CUTOFF * math.sqrt(1 - noise.mean_leverage)
            if self.masked and not noise.falling:
                cutoff *= _FIRMER
            if self._floor and noise.fallen > CLEAR_FALL:
                cutoff = max(cutoff, self._floor.cutoff)
            reach = np.minimum(self._reach / noise.scale, NEVER / 2) if self.lenient else 0
            self.columns = self.columns.with_cutoffs(np.maximum(cutoff, reach))
            if noise.fall > _PLUNGING and noise.fallen < CLEAR_FALL:  # the scores say nothing yet
                return None
        by_column = self._own_tails and not (noise.starting or noise.at_floor)
        cells = _FOR_FLOOR if noise.starting and noise.falling else _FOR_TAILS
        if by_column and not self.gaussian:
            cells = _FOR_OWN_TAILS
        stride = _stride(seen.n_observed / cells)
        strides = (stride, 1) if by_column or m >= n else (1, stride)
        return Tallying(self.columns, noise.leverage.astype(np.float32), strides, by_column)

    def close_in(self, noise: Noise, exhausted: bool) -> bool:
        """Shrink a gentle start's reach once no component is left. Returns whether it goes on."""
        if (exhausted or not noise.starting) and not noise.collapsing:
            self._reach = np.minimum(_CLOSING * self._reach, _NEAR * noise.scale)
        self.lenient = noise.starting or middle(self._reach / noise.scale) > START_CUTOFF
        return self.lenient

    def cost(self, sums: sweep.Sums, ramp: NDArray, log_scale: NDArray) -> tuple[float, float]:
        """What the outliers cost, and what new prices have added to those of the last pass."""
        stats, counts = sums.column_stats, self._problem.seen.counts
        lost = stats[LOST_BELOW], stats[LOST_ABOVE], counts - stats[WEIGHT]
        judged = ~self.columns.exempt
        prices = ramp[BELOW] * judged / 2, ramp[ABOVE] * judged / 2, log_scale * judged
        paid, repricing = list(map(np.dot, prices, lost)), 0.0
        if self._paid:
            repricing = float(sum(map(np.dot, prices, self._paid[1])) - self._paid[0])
        self._paid = sum(paid), lost
        return float(sum(paid[:2])), repricing

    def measure_floor(self, sums: sweep.Sums, noise: Noise, complete: bool) -> None:
        """If the components are `complete`, only errors can keep the scores from being Gaussian."""
        floor = sums.tally and tails.floor_of(sums.tally, self._problem.seen.n_observed)
        self._floor = floor
        self.masked = bool(complete and floor and not floor.fits(noise.mean_leverage))

    def update(self, sums: sweep.Sums, noise: Noise, scale: NDArray, clear_gap: bool) -> None:
        """`scale` is the columns' as the pass had it."""
        tally, old, floor = sums.tally, self.columns, self._floor
        if noise.starting:
            return
        if not self._problem.settings.robust:
            self.gaussian = noise.at_floor or noise.row_prior.spread < _EVEN_ROWS
        if self.stand or not tally or not floor:
            return
        if self.gaussian is None:
            self.gaussian = floor.fits(noise.mean_leverage) or noise.at_floor
        # Weak components are the mark of real data, whose long tails are no floor of errors.
        self.gaussian &= clear_gap
        self.gaussian |= self._problem.settings.pictures
        self.columns = tails.remeasured(
            old, tally, scale / self._problem.row_spread, floor if self.gaussian else None
        )
        self._n_measured += 1
        still = tails.verdicts_moved(tally, old, self.columns) < SETTLED_VERDICTS
        if not self.gaussian:  # the tails stay where they are, whatever becomes of the scales
            shift = scale / noise.scale if tally.by_column else math.exp(noise.fall)
            self.columns = self.columns.with_cutoffs(
                np.maximum(self.columns.cutoffs * shift, START_CUTOFF)
            )
        self.stand = self._n_measured >= MOST_MEASUREMENTS
        self.stand |= still and noise.settled and self._n_measured > 1
