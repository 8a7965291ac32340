"""A number's mean and spread: its row's prediction, moved by whatever else has proved to help."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from schatten.tables.predicting.context import Neighbours, group_sums

_RIDGE = 4.0  # rows' worth of belief that a guess is of no use
_HUBER = 2.5  # typical misses, beyond which a row counts for less


class Guesses(NamedTuple):
    """One line for each guess or hint, and one column for each row."""

    shifts: NDArray  # from what the row predicts
    overrides: NDArray  # how far each takes the place of that, rather than adding to it
    hints: NDArray  # at the size of the miss

    def at(self, rows: NDArray) -> "Guesses":
        return Guesses(*(each[:, rows] for each in self))


def joined(parts: Sequence[Guesses], size: int) -> Guesses:
    if len(parts) == 1:
        return parts[0]
    none = Guesses(*[np.zeros((0, size), np.float32)] * 3)
    return Guesses(*(np.concatenate(each) for each in zip(none, *parts, strict=True)))


def _guesses(
    misses: list[NDArray], values: list[NDArray], there: NDArray, *hints: NDArray
) -> Guesses:
    overrides = [np.zeros(len(there), bool)] * len(misses) + [there] * len(values)
    return Guesses(*(np.array(each, np.float32) for each in ([*misses, *values], overrides, hints)))


def from_group(codes: NDArray, z: NDArray, line: NDArray) -> Guesses:
    """The mean miss and the mean value of the others in a row's group."""
    count, misses, values, squares = group_sums(
        codes, z == z, z - line, z, np.square(z, dtype=float)
    )
    there, some = count > 0.5, np.maximum(count, 1)
    scatter = np.sqrt(np.maximum(squares - values * values / some, 0) / some)
    shifts = [misses / (count + 2)], [(values / some - line) * there]
    return _guesses(*shifts, there, scatter, 1 / (1 + count))


def from_neighbours(sides: Sequence[Neighbours], z: NDArray, line: NDArray) -> Guesses:
    """Lines through the kept cells before and after a cell, and through the next ones."""
    misses, values = (
        np.append(z - line, np.float32(0)),
        np.append(z, np.float32(0)),
    )  # the row -1 is none
    pulls = [1 / side.distance for side in sides]
    near, wide = pulls[0] + pulls[1], pulls[0] + pulls[1] + pulls[2] + pulls[3]
    there = near > 0
    near, wide = np.maximum(near, 1e-12), np.maximum(wide, 1e-12)
    missed, held = ([each.take(side.rows) for side in sides] for each in (misses, values))

    def lines(ends: list[NDArray]) -> list[NDArray]:
        inner = pulls[0] * ends[0] + pulls[1] * ends[1]
        return [inner / near, (inner + pulls[2] * ends[2] + pulls[3] * ends[3]) / wide]

    inner, outer = lines(held)
    # Each side's own trend, carried on. A smooth curve lies between these and the line.
    trends, reach = [], []
    for k in 0, 1:
        rise = (held[k] - held[k + 2]) * (pulls[k + 2] > 0)
        ratio = pulls[k + 2] / np.maximum(pulls[k] - pulls[k + 2], pulls[k + 2] / 3 + 1e-12)
        trends.append(held[k] + rise * ratio)
        reach.append(np.abs(rise))
    trend = (pulls[0] * trends[0] + pulls[1] * trends[1]) / near
    both = (pulls[0] > 0) & (pulls[1] > 0)
    shifts = [(each - line) * there for each in (inner, outer)]
    bends = [(trend - inner) * both, (trend - inner) * ~both]
    jump = np.where(both, np.abs(held[0] - held[1]), reach[0] + reach[1])
    fading = np.minimum(near, 1)
    hints = jump, reach[0] + reach[1], 1 / (1 + 2 * near), there & ~both
    return _guesses([*(each * fading for each in lines(missed)), *bends], shifts, there, *hints)


