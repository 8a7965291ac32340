"""Three predictors, each of which starts from the blend of those before it.

The first is the core. The second is kriging with cosines, and the third kriging with each axis's
own components. Cells in the shape of the gaps are hidden from all three, and set their weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.grids.predicting import doubt, holdout, unfolding
from schatten.grids.predicting.axes import REAL
from schatten.grids.predicting.kriging import Kriging
from schatten.grids.predicting.spectra import waves
from schatten.grids.predicting.unfolding import Core, Unfolding

_SLIGHT = 0.03  # a weight that is not worth its predictor's time
_TOWARDS_EQUAL = 0.01  # of the least squared error: a ridge on the weights
_WORTH_A_REFIT = 0.4  # the core's weight


class Estimate(NamedTuple):
    expected: NDArray  # of each cell, going by the others
    deviation: NDArray  # of the cell about that


def blend_weights(misses: NDArray) -> NDArray:
    """For a row of misses by each predictor: weights that add up to 1, none of them negative."""
    count, n = misses.shape
    if not n:
        return np.eye(count)[0]
    # A few wild cells, which all the predictors miss, must not decide.
    sizes = np.abs(misses).min(axis=0) + 1e-30
    scaled = misses / np.maximum(sizes / np.quantile(sizes, 0.99), 1) ** 0.5
    gram = scaled @ scaled.T
    gram /= gram.diagonal().min() + 1e-30
    gram += np.diag(_TOWARDS_EQUAL + 1e-9 * gram.diagonal())
    weights = doubt.nonnegative_solution(gram, np.ones(count))
    weights[weights < _SLIGHT * weights.sum()] = 0
    return weights / weights.sum()


def _blended(predictions: Sequence[NDArray], weights: NDArray) -> NDArray:
    total = np.zeros_like(predictions[0])
    for weight, prediction in zip(weights.tolist(), predictions, strict=True):
        total += weight * prediction
    return total


@dataclass
class Blend:
    """The predictors of one tile, and what held cells showed of them."""

    core: Core
    unfolding: Unfolding
    krigings: list[Kriging]
    predictions: list[NDArray]
    weights: NDArray
    doubt: doubt.Doubt
    disagreement: NDArray

    @classmethod
    def learn(
        cls,
        values: NDArray,
        sea: NDArray,
        wraps: Sequence[bool],
        core: Core,
        rng: np.random.Generator,
        singles: float = 0,
    ) -> "Blend":
        """`values` are standardised, with NaN for gaps and for land. Beside cells in the shape of
        the gaps, about so many `singles` are held out."""
        runs = holdout.block_lengths(values == values, sea)
        hidden, held = holdout.hide(values == values, sea, runs, singles, rng)
        shown = np.where(hidden, REAL(np.nan), values)
        gaps, truth = np.isnan(shown), values.take(held).astype(float)

        def misses() -> NDArray:
            return np.array([truth - each.take(held) for each in predictions])

        def error(filled: NDArray) -> float:
            return float(np.abs(truth - filled.take(held)).sum())

        way = unfolding.best_unfolding(values, hidden, runs, core, False, rng)
        predictions = [unfolding.low_rank(shown, way, core, rough=True)]

        bases = [waves(n, wrapping) for n, wrapping in zip(values.shape, wraps, strict=True)]
        smooth = Kriging.stationary(np.where(gaps, predictions[0], shown), gaps, bases, error)
        predictions.append(smooth.expected(gaps))

        blend = _blended(predictions, blend_weights(misses()))
        np.copyto(shown, blend, where=gaps)
        scale = doubt.restlessness(shown - blend, ~gaps)
        # The root, as the scale is that of the misses, and the signal need not share it.
        own = smooth.with_own_bases(shown, gaps, np.sqrt(doubt.separable(scale)), error, rng)
        krigings = [smooth, own] if own else [smooth]
        predictions += [each.expected(gaps) for each in krigings[1:]]

        weights = blend_weights(misses())
        apart = reduce(np.add, (np.abs(one - other) for one, other in pairwise(predictions)))
        sureness = doubt.Doubt.learn(weights @ misses(), held, ~gaps, scale, apart, wraps)
        return cls(core, way, krigings, predictions, weights, sureness, apart)

    def refit(self, values: NDArray) -> None:
        """The core, to its end and with the held cells, if it has much of the say."""
        if self.weights[0] > _WORTH_A_REFIT:
            self.predictions[0] = unfolding.low_rank(values, self.unfolding, self.core, rough=False)

    def estimate(self, values: NDArray) -> Estimate:
        """From all the cells of `values` that are not NaN."""
        gaps = np.isnan(values)
        for k, kriging in enumerate(self.krigings, 1):
            if self.weights[k]:
                kriging.refill(values, gaps)
                self.predictions[k] = kriging.expected(gaps)
        expected, scale = _blended(self.predictions, self.weights), self.doubt.scale
        # Observed cells show for themselves how well they are predicted.
        scores = (np.abs(values - expected) / scale)[~gaps]
        usual = np.quantile(scores[:: len(scores) // 2**14 + 1], 0.9)
        factor = REAL(max(usual / doubt.reach(self.doubt.reaches, 0.9), 1e-3))
        deviation = self.doubt.deviation(~gaps, self.disagreement)
        return Estimate(expected, np.where(gaps, deviation, factor * scale))
