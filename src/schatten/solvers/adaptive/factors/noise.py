"""The factor steps' noise: the scales of rows and columns."""

import math

import numpy as np
from numpy.typing import NDArray

from schatten.engine.compute.plain import ENERGY, WEIGHT
from schatten.model import priors
from schatten.model.rows.regression import MOST_DISBELIEVED, START_CUTOFF, WARINESS
from schatten.solvers.adaptive.factors import row_scales, sweep
from schatten.solvers.adaptive.problem import Problem

_MOSTLY_OBSERVED = 0.7
_EXACT = 1e-9  # noise below this share of a column's spread counts as none
# Falls of the log scales in one pass: of the typical column's, and of any one line's.
_FALLING, _LEVELLING, _SETTLED, _STEEP = 0.15, 0.12, 0.03, 0.4
_PROGRESS = 0.96  # of the lowest typical noise so far
_LONGEST_REST = 24  # passes without that, after which the scales stand
_LONG = 100  # cells, for a line to measure its own noise well
_MOST_TRUSTED = 4.0  # of log variance, that a quiet row may gain from the rows being uneven
_MOST_CLEANER = 2.3  # log of a column's noise for its spread, below a typical one's: a tenth
# While the noise falls and rows differ, some lag behind it, and must still be pulled in.
_LAGGING_SPREAD, _TAIL = 0.3, 0.16
_FEWEST_FOR_TAIL = 16  # rows: in a shorter column, one outlier's pull would decide the fit
_UNSURE_SPREAD = 0.02  # of the rows' log variances, while components are entering
# Rows and columns are measured in the same pass, and both would answer for one large cell. Each
# takes half of its own step, or they overshoot by turns for ever. But while the noise halves in
# each pass, lines differ by how far they lag, and must keep up.
_SHARE, _HALVING = 0.5, 0.7
_MOST_LEVERAGE = 0.9
_MEDIAN_EFFICIENCY = 0.37  # of a median deviation, beside a mean square


