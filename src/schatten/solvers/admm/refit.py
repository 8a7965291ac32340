"""Alternating least squares, for gaps that come in runs, as in feature tracks.

ADMM fills a gap from its last iterate, so it crosses a long one too slowly, and the nuclear norm
pulls such a gap towards zero. Here each row and column is solved on its own observed cells.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, Blocks
from schatten.solvers.admm.start import FAR, Start, noise_edge, rotate_U
from schatten.solvers.convex.held_out import HeldOut
from schatten.solvers.linalg import balanced_svd, root
from schatten.solvers.survey import Survey

MOST_RANK = 32  # a sweep costs as much as so many iterations of ADMM
_FIRST_LEVEL, _COOLING = 0.1, 0.7  # of the largest singular value; and in each sweep
_MOST_SWEEPS, _LAST_SWEEPS = 40, 15
_CLEAR = 3.0  # times the level of the noise, which a component made of noise does not reach
_WIDTH = 6.0  # median misses: a residual of this size has half the weight


class _Sums(NamedTuple):
    grams: NDArray  # of U, over each column's cells
    pull: NDArray
    gram: NDArray


def _outer(factor: NDArray) -> NDArray:
    return (factor[:, :, None] * factor[:, None]).reshape(len(factor), -1)


def _solve_each(grams: NDArray, ridge: NDArray, sides: NDArray) -> NDArray:
    systems = grams.reshape(len(grams), len(ridge), len(ridge)) + np.diag(ridge)
    return np.linalg.solve(systems, sides[..., None])[..., 0]


def _weights(residual: NDArray, width: float) -> NDArray:
    """Cauchy's, and zero in the gaps."""
    with np.errstate(over="ignore"):
        return np.fmax(1 / (1 + np.square(residual / width)), 0)


def _sweep(block: Block, V: NDArray, ridge: NDArray, width: float) -> _Sums:
    (n, d), outer_V = V.shape, _outer(V)
    U, grams, pull = np.empty((block.shape[0], d)), np.zeros((n, d * d)), np.zeros((n, d))
    for rows, tile in block.tiles():
        values = tile.dense()
        weights = _weights(values - block.state.U[rows] @ V.T, width)
        weighted = weights * np.nan_to_num(values)
        U[rows] = _solve_each(weights @ outer_V, ridge, weighted @ V)
        grams += weights.T @ _outer(U[rows])
        pull += weighted.T @ U[rows]
    block.state.U = U
    return _Sums(grams, pull, U.T @ U)


class Refit:
    """A fit `U @ V.T` with balanced factors, of which the blocks' states hold U."""

    def __init__(
        self, blocks: Blocks, seen: Survey, robust: bool, cells: HeldOut, V: NDArray
    ) -> None:
        self._blocks, self._seen, self._robust, self._cells = blocks, seen, robust, cells
        self.V, self.strengths = V, np.sum(V * V, axis=0)

    def sweep(self, level: float = 0.0) -> float:
        """Damp the components under `level`, or under the noise. Returns the level that it took."""
        share = self._seen.share
        edge = noise_edge(self._blocks.shape, self._seen) / share
        level = max(level, self._miss() * edge)
        ridge = share * level * (level / (self.strengths + level))
        width = _WIDTH * level / edge if self._robust else math.inf
        sums = self._blocks.run(_sweep, self.V, ridge, width)
        V = _solve_each(sums.grams, ridge, sums.pull)
        to_U, self.strengths, to_V = balanced_svd(root(sums.gram), root(V.T @ V))
        self._blocks.run(rotate_U, to_U)
        self.V = V @ to_V
        return level

    def annealed(self, most: int, rng: np.random.Generator) -> Start:
        """Let the components in from the strongest down, which avoids poor minima."""
        level = _FIRST_LEVEL * float(self.strengths[0])
        for _ in range(_MOST_SWEEPS):
            if self.sweep(level) > level:
                break
            level *= _COOLING
        # The misfit in the gaps may have hidden weak components from the convex start.
        n, count = len(self.V), min(most - len(self.strengths), len(self.strengths))
        self.V = np.hstack([self.V, rng.normal(0, math.sqrt(level / n), (n, count))])
        self.strengths = np.r_[self.strengths, np.full(count, level)]
        self._blocks.run(rotate_U, np.eye(len(self.strengths) - count, len(self.strengths)))
        for _ in range(_LAST_SWEEPS):
            level = self.sweep()
        cutoff = FAR * self._miss()
        d = int(np.count_nonzero(self.strengths > _CLEAR * level))
        to_unit = np.diag(self.strengths**-0.5)[:, :d]
        self._blocks.run(rotate_U, to_unit)
        return Start(self.strengths[:d], self.V @ to_unit, self.strengths[d:], cutoff)

    def _miss(self) -> float:
        cells = self._cells
        fitted = np.sum(cells.rows_of(self._blocks, "U") * self.V[cells.columns], axis=1)
        least = 1e-6 * float(self.strengths[0]) / math.sqrt(math.prod(self._blocks.shape))
        return max(float(np.median(np.abs(cells.values - fitted))), least)
