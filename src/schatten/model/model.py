"""The whole model, and the tables in which the kernels take it."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike, NDArray

from schatten.engine.kernels import layout as at
from schatten.engine.kernels.layout import Rules, Whitening
from schatten.engine.kernels.reference.cells import NEVER, whiten
from schatten.model.errors import ErrorModel
from schatten.model.errors.common import ROOT_TWO_PI
from schatten.model.kinds import Kinds
from schatten.model.latent import LatentModel


@dataclass(frozen=True)
class Model:
    latent: LatentModel
    errors: ErrorModel | None  # without them, no cell is dropped
    kinds: Kinds
    n_rows: int  # that it was fitted to
    paired: bool = False  # whether cells go in pairs, which are judged by their mean square
    _whitenings: dict[np.dtype, Whitening] = field(default_factory=dict, init=False, repr=False)

    def with_noise(self, noise: NDArray) -> "Model":
        """The same components in other noise."""
        old = self.latent
        _, roots, axes = np.linalg.svd(old.loadings * (old.noise / noise), full_matrices=False)
        loadings = (axes * roots[:, None]).astype(old.loadings.dtype)
        latent = replace(old, noise=noise, loadings=loadings, sizes=roots**2)
        if old.excess is not None:
            added = np.maximum((noise / old.noise) ** 2 - 1, 0) ** 0.5 * old.noise
            latent = replace(latent, excess=np.hypot(old.excess, added))
        errors = self.errors and self.errors.widened(latent.deviation / old.deviation)
        return replace(self, latent=latent, errors=errors)

    def rules(self, clip: float = 0.0, cap: float | None = None) -> Rules:
        """With `clip`, the clipped loss takes the place of the prices."""
        inside = math.erf(clip / math.sqrt(2))
        consistency = inside - 2 * clip * math.exp(-(clip**2) / 2) / ROOT_TWO_PI
        consistency += clip**2 * (1 - inside)
        loss = at.SQUARED if not self.errors else at.CLIPPED if clip else at.MIXTURE
        if self.paired:  # whose mean square is exponential
            consistency = -math.expm1(-(clip**2))
        scales = self.latent.freedom, cap or self.latent.cap
        return Rules(loss, clip, consistency or 1.0, *scales, self.paired)

    @cached_property
    def column_costs(self) -> NDArray:
        """What any kept cell of a column pays. The kernels take it off the prices instead."""
        costs = np.log(ROOT_TWO_PI * self.latent.noise)
        return costs if self.latent.is_short else costs + self.latent.leverage / 2

    def shared_costs(self, seen: NDArray) -> NDArray:
        """What rows with these cells observed pay, beside the costs that `infer` gives them."""
        latent, costs = self.latent, self.column_costs
        if latent.is_short:
            return seen @ costs + np.log1p(latent.sizes).sum() / 2
        if latent.inference == "own":
            return seen @ (costs - latent.leverage / 2)
        return seen @ costs + latent.curvature[2] / 2

    def whitening(self, stored: DTypeLike) -> Whitening:
        """For data of this type."""
        if (stored := np.dtype(stored)) not in self._whitenings:
            self._whitenings[stored] = self._whitening(stored)
        return self._whitenings[stored]

    @np.errstate(over="ignore")
    def _whitening(self, stored: np.dtype) -> Whitening:
        latent, real = self.latent, self.latent.loadings.dtype
        centre, gain = latent.centre.astype(stored), (1 / latent.noise).astype(stored)
        np.minimum(gain, np.finfo(stored).max, out=gain)
        padded = at.padded_zeros(at.TERMS, len(centre), real)
        terms = padded[:, : len(centre)]
        terms[at.JITTER] = (latent.jitter / latent.noise) ** 2
        if self.errors:
            count = len((prices := self.errors.prices()).common)
            marks = np.empty((3 + count, len(centre)), stored)
            marks[0], marks[1], marks[2] = prices.pivot, prices.usual_low, prices.usual_high
            marks[3:] = prices.common[:, None]
            marks = whiten(marks, centre, gain, real)  # as the data will be, to the last bit
            terms[[at.PIVOT, at.USUAL_LOW, at.USUAL_HIGH]] = marks[:3]
            terms[at.STEEPNESS] = latent.noise / prices.width
            terms[at.FLOOR], terms[at.HEIGHT] = prices.floor, prices.height
            shift = np.log(prices.width) - self.column_costs
            terms[at.BELOW] = np.minimum(prices.below + shift, NEVER)
            terms[at.ABOVE] = np.minimum(prices.above + shift, NEVER)
            if count:
                terms[at.COMMON : at.COMMON + count] = marks[3:]
                terms[at.RATE : at.RATE + count] = prices.rates
        return Whitening(centre, gain, padded)
