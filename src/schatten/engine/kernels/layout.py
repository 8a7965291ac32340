"""How the kernels' tables are laid out. `cpp/jobs.h` says the same."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

PADDING = 16  # entries, to a multiple of which padded rows are filled
COMMON_VALUES = 3
_WORTH_ALIGNING = 2**12  # entries

# The rows of a table of terms, which has a padded column for each column of the data.
JITTER, PIVOT, STEEPNESS, FLOOR, HEIGHT, BELOW, ABOVE, USUAL_LOW, USUAL_HIGH, COMMON = range(10)
RATE, TERMS = COMMON + COMMON_VALUES, COMMON + 2 * COMMON_VALUES
COST, MISFIT, KEPT, SEEN, ENERGY, ROW_SUMS = range(6)
WEIGHT, SQUARES, DROPPED_COMMON, LIMITS, COLUMN_SUMS = range(5)
SQUARED, CLIPPED, MIXTURE = range(3)


class Whitening(NamedTuple):
    """A cell is `(x - centre) * gain` in units of the noise, which the terms are in too."""

    centre: NDArray  # these two have the data's type
    gain: NDArray
    terms: NDArray  # and this that of the arithmetic


class Rules(NamedTuple):
    loss: int
    clip: float  # beyond it, a cell's weight falls as one over its square
    consistency: float  # the mean square of a standard normal that is clipped there
    freedom: float  # of the prior on the rows' scales
    cap: float  # the largest of those
    paired: bool = False  # whether two cells side by side are the parts of a complex one


class MixtureRules(NamedTuple):
    rounds: int
    least_share: float  # of each kind of error
    most_errors: float  # the share of all kinds together
    least_variance: float
    least_box: float  # the reach of the errors near by, in standard deviations


class TailRules(NamedTuple):
    rounds: int
    length_cells: float  # what the prior on a tail's length is worth
    share: float  # of errors, by its prior
    share_cells: float  # and what that is worth


class Factors(NamedTuple):
    """ADMM and the pursuit turn the fit `left @ right` into a matrix M, entry by entry.

    Then they add `M @ upright` to `image`, and `image.T @ M` to `pull`.
    """

    left: NDArray
    right: NDArray  # padded
    upright: NDArray  # padded
    image: NDArray
    pull: NDArray  # padded


class Splitting(NamedTuple):
    order: int  # 1 / (1 - p) for the penalty on S, or 0 in completion, which has no S
    gain: float
    bound: float  # on the data, before the gain
    decay: float  # mu over the next mu
    cutoff: float  # of thresholding
    trust: float  # in the data, in completion: 1 / (1 + mu)
    paired: bool = False


class Pursuing(NamedTuple):
    gain: float
    limit: float  # on an entry of the multiplier: soft thresholding sends the rest to S
    trust: float  # the share of a residual that goes to the multiplier: 1, but in completion
    relaxation: float
    decay: float  # mu over the next mu
    paired: bool = False


def padded_zeros(rows: int, width: int, dtype: DTypeLike) -> NDArray:
    shape = rows, width + -width % PADDING
    if (count := rows * shape[1]) < _WORTH_ALIGNING:
        return np.zeros(shape, dtype)
    spare = np.zeros(count + PADDING, dtype)  # a vector that straddles cache lines loads slowly
    first = -spare.ctypes.data % 64 // spare.itemsize
    return spare[first : first + count].reshape(shape)


def padded_copy(matrix: NDArray, dtype: DTypeLike) -> NDArray:
    copy = padded_zeros(len(matrix), matrix.shape[1], dtype)
    copy[:, : matrix.shape[1]] = matrix
    return copy
