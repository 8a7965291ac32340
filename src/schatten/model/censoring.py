"""Cells that are known only to lie within an interval, and models of the columns' powers."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.known import Known
from schatten.engine.tiles import DenseTile, Scratch
from schatten.model.errors import Cells
from schatten.model.inference import Query, infer
from schatten.model.marked import MarkedPredictions
from schatten.model.model import Model

_NODES = 16  # quantiles, whose mean is a cell's fill


def to_power(values: NDArray, powers: NDArray) -> NDArray:
    """`values ** powers`, where the power 0 is the logarithm."""
    with np.errstate(all="ignore"):
        return np.where(powers == 0, np.log(values), values**powers)


def from_power(values: NDArray, powers: NDArray) -> NDArray:
    with np.errstate(all="ignore"):
        roots = np.where(powers == 1, values, np.maximum(values, 0) ** (1 / powers))
        return np.where(powers == 0, np.exp(values), roots)


class Censored(NamedTuple):
    """Arrays of one shape. Without its limits, a cell's power would be normal."""

    limits: NDArray  # the upper ends; NaN where a cell is exact or a gap
    floors: NDArray
    powers: NDArray
    means: NDArray
    deviations: NDArray

    def take(self, which: Any) -> "Censored":
        return Censored(*(field[which] for field in self))

    def quantile(self, share: Any) -> NDArray:
        from scipy.special import log_ndtr, ndtri_exp

        ends = to_power(self.floors, self.powers), to_power(self.limits, self.powers)
        low, high = ((end - self.means) / self.deviations for end in ends)
        # Work in the lower tail, where the probabilities keep their digits.
        sign = np.where(low > 0, -1, 1)
        weights = np.log1p(-share) + log_ndtr(sign * low), np.log(share) + log_ndtr(sign * high)
        with np.errstate(invalid="ignore"):  # at the cells with no limit
            z = sign * ndtri_exp(np.logaddexp(*weights))
        found = from_power(self.means + self.deviations * z, self.powers)
        return np.clip(found, self.floors, self.limits)

    def expected(self) -> NDArray:
        shares = (np.arange(_NODES) + 0.5) / _NODES
        return sum((self.quantile(share) for share in shares), np.zeros(1)) / _NODES


class Powered(NamedTuple):
    """A model of a power of each column."""

    powers: NDArray
    model: Model

    def predict(self, values: NDArray, known: Known) -> Cells:
        """Each cell's power, from the rest of its row. A value that has none counts as a gap."""
        powered = to_power(values, self.powers)
        tile = DenseTile.of(np.where(np.isinf(powered), np.nan, powered), Scratch(), known)
        rows = infer(Query(self.model), tile).rows(self.model.latent.rank)
        fit = rows.mean @ self.model.latent.loadings
        return MarkedPredictions(self.model, tile, fit, rows.scale).cells()
