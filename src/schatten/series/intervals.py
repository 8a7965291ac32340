"""How far off the fills may be, measured by hiding readings in the shape of the real gaps."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.series.api import fit_all
from schatten.series.forms.angles import circle_of
from schatten.series.result import SeriesDecomposition
from schatten.series.timeline import timeline_of

_HIDDEN, _MOST_COPIES = 0.1, 32  # the share of the readings to hide, in copies of the gaps
_FEWEST = 30  # errors, for a quantile
_GOLDEN = (5**0.5 - 1) / 2  # multiples of it spread evenly, and never keep to a cycle


def _copies(gaps: NDArray) -> NDArray:
    """The gaps of all series moved together, as a logger's outage takes them together."""
    hidden, enough = np.zeros_like(gaps), _HIDDEN * np.count_nonzero(~gaps, axis=0)
    for copy in range(1, _MOST_COPIES + 1):
        wanting = np.count_nonzero(hidden, axis=0) < enough
        hidden |= np.roll(gaps, int(copy * _GOLDEN % 1 * len(gaps)), axis=0) & ~gaps & wanting
    return hidden


def _depths(gaps: NDArray) -> NDArray:
    """0 at a reading, 1 beside one, and one more each time that the distance triples."""
    rows = np.arange(count := len(gaps))
    before = rows - np.maximum.accumulate(np.where(gaps, -count, rows))
    after = np.minimum.accumulate(np.where(gaps, 2 * count, rows)[::-1])[::-1] - rows
    distance = np.minimum(before, after)
    return np.where(gaps, 1 + np.log(np.maximum(distance, 1) + 0.5) // np.log(3), 0).astype(int)


def _reaches(errors: NDArray, depths: NDArray, deepest: int, level: float) -> NDArray:
    """The low and the high quantile of the errors at each depth, or else at the nearest ones."""
    found, known = np.zeros((deepest + 1, 2)), np.flatnonzero(np.isfinite(errors))
    for depth in range(deepest + 1) if len(known) else ():
        # A reading's own error says little of a fill's.
        apart = np.abs(depths[known] - depth) + deepest * ((depths[known] == 0) != (depth == 0))
        near = errors[known[apart <= np.sort(apart)[min(_FEWEST, len(apart)) - 1]]]
        found[depth] = np.quantile(near, [(1 - level) / 2, (1 + level) / 2], method="weibull")
    return np.column_stack([np.minimum(found[:, 0], 0), np.maximum(found[:, 1], 0)])


def intervals(fit: SeriesDecomposition, level: float, bounds: Any) -> tuple[NDArray, NDArray]:
    """Where each value of a frame should lie with this probability, about `expected`."""
    order = timeline_of(fit.times, fit._times_given).order
    parts = fit.observed.mask(fit.outliers), fit.expected, fit.band[1] - fit.band[0]
    values, expected, widths = (part.to_numpy(float)[order] for part in parts)
    hidden, guessed = _copies(gaps := np.isnan(values)), expected
    if hidden.any():
        with warnings.catch_warnings(action="ignore"):  # the fit itself has given them
            times = fit.times[order] if fit._times_given else None
            refit = fit_all(np.where(hidden, np.nan, values), "auto", times, bounds, robust=False)
        guessed = np.where(hidden, refit.expected, expected)
    ends = np.empty((2, *values.shape))
    for k, (y, width) in enumerate(zip(values.T, widths.T, strict=True)):
        errors, own = y - guessed[:, k], y[~gaps[:, k]]
        if len(own) and (circle := circle_of(own)):
            errors = circle.nearest(errors)
        width = np.maximum(np.nan_to_num(width, nan=1), np.nan_to_num(width).mean() / 100 or 1)
        depths, tried = _depths(gaps[:, k]), _depths(gaps[:, k] | hidden[:, k])
        reach = _reaches(errors / width, tried, int(depths.max()), level)[depths].T
        low = 0 if (own >= 0).all() and not (len(own) and circle) else -np.inf
        ends[:, order, k] = np.maximum(expected[:, k] + reach * width, low)
    low, high = (np.clip(ends, *bounds) if bounds else ends).astype(fit.expected.dtypes.iloc[0])
    return low, high
