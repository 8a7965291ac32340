"""The Gaussian part of the model: centres, loadings, and the noise of columns and rows."""

import math
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from schatten.engine.kernels.layout import padded_zeros

# "precision" and "own" are exact, and differ only in their algebra. "shared" ties the rows'
# posterior covariances.
Inference = Literal["precision", "own", "shared"]

MOST_LEVERAGE = 0.9
_SINGLE_PRECISION = 1e8  # signal over noise, in variance
_MOST_OWN_RANK, MOST_OWN_ENTRIES = 100, 2**25


def most_own_rank(n: int) -> int:
    """At which rows of this length can still afford a curvature each."""
    return min(_MOST_OWN_RANK, math.isqrt(MOST_OWN_ENTRIES // n))


@dataclass(frozen=True)
class LatentModel:
    """Row i is `centre + noise * (u @ loadings + e)`, with u and e normal of variance t_i."""

    centre: NDArray
    noise: NDArray
    loadings: NDArray  # orthogonal rows, in the type that the passes work in
    sizes: NDArray  # their squared norms
    jitter: NDArray  # how well a value is known, which keeps repeated ones from seeming exact
    kept: NDArray  # the share of each column that rows keep, for their shared curvature
    freedom: float  # of the inverse gamma prior on t
    cap: float  # on t: a row that needs more is wrong, not noisy
    inference: Inference
    excess: NDArray | None = None  # the part of the noise that error bars leave unexplained

    @classmethod
    def of(
        cls,
        centre: NDArray,
        noise: NDArray,
        loadings: NDArray,
        freedom: float,
        cap: float,
        short: bool,
    ) -> "LatentModel":
        """For new rows. The loadings are orthogonal rows, in units of the noise."""
        sizes, n = np.einsum("aj,aj->a", loadings, loadings), len(noise)
        facts = np.zeros(n), np.ones(n), freedom, cap
        return cls(centre, noise, loadings, sizes, *facts, "precision" if short else "shared")

    def with_priors(self, freedom: float, cap: float, jitter: NDArray) -> "LatentModel":
        """Nothing that is cached depends on these, so it is kept."""
        vars(other := copy(self)).update(freedom=freedom, cap=cap, jitter=jitter)
        return other

    @property
    def rank(self) -> int:
        return len(self.sizes)

    @property
    def is_short(self) -> bool:
        return self.inference == "precision"

    @property
    def needs_double(self) -> bool:
        """Whether the noise would be lost in float32's rounding of the fit."""
        return bool(self.sizes.max(initial=0) > _SINGLE_PRECISION * len(self.noise))

    @cached_property
    def axes(self) -> tuple[NDArray, NDArray]:
        """A whole basis, and a row's standard deviation along each axis."""
        axes = np.linalg.qr(self.loadings.T.astype(float), "complete")[0]
        return axes, np.sqrt(np.append(1 + self.sizes, np.ones(len(axes) - self.rank)))

    @cached_property
    def precision(self) -> NDArray:
        """Of a row in units of the noise; padded."""
        n, root = len(self.noise), np.divide(*self.axes)
        precision = padded_zeros(n, n, float)
        precision[:, :n] = root @ root.T
        return precision

    @cached_property
    def curvature(self) -> tuple[NDArray, NDArray, float]:
        return shared_curvature(self.loadings, self.sizes, self.kept)

    @property
    def leverage(self) -> NDArray:
        """Each column's share in its own fit."""
        if self.is_short:
            return 1 - self.precision.diagonal()
        return self.curvature[1]

    @property
    def deviation(self) -> NDArray:
        """Of a cell about what the rest of a complete row predicts."""
        return self.noise / np.sqrt(np.maximum(1 - self.leverage, 1e-15 if self.is_short else 0.1))


def shared_curvature(
    loadings: NDArray, sizes: NDArray, kept: NDArray
) -> tuple[NDArray, NDArray, float]:
    """The covariance of u that suits all rows best, the variance that it leaves in each column,
    and twice its part in a row's divergence from the prior."""
    gain = (1 + sizes) ** -0.5  # the sizes may be many orders of magnitude apart
    gains, weighted = gain * gain[:, None], loadings * np.sqrt(kept, dtype=loadings.dtype)
    precision = weighted @ weighted.T * gains
    precision.flat[:: len(sizes) + 1] += gain * gain + 1e-7 * precision.diagonal()
    covariance = np.linalg.inv(precision) * gains
    np.matmul(covariance.astype(loadings.dtype), loadings, out=weighted)
    variances = np.einsum("aj,aj->j", weighted, loadings).astype(float)
    volume = np.linalg.slogdet(precision)[1] + np.log1p(sizes).sum()
    return covariance, variances, float(covariance.trace() - len(sizes) + volume)
