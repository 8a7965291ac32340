"""A series' level inside its long gaps, which only its siblings can tell."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from schatten.series.alone.habits import Habits
from schatten.series.robust import runs
from schatten.series.siblings.relations import Relations

_LONG = 4  # gaps to a window: across a shorter one, the level is sure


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
