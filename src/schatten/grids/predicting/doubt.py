"""How far a fill may be off: more where the data is restless, and deep inside a gap."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from schatten.grids.predicting.axes import REAL, blur, slice_sums, transformed

_LEVELS = 1 - np.geomspace(1, 1e-6, 97)  # at which the quantiles of the scores are kept
GAUSSIAN = np.array([NormalDist().inv_cdf(0.5 + level / 2) for level in _LEVELS])
_USUAL_CELLS = 8  # of the usual size, which steady the mean of a few misses
_GAUSSIAN_CELLS = 10  # what a Gaussian's quantile counts for, beside those of held cells
_LEAST = 1e-7  # float32's rounding


def reach(reaches: NDArray, level: float) -> float:
    """Half the width of an interval, in standard deviations."""
    return float(np.interp(level, _LEVELS, reaches))


def nonnegative_solution(gram: NDArray, wanted: NDArray) -> NDArray:
    """Of normal equations."""
    from scipy.optimize import nnls

    root = np.linalg.cholesky(gram)
    return nnls(root.T, np.linalg.solve(root, wanted))[0]


def restlessness(misses: NDArray, observed: NDArray) -> NDArray:
    """The typical size of a miss: a factor for each index of each axis, and one for each place."""
    weights = observed.astype(REAL)
    sizes = np.abs(misses) * weights
    usual = sizes.sum() / weights.sum() + REAL(_LEAST)
    scale = np.full(misses.shape, usual, REAL)
    for axis in range(misses.ndim):
        ratios = np.minimum(sizes / scale, 20)
        scale *= (slice_sums(ratios, axis) + _USUAL_CELLS) / (
            slice_sums(weights, axis) + _USUAL_CELLS
        )
    ratios = np.minimum(sizes / scale, 20)
    scale *= (ratios.sum(axis=0) + _USUAL_CELLS) / (weights.sum(axis=0) + _USUAL_CELLS)
    return np.maximum(scale, REAL(_LEAST))


def separable(scale: NDArray) -> NDArray:
    """The part of it that is a product of one factor for each axis, about 1."""
    sums = (slice_sums(scale, axis) for axis in range(scale.ndim))
    return reduce(np.multiply, (each / each.mean() for each in sums))


def _signs(
    observed: NDArray, scale: NDArray, disagreement: NDArray, wraps: Sequence[bool]
) -> Iterator[NDArray]:
    """Positive arrays that grow with the error of a fill."""
    shown, (n_times, *lengths) = observed.astype(REAL), observed.shape

    def nearby(reach: float) -> list[NDArray | None]:
        return [None, *(blur(n, reach, w) for n, w in zip(lengths, wraps[1:], strict=True))]

    yield scale
    yield transformed(disagreement / scale, nearby(1)) + REAL(0.5)
    for blurs in nearby(0.7), nearby(4), [blur(n_times, 1.5), *[None] * len(lengths)]:
        yield 1 / (transformed(shown, blurs) + REAL(0.02))
    # About the distance to the nearest value, along any axes.
    yield 1 - np.log(transformed(shown, [blur(n_times, 0.7), *nearby(0.7)[1:]]) + REAL(1e-7))


@dataclass(frozen=True)
class Doubt:
    """A fill's standard deviation is a product of powers of the signs, learnt on held cells."""

    scale: NDArray
    wraps: Sequence[bool]
    powers: NDArray
    factor: float
    reaches: NDArray  # for each of _LEVELS, the score that so many held cells stayed within
    held: tuple[NDArray, NDArray]  # their misses, and the deviations that they would be given

    @classmethod
    def learn(
        cls,
        misses: NDArray,
        held: NDArray,
        observed: NDArray,
        scale: NDArray,
        disagreement: NDArray,
        wraps: Sequence[bool],
    ) -> "Doubt":
        """`misses` are those of the `held` cells, at flat positions."""
        signs = _signs(observed, scale, disagreement, wraps)
        logs = np.log(np.array([sign.take(held) for sign in signs], float).T)
        usual = np.eye(logs.shape[1])[0]  # the scale alone
        if not len(held):
            return cls(scale, wraps, usual, 1.25, GAUSSIAN, (misses, misses))
        sizes, powers, centred = np.abs(misses) + _LEAST, usual, logs - logs.mean(axis=0)
        ridge = 10 + 0.005 * len(held)  # held cells come in clouds, and say less than they seem to
        gram = centred.T @ centred + ridge * np.eye(len(usual))
        for _ in range(4):  # of a gamma regression, in which no one miss counts for much
            ratios = sizes / np.exp(centred @ powers)
            working = centred @ powers + np.minimum(ratios / ratios.mean(), 6)
            powers = nonnegative_solution(gram, centred.T @ working + ridge * usual)
        scores = sizes / np.exp(logs @ powers)
        factor = 1.25 * float(scores.mean())  # a Gaussian's deviation, over its mean size
        trust = len(held) / (len(held) + _GAUSSIAN_CELLS)
        reaches = trust * np.quantile(scores / factor, _LEVELS) + (1 - trust) * GAUSSIAN
        unseen = len(held) * (1 - _LEVELS) < 1  # levels that so few cells cannot show
        reaches[unseen] = np.maximum(reaches, GAUSSIAN)[unseen]
        return cls(scale, wraps, powers, factor, reaches, (misses, factor * sizes / scores))

    def deviation(self, observed: NDArray, disagreement: NDArray) -> NDArray:
        """Of each cell's fill, if it is a gap."""
        logs = np.full(observed.shape, np.log(self.factor), REAL)
        signs = _signs(observed, self.scale, disagreement, self.wraps)
        for power, sign in zip(self.powers.tolist(), signs, strict=True):
            logs += power * np.log(sign)
        return np.exp(logs)
