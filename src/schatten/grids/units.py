"""A tile in units in which single precision will do, and in which its variables are comparable."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.grids.predicting.axes import REAL, lines_along

_SAMPLE, _SAMPLE_LINES = 2**13, 256
_UNLIKE = np.log(15)  # of two slices' spreads in a row, past which they are different variables
_FARTHEST = 1e6  # spreads: the square of a square must fit in float32
_MOST_VARIABLES = 64


def _middle_and_spread(lines: NDArray) -> tuple[NDArray, NDArray]:
    """Of each column, by quantiles; NaN if it is empty."""
    ordered, counts = np.sort(lines, axis=0), np.count_nonzero(lines == lines, axis=0)
    ranks = np.round(np.multiply.outer([0.1, 0.5, 0.9], np.maximum(counts - 1, 0))).astype(int)
    low, middle, high = np.take_along_axis(ordered, ranks, axis=0).astype(float)
    return middle, (high - low) / 2.56


class Units(NamedTuple):
    centre: NDArray
    spread: NDArray

    @classmethod
    def of(cls, values: NDArray, rng: np.random.Generator) -> "Units":
        seen = values[values == values]
        sample = seen if len(seen) <= _SAMPLE else rng.choice(seen, _SAMPLE)
        centre, spread = _middle_and_spread(sample[:, None])
        if not spread[0]:  # most values are the same, as with rain
            apart = np.abs(seen[seen != centre[0]] - centre[0])
            spread[0] = np.median(apart) if len(apart) else 0
        units, most_unlike = cls(centre, spread), _UNLIKE
        for axis in (k for k, n in enumerate(values.shape) if k and 1 < n <= _MOST_VARIABLES):
            lines = lines_along(values, axis)
            lines = lines[rng.permutation(len(lines))[:_SAMPLE_LINES]]
            centres, spreads = _middle_and_spread(lines)
            if np.count_nonzero(lines == lines, axis=0).min() < 10 or not spreads.min():
                continue
            # By both measures, as the edge of a picture may be blank but for a few cells.
            ranges = np.fmax.reduce(lines).astype(float) - np.fmin.reduce(lines)
            steps = np.minimum(*(np.abs(np.diff(np.log(each))) for each in (spreads, ranges)))
            if steps.max() > most_unlike:
                most_unlike, shape = steps.max(), [1] * (values.ndim - axis - 1)
                units = cls(centres.reshape(-1, *shape), spreads.reshape(-1, *shape))
        return cls(*(each.astype(values.dtype) for each in units))

    def standardised(self, values: NDArray) -> NDArray:
        with np.errstate(over="ignore"):
            scaled = (values - self.centre) / self.spread
        return np.clip(scaled, -_FARTHEST, _FARTHEST, out=scaled).astype(REAL, copy=False)
