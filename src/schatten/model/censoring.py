"""Cells that are known only to lie under a limit: what the rest of their row says of them.

Rows are Gaussian after a power of each column. Expectation propagation (Minka, 2001) stands a
Gaussian observation in for each limit, so that the limits in one row inform each other.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_SWEEPS, _DAMPING = 8, 0.7
_ENTRIES = 2**20  # of the rows' covariances at a time
_LEAST_SHARE = 1e-12  # of a variance, that is left beside rounding
_FURTHEST = 30.0  # standard deviations from a limit, within which the tail's moments are exact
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
    """Arrays of one shape. Without its limit, a cell's power would be normal."""

    limits: NDArray  # NaN where a cell has none
    floors: NDArray  # which it cannot be under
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


class Gaussian(NamedTuple):
    """Row i is `centre + noise * (loadings @ u + row_scale[i] * e)`; u and e are standard."""

    centre: NDArray
    noise: NDArray
    loadings: NDArray
    row_scale: NDArray


class Predicted(NamedTuple):
    means: NDArray  # of each cell, going by the others in its row
    deviations: NDArray
    drawn: NDArray  # of each cell's part in the pattern: one draw from its row's posterior


def _rows(
    z: NDArray, below: NDArray, known: NDArray, V: NDArray, variance: NDArray, chance: NDArray
) -> Predicted:
    from scipy.special import log_ndtr

    d = V.shape[1]
    precision = (known & ~below) / variance
    pull, sites = np.where(known, z, 0) * precision, known & below
    noise = np.broadcast_to(variance, z.shape)[sites]
    for remaining in range(_SWEEPS * bool(sites.any()), -1, -1):
        inverse = np.eye(d) + (V.T * precision[:, None]) @ V
        root = np.linalg.inv(np.linalg.cholesky(inverse)) @ V.T
        fitted = np.einsum("ia,iaj->ij", np.einsum("iaj,ij->ia", root, pull), root)
        doubt = np.einsum("iaj,iaj->ij", root, root)
        others = np.maximum(1 - precision * doubt, _LEAST_SHARE)
        means, doubt = (fitted - pull * doubt) / others, doubt / others
        deviations = np.sqrt(doubt + variance)
        if remaining:
            width = deviations[sites]
            room = np.clip((z[sites] - means[sites]) / width, -_FURTHEST, _FURTHEST)
            ratio = np.exp(-(room**2) / 2 - log_ndtr(room)) / math.sqrt(2 * math.pi)
            lost = ratio * (ratio + room)  # the share of the variance that the limit takes away
            left = noise + (1 - lost) * doubt[sites]
            new = lost / left, (lost * means[sites] - ratio * width) / left
            for old, target in zip((precision, pull), new, strict=True):
                old[sites] += _DAMPING * (target - old[sites])
    return Predicted(means, deviations, fitted + np.einsum("ia,iaj->ij", chance, root))


def predict(
    values: NDArray, below: NDArray, known: NDArray, model: Gaussian, rng: np.random.Generator
) -> Predicted:
    """`values` has the limits where `below`. Cells that are not `known` have no say."""
    (m, n), V = values.shape, model.loadings
    z, found = (values - model.centre) / model.noise, np.empty((3, m, n))
    chance, variance = rng.standard_normal((m, V.shape[1])), model.row_scale[:, None] ** 2
    height = max(_ENTRIES // max(V.size, 1), 1)
    for top in range(0, m, height):
        some = slice(top, top + height)
        found[:, some] = _rows(z[some], below[some], known[some], V, variance[some], chance[some])
    found *= model.noise
    return Predicted(found[0] + model.centre, found[1], found[2] + model.centre)
