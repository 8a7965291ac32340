"""The priors: on the sizes of the components, and on the noise scales of rows and columns."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.compute.jit import inline

LOG_VARIANCE_ERROR = 2.5  # squared, times the degrees of freedom: 2 if nothing were set aside
EXCEPTIONAL = 7.0  # squared standard errors, past which a scale is taken to be a line's own
MAD_Z = 0.6745  # a standard normal's median deviation
MAD_VARIANCE = 2.2  # and one over its square
CLEAR_GAP = 10.0  # times the noise's edge. The spectrum of real data runs on down to it
_LEAST_SPREAD = 1e-4  # of log variances, so that equal noise has a finite cost
_FEWEST_FOR_EXCEPTION = 8  # degrees of freedom: with fewer, one outlier would make an exception
_TINY_EDGE = 0.74  # of a matrix's energy: the asymptotic edge can exceed all of it
_STEEPEST = 3.0  # a steeper line through the columns only follows the errors of a few
_ENOUGH_FOR_MEDIAN = 2048
_ROUNDS = 6


@dataclass(frozen=True)
class SizePrior:
    """The Schatten-p prior `exp(-lambda sigma^p)`, with a gamma-distributed lambda integrated out.

    A component's `size` is its variance in units of the noise. It costs
    `2 lam N log(1 + (size / edge)^(p / 2))`, where `edge` is the size that the strongest component
    of pure noise would seem to have, and N is what fitting that one would gain. So weak components
    pay the paper's penalty and noise stays out, while strong ones are hardly shrunk.
    """

    m: float
    n: float
    p: float
    lam: float

    def edge(self, places: Any) -> NDArray:
        """By Marchenko and Pastur, among the columns that stronger components leave free."""
        free = np.maximum(self.n - places, 1)
        tiny = max(_TINY_EDGE * self.n, 1.1)
        return np.minimum((1 + np.sqrt(free / self.m)) ** 2, tiny) - 1

    def _terms(self, places: Any) -> tuple[NDArray, NDArray]:
        edge = self.edge(places)
        return edge, self.lam * self.m * (edge - np.log1p(edge))

    def cost(self, sizes: NDArray) -> float:
        edge, weight = self._terms(np.arange(len(sizes)))
        return float(weight @ np.log1p((sizes / edge) ** (self.p / 2)))

    def ridge(self, sizes: NDArray) -> NDArray:
        """The weight of the squared norm that has the same slope as the cost."""
        edge, weight = self._terms(np.arange(len(sizes)))
        return self.p * weight / (1 + (edge / sizes) ** (self.p / 2)) / sizes

    def best_sizes(self, variances: NDArray, most: int) -> NDArray:
        """The sizes that minimise the objective, given the data's eigenvalues from the top down."""
        variances = variances[:most]
        edge, weight = self._terms(np.arange(len(variances)))
        sizes = np.maximum(variances - 1, 1e-30)
        for _ in range(_ROUNDS):
            pull = self.p * weight / self.m / (1 + (edge / sizes) ** (self.p / 2))
            sizes = np.maximum(variances / (1 + pull * (1 + sizes) / sizes) - 1, 1e-30)
        costs = self.m / 2 * (np.log1p(sizes) - variances * sizes / (1 + sizes))
        costs += weight * np.log1p((sizes / edge) ** (self.p / 2))
        return sizes[: np.concatenate([[0], np.cumsum(costs)]).argmin()]

    def gains(self, variances: NDArray, first: int) -> tuple[NDArray, NDArray]:
        """What components in the places from `first` on would gain, and their shrinkage.

        The rows' coefficients are held to unit variance, as the factor steps keep them.
        """
        edge, weight = self._terms(first + np.arange(len(variances)))
        root = size = np.sqrt(variances) + 1e-30
        for _ in range(_ROUNDS):
            known = 2 * root * size / (1 + np.sqrt(1 + 4 * variances * size**2))
            power = (size**2 / edge) ** (self.p / 2)
            ridge = self.p * weight / self.m * power / (1 + power) / size**2
            size = root * known / (1 + ridge) + 1e-30
        gain = root * known * size - size**2 / 2 - np.log1p(root * known * size) / 2
        return self.m * gain - weight * np.log1p(power), known * size / root


@inline
def pooled(deviation: Any, error: Any, spread: float) -> Any:
    """Shrink a measured log variance towards the others', unless it is far beyond chance.

    Equal noise then costs no efficiency, and one odd row or column still gets its own scale.
    """
    own = 1 - EXCEPTIONAL * error / (deviation * deviation + 1e-12)
    return deviation * np.maximum(spread / (spread + error), own)


class ScalePrior(NamedTuple):
    """Log variances are normal about `mean`, but for a few exceptions."""

    mean: Any
    spread: float  # their variance

    def cost(self, log_variances: NDArray, freedom: NDArray) -> float:
        squares = np.minimum((log_variances - self.mean) ** 2 / self.spread, EXCEPTIONAL)
        return float(np.sum(squares + np.log1p(self.spread / LOG_VARIANCE_ERROR * freedom))) / 2


def middle(values: NDArray) -> float:
    """The upper median; far quicker than NumPy's on short arrays. Of a long one, a sample's."""
    values = values[:: len(values) // _ENOUGH_FOR_MEDIAN | 1]
    return float(np.partition(values, len(values) // 2)[len(values) // 2]) if len(values) else 0.0


def lower_medians(values: NDArray) -> NDArray:
    """Of each row, without its gaps. The rows are sorted in place."""
    values.sort(axis=1)
    counts = np.count_nonzero(values == values, axis=1)
    return values[np.arange(len(values)), np.maximum(counts - 1, 0) // 2]


def true_spread(median_square: float, error: float) -> float:
    """The variance of log variances, less that of measuring them."""
    return max(MAD_VARIANCE * median_square - error, _LEAST_SPREAD)


def pool_columns(
    measured: NDArray, freedom: NDArray, units: NDArray | None, usable: NDArray
) -> tuple[NDArray, ScalePrior]:
    """The columns' log variances, shrunk towards a line in the log of their `units`.

    The line is flat where the columns share a unit, and has slope 2 where each has its own.
    """
    error = LOG_VARIANCE_ERROR / np.maximum(freedom, 0.01)
    weights = usable / (error + 0.05)  # well-measured columns count alike
    weights /= weights.sum()
    mean = weights @ measured
    if units is not None:
        units = units - weights @ units
        slope = (weights * units) @ measured / (weights @ units**2 + 1e-9)
        mean = mean + units * min(max(slope, 0), _STEEPEST)
    deviation = measured - mean
    informed = usable & (freedom >= min(middle(freedom[usable]), 10))
    spread = true_spread(middle(deviation[informed] ** 2), middle(error[informed]))
    own = (1 - EXCEPTIONAL * error / (deviation**2 + 1e-12)) * (freedom >= _FEWEST_FOR_EXCEPTION)
    share = np.maximum(spread / (spread + error), own)
    return mean + deviation * share, ScalePrior(mean, spread)


def usual_log_variance(spread: float) -> float:
    """Past this a row is not noisy but wrong, and is judged as if its noise were this."""
    return 3 * math.sqrt(spread) + 1


def could_be_garbage(explained: NDArray, d: int) -> NDArray:
    """Whether a row's fitted energy, in units of its noise, could come from garbage alone."""
    return explained < 4 * (3 * d + 15)  # 4 allows for a scale that has not caught up with it
