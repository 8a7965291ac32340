"""The augmented Lagrangian iteration for `|L|_* + lam |S|_1` with `L + S = D` where D is observed.

It is that of Lin, Chen and Ma (2010), with a partial SVD. For completion the price of S is
`|S|^2 / (2 lam)` instead. The caller sets the schedule of mu.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Blocks
from schatten.engine.kernels.layout import Pursuing, padded_copy
from schatten.solvers.convex import passes
from schatten.solvers.convex.held_out import HeldOut
from schatten.solvers.convex.subspace import leading_triplets, next_basis
from schatten.solvers.survey import Survey

_FIRST_WIDTH = 16
_LONGEST_TAIL = 1000.0  # times the median entry
_ROUNDING = 8  # in machine epsilons: changes of L under this are no movement


class Residuals(NamedTuple):
    """How far an iterate is from the conditions for optimality, and from the data."""

    primal: float  # |L + S - D| / |L|
    dual: float  # the multiplier's distance from a subgradient of |L|_*, over its size
    movement: float  # of D - S in this iteration, over |L|
    misfit: float  # the RMS of the residual, clipped, in the data's units


def precision(tol: float) -> np.dtype:
    """float32 is twice as fast, where it will do."""
    return np.dtype(np.float32 if tol >= 1e-5 else np.float64)


def _large_entry(seen: Survey) -> float:
    """L's entries may have a long tail, and grow by only the first limit in each iteration."""
    sizes = np.abs(seen.sample[:: max(seen.sample.size // 2**13, 1)]).ravel()
    sizes = np.sort(sizes[sizes > 0])
    if not len(sizes):
        return float(seen.magnitude.max()) or 1.0
    return min(float(sizes[int(0.998 * len(sizes))]), _LONGEST_TAIL * float(sizes[len(sizes) // 2]))


class Pursuit:
    """The iterate, on `gain * D`. `values` are those of the matrix that is thresholded to L."""

    def __init__(
        self,
        blocks: Blocks,
        seen: Survey,
        robust: bool,
        lam: float | None,
        dtype: np.dtype,
        rng: np.random.Generator,
        widest: int | None = None,
    ) -> None:
        self._blocks, self._seen, self._robust, self._rng = blocks, seen, robust, rng
        self._widest = min(widest or min(blocks.shape), *blocks.shape)
        size = _large_entry(seen) if robust else float(seen.magnitude.max()) or 1.0
        self.gain = 1 / max(size, float(np.finfo(blocks.dtype).tiny))
        if robust:
            self.lam = lam or 1 / math.sqrt(max(blocks.shape) * seen.share)
        else:
            self.lam = (lam or 0.0) * self.gain
        self.mu = self.lam if robust else 0.0
        width = min(_FIRST_WIDTH, self._widest)
        basis = rng.standard_normal((blocks.shape[1], width)).astype(dtype)
        self._take(blocks.run(passes.begin, self._step(basis[:0, :0], basis[:, :0], basis, 1, 1)))
        if len(self.values):  # or the first iterations would leave L at 0
            self.mu = max(self.mu, 1.25 / float(self.values[0]))
        self.mu = self.mu or 1.0
        # Where the optimum is L = 0, nothing would ever be small beside L.
        self._least_size = 0.01 * float(self.values.max(initial=0)) or 1.0

    @property
    def strengths(self) -> NDArray:
        """The singular values of L."""
        return self.values[self.values > 1 / self.mu] - 1 / self.mu

    @property
    def cramped(self) -> bool:
        """Whether L fills its basis, and so may lack components."""
        return len(self.strengths) == self._width < min(self._blocks.shape)

    def advance(self, growth: float, relaxation: float = 1.0) -> Residuals:
        """One iteration, after which mu is multiplied by `growth`."""
        strengths, dtype = self.strengths, self.right.dtype
        rank = len(strengths)
        to_U = self._to_left[:, :rank] * strengths.astype(dtype)
        basis = next_basis(self.right, rank, self._widest, self._rng)
        step = self._step(to_U, self.right[:, :rank], basis, relaxation, growth)
        del self._to_left, self.right, basis  # to spare memory
        sums = self._blocks.run(passes.sweep, step)
        del step, to_U
        self._take(sums)
        self.mu *= growth
        apart, moved, dual = np.sqrt(sums.squares).tolist()
        size = float(np.linalg.norm(strengths))
        moved = max(moved - _ROUNDING * float(np.finfo(dtype).eps) * size, 0)
        misfit = dual / math.sqrt(self._seen.n_observed) / self.gain
        size = max(size, self._least_size)
        return Residuals(apart / size, moved / (dual or 1), moved / size, misfit)

    @property
    def widening(self) -> bool:
        """Whether it is cramped, and its basis may still grow."""
        return self.cramped and self._width < self._widest

    @property
    def limit(self) -> float:
        """The residual past which an entry goes to S."""
        return self.lam / self.mu

    def components_at(self, cells: HeldOut) -> NDArray:
        """Each component of L, at unit strength, at these cells: cells x rank."""
        rank = len(self.strengths)
        left = cells.rows_of(self._blocks, "image") @ self._to_left[:, :rank]
        return left * self.right[cells.columns, :rank]

    def finish(self, u_norms: NDArray) -> None:
        """Free the blocks' arrays, and leave as `U` the leading left vectors at these lengths."""
        self._blocks.run(passes.finish, self._to_left[:, : len(u_norms)] * u_norms)

    def _take(self, sums: passes.Sums) -> None:
        self._width = len(sums.image_gram)
        self._to_left, self.values, self.right = leading_triplets(sums.image_gram, sums.pull.T)

    def _step(
        self, to_U: NDArray, V: NDArray, basis: NDArray, relaxation: float, growth: float
    ) -> passes.Step:
        limit, trust = (
            (self.limit, 1.0) if self._robust else (math.inf, 1 / (1 + self.mu * self.lam))
        )
        rules = Pursuing(self.gain, limit, trust, relaxation, 1 / growth, self._seen.paired)
        Vt, upright = padded_copy(V.T, basis.dtype), padded_copy(basis, basis.dtype)
        return passes.Step(to_U, Vt, upright, basis.shape[1], rules)
