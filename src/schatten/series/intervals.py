"""How far off the fills may be, measured by hiding readings in the shape of the real gaps."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.series.alone.habits import LEAST_ROWS
from schatten.series.api import fit_all
from schatten.series.forms.angles import circle_of
from schatten.series.result import SeriesDecomposition
from schatten.series.timeline import timeline_of

_HIDDEN, _MOST_COPIES = 0.1, 32  # the share of the readings to hide, in copies of the gaps
_CELLS, _MOST_TURNS = 2**15, 6
_FEWEST = 30  # errors, for a quantile
_GOLDEN = (5**0.5 - 1) / 2  # multiples of it spread evenly, and never keep to a cycle


def _copies(gaps: NDArray, turn: int) -> NDArray:
    """The gaps of all series moved together, as a logger's outage takes them together."""
    hidden, enough = np.zeros_like(gaps), _HIDDEN * np.count_nonzero(~gaps, axis=0)
    for copy in range(turn * _MOST_COPIES + 1, (turn + 1) * _MOST_COPIES + 1):
        if not (wanting := np.count_nonzero(hidden, axis=0) < enough).any():
            break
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
    """The quantile of the errors at each depth, or at the nearest ones that were tried."""
    found, known = np.zeros(deepest + 1), np.flatnonzero(np.isfinite(errors))
    for depth in range(deepest + 1) if len(known) else ():
        # A reading's own error says little of a fill's.
        apart = np.abs(depths[known] - depth) + deepest * ((depths[known] == 0) != (depth == 0))
        near = errors[known[apart <= np.sort(apart)[min(_FEWEST, len(apart)) - 1]]]
        found[depth] = np.quantile(np.abs(near), level, method="weibull")
    found[1:] = np.maximum.accumulate(found[1:])
    return found


def _trials(values: NDArray, times: Any, bounds: Any) -> Iterator[tuple[NDArray, NDArray]]:
    """What is hidden, and the fit without it. Small data needs several turns."""
    for turn in range(int(np.clip(_CELLS // values.size, 1, _MOST_TURNS))):
        hidden = _copies(gaps := np.isnan(values), turn)
        if hidden.any() and np.count_nonzero(~(hidden | gaps), axis=0).max() >= LEAST_ROWS:
            with warnings.catch_warnings(action="ignore"):  # the fit itself has given them
                fit = fit_all(np.where(hidden, np.nan, values), "auto", times, bounds, robust=False)
            yield hidden, fit.expected


def intervals(fit: SeriesDecomposition, level: float, bounds: Any) -> tuple[NDArray, NDArray]:
    """Where each value of a frame should lie with this probability, about `expected`."""
    order = timeline_of(fit.times, fit._times_given).order
    parts = fit.observed.mask(fit.outliers), fit.expected, fit.band[1] - fit.band[0]
    values, expected, widths = (part.to_numpy(float)[order] for part in parts)
    trials = [*_trials(values, fit.times[order] if fit._times_given else None, bounds)]
    ends = np.empty((2, *values.shape))
    for k, (y, width) in enumerate(zip(values.T, widths.T, strict=True)):
        own = y[~(gaps := np.isnan(y))]
        width = np.maximum(np.nan_to_num(width, nan=1), np.nan_to_num(width).mean() / 100 or 1)
        errors, depths = [y - expected[:, k]], [_depths(gaps)]
        for hidden, guessed in trials:
            errors.append(np.where(hidden[:, k], y - guessed[:, k], np.nan))
            depths.append(_depths(gaps | hidden[:, k]))
        circle = circle_of(own) if len(own) else None
        scaled = (circle.nearest(np.array(errors)) if circle else np.array(errors)) / width
        reach = (
            _reaches(scaled.ravel(), np.ravel(depths), depths[0].max(), level)[depths[0]] * width
        )
        least = 0 if (own >= 0).all() and not circle else -np.inf
        ends[:, order, k] = np.maximum(expected[:, k] - reach, least), expected[:, k] + reach
    low, high = (np.clip(ends, *bounds) if bounds else ends).astype(fit.expected.dtypes.iloc[0])
    return low, high
