"""The noise that the caller's error bars leave unexplained."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.model.kinds import middle
from schatten.model.latent import LatentModel

_QUANTILES, _ROUNDS = 48, 3


class Settled(NamedTuple):
    growth: NDArray
    excess: NDArray
    surplus: float  # the variance that this gives, over what was called for


class ErrorBars(NamedTuple):
    """A cell's variance is its error bar's square plus that of its column's `excess`.

    The column's `noise` is then that of a cell of average precision.
    """

    quantiles: NDArray  # of each column's error bars

    @classmethod
    def of(cls, errors: NDArray) -> "ErrorBars":
        """From a sample of rows, with NaN in the gaps."""
        ordered, counts = np.sort(errors, axis=0), np.count_nonzero(errors == errors, axis=0)
        places = np.outer(np.arange(0.5, _QUANTILES) / _QUANTILES, counts).astype(int)
        return cls(np.nan_to_num(np.take_along_axis(ordered, places, 0).astype(float)))

    def _squares(self, latent: LatentModel) -> NDArray:
        return np.square(np.minimum(self.quantiles / latent.noise, 1e6))

    def _precisions(self, latent: LatentModel, most: float) -> NDArray:
        assert latent.excess is not None
        return 1 / np.maximum(
            np.square(latent.excess / latent.noise) + self._squares(latent), 1 / most
        )

    def settle(self, old: LatentModel, growth: NDArray, counts: NDArray, most: float) -> Settled:
        """For weighted misses that call for a factor `growth` on the noise.

        The share of their squares that is unexplained leans on that of the other columns, as far
        as chance could have made the two differ among so many cells.
        """
        squares, precisions = self._squares(old), self._precisions(old, most)
        explained = (precisions * squares).mean(axis=0)
        shares = np.maximum(1 - explained / growth**2, -1)
        chance = 2 * (1 - (usual := middle(shares))) ** 2 / np.maximum(counts, 1) + 1e-30
        apart = max(float(np.mean((shares - usual) ** 2 - chance)), 0)
        shares = usual + (shares - usual) * (apart / (apart + chance))
        excess = shares * growth**2 / precisions.mean(axis=0)
        excess = np.maximum(excess, np.square(np.minimum(old.jitter / old.noise / 2, growth)))
        variance = growth**2
        for _ in range(_ROUNDS):
            variance = 1 / (1 / np.maximum(excess + squares, variance / most)).mean(axis=0)
        given = middle((precisions.mean(axis=0) * excess + explained) / growth**2)
        return Settled(np.sqrt(variance), np.sqrt(excess) * old.noise, given)
