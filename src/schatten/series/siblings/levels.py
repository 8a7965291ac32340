"""What the relations, learnt from quick changes, need before they can speak of levels."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from schatten.series.alone.habits import Habits
from schatten.series.robust import runs, sampled, spread
from schatten.series.siblings.relations import Relations

_LONG = 4  # gaps to a window: across a shorter one, the level is sure
_FEWEST_CHANGES, _NEAR, _MOST_GAIN = 50, 3.0, 1.5


def patched_baselines(
    relations: Relations, values: Sequence[NDArray], habits: Sequence[Habits]
) -> list[NDArray]:
    """Each member's baseline, kept at its usual distance from the others' across long gaps."""
    baselines, holes = [own.expected for own in habits], []
    for j, (y, own) in enumerate(zip(values, habits, strict=True)):
        starts, stops = runs(np.isnan(y))
        long = (stops - starts) * _LONG > own.window
        holes += [(j, *span) for span in zip(starts[long], stops[long], strict=True)]
    for j in {j for j, *_ in holes}:
        baselines[j] = baselines[j].copy()
    for j, start, stop in holes * 2:  # twice, since holes may overlap
        window, weights = habits[j].window, relations.weights[j]
        rows = slice(max(start - window, 0), stop + window)
        usual = np.array([each[rows] for each in baselines])
        known = np.array([each[rows] for each in values])
        distance = known[j] - weights @ np.where(np.isnan(known), usual, known)
        hole = slice(start - rows.start, stop - rows.start)
        sides = distance[: hole.start], distance[hole.stop :]
        if ends := [np.nanmedian(side) for side in sides if not np.isnan(side).all()]:
            present = uniform_filter1d((usual[j] - weights @ usual)[hole], window // 2 + 1)
            baselines[j][start:stop] += np.linspace(ends[0], ends[-1], stop - start) - present
    return baselines


def calibrated(y: NDArray, predicted: NDArray, habits: Habits, stride: int = 1) -> NDArray:
    """The prediction, scaled so that it moves as far as the series does.

    Baselines that differ by chance leave the relations a little too weak. Changes over whole
    cycles show by how much, and few of them hold the edge of a fault.
    """
    lengths = [cycle.length for cycle in habits.cycles if cycle.length <= habits.window / 2]
    lag = round((turn := max(lengths, default=1)) * max(habits.window // 4 // turn, 1))
    lag, some = max(round(lag / stride), 1), sampled(len(y))
    own, theirs = (x[lag:][some] - x[:-lag][some] for x in (y, predicted))
    own, theirs = own[seen := ~np.isnan(own + theirs)], theirs[seen]
    if len(own) < _FEWEST_CHANGES:
        return predicted
    gain = 1.0
    for _ in range(2):
        near = np.abs(miss := own - gain * theirs) <= _NEAR * spread(miss)
        gain = float(own[near] @ theirs[near] / max(theirs[near] @ theirs[near], 1e-300))
    return predicted * np.clip(gain, 1 / _MOST_GAIN, _MOST_GAIN)
