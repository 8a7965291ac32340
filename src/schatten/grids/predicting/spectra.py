"""Kriging with a covariance that is diagonal in one basis for each axis.

Cosines make it stationary, so that it knows how smooth each axis is. An axis's own principal
components make it of low rank along that axis. The spectrum is learnt, and is no product of one for
each axis: large eddies may last longer than small ones.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.grids.predicting.axes import REAL, lines_along, transformed

_OCTAVES = 0.3  # the width over which a spectrum is smoothed, in the log of the frequency
_LEAST_POWER = 1e-12  # float32's rounding, of values whose variance is 1
_TRUST = np.array([0.02, 0.1, 0.25, 0.5, 0.7, 0.85, 1])  # in stationarity, to choose from
_LINES_FOR_A_BASIS = 4  # for each index of the axis
_WORTH_A_BASIS = 0.002  # nats for each cell
_MOST_LINES = 2**12


@lru_cache(32)
def waves(n: int, wraps: bool) -> NDArray:
    """An orthonormal basis in the columns, from slow to fast: of cosines, or else periodic."""
    order, position = np.arange(n), np.arange(n)[:, None]
    if wraps:
        angles = 2 * np.pi * ((order + 1) // 2) * position / n
        basis = np.where((order % 2 == 1) | (order == 0), np.cos(angles), np.sin(angles))
    else:
        basis = np.cos(np.pi * order * (position + 0.5) / n)
    return (basis / np.linalg.norm(basis, axis=0)).astype(REAL)


@lru_cache(32)
def _smoother(n: int) -> NDArray:
    place = np.log(np.arange(n) + 1.5)
    weights = np.exp(-0.5 * (np.subtract.outer(place, place) / _OCTAVES) ** 2)
    weights[weights < 1e-8] = 0
    return (weights / weights.sum(axis=0)).astype(REAL)


def _own_basis(lines: NDArray, basis: NDArray) -> NDArray:
    """Of some lines, given and returned in terms of waves. Their covariance is shrunk towards a
    stationary one, as far as is best for half of them to predict the other half."""
    power = np.einsum("ij,ij->i", lines, lines)
    # A few strong lines would decide everything, and the weakest are noise.
    level = np.quantile(power, 0.5) + _LEAST_POWER
    kept = np.flatnonzero(power >= level / 2)
    kept = kept[:: len(kept) // _MOST_LINES + 1]
    if len(kept) < _LINES_FOR_A_BASIS:
        return basis
    lines = lines[kept] / np.sqrt(power[kept, None] + level)
    one, other = ((half.T @ half).astype(float) / len(half) for half in (lines[::2], lines[1::2]))
    gain = (one.diagonal() + 1e-9 * one.trace() + 1e-30) ** -0.5
    sizes, vectors = np.linalg.eigh(one * gain * gain[:, None])
    vectors *= gain[:, None]
    variances = (1 - _TRUST[:, None]) * sizes.clip(0) + _TRUST[:, None]
    shown = np.einsum("ia,ia->a", vectors, other @ vectors)
    costs = (np.log(variances) + shown / variances).mean(axis=1) / 2
    trust = _TRUST[costs.argmin()]
    if costs[-1] - costs.min() < _WORTH_A_BASIS:
        return basis
    both = one + other
    shrunk = (1 - trust) * both + trust * np.diag(both.diagonal())
    return basis @ np.linalg.eigh(shrunk)[1][:, ::-1].astype(REAL)


def own_bases(values: NDArray, bases: Sequence[NDArray]) -> list[NDArray]:
    """The principal components of each axis that has lines enough. `bases` are of waves."""
    coefficients = transformed(values, bases)
    return [
        _own_basis(lines_along(coefficients, axis), basis)
        if 1 < len(basis) ** 2 * _LINES_FOR_A_BASIS <= values.size
        else basis
        for axis, basis in enumerate(bases)
    ]


@dataclass(frozen=True)
class Field:
    """A Gaussian field whose coefficients in the bases are independent."""

    bases: Sequence[NDArray]
    precision: NDArray  # of each coefficient

    @classmethod
    def like(cls, values: NDArray, bases: Sequence[NDArray]) -> "Field":
        """With the smoothed spectrum of an array that has no gaps."""
        power = np.square(transformed(values, bases)) + REAL(_LEAST_POWER)
        smoothers = [_smoother(n) for n in values.shape]
        # Logarithms first, or the strongest coefficients would leak over all the others.
        spectrum = np.exp(transformed(np.log(power), smoothers))
        spectrum *= transformed(power / spectrum, smoothers)
        return cls(bases, 1 / spectrum)

    @cached_property
    def _inverses(self) -> list[NDArray]:
        return [np.ascontiguousarray(basis.T) for basis in self.bases]

    def _filtered(self, values: NDArray, gains: NDArray) -> NDArray:
        coefficients = transformed(values, self.bases)
        coefficients *= gains
        return transformed(coefficients, self._inverses)

    def misses(self, values: NDArray) -> NDArray:
        """Each cell less what all the others predict of it."""
        own = transformed(self.precision, [np.square(inverse) for inverse in self._inverses])
        return self._filtered(values, self.precision) / own

    def stiffness(self, change: NDArray) -> float:
        """The precision of the field along a change."""
        power = np.square(transformed(change, self.bases))
        return float(np.vdot(power, self.precision) / (power.sum() + 1e-30))

    def approach(
        self,
        start: NDArray,
        gaps: NDArray,
        stiffness: float,
        rng: np.random.Generator | None = None,
    ) -> Iterator[NDArray]:
        """A copy whose gaps move, with each step, towards their expected values, or with `rng`
        towards a random draw.

        By conjugate gradients. The field's covariance is the preconditioner, but for the waves that
        are too long to fit in a gap: `stiffness` is about the least precision of any that does.
        """
        free, values = gaps.astype(REAL), start.copy()
        pull = transformed(values, self.bases)
        pull *= -self.precision
        if rng:  # any noise of variance 1 will do, as the transform makes it Gaussian
            pull += (rng.random(pull.shape, REAL) - REAL(0.5)) * np.sqrt(12 * self.precision)
        residual = transformed(pull, self._inverses) * free
        easing = 1 / (self.precision + REAL(stiffness))
        direction, before = np.zeros_like(values), np.inf
        while True:
            yield values
            eased = self._filtered(residual, easing)
            eased *= free
            now = float(np.vdot(residual, eased))
            direction *= REAL(now / before)
            direction += eased
            push = self._filtered(direction, self.precision)
            push *= free
            if not (now > 0 and (curvature := float(np.vdot(direction, push))) > 0):
                break
            values += REAL(now / curvature) * direction
            push *= REAL(now / curvature)
            residual -= push
            before = now

    def filled(self, start: NDArray, gaps: NDArray, steps: int, *how: Any) -> NDArray:
        """After so many steps of `approach`."""
        *_, values = islice(self.approach(start, gaps, *how), steps + 1)
        return values