class Noise:
    """Scales start at the spread of the data, and fall as the fit improves: that is the start."""

    def __init__(self, problem: Problem) -> None:
        self._problem, seen, self._tied = problem, problem.seen, problem.columns.tied
        self._usable = problem.varying if problem.varying.any() else seen.counts > 0
        self._floor = problem.least_noise(min(problem.settings.tol or 1, _EXACT))
        self._log_floor, self._units = np.log(self._floor), np.log(problem.narrow)
        freedom = _MEDIAN_EFFICIENCY * seen.sample_counts * (1 - self._tied)
        pooled = priors.pool_columns(2 * self._units, freedom, None, self._usable)[0]
        self._set(pooled / 2 if problem.varying.any() else self._log_floor)
        self._first = self._lowest = self.typical
        self.row_prior = priors.ScalePrior(0.0, 0.0)
        self.row_scaling: row_scales.RowScaling | None = None
        self.fall, self._n_resting, self._prior_cost = math.inf, 0, 0.0
        self.starting = True
        self._set_tail(lagging=True)
        self.at_floor = self.collapsing = self.settled = self._frozen = False

    def _set(self, log_scale: NDArray) -> None:
        self.log_scale = np.maximum(log_scale, self._log_floor)
        self.scale = np.exp(self.log_scale)
        self.typical = priors.middle(self.scale[self._usable])

    def _set_tail(self, lagging: bool) -> None:
        """The share of a cell's weight that reaches far past the cut-off."""
        possible = self._problem.settings.robust and self._problem.prior.m > _FEWEST_FOR_TAIL
        self.tail = _TAIL * (possible and lagging and self.starting)

    @property
    def guessed(self) -> bool:
        return self.fall == math.inf

    @property
    def falling(self) -> bool:
        return self.fall > _FALLING

    @property
    def levelling(self) -> bool:
        return self.fall < _LEVELLING

    @property
    def rows_differ(self) -> bool:
        return self.row_prior.spread > _LAGGING_SPREAD

    @property
    def fallen(self) -> float:
        """By what factor, since the first pass."""
        return self._first / self.typical

    @property
    def cost(self) -> float:
        """The columns' scales' part in the objective."""
        return float(
            self._problem.seen.counts * (1 - self._tied) @ self.log_scale + self._prior_cost
        )

    @property
    def _pace(self) -> float:
        """Scales and weights feed back on each other. Slowing the scales lets the pair settle."""
        return 1 / (1 + max(self._n_resting - 3, 0) ** 2 / 8)

    def slow_down(self) -> None:
        self.row_scaling, self._n_resting = None, max(self._n_resting, 3) + 4

    def freeze(self) -> None:
        self._frozen = self.settled = True
        self.row_scaling, self.collapsing, self.fall, self.tail = None, False, 0.0, 0.0

    def set_leverage(self, through_row: NDArray, through_column: NDArray) -> None:
        self.row_leverage = np.minimum(through_row, 0.95)
        self._unfitted = (1 - self.row_leverage) * (1 - np.minimum(through_column, 0.8))
        self.leverage = np.minimum(1 - self._unfitted, _MOST_LEVERAGE)
        self.mean_leverage = float(self.leverage[self._usable].mean())

    def level(self, sums: sweep.Sums) -> float:
        """The variance of the weighted residuals. Below the floor lies only rounding."""
        freedom = float(sums.column_stats[WEIGHT] @ (self._unfitted * self._usable))
        return max(
            sums.totals[row_scales.PULLED] / max(freedom, 1), 1.0 if self.at_floor else 1e-30
        )

    def update(
        self, sums: sweep.Sums, measured: tuple[NDArray, NDArray], growing: bool, masked: bool
    ) -> None:
        """Move to the columns' `measured` log variances, and prepare the rows to do the same.

        `masked` says that errors within the cut-off still pass for noise.
        """
        if self._frozen:
            return
        (log_variances, freedom), old = measured, self.log_scale
        wariness = WARINESS * (self.starting and self._problem.settings.robust)
        pooled, prior = priors.pool_columns(log_variances, freedom, self._units, self._usable)
        self._prior_cost = prior.cost(pooled, freedom)
        if wariness:
            doubt = wariness * np.minimum(freedom / _LONG, 1) * (pooled - prior.mean)
            pooled = pooled - np.clip(doubt, 0, MOST_DISBELIEVED)
        # No column may count as far cleaner than the rest, or the fit would bend to it alone.
        relative = pooled / 2 - self._units
        pooled = np.maximum(
            pooled, 2 * (self._units + priors.middle(relative[self._usable]) - _MOST_CLEANER)
        )
        change = pooled / 2 - old
        shared = priors.middle(change[self._usable])
        share = 1.0 if shared < -_HALVING and not self.guessed else _SHARE
        change = shared + share * (change - shared)
        if self._pace < 1:  # but a column that is far off goes all the way
            change[(change > -_STEEP / 2) & (change < _STEEP)] *= self._pace
        self._set(old + change)

        change = (self.log_scale - old)[self._usable]
        self.fall, sizes = -priors.middle(change), np.abs(change)
        self.at_floor = priors.middle((self.log_scale - self._log_floor)[self._usable]) < 0.7
        self.collapsing = self.at_floor and sizes.max() > _STEEP / 2
        steep = bool(np.count_nonzero(sizes > _STEEP) > 0.01 * len(sizes))
        steep |= max(growth for _, growth in sums.row_peaks) > 2 * _STEEP
        self.settled = abs(self.fall) < _SETTLED and not steep and not self.collapsing
        # The more a fit can bend, the more slowly it sheds its outliers.
        shedding = self.fall > _FALLING * (1 - self.mean_leverage) ** 5
        shedding |= masked and self.fall > _SETTLED
        self.starting &= growing or shedding or steep or self.tail > 0
        if (growing and self.starting) or self.typical < _PROGRESS * self._lowest:
            self._n_resting, self._lowest = 0, min(self.typical, self._lowest)
        else:
            self._n_resting += 1
        self.starting &= self._n_resting < _LONGEST_REST // 3
        self._prepare_rows(sums, growing, wariness * self.starting, share * self._pace)
        hurried = self.fall > (_SETTLED if self.tail else _FALLING)
        self._set_tail(hurried and self.rows_differ)
        if self._n_resting > _LONGEST_REST and not self.collapsing:
            self.freeze()

    def _prepare_rows(self, sums: sweep.Sums, growing: bool, wariness: float, pace: float) -> None:
        mean, spread = self.row_prior = row_scales.prior(
            sums.log_variances, sums.totals, self.at_floor
        )
        # Without a bound, a few quiet rows would outweigh the rest. Long ones may be trusted more.
        trusted = min(1.5 * math.sqrt(spread), _MOST_TRUSTED) * min(len(self.scale) / _LONG, 1)
        least = 0.0 if self.at_floor else -2 - trusted
        if growing:  # the rows were measured without the components that have entered since
            spread = min(spread, _UNSURE_SPREAD)
        self.row_scaling = row_scales.RowScaling(mean, spread, least, wariness, pace)

    def measure(self, sums: sweep.Sums, falls: NDArray) -> tuple[NDArray, NDArray]:
        """Each column's log variance after this step, and its degrees of freedom.

        `falls` is what the step in V takes from each column's energy.
        """
        seen, (weights, energy) = self._problem.seen, sums.column_stats[[WEIGHT, ENERGY]]
        total = float(energy.sum()) + 1e-30
        left = np.maximum(
            1 - sums.totals[row_scales.STEPPED] / total - falls / (energy + 1e-30), 0.1
        )
        if seen.share < _MOSTLY_OBSERVED:  # with many gaps, a step promises more than it keeps
            left = 1.0
        # A value that many rows share says nothing of the scale.
        freedom = np.maximum((weights - self._tied * seen.counts) * self._unfitted, 0.3)
        measured = np.log((left * energy + 1e-9) / freedom) + 1 / np.maximum(freedom, 1)
        if len(lost := np.flatnonzero(2 * weights < seen.counts - 1)):  # as a row would measure it
            freedom[lost] = seen.counts[lost]
            measured[lost] = 2 * np.log(0.8 * START_CUTOFF * freedom[lost] / (weights[lost] + 1))
        return measured + 2 * self.log_scale, freedom
