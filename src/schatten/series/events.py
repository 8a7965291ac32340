"""What is found in one series, and the table of events of them all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from schatten.series.alone.noise import LEAST_CUTOFF

_LONGEST_LULL, _STILL_OUT = 12, 3.0  # rows, and standard deviations


class Event(NamedTuple):
    """By places in order of time."""

    start: int
    stop: int
    kind: str
    size: float | None = None  # in the series' units; by default its usual departure
    score: float | None = None  # by default that of its peak

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)


@dataclass
class Findings:
    """Of one series, in order of time."""

    expected: NDArray
    scores: NDArray
    outliers: NDArray
    low: NDArray
    high: NDArray
    departure: NDArray  # of each value from what was expected
    events: list[Event]  # all but the spikes and runs, which the other outliers make up
    mended: NDArray | None = (
        None  # the outliers whose own values, less an offset or a drift, replace them
    )


def places_of(steps: NDArray) -> NDArray:
    """Counted in usual intervals, so that uneven rows join and rows across a long gap do not."""
    intervals = np.diff(steps, prepend=steps[0]) / max(np.quantile(np.diff(steps), 0.95), 1)
    return np.cumsum(np.maximum(np.ceil(intervals), 1))


def stretches(marked: NDArray, scores: NDArray, places: NDArray) -> Iterator[NDArray]:
    """Marked rows on one side are one event, across a pause that is short beside its length, or
    in which the series stays far out."""
    if not len(rows := np.flatnonzero(marked)):
        return
    signs, places = np.sign(scores[rows]), places[rows]
    breaks = np.flatnonzero((np.diff(places) > 1) | (np.diff(signs) != 0)) + 1
    start = 0
    for first, stop in pairwise([*breaks.tolist(), len(rows)]):
        pause = places[first] - places[first - 1] - 1
        joined = pause <= max(first - start, stop - first) // 2
        if not joined and pause == rows[first] - rows[first - 1] - 1 < _LONGEST_LULL:
            joined = (signs[first] * scores[rows[first - 1] : rows[first]] > _STILL_OUT).all()
        if signs[first] != signs[first - 1] or not joined:
            yield rows[start:first]
            start = first
    yield rows[start:]


def _records(found: Findings, places: NDArray) -> Iterator[tuple[Any, ...]]:
    """Start, end, peak, the count of outliers, the signed score, the size and the kind."""
    unclaimed = found.outliers.copy()
    for event in found.events:
        scores, size = found.scores[event.rows], event.size
        peak = event.start + int(np.nan_to_num(np.abs(scores)).argmax())
        if size is None:
            own = found.departure[event.rows]
            size = float(np.median(own)) if len(own := own[np.abs(own) > 0]) else 0.0
        score = event.score or np.copysign(np.fmax(abs(found.scores[peak]), LEAST_CUTOFF), size)
        count = 0
        if event.kind not in ("shift", "shared"):
            count, unclaimed[event.rows] = unclaimed[event.rows].sum(), False
        yield event.start, event.stop - 1, peak, count, score, size, event.kind
    for rows in stretches(unclaimed, found.scores, places):
        if len(rows) == 1:
            yield *[row := rows[0]] * 3, 1, found.scores[row], found.departure[row], "spike"
        else:
            peak, size = rows[np.abs(found.scores[rows]).argmax()], np.median(found.departure[rows])
            yield rows[0], rows[-1], peak, len(rows), found.scores[peak], size, "run"


def event_records(found: Findings, series: int, places: NDArray) -> list[tuple[Any, ...]]:
    return [(series, *record) for record in _records(found, places)]


def event_table(records: Sequence[tuple[Any, ...]], times: pd.Index, names: Any) -> pd.DataFrame:
    """Worst first."""
    records = sorted(records, key=lambda record: -abs(record[5]))
    table = np.array([record[:-1] for record in records], float).reshape(-1, 7)
    (series, start, end, peak, count), (score, size) = table[:, :5].T.astype(int), table[:, 5:].T
    return pd.DataFrame(
        {
            "start": times[start],
            "end": times[end],
            "series": series if names is None else pd.Index(names)[series],
            "score": np.abs(score),
            "direction": np.where(score > 0, "up", "down"),
            "kind": np.array([record[-1] for record in records], str),
            "peak": times[peak],
            "rows": count,
            "size": size,
        }
    )
