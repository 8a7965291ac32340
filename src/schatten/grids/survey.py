"""One pass over a grid: its land, its range, and which of its axes wrap round."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.errors import Message, SentinelWarning
from schatten.grids import store, tiles
from schatten.grids.predicting.axes import mean_step
from schatten.grids.source import Source
from schatten.sentinels import find_sentinels

_SAMPLE_CELLS, _SAMPLE_SCENES = 2**14, 16
_FEWEST_TO_WRAP = 12  # steps along an axis


@dataclass(frozen=True)
class Survey:
    values: Any  # the source, or a copy of it if reading that again would be slow
    counts: NDArray  # of each place's observed cells
    means: NDArray  # of those, and NaN on land
    least: float
    most: float
    wraps: list[bool]


def _wraps(scenes: NDArray, axis: int) -> bool:
    """Whether the two ends are as alike as neighbours are, and more so than distant cells."""
    if scenes.shape[axis] < _FEWEST_TO_WRAP:
        return False
    cuts = np.moveaxis(scenes, axis, 0)
    seam, near = mean_step(cuts[0], cuts[-1]), mean_step(cuts[[0, -1]], cuts[[1, -2]])
    # Two ends that are both at rest, as those of a peak are, do not meet.
    moving = near > 0.2 * mean_step(cuts[1:], cuts[:-1])
    return moving and seam < 1.5 * near < np.inf and seam < 0.6 * mean_step(cuts[4:], cuts[:-4])


def _warn_of_sentinels(sample: NDArray) -> None:
    for found in find_sentinels(sample[:, None]):
        if found.sure:
            warnings.warn(
                f"X holds {found.shown}, far from the other values. If it marks a gap, replace it "
                f"with NaN, or pass missing=(X == {found.shown}).",
                SentinelWarning,
                stacklevel=6,
            )


def survey(source: Source) -> Survey:
    shape = source.shape
    values: Any = source if source.in_memory else store.zeros(shape, source.dtype)
    counts, sums = np.zeros(shape[1:], np.int64), np.zeros(shape[1:])
    least, most, samples = np.inf, -np.inf, []
    # Along time, unless each of a store's chunks would then be read many times.
    by_time = source.in_memory or source.chunk[0] * counts.size <= tiles.LARGEST_SLAB
    axis = 0 if by_time else int(np.argmin(np.divide(source.chunk, shape)))
    for box in tiles.slabs(shape, axis, 1 if source.in_memory else source.chunk[axis]):
        slab = source[box]
        if values is not source:
            values[box] = slab
        seen = slab == slab
        least = min(least, float(np.fmin.reduce(slab, None, initial=np.inf)))
        most = max(most, float(np.fmax.reduce(slab, None, initial=-np.inf)))
        if least == -np.inf or most == np.inf:
            first = np.argwhere(np.isinf(slab))[0] + [side.start for side in box]
            where = source.frame.unturned(tuple(first.tolist()))
            raise ValueError(Message("{X} holds infinity, at {at}. {infinity_cure}.", at=where))
        counts[box[1:]] += seen.sum(axis=0)
        sums[box[1:]] += np.where(seen, slab, 0).sum(axis=0, dtype=float)
        samples.append(slab.flat[:: int(np.prod(shape)) // _SAMPLE_CELLS | 1])
    if source.watch:
        source.watch.check()
    if not counts.any():
        raise ValueError(
            Message("{X} has nothing observed: every entry is NaN, masked or marked missing.")
        )
    _warn_of_sentinels(np.concatenate(samples))
    means = sums / np.where(counts, counts, np.nan)
    n_scenes = int(np.clip(2**20 // counts.size, 2, _SAMPLE_SCENES))
    steps = np.unique(np.linspace(0, shape[0] - 1, n_scenes).astype(int)).tolist()
    whole = [slice(0, n) for n in shape[1:]]
    scenes = np.concatenate([values[slice(step, step + 1), *whole] for step in steps])
    wraps = [False, *(_wraps(scenes, axis) for axis in range(1, len(shape)))]
    return Survey(values, counts, means, least, most, wraps)
