"""`Columns`, as model files 2 and 3 and their pickles hold it. Its fields must not change."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.model.errors import RareErrors
from schatten.model.kinds import ROUNDING, Kinds
from schatten.model.latent import LatentModel
from schatten.model.model import Model

_NEVER = 1e15  # the cut-off of a column with two values
_THIRD_VALUE = 6.0  # and that for any other value in it
FREEDOM, CAP = 300.0, 100.0


class Columns(NamedTuple):
    centre: Any
    spread: Any
    step: Any
    tied: Any
    usual_low: Any
    usual_high: Any
    least: Any
    greatest: Any
    below: Any  # the cut-offs, in standard deviations
    above: Any
    slope: Any  # the variance was `1 + slope * (expected - centre)` times that at the centre

    @property
    def kinds(self) -> Kinds:
        return Kinds(self.centre, self.spread, self.step, ROUNDING * self.step, *self[3:8])

    def errors(self, deviation: NDArray) -> RareErrors:
        """Prices that drop what the cut-offs did, for cells with this standard deviation."""
        cutoffs = np.array([self.below, self.above])
        cutoffs = np.where(cutoffs < _NEVER, cutoffs, _THIRD_VALUE)
        # A side's variance is taken to be that two spreads out.
        growth = np.maximum(1 + np.outer([-2, 2], self.slope * self.spread), 1)
        cutoffs = cutoffs * np.maximum(np.sqrt(growth), ROUNDING * self.step / deviation)
        return RareErrors.at(self.kinds, cutoffs, cutoffs**2 / 2, deviation)

    def model(self, centre: NDArray, noise: Any, loadings: NDArray | None, exact: bool) -> Model:
        noise = np.asarray(noise, float)
        loadings = np.zeros((0, len(noise))) if loadings is None else loadings
        latent = LatentModel.of(centre, noise, loadings, FREEDOM, CAP, exact)
        return Model(latent, self.errors(latent.deviation), self.kinds, 2**31)
