"""Each cell beside what the others predict, in rows with error bars or limits."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.engine.kernels import layout as at
from schatten.engine.kernels.reference.cells import pair_sizes
from schatten.engine.tiles import Tile
from schatten.model import observations
from schatten.model.errors import Cells
from schatten.model.judging import own_variances, picker
from schatten.model.model import Model

_LEAST_UNFITTED, _MOST_SAY = 0.02, 0.5
_WITHIN_BARS = 3.0  # error bars, within which a cell is never wrong


class MarkedPredictions:
    """Of whole rows. `fit` is about the centres, and in units of the noise."""

    def __init__(
        self, model: Model, tile: Tile, fit: NDArray, scale: NDArray, fitted_rows: bool = True
    ) -> None:
        assert tile.marks
        self.model, self.values, self._marks, latent = model, tile.dense(), tile.marks, model.latent
        real, (m, n) = latent.loadings.dtype, tile.shape
        self.fitted, self._scale = latent.centre + latent.noise * fit, scale.astype(float).ravel()
        sums = np.empty((m, at.ROW_SUMS)), at.padded_zeros(at.COLUMN_SUMS, n, real)
        given = self.values, tile.marks, fit.astype(real, "C"), self._scale
        self.weighed = observations.weigh(model, model.rules(), *given, *sums)
        self._fitted_rows, self._alike = fitted_rows, False

    def alike(self) -> "MarkedPredictions":
        """With each miss as it would be under a typical error bar, which the prices go by."""
        (other := copy(self))._alike = True
        return other

    @cached_property
    def dropped(self) -> NDArray:
        dropped = (self.weighed.kept < 0.5) & (self.values == self.values)
        if (errors := self._marks.errors) is not None:
            with np.errstate(over="ignore"):
                misses = np.abs(self.values - self.fitted)
                dropped &= (
                    pair_sizes(misses) if self.model.paired else misses
                ) / _WITHIN_BARS > errors
        return dropped

    @cached_property
    def _left_out(self) -> tuple[NDArray, NDArray]:
        """What each cell has moved its own fit by, and the variance of the fit without it."""
        latent, (pull, weights, *_) = self.model.latent, self.weighed
        own = own_variances(latent.loadings, weights)
        unfitted = np.maximum(1 - weights * own, _LEAST_UNFITTED)
        # The share of a row in the loadings that it is judged by, and their variance.
        say = np.minimum((latent.rank + 1) / (self.model.n_rows * latent.kept + 1e-9), _MOST_SAY)
        theirs = 1 - np.minimum(weights * say, _MOST_SAY) * self._fitted_rows
        moved = pull * (own + unfitted * say * self._fitted_rows) / (unfitted * theirs)
        return moved, own / unfitted + say

    def cells(self, where: NDArray | None = None) -> Cells:
        latent, pick, (moved, doubt) = self.model.latent, picker(where), self._left_out
        precision: Any = np.broadcast_to(self.weighed.precision, moved.shape)
        j, values = pick(np.arange(len(latent.noise))), pick(self.values)
        # A gap has no error bar, and is filled as a typical cell.
        known = self.values == self.values
        known = known if self._marks.sides is None else known | (self._marks.sides != 0)
        precision = np.where(pick(known), pick(precision), 1)
        expected = pick(self.fitted) - latent.noise[j] * pick(moved)
        variance = pick(self._scale[:, None]) * (1 / precision + pick(doubt))
        if self._alike:
            expected = values - (values - expected) * np.sqrt(precision)
            variance = variance * precision
        return Cells(values, expected, latent.noise[j] * np.sqrt(variance), pick(self.dropped), j)
