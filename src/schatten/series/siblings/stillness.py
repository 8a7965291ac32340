"""A sensor that stands still, or at rest, while its siblings say that it should move."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from schatten.series.events import Event
from schatten.series.forms.frozen import LASTING, longest_by_chance
from schatten.series.forms.resting import Rest
from schatten.series.robust import heaviest_stretch, row_medians, runs, sampled

_STILL, _QUIET = 0.1, 0.3  # of the siblings' movement; and of the series' own usual movement
_MOVING = 3.0  # times the error of their prediction
_HABIT = 8  # so many stretches are the way of the series
_FEWEST_BLOCKS, _MOST_BLOCKS = 16, 2**12
_ACTIVE = 0.5  # of the usual active value


def _movement(x: NDArray, size: int) -> NDArray:
    """In each block, the range of the middle three quarters."""
    ordered = np.sort(x[: len(x) // size * size].reshape(-1, size), axis=1)
    return ordered[:, -1 - size // 8] - ordered[:, size // 8]


def still_stretches(y: NDArray, predicted: NDArray, noise: float) -> list[tuple[int, int, str]]:
    """Of values with no gaps. The last digit of a stuck reading may still flicker."""
    marked, size = np.zeros(len(y), bool), max(LASTING, len(y) // _MOST_BLOCKS)
    while len(y) >= _FEWEST_BLOCKS * size:
        own = _movement(y, size)
        if (quiet := own < _QUIET * np.median(own)).any():
            theirs = _movement(predicted, size)
            for block in np.flatnonzero(
                quiet & (own < _STILL * theirs) & (theirs > _MOVING * noise)
            ):
                if not marked[(start := block * size) + size // 2]:
                    level = np.median(y[start : start + size])
                    near = np.abs(y - level) <= 1.5 * own[block]
                    starts, stops = runs(near | (np.roll(near, 1) & np.roll(near, -1)))
                    if (k := np.searchsorted(stops, start + size // 2, "right")) < len(starts):
                        first, last = heaviest_stretch(near[starts[k] : stops[k]] - 0.75)
                        marked[starts[k] + first : starts[k] + last] |= last - first >= size
                if len(runs(marked)[0]) > _HABIT:
                    return []
        size *= 4
    found, sound = [], y[~marked]
    for start, stop in zip(*runs(marked), strict=True):
        level, off = np.median(y[start:stop]), np.abs(y[start:stop] - predicted[start:stop])
        fell = np.median(off[:3]) > 2 * _MOVING * noise
        if (half := (stop - start) // 2) < 0.75 * LASTING or len(sound) < 2 * half:
            continue
        if np.count_nonzero(_movement(sound, half) <= _movement(y[start:stop], half).max()) > 1:
            continue  # it is often as still, as coarse readings are
        low, high = np.quantile(sound[sampled(len(sound))], [0.01, 0.99])
        # At an end of its range it may be saturated, and be right.
        if low < level < high or (fell and level < low - _MOVING * noise):
            found.append((int(start), int(stop), "stuck" if low < level < high else "dead"))
    return found


def activity_of(y: NDArray, rest: Rest) -> NDArray:
    """Over its usual value when it is not at rest."""
    heights = rest.height(y)
    return heights / np.median(active) if len(active := heights[heights > rest.level]) else y * 0


def idle_stretches(
    y: NDArray, predicted: NDArray, others: Sequence[NDArray], rest: Rest
) -> Iterator[Event]:
    """Rests are measured by how active the `others` are meanwhile: a gauge is dry in the rain."""
    rows = np.flatnonzero(y == y)
    resting = rest.holds(y[rows])
    if resting.all() or not resting.any():
        return
    activity = row_medians(np.column_stack(others)[rows])
    busy, usual = activity > _ACTIVE, np.median(rest.height(y[rows][~resting]))
    counts, (starts, stops) = np.append(0, np.cumsum(busy)), runs(resting)
    missed = counts[stops] - counts[starts]
    idle = missed >= max(longest_by_chance(missed + 1), LASTING)
    # The others say nothing unless it is mostly active when they are.
    for run in np.flatnonzero(idle & (2 * missed[~idle].sum() < (busy & ~resting).sum())):
        own = slice(starts[run], stops[run])
        if np.median(rest.height(predicted[rows[own][busy[own]]])) > _ACTIVE / 2 * usual:
            active = rows[own][activity[own] > _STILL]
            yield Event(int(active[0]), int(active[-1]) + 1, "dead")


def overlong_rests(y: NDArray, rest: Rest) -> Iterator[Event]:
    """With no sibling to ask: where rests are nights, one that takes in a day."""
    rows = np.flatnonzero(~np.isnan(y))
    starts, stops = runs(rest.holds(y[rows]))
    if len(starts) < _HABIT:
        return
    turn = np.median(np.diff(rows[starts]))
    lengths = rows[stops - 1] - rows[starts] + 1
    usual = np.quantile(lengths, 0.75)
    long = (lengths > usual + 0.75 * turn) & (stops - starts > 0.75 * lengths)
    for start, stop in zip(starts[long], stops[long], strict=True):
        yield Event(int(rows[start]), int(rows[stop - 1]) + 1, "dead")