def from_nearest(
    rows: NDArray, distances: NDArray, z: NDArray, line: NDArray, own: NDArray
) -> Guesses:
    """`own` is the line of the rows whose nearest `rows` these are."""
    values, misses = z[rows], (z - line)[rows]
    ranks = np.arange(rows.shape[1])
    kernels = np.exp(-ranks[:, None] / np.array([1.0, 4.0, 16.0]))
    kernels /= kernels.sum(axis=0)
    # Where a few rows are far nearer than the rest, they are all that counts.
    close = (distances + 1e-3) ** -2.0
    close /= close.sum(axis=1, keepdims=True)
    means = [*(values @ kernels).T, np.einsum("ik,ik->i", values, close)]
    shifts = [*(misses @ kernels).T, np.einsum("ik,ik->i", misses, close)]
    scatters = (
        np.abs(each - centre[:, None]) @ kernels[:, 2]
        for each, centre in ((values, means[1]), (misses, shifts[1]))
    )
    hints = *scatters, np.sqrt(distances[:, :3].mean(axis=1))
    return _guesses(shifts, [mean - own for mean in means], np.ones(len(own)), *hints)


@dataclass(frozen=True)
class Blend:
    """Weights that are never negative, so that a guess which does not help gets none.

    There is one set for the rows that say much of the cell, and one for those that say little.
    """

    weights: NDArray
    usual_doubt: float

    @staticmethod
    def _unsure(doubt: NDArray, usual: float) -> NDArray:
        return doubt**2 / (doubt**2 + usual**2)

    @classmethod
    def of(cls, guesses: Guesses, miss: NDArray, doubt: NDArray) -> "Blend":
        count = len(guesses.shifts)
        usual = float(np.sqrt(np.mean(doubt**2))) if len(miss) else 1.0
        if not count or len(miss) < 5:
            return cls(np.zeros((2, count)), usual)
        unsure, miss = cls._unsure(doubt, usual).astype(float), miss.astype(float)
        A = np.concatenate([guesses.shifts * (1 - unsure), guesses.shifts * unsure])
        # The two sets are drawn to each other more than to zero.
        prior = np.kron([[1.5, -1], [-1, 1.5]], np.eye(count))
        left = miss
        for _ in range(2):
            typical = np.abs(left).mean() + 1e-9
            trust = 1 / np.maximum(np.abs(left) / (_HUBER * typical), 1)
            weighted = A * trust
            gram = weighted @ A.T + _RIDGE * np.mean(trust * left * left) * prior
            gram.flat[:: 2 * count + 1] += 1e-9 * gram.diagonal().max() + 1e-30
            root = np.linalg.cholesky(gram)
            weights = nnls(root.T, np.linalg.solve(root, weighted @ miss), maxiter=100 * count)[0]
            left = miss - weights @ A
        return cls(weights.reshape(2, count), usual)

    def only(self, guesses: NDArray) -> "Blend":
        return Blend(self.weights[:, guesses], self.usual_doubt)

    def mix(self, lines: NDArray, doubt: NDArray) -> NDArray:
        sure, unsure = self.weights.astype(np.float32) @ lines
        return sure + (unsure - sure) * self._unsure(doubt, self.usual_doubt)


@dataclass(frozen=True)
class Spread:
    """The size of a miss, as a product of powers of some hints."""

    floors: NDArray
    centres: NDArray
    powers: NDArray
    level: float

    @classmethod
    def of(cls, hints: NDArray, sizes: NDArray) -> "Spread":
        if len(sizes) < 5:
            return cls(np.ones(len(hints)), np.zeros(len(hints)), np.zeros(len(hints)), 0.8)
        floors = 0.15 * hints.mean(axis=1) + 1e-9
        A = np.log(hints + floors[:, None]).astype(float)
        A -= (centres := A.mean(axis=1))[:, None]
        level = float(sizes.mean()) + 1e-9
        inverse = np.linalg.inv(A @ A.T + (_RIDGE + 0.01 * len(sizes)) * np.eye(len(A)))
        powers = np.zeros(len(A))
        for _ in range(6):  # Fisher scoring for a gamma regression, in which no row counts for much
            ratios = np.minimum(sizes / (level * np.exp(powers @ A)), 5) + 0.02
            level *= (mean := ratios.mean())
            powers += inverse @ (A @ (ratios / mean - 1) - _RIDGE * powers)
        return cls(floors, centres, powers, level)

    def __call__(self, hints: NDArray) -> NDArray:
        logs = hints + self.floors.astype(np.float32)[:, None]
        logs = self.powers.astype(np.float32) @ np.log(logs, out=logs) - float(
            self.powers @ self.centres
        )
        return 1.25 * self.level * np.exp(logs.clip(-5, 7))  # a Gaussian's deviation, from its size
