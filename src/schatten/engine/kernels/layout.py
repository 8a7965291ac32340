"""How the kernels' tables are laid out. `cpp/jobs.h` says the same."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

PADDING = 16  # entries, to a multiple of which padded rows are filled
COMMON_VALUES = 3

# The rows of a table of terms, which has a padded column for each column of the data.
JITTER, PIVOT, STEEPNESS, FLOOR, HEIGHT, BELOW, ABOVE, USUAL_LOW, USUAL_HIGH, COMMON = range(10)
RATE, TERMS = COMMON + COMMON_VALUES, COMMON + 2 * COMMON_VALUES
COST, MISFIT, KEPT, SEEN, ENERGY, ROW_SUMS = range(6)
WEIGHT, SQUARES, DROPPED_COMMON, COLUMN_SUMS = range(4)
SQUARED, HUBER, MIXTURE = range(3)


class Whitening(NamedTuple):
    """A cell is `(x - centre) * gain` in units of the noise, which the terms are in too."""

    centre: NDArray  # these two have the data's type
    gain: NDArray
    terms: NDArray  # and this that of the arithmetic


class Rules(NamedTuple):
    loss: int
    clip: float  # where Huber's loss turns linear
    consistency: float  # the mean square of a standard normal that is clipped there
    freedom: float  # of the prior on the rows' scales
    cap: float  # the largest of those


def padded_zeros(rows: int, width: int, dtype: DTypeLike) -> NDArray:
    return np.zeros((rows, width + -width % PADDING), dtype)
