"""Scores on several scales of time, and the stretches that they mark as outliers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from schatten.series.alone.noise import LEAST_CUTOFF, limits_of
from schatten.series.robust import (
    LONG,
    NEIGHBOURS,
    heaviest_stretch,
    lesser,
    median_of_three,
    medians_beside,
    running_median,
    runs,
    sampled,
    spans_up_to,
    spread,
)

_EDGE = 0.5  # of its limit: a run goes on while it stays this far out
_MEDIAN_ERROR = 1.25  # of independent normal values, over that of their mean
_FAINTEST = 2.0  # standard deviations of a single row: a fainter run is not worth replacing
_FEW_RUNS, _COMMON = 3, 0.025  # runs are common past this number, and this share of the rows
_WIDENINGS = 1.0, 1.15, 1.3, 1.6, 2.0, 2.5  # of the limits; past the last, all runs are events
_SPIKE_MARGIN = 1.2  # differences from medians have longer tails than the noise itself
_NOTABLE = 3.0  # standard deviations
_SMOOTH = 0.7  # neighbours are consulted if they cut the error to this share


class Verdict(NamedTuple):
    scores: NDArray
    outliers: NDArray
    below: NDArray | float  # how far a single residual may lie under zero
    above: NDArray | float


def _greater(a: NDArray, b: NDArray) -> NDArray:
    return np.where(np.abs(b) > np.abs(a), b, a)


def _together(a: NDArray, b: NDArray) -> NDArray:
    """The greater score, raised by what the other has beyond the cut-off: evidence adds up."""
    beyond = np.maximum(lesser(a, b) ** 2 - LEAST_CUTOFF**2, 0)
    return np.copysign(np.sqrt((greater := _greater(a, b)) ** 2 + beyond), greater)


def _spikes(residual: NDArray, protrusion: NDArray, steps: NDArray, floor: float) -> NDArray:
    """The excess over the rows on both sides, which smooth noise moves too."""
    apart = residual - np.add(*medians_beside(residual, NEIGHBOURS)) / 2
    if spread(apart) > _SMOOTH * spread(residual):
        return np.zeros(len(residual))
    # Smooth noise moves further across a gap.
    reach = np.gradient(steps)
    slack = np.sqrt(np.maximum(reach / max(np.median(reach[sampled(len(reach))]), 1), 1))
    slack[[0, -1]] *= 2  # these have one side only
    limits = limits_of(apart / slack, floor)
    return limits.excess(lesser(apart, 2 * protrusion) / slack) / _SPIKE_MARGIN


def _stretches(excess: NDArray, stride: int, residual: NDArray) -> NDArray:
    """Where pooled rows pass their limit, out to the last rows that depart themselves."""
    marked = np.zeros(len(residual), bool)
    for sign in (-1, 1):
        if not len(passed := np.flatnonzero(sign * excess > 1)):
            continue
        starts, stops = runs(sign * excess > _EDGE)
        real = np.searchsorted(passed, stops) > np.searchsorted(passed, starts)
        for start, stop in zip(starts[real] * stride, stops[real] * stride, strict=True):
            start = max(start - stride + 1, 0)
            own = sign * residual[start : stop + stride - 1]
            first, last = heaviest_stretch(np.sign(own - np.median(own) / 2))
            marked[start + first : start + last] = True
    return marked


def _find_runs(excesses: list[tuple[NDArray, int]], residual: NDArray) -> tuple[NDArray, NDArray]:
    """The rows of runs; and by how much the limit of each row is widened.

    Where runs are many and fill much of a series, the weaker ones are its way, and no events.
    """
    candidates = np.zeros(len(residual), bool)
    for widening in _WIDENINGS:
        marked = np.zeros(len(residual), bool)
        for excess, stride in excesses:
            marked |= _stretches(excess / widening, stride, residual)
        candidates |= marked
        if marked.mean() <= _COMMON or len(runs(marked)[0]) <= _FEW_RUNS:
            break
    return marked, np.where(candidates, widening, 1)


def _pooled(x: NDArray, spans: list[int]) -> Iterator[NDArray]:
    """Running medians. Of a long series they are medians of medians, three to a span."""
    long = len(x) > LONG
    for span in spans:
        yield running_median(x, 3 if long else span)
        if long:
            x = median_of_three(*np.pad(x, (0, -len(x) % 3), "edge").reshape(-1, 3).T)


def _notable(scores: NDArray, stride: int, count: int) -> NDArray:
    """The rows under the pooled scores that could matter."""
    rows = (np.flatnonzero(np.abs(scores) > _NOTABLE)[:, None] * stride + np.arange(stride)).ravel()
    return rows[rows < count]


def judge(
    residual: NDArray,
    off_median: NDArray,
    protrusion: NDArray,
    steps: NDArray,
    window: int,
    floor: float,
) -> Verdict:
    """Weigh each row alone, against its neighbours, and pooled with ever more of them.

    `off_median` is the residual from a running median, which follows a bend in the level that
    the smooth level cuts. A departure must show in both, or else as a `protrusion`.
    """
    residual = residual - (centre := np.median(residual[sampled(count := len(residual))]))
    departure = lesser(residual, 2 * off_median)
    alone = _greater(departure, lesser(residual, protrusion))
    scores, noise, excesses = np.zeros(count), spread(residual), []
    spans = spans_up_to(window / 3)[1:]
    for span, usual, pooled in zip(
        spans, _pooled(residual, spans), _pooled(departure, spans), strict=True
    ):
        stride = span // 3 if count > LONG else 1
        limits = limits_of(usual, max(floor, noise * _MEDIAN_ERROR / np.sqrt(span)))
        excess = lesser(limits.excess(pooled), pooled / (_FAINTEST * noise))
        excesses.append((excess, stride))
        # A median is flat across a run; its mean peaks where the run is surest.
        pooled = lesser(pooled, uniform_filter1d(pooled, span // stride))
        rows = np.arange(count) if count <= LONG else _notable(pooled / limits.noise, stride, count)
        pooled = pooled[rows // stride]
        # An ordinary row takes no high score from an event beside it.
        own = _stretches(excess, stride, residual)[rows] | (pooled * residual[rows] > pooled**2 / 2)
        scores[rows] = _together(scores[rows], pooled * own / limits.noise)
    outliers, widening = _find_runs(excesses, residual)
    limits = limits_of(residual[~outliers], floor)  # or runs would pass for the tail of the noise
    spikes = _spikes(residual, protrusion, steps, floor)
    outliers |= np.abs(_greater(limits.excess(alone), spikes)) > widening
    # However sure a spike in smooth noise is, it ranks by its size beside the other events.
    most = np.hypot(LEAST_CUTOFF, alone / limits.noise)
    single = _greater(alone / limits.noise, np.clip(LEAST_CUTOFF * spikes, -most, most))
    scores = _together(scores, single)
    return Verdict(scores, outliers, limits.below - centre, limits.above + centre)
