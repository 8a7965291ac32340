"""The adaptive solver's noise model: each column's scale, and the cut-off for outliers."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.penalties import Penalty
from schatten.solvers.adaptive import column_scales, scales, sweep
from schatten.solvers.adaptive.start import Start
from schatten.solvers.common import Settings
from schatten.solvers.survey import Survey

# An entry has no weight at all past this many cut-offs, or this many standard deviations, or else
# clumps of outliers would pull together.
_REACH, _FURTHEST = 4.0, 9.0
_CROWDED_CUTOFF = 3.3
_EXACT = 1e-9  # noise below this share of a column's spread counts as none


@cache
def _tail(penalty: Penalty, dtype: np.dtype) -> tuple:
    """The share of a residual that thresholding leaves, as a polynomial in cut-off / residual."""
    ratio = np.linspace(1 / _REACH, 1 - 1e-9, 50)
    left = 1 - penalty.threshold(1.0, ratio)
    return tuple(map(dtype.type, np.polynomial.polynomial.polyfit(ratio, left, 3, w=1 / ratio)))


def loss(penalty: Penalty, cutoff: float, dtype: np.dtype) -> tuple:
    """The residual kernels' description of thresholding at `cutoff`."""
    reach = min(_REACH * cutoff, max(_FURTHEST, 2 * cutoff), 1e30)
    return dtype.type(min(cutoff, 1e30)), dtype.type(reach), _tail(penalty, dtype)


class _Pressure(NamedTuple):
    least_fall: float
    columns: NDArray


class Noise:
    """Scales start at the spread of the data, and fall as the fit improves.

    While they fall the cut-off is kept low, which presses faint outliers out of the fit. Once they
    stop it rises to where an entry is as likely noise as outlier, which is more accurate.
    """

    def __init__(self, seen: Survey, settings: Settings, first: Start, dtype: np.dtype) -> None:
        self._seen, self._robust = seen, settings.robust
        varying = seen.greatest > seen.least
        self.usable = varying if varying.any() else seen.counts > 0  # for statistics over columns
        rounding = 16 * float(np.finfo(dtype).eps) * first.level
        self.floor = np.maximum(rounding, min(settings.tol or 1, _EXACT) * first.spread)
        self._columns = seen.counts, np.log(first.spread), np.log(self.floor), self.usable, varying
        log_scale = np.log(first.spread)
        column_scales.pool(log_scale, np.minimum(seen.counts, len(seen.sample)), self.usable)
        self._set(log_scale)
        self.cutoff = scales.LOW_CUTOFF if settings.robust else math.inf
        self.row_pool = first.row_pool
        self.fall = self.steepest = 0.0  # of the log scales in the last pass: median, and most
        self.at_floor, self.settled = False, False
        self.pressure: _Pressure | None = None
        self._grace = 0
        self._change = np.zeros(len(varying))
        self._stalls, self._lowest, self._highest_rank = 0, math.inf, 0

    def _set(self, log_scale: NDArray) -> None:
        self._log_scale, self.scale = log_scale, np.exp(log_scale)

    def mostly_below(self, scale: NDArray, columns: NDArray) -> bool:
        return bool(np.mean((self.scale < scale)[columns]) > 0.9)

    def inflate(self, growth: NDArray) -> None:
        self._set(self._log_scale + np.log(growth))

    def rescale(self, sums: sweep.Sums, unfitted: NDArray, n_coefficients: int) -> None:
        """Move the scales to what a pass measured."""
        # Scales and weights feed back on each other. Slowing the scales lets the pair settle.
        pace = (self._stalls < 30) / (1 + max(self._stalls - 3, 0) ** 2 / 8)
        how = n_coefficients, self._robust, pace
        self._change, self.fall, self.steepest, self.at_floor = column_scales.next_change(
            sums.column_stats, unfitted, self._columns, self._log_scale, self._change, how
        )
        self._set(self._log_scale + self._change)
        self.row_pool = scales.row_pool(sums.scale_moments, pace)
        growth = max(self.steepest, self._change.max(), *(peaks[2] for peaks in sums.row_peaks))
        self.settled = abs(self.fall) < 0.03 and growth < 0.4

    def press(self, cutoff: float, least_fall: float, columns: NDArray) -> None:
        """Hold the cut-off low while the scales of these columns fall by `least_fall` a pass."""
        self.cutoff, self.pressure = cutoff, _Pressure(least_fall, columns)
        self._grace, self._stalls = 3, 0

    def schedule(self, doubtful: float, rank: int, crowded: bool) -> None:
        """Choose the next cut-off, given the weight that entries just past it have lost."""
        level, grown = column_scales.median(self._log_scale, self.usable), rank > self._highest_rank
        self.typical, self._highest_rank = math.exp(level), max(self._highest_rank, rank)
        progressed = grown or level < self._lowest - 0.05
        self._stalls, self._lowest = (0, level) if progressed else (self._stalls + 1, self._lowest)
        self._grace -= 1
        if self.pressure:
            fall = -column_scales.median(self._change, self.pressure.columns)
            if self._grace > 0 or fall > self.pressure.least_fall:
                self.settled, self._stalls = False, 0
                return
        self.pressure, descending = None, grown or self.fall > 0.15
        self.settled &= not descending
        if self._robust:
            share = max(doubtful / self._seen.n_observed, 1e-4)
            wanted = min(max(2.15 + 0.7 * math.log(0.11 / share), 2.05), 4.2)
            # With few entries for each unknown, a real feature that is rejected early stays so.
            low = _CROWDED_CUTOFF if crowded else scales.LOW_CUTOFF
            change = (min(wanted, low) if descending else wanted) - self.cutoff
            self.settled &= abs(change * self.row_pool.pace) < 0.25
            self.cutoff += change * self.row_pool.pace
