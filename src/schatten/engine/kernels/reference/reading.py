"""The first look at the data."""

import math

import numpy as np
from numpy.typing import NDArray

_MASS = 0.1  # a value that this share of a column holds is a point mass
_HEAVY = 0.25  # and one of this share can decide the median deviation
_FEWEST_TIES = 4  # fewer equal values happen by chance in any short column
_SCALE_POINTS = 10  # the most distinct values of a rating scale
_COMMON = 0.05  # on such a scale, errors that agree on one value stay below this share
_MEDIAN_Z, _BULK, _BULK_Z = 0.6745, 0.85, 1.44  # a Gaussian's deviation at 0.5, and at `_BULK`
_GROSS = 4.0  # standard deviations, past which a value does not count towards the spread


def scan(values: NDArray, row_counts: NDArray, columns: NDArray) -> None:
    """Count each row's values, and bring the columns' counts, minima and maxima up to date."""
    seen = values == values
    row_counts[:] = seen.sum(axis=1)
    columns[0] += seen.sum(axis=0)
    np.fmin(columns[1], np.fmin.reduce(values, initial=np.inf), out=columns[1])
    np.fmax(columns[2], np.fmax.reduce(values, initial=-np.inf), out=columns[2])


def transpose(values: NDArray, out: NDArray) -> None:
    out[:] = values.T


def _moments(values: NDArray, mode: float, ties: int) -> tuple[float, ...]:
    """The median, its deviation, and the mean and deviation without gross errors."""

    def deviations(pivot: float) -> NDArray:
        """Two robust standard deviations. Values that tie with the pivot say nothing of them."""
        distances = np.sort(np.abs(values[values != pivot] - pivot))
        places = [int(share * (len(distances) - 1)) for share in (0.5, _BULK)]
        return distances[places] / [_MEDIAN_Z, _BULK_Z]

    count = len(values)
    median = values[(count - 1) // 2] + (values[count // 2] - values[(count - 1) // 2]) / 2
    others = np.count_nonzero(values != median)
    if others == 0 or (others == 1 and count > _FEWEST_TIES and median != 0):
        return median, 0.0, median, 0.0
    narrow, bulk = deviations(median)
    # Where nearly half are zero, the median deviation is only the median's distance from zero.
    if ties >= max(_HEAVY * count, _FEWEST_TIES) and 0 < abs(mode - median) <= narrow:
        narrow, bulk = deviations(mode)
    z = (values - median) / (unit := min(bulk, _GROSS * narrow))
    z = z[np.abs(z) <= _GROSS]
    mean = z.sum() / len(z)
    return median, narrow, median + unit * mean, unit * math.sqrt(max(z @ z / len(z) - mean**2, 0))


def describe(ordered: NDArray, facts: NDArray) -> None:
    """`ordered` has a column's sorted values in each row, with NaN last.

    The facts are `_moments`, the step of a grid, the share of a point mass, the least and greatest
    of the usual values, and the number of distinct ones.
    """
    for values, out in zip(ordered.astype(float), facts, strict=True):
        if not (count := len(values := values[values == values])):
            continue
        points, ties = np.unique(values, return_counts=True)
        mode, most = points[ties.argmax()], ties.max()
        steps = np.diff(points[ties > 1])
        # A few chance ties show no grid, nor do zeros beside them.
        grid = 2 * len(points) <= count and 2 * np.count_nonzero(ties == 1) <= count - most
        step = steps.min() if grid and len(steps) else 0.0
        out[:5], out[8] = (*_moments(values, mode, most), step), len(points)
        if most >= max(_MASS * count, _FEWEST_TIES):
            out[5:8] = most / count, mode, mode
            if len(points) <= _SCALE_POINTS:  # the common points, and the rarer ones next to them
                runs = np.append(0, np.cumsum(np.diff(points) > 1.5 * step))
                common = runs[ties >= max(_COMMON * count, _FEWEST_TIES)]
                out[6:8] = points[runs == common[0]][0], points[runs == common[-1]][-1]
        if len(points) == 2 and ties.min() > 1 and most >= _FEWEST_TIES:
            out[6:8] = points
