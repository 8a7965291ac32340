"""Deep in a run of gaps, neighbours say less than they do of the cells that set an interval."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

DEPTHS = 1, 2, 5, 10  # of the nearest neighbours, which stand for each class of cells


def classes(gaps: NDArray, axis: int) -> NDArray:
    """Which of the DEPTHS each cell is near, by its distances to a value on either side."""
    gaps = np.moveaxis(gaps, axis, 0)
    steps = np.arange(len(gaps), dtype=np.int32)[:, None]
    before, after = np.ones((2, *gaps.shape), np.int32)
    for distances, way in (before, 1), (after, -1):
        latest = np.maximum.accumulate(np.where(gaps[::way], -1, steps), axis=0)
        distances[::way][1:] = steps[1:] - latest[:-1]
    # The farther side counts too, but for less.
    nearer, farther = np.minimum(before, after), np.maximum(before, after)
    depths = np.sqrt(nearer * np.sqrt(nearer * farther.astype(np.float32)))
    return np.moveaxis(np.searchsorted([1.6, 3.5, 7], depths), 0, axis)


class Runs(NamedTuple):
    """By a cell's class along each axis: how far its squared score exceeds an observed cell's."""

    gains: NDArray  # the class down the column, the class along the row, and the column

    def widened(
        self, reach: NDArray, level: float, values: NDArray, columns: NDArray | None
    ) -> NDArray:
        """The reach of each cell's interval. `values` are a block of the matrix."""
        gaps, gaussian = np.isnan(values), NormalDist().inv_cdf(0.5 + level / 2)
        down, across = (classes(gaps, k) if self.gains.shape[k] > 1 else 0 for k in (0, 1))
        gains = self.gains[down, across, np.arange(gaps.shape[1]) if columns is None else columns]
        return np.sqrt(np.maximum(reach**2 + gaussian**2 * gains, reach**2 / 2))
