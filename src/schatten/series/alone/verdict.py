"""Scores on several scales of time, and the stretches that they mark as outliers."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from schatten.series.alone.noise import LEAST_CUTOFF, limits_of
from schatten.series.robust import (
    NEIGHBOURS,
    block_medians,
    heaviest_stretch,
    lesser,
    median_of_three,
    medians_beside,
    rows_near,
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
_SMOOTH = 0.7  # neighbours are consulted if they cut the error to this share


class Verdict(NamedTuple):
    scores: NDArray
    outliers: NDArray
    below: float  # how far a single residual may lie under zero
    above: float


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


def _stretches(excess: NDArray, residual: NDArray) -> NDArray:
    """Where pooled rows pass their limit, out to the last rows that depart themselves."""
    marked = np.zeros(len(excess), bool)
    for sign in (-1, 1):
        if not len(passed := np.flatnonzero(sign * excess > 1)):
            continue
        starts, stops = runs(sign * excess > _EDGE)
        real = np.searchsorted(passed, stops) > np.searchsorted(passed, starts)
        for start, stop in zip(starts[real], stops[real], strict=True):
            own = sign * residual[start:stop]
            first, last = heaviest_stretch(np.sign(own - np.median(own) / 2))
            marked[start + first : start + last] = True
    return marked


def _find_runs(excesses: list[NDArray], residual: NDArray) -> tuple[NDArray, NDArray]:
    """The rows of runs; and by how much the limit of each row is widened.

    Where runs are many and fill much of a series, the weaker ones are its way, and no events.
    """
    candidates = np.zeros(len(residual), bool)
    for widening in _WIDENINGS:
        marked = np.zeros(len(residual), bool)
        for excess in excesses:
            marked |= _stretches(excess / widening, residual)
        candidates |= marked
        if marked.mean() <= _COMMON or len(runs(marked)[0]) <= _FEW_RUNS:
            break
    return marked, np.where(candidates, widening, 1)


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
    residual = residual - (centre := np.median(residual))
    departure = lesser(residual, 2 * off_median)
    alone = _greater(departure, lesser(residual, protrusion))
    scores, noise, excesses = np.zeros(len(residual)), spread(residual), []
    for span in spans_up_to(window / 3)[1:]:
        least = max(floor, noise * _MEDIAN_ERROR / np.sqrt(span))
        limits = limits_of(running_median(residual, span), least)
        pooled = running_median(departure, span)
        excesses.append(lesser(limits.excess(pooled), pooled / (_FAINTEST * noise)))
        # A median is flat across a run; its mean peaks where the run is surest.
        pooled = lesser(pooled, uniform_filter1d(pooled, span))
        # An ordinary row takes no high score from an event beside it.
        own = _stretches(excesses[-1], residual) | (pooled * residual > pooled**2 / 2)
        scores = _together(scores, pooled * own / limits.noise)
    outliers, widening = _find_runs(excesses, residual)
    limits = limits_of(residual[~outliers], floor)  # or runs would pass for the tail of the noise
    spikes = _spikes(residual, protrusion, steps, floor)
    outliers |= np.abs(_greater(limits.excess(alone), spikes)) > widening
    # However sure a spike in smooth noise is, it ranks by its size beside the other events.
    most = np.hypot(LEAST_CUTOFF, alone / limits.noise)
    single = _greater(alone / limits.noise, np.clip(LEAST_CUTOFF * spikes, -most, most))
    scores = _together(scores, single)
    return Verdict(scores, outliers, limits.below - centre, limits.above + centre)


def _beside(residual: NDArray, rows: NDArray) -> tuple[NDArray, NDArray]:
    """How far these rows lie from the mean of their two sides, and from the nearer one."""
    sides = [
        residual[rows]
        - median_of_three(*(residual.take(rows + sign * k, mode="clip") for k in (1, 2, 3)))
        for sign in (-1, 1)
    ]
    return (sides[0] + sides[1]) / 2, lesser(*sides)


def _add_spikes(found: Verdict, residual: NDArray, steps: NDArray, floor: float) -> None:
    """As `_spikes`, with limits from a sample, and only for the rows next to a large change."""
    usual, _ = _beside(residual, np.arange(len(residual))[some := sampled(len(residual))])
    if spread(usual) > _SMOOTH * spread(residual):
        return
    limits = limits_of(usual, floor, worth=len(residual))
    sizes = np.diff(residual)
    changes = np.flatnonzero(np.abs(sizes, out=sizes) > _EDGE * min(limits.below, limits.above))
    rows = rows_near(changes, (-1, 0, 1), len(residual) - 1)
    rows = rows[rows > 0]
    apart, protrusion = _beside(residual, rows)
    interval = max(np.median(steps[1:][some] - steps[:-1][some]), 1)
    slack = np.sqrt(np.maximum((steps[rows + 1] - steps[rows - 1]) / (2 * interval), 1))
    spikes = limits.excess(lesser(apart, 2 * protrusion) / slack) / _SPIKE_MARGIN
    found.outliers[rows] |= np.abs(spikes) > 1
    most = np.hypot(LEAST_CUTOFF, scores := found.scores[rows])
    found.scores[rows] = _greater(scores, np.clip(LEAST_CUTOFF * spikes, -most, most))


def judge_by_blocks(
    residual: NDArray, steps: NDArray, window: int, floor: float, size: int
) -> Verdict:
    """For large data. Runs are sought in the medians of blocks, and rows are weighed alone."""
    residual = residual - (centre := np.median(residual[sampled(len(residual))]))
    limits, medians = limits_of(residual, floor), block_medians(residual, size)
    found = Verdict(
        residual / limits.noise,
        np.zeros(len(residual), bool),
        limits.below - centre,
        limits.above + centre,
    )
    level = np.zeros(len(medians))
    if (blocks := window // size) >= 3:
        level = running_median(medians, 2 * blocks)
        places, none = np.arange(len(medians)), np.zeros(len(medians))
        coarse = judge(medians, medians - level, none, places, blocks, floor)
        for start, stop in zip(*runs(coarse.outliers), strict=True):
            usual, first = np.median(medians[start:stop]), max(start - 1, 0) * size
            if abs(usual) > _FAINTEST * limits.noise:
                ends = heaviest_stretch(np.sign(residual[first : (stop + 1) * size] / usual - 0.5))
                rows = first + np.arange(*ends)
                found.outliers[rows] = True
                found.scores[rows] = _together(coarse.scores[rows // size], found.scores[rows])
    rows = np.flatnonzero((residual > limits.above) | (residual < -limits.below))
    own, protrusion = residual[rows], _beside(residual, rows)[1]
    alone = _greater(lesser(own, 2 * (own - level[rows // size])), lesser(own, protrusion))
    found.outliers[rows] |= np.abs(limits.excess(alone)) > 1
    _add_spikes(found, residual, steps, floor)
    return found
