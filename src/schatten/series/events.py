"""Scores on several scales of time, and the stretches that they mark as events."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from schatten.series.noise import LEAST_CUTOFF, limits_of
from schatten.series.robust import (
    NEIGHBOURS,
    lesser,
    medians_beside,
    running_median,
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


def runs(mask: NDArray) -> tuple[NDArray, NDArray]:
    """The starts and stops of the stretches of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def _greater(a: NDArray, b: NDArray) -> NDArray:
    return np.where(np.abs(b) > np.abs(a), b, a)


def _together(a: NDArray, b: NDArray) -> NDArray:
    """The greater score, raised by what the other has beyond the cut-off: evidence adds up."""
    beyond = np.maximum(lesser(a, b) ** 2 - LEAST_CUTOFF**2, 0)
    return np.copysign(np.sqrt((greater := _greater(a, b)) ** 2 + beyond), greater)


def _spikes(residual: NDArray, protrusion: NDArray, steps: NDArray, floor: float) -> NDArray:
    """The excess over the rows on both sides, which smooth noise moves too."""
    apart = residual - np.mean(medians_beside(residual, NEIGHBOURS), axis=0)
    if spread(apart) > _SMOOTH * spread(residual):
        return np.zeros(len(residual))
    # Smooth noise moves further across a gap.
    reach = np.gradient(steps)
    slack = np.sqrt(np.maximum(reach / max(np.median(reach), 1), 1))
    slack[[0, -1]] *= 2  # these have one side only
    limits = limits_of(apart / slack, floor)
    return limits.excess(lesser(apart, 2 * protrusion) / slack) / _SPIKE_MARGIN


def _stretches(excess: NDArray, residual: NDArray) -> NDArray:
    """Where pooled rows pass their limit, out to the last rows that depart themselves."""
    marked = np.zeros(len(excess), bool)
    for sign in (-1, 1):
        starts, stops = runs(sign * excess > _EDGE)
        passed = np.concatenate([[0], np.cumsum(sign * excess > 1)])
        real = passed[stops] > passed[starts]
        for start, stop in zip(starts[real], stops[real], strict=True):
            own = sign * residual[start:stop]
            # The stretch with the greatest sum above half of the typical departure.
            sums = np.concatenate([[0], np.cumsum(np.sign(own - np.median(own) / 2))])
            last = int((sums - np.minimum.accumulate(sums)).argmax())
            marked[start + int(sums[: last + 1].argmin()) : start + last] = True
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


def _groups(rows: NDArray, signs: NDArray, places: NDArray) -> list[list[int]]:
    """Outliers on one side are one event, across a pause that is short beside its length."""
    breaks = np.flatnonzero((np.diff(places) > 1) | (np.diff(signs) != 0)) + 1
    groups: list[list[int]] = []
    for first, stop in zip([0, *breaks], [*breaks, len(rows)], strict=True):
        if groups and signs[first] == signs[first - 1]:
            length = max(first - groups[-1][0], stop - first)
            if places[first] - places[first - 1] - 1 <= length // 2:
                groups[-1][1] = stop
                continue
        groups.append([first, stop])
    return groups


def event_table(
    scores: NDArray,
    outliers: NDArray,
    shifts: Sequence[dict[int, float]],
    steps: NDArray,
    times: pd.Index,
    names: Any,
) -> pd.DataFrame:
    """From a column for each series, in order of time."""
    found = []
    # Count in usual intervals, so that uneven rows join and rows across a long gap do not.
    intervals = np.diff(steps, prepend=steps[0]) / max(np.quantile(np.diff(steps), 0.95), 1)
    places = np.cumsum(np.maximum(np.ceil(intervals), 1))
    for k, own in enumerate(scores.T):
        rows = np.flatnonzero(outliers[:, k])
        for first, stop in _groups(rows, np.sign(own[rows]), places[rows]) if len(rows) else ():
            some = rows[first:stop]
            peak = some[np.abs(own[some]).argmax()]
            found.append((some[0], some[-1], peak, k, len(some), own[peak]))
        found += [(row, row, row, k, 0, size) for row, size in shifts[k].items()]
    table = np.array(sorted(found, key=lambda event: -abs(event[-1])), float).reshape(-1, 6)
    (start, end, peak, series, count), score = table[:, :5].T.astype(int), table[:, 5]
    return pd.DataFrame(
        {
            "start": times[start],
            "end": times[end],
            "series": series if names is None else pd.Index(names)[series],
            "score": np.abs(score),
            "direction": np.where(score > 0, "up", "down"),
            "kind": np.array(["shift", "spike", "run"])[np.minimum(count, 2)],
            "peak": times[peak],
            "rows": count,
        }
    )
