"""The adaptive solver's noise model: each column's scale, and the cut-off for outliers."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from schatten.engine.kernels import REJECTION, WEIGHT
from schatten.penalties import Penalty
from schatten.solvers import scales, sweep
from schatten.solvers.common import Settings
from schatten.solvers.survey import Survey

_LEAST_COLUMN_NOISE = 0.1  # for its spread, beside a typical column; or the fit bends to it alone
_EXACT = 1e-9  # noise below this share of a column's spread counts as none


@cache
def _tail(penalty: Penalty, real: type) -> tuple:
    """The share of a residual that thresholding leaves, as a polynomial in cut-off / residual."""
    ratio = np.linspace(1 / REJECTION, 1 - 1e-9, 50)
    left = 1 - penalty.threshold(1.0, ratio)
    return tuple(map(real, np.polynomial.polynomial.polyfit(ratio, left, 3, w=1 / ratio)))


def loss(penalty: Penalty, cutoff: float, dtype: np.dtype) -> tuple:
    """The residual kernels' description of thresholding at `cutoff`."""
    real = dtype.type
    return real(min(cutoff, 1e30)), _tail(penalty, real)


class Noise:
    """Scales start at the spread of the data, and fall as the fit improves.

    While they fall the cut-off is kept low, which presses faint outliers out of the fit. Once they
    stop it rises to where an entry is as likely noise as outlier, which is more accurate.
    """

    def __init__(
        self, seen: Survey, settings: Settings, spread: NDArray, level: NDArray, rounding: float
    ) -> None:
        self._seen, self._robust, self._spread = seen, settings.robust, spread
        varying = seen.greatest > seen.least
        self._constant = ~varying
        self._usable = np.flatnonzero(varying if varying.any() else seen.counts)
        self.floor = np.maximum(rounding * level, min(settings.tol or 1, _EXACT) * spread)
        self.scale = self._pooled(np.log(spread), np.minimum(seen.counts, len(seen.sample)))
        self.cutoff = scales.LOW_CUTOFF if settings.robust else math.inf
        self.row_pool = sweep.RowPool(0.0, 0.0, 0.0)
        self.fall = self.steepest = 0.0  # of the log scales in the last pass: median, and most
        self.at_floor, self.settled = False, False
        self.pressure, self._grace = 0.0, 0
        self._change = np.zeros(len(spread))  # one that reverses the last is halved
        self._stalls, self._lowest = 0, math.inf

    @property
    def typical(self) -> float:
        return scales.median(self.scale[self._usable])

    def share_below(self, scale: NDArray) -> float:
        return float(np.mean((self.scale < scale)[self._usable]))

    def _pooled(self, measured: NDArray, freedom: NDArray) -> NDArray:
        variances, usable = scales.sampling_variance(freedom), self._usable
        middle = scales.median(measured[usable])
        deviations = measured - middle
        excess = 2.2 * scales.median(deviations[usable] ** 2) - scales.median(variances[usable])
        return np.exp(middle + scales.pool(deviations, variances, max(excess, 0)))

    def rescale(self, sums: sweep.Sums, unfitted: NDArray, n_coefficients: int) -> NDArray:
        """Move the scales to what a pass measured. Returns each column's factor."""
        counts, usable = self._seen.counts, self._usable
        own = n_coefficients / np.maximum(sums.column_stats[WEIGHT], counts / 2 + 1e-9)
        unfitted = unfitted * np.maximum(1 - own, 0.1)
        misfit = scales.log_misfit(sums.column_stats, counts, self._robust)
        target = self._pooled(np.log(self.scale / np.sqrt(unfitted)) + misfit, counts * unfitted)
        usual = scales.median((target / self._spread)[usable]) * self._spread
        target = np.where(self._constant, usual, np.maximum(target, _LEAST_COLUMN_NOISE * usual))
        self.at_floor = scales.median((target / self.floor)[usable]) < 2
        # Scales and weights feed back on each other. Slowing the scales lets the pair settle.
        pace = 1 / (1 + max(self._stalls - 3, 0) ** 2 / 8)
        change = pace * np.log(np.maximum(target, self.floor) / self.scale)
        self.fall, self.steepest = -scales.median(change[usable]), -change[usable].min()
        # A column that the fit already follows would look ever cleaner.
        if (followed := unfitted < 0.15).any() and len(free := usable[~followed[usable]]):
            change[followed] = np.maximum(change[followed], min(scales.median(change[free]), 0))
        self._change = change = np.where(change * self._change < 0, change / 2, change)
        factor = np.exp(change)
        self.scale = self.scale * factor
        self.row_pool = sweep.row_pool(sums.scale_moments, pace)
        growth = max(max(peaks[2] for peaks in sums.row_peaks), np.abs(change).max())
        self.settled = abs(self.fall) < 0.03 and growth < 0.4
        return factor

    def press(self, freedom: float) -> None:
        """Lower the cut-off for as long as that makes the scales fall, however slowly."""
        self.pressure, self._grace, self._stalls = freedom, 3, 0
        self.cutoff = scales.LOW_CUTOFF * freedom**1.2

    def schedule(self, doubtful: float, grown: bool) -> None:
        """Choose the next cut-off, given the weight that entries just past it have lost."""
        level = math.log(self.typical)
        progressed = grown or level < self._lowest - 0.05
        self._stalls, self._lowest = (0, level) if progressed else (self._stalls + 1, self._lowest)
        self._grace -= 1
        if self.pressure and (self._grace > 0 or self.fall > 0.15 * self.pressure**5):
            self.settled = False
            return
        self.pressure, descending = 0.0, grown or self.fall > 0.15
        self.settled &= not descending
        if self._robust:
            share = max(doubtful / self._seen.n_observed, 1e-4)
            wanted = min(max(2.15 + 0.7 * math.log(0.11 / share), 2.05), 4.2)
            change = (min(wanted, scales.LOW_CUTOFF) if descending else wanted) - self.cutoff
            self.settled &= abs(change * self.row_pool.pace) < 0.25
            self.cutoff += change * self.row_pool.pace
