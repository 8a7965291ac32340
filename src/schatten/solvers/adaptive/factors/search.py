"""The rank search: probe vectors run a power iteration on the residual, in the solver's pass.

A component enters if that would lower the objective, and leaves if it no longer does.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, brief
from schatten.engine.compute.jit import is_small
from schatten.engine.compute.plain import ENERGY, WEIGHT
from schatten.solvers.adaptive.factors.loadings import Entering, Layout, Loadings
from schatten.solvers.adaptive.factors.noise import Noise
from schatten.solvers.adaptive.factors.sweep import Sums
from schatten.solvers.adaptive.problem import Problem
from schatten.solvers.linalg import eigen, orthonormaliser, row_products, solve_positive, times

_FEWEST, _IN_A_CROWD, _MOST = 4, 12, 128  # probes
_NARROW = 4.5  # the kurtosis of a singular vector that lies on few lines; a Gaussian one has 3
_BYTE_SQUARE = 128**2 / 3  # the mean square of a random signed byte
_ROWS_AT_ONCE = 4096
_ALONGSIDE = 0.45  # of the strongest candidate: weaker ones are blurred by it, and wait
_COMPARABLE = 0.6  # of the weakest component
_LONE = 1.25  # times the energy of one row or column, which is a singular value on its own
_HYSTERESIS = 1.05  # on a component's variance, between entering and leaving
_WANING = 0.95  # of its size a pass before
_APART = 0.2  # of the size of the strongest
_HOPE = 4  # how many times its last growth a probe's estimate may yet grow


class Candidates(NamedTuple):
    """The residual's leading singular triplets, as far as the probes have found them."""

    left: NDArray  # columns, as combinations of the blocks' basis
    values: NDArray
    right: NDArray  # rows


def _off_span(rows: NDArray, fit: Loadings) -> NDArray:
    """In place."""
    if fit.rank:
        rows -= times(row_products(rows, fit.Vt) / fit.sizes, fit.Vt)
    return rows


def _candidates(sums: Sums, fit: Loadings) -> Candidates:
    """Rayleigh-Ritz on the probes' images, with the fitted components projected out."""
    k, gram = fit.rank + 1, sums.gram
    left = np.eye(len(gram), len(gram) - k, -k)
    fitted = gram[:k, :k].copy()
    fitted.flat[:: k + 1] = fitted.diagonal() * (1 + 1e-7) + 1e-30
    left[:k] = -solve_positive(fitted, gram[:k, k:])
    rounding = 1e-5 * max(gram.diagonal()[k:].tolist(), default=0) + 1e-20
    left = left @ orthonormaliser(left.T @ gram @ left, rounding)
    right = _off_span(times(left.T, sums.pull), fit)
    squares, vectors = eigen(row_products(right, right).astype(float))
    found = np.sqrt(np.maximum(squares[::-1], 1e-7 * squares.max(initial=0) + 1e-30))
    vectors = vectors[:, ::-1].copy()
    return Candidates(left @ vectors, found, times((vectors / found).T, right))


@brief
def _fourth_powers(block: Block, left: NDArray) -> NDArray:
    basis, total = block.state.basis, np.zeros(left.shape[1])
    for top in range(0, len(basis), _ROWS_AT_ONCE):
        squares = np.square(basis[top : top + _ROWS_AT_ONCE] @ left.astype(basis.dtype))
        total += np.einsum("ik,ik->k", squares, squares)
    return total


def _as_components(found: Candidates, shrinkage: NDArray, sums: Sums, layout: Layout) -> Entering:
    """Where lines are uneven, a candidate lies on fewer rows, and more of it is observed."""
    weights, m = sums.column_stats[WEIGHT], layout.m
    mean_share, squares = float(weights.sum()) / (m * layout.n), found.right**2
    shares, heights = np.full(len(shrinkage), mean_share), np.full(len(shrinkage), m)
    if layout.uneven and sums.seen_gram is not None:
        by_rows = np.maximum(np.einsum("ak,ak->k", found.left, sums.seen_gram @ found.left), shares)
        shares = np.clip(by_rows * (squares @ weights) / (m * mean_share), mean_share, 1)
        heights = m * mean_share / by_rows
    amounts = (found.values * shrinkage / shares / heights**0.5).astype(squares.dtype)
    Vt, explained = found.right * amounts[:, None], times(found.values**2 / shares, squares)
    return Entering(found.left * heights**0.5, Vt, 1 - heights / m, explained)


class RankSearch:
    def __init__(self, problem: Problem) -> None:
        self._problem, (m, n) = problem, problem.blocks.shape
        # A small matrix can afford a probe for every direction, and then nothing is left to chance.
        # A tall one goes on to moment steps if it has weak components, and they draw no lots.
        self._thorough = is_small((m, n)) and (m <= _MOST or (n <= _MOST and m < 2 * n))
        self._count = _MOST if self._thorough else min(max(min(m, n) // 8, 12), 32)
        self._probes = np.zeros((0, n))
        self._n_dropped, self._n_waning, self._top, self._weakest = 0, 0, 0.0, np.zeros(2)
        self.open = self.drops_waning = True
        self.n_steady = 0  # steps since the rank changed
        self.waiting = False  # whether a component may yet enter
        self.exhausted = False  # whether the probes show none that is worth it
        self.growing = True  # whether one did, or a broad one is about to
        self.leftover = np.zeros(0)  # the residual's leading singular values

    def aim(self, fit: Loadings, dtype: np.dtype) -> list[NDArray]:
        """The probes for the next pass: the best so far, then random ones."""
        m, n = self._problem.blocks.shape
        probes = self._probes[: (count := max(min(self._count, min(m - 1, n) - fit.rank), 0))]
        if not (lacking := count - len(probes)):
            return [probes]
        draws = np.frombuffer(self._problem.settings.rng.bytes(lacking * n), np.int8)
        fresh = np.multiply(draws.reshape(lacking, n), (_BYTE_SQUARE * n) ** -0.5, dtype=dtype)
        return [probes, _off_span(fresh, fit)]

    def select(self, sums: Sums, fit: Loadings, noise: Noise, moved: float) -> Entering:
        """The components that enter now. `moved` is the energy that this step takes anyway."""
        found, layout, d = _candidates(sums, fit), fit.layout, fit.rank
        weights, squares, place = sums.column_stats[WEIGHT], found.values**2, d - fit.n_offsets
        kept = float(weights.sum()) / self._problem.seen.n_observed
        unit = layout.density * kept * max(layout.prior.m - d - 1, 1) * noise.level(sums)
        variances = squares / (unit * _HYSTERESIS**self._n_dropped + 1e-300)
        top = float(variances.max(initial=0))
        gains, shrinkage = layout.prior.gains(variances, place)
        room = (self._problem.most - d) * self.open
        entering = worthy = (gains > 0) & (room > 0)
        if worthy.any():
            fullness = np.maximum(weights / (layout.density * layout.prior.m), 1)
            by_column = sums.column_stats[ENERGY] / ((1 - noise.row_leverage) * fullness)
            lone = max(float(by_column.max()), *(energy for energy, _ in sums.row_peaks))
            entering = worthy = worthy & (squares > _LONE * lone)
            top *= worthy.any()  # the probes were drawn to one line, and have all yet to find
        # Such a spectrum always has one more, and each costs two passes.
        slight = 0 < gains @ worthy < self._problem.imperceptible and not worthy.all()
        if slight and fit.runs_down and not noise.starting:
            entering = worthy = np.zeros_like(worthy)
            self.open, room = False, 0
        self.growing, self.exhausted = False, not worthy.any()
        if worthy.any():
            share = kept * self._problem.seen.share
            weakest = share * math.sqrt(layout.m * fit.sizes[-1]) if place else 0.0
            entering = self._first_in_line(found, worthy, weakest, noise)
            # What this step is about to remove can leak through the gaps and look like structure.
            entering &= 4 * d * squares >= moved * share * (place > 0)
            entering &= np.cumsum(entering) <= room
            self.growing |= bool(entering.any())
        self.waiting = bool((worthy & ~entering).any())
        if room and top > self._top and not gains[0] > 0:
            hoped = np.array([top + _HOPE * (top - self._top)])
            self.waiting = bool(layout.prior.gains(hoped, place)[0][0] > 0)
        self.n_steady = 0 if entering.any() else self.n_steady + 1
        self._top, self.leftover = top, found.values[~entering]
        self._recount(found, worthy, entering, room)
        if room and fit.runs_down:  # then more lie just below, which few probes are slow to part
            self._count = max(self._count, min(fit.rank, _IN_A_CROWD))
        if self._thorough and room and not (self.exhausted and fit.clear_gap):
            self._count = _MOST
        chosen = Candidates(found.left[:, entering], found.values[entering], found.right[entering])
        return _as_components(chosen, shrinkage[entering], sums, layout)

    def _first_in_line(
        self, found: Candidates, worthy: NDArray, weakest: float, noise: Noise
    ) -> NDArray:
        """A clump of outliers is a component too, if a weak and narrow one.

        So the strong and broad go first, and the rest wait while the noise falls: by then a clump
        has been set aside.
        """
        ready = worthy & (found.values > _ALONGSIDE * found.values[0])
        if noise.falling:
            ready &= found.values > _COMPARABLE * weakest
        narrow = self._narrow(found, worthy, noise)
        self.growing = bool(worthy[0] and not narrow[0])
        return ready & ~narrow if not narrow[0] or (weakest and noise.starting) else ready

    def _narrow(self, found: Candidates, worthy: NDArray, noise: Noise) -> NDArray:
        """The candidates that lie on few rows or few columns, and so may be clumps of outliers.

        Until the scales have been measured, they may also be lines whose scale is far too small.
        """
        blocks, narrow = self._problem.blocks, np.zeros(len(worthy), bool)
        if (self._problem.settings.robust or noise.guessed) and not self._problem.gentle:
            (m, n), some = blocks.shape, slice(np.flatnonzero(worthy)[-1] + 1)
            squares = found.right[some] ** 2
            across = n * np.einsum("ij,ij->i", squares, squares)
            down = m * blocks.run(_fourth_powers, found.left[:, some])
            narrow[some] = np.maximum(across, down) > _NARROW
        return narrow

    def _recount(self, found: Candidates, worthy: NDArray, entering: NDArray, room: int) -> None:
        """Keep ahead of the components that are entering."""
        n_worthy, n_entering = int(worthy.sum()), int(entering.sum())
        if room <= n_entering:
            self._count = 2  # only to show what is left
        elif n_worthy > 0.75 * len(worthy):  # there may be many more
            self._count = min(2 * len(worthy), _MOST)
        else:
            self._count = min(_FEWEST + 2 * (n_worthy - n_entering), _MOST)
        self._probes = found.right[~entering]

    def prune(self, fit: Loadings, settled: bool) -> None:
        """Drop the weakest components if, once refitted, they cost more than they gain.

        Where gaps let the others stand in for one, it wanes for many passes. It goes at once, and
        may enter again.
        """
        # Also beside the strongest, since all of them wane when the noise grows.
        several = fit.rank > max(fit.n_offsets, 1)
        weakest = fit.sizes[-1] / np.array([1, fit.sizes[0]]) if several else np.ones(2)
        waning = self.drops_waning and self.n_steady and settled and weakest[1] < _APART
        waning = waning and np.all(weakest < _WANING * self._weakest)
        self._weakest, self._n_waning = weakest, (self._n_waning + 1) * bool(waning)
        d = fit.rank - (self._n_waning > 1 and self._problem.seen.share < 1)
        if self.n_steady and not fit.clear_gap:
            gains = fit.layout.prior.gains(fit.variances * _HYSTERESIS, 0)[0]
            d = min(d, fit.n_offsets + int(np.append(0, np.cumsum(gains)).argmax()))
        if d < fit.rank:
            fit.keep(d)
            self._n_dropped, self.n_steady, self._n_waning = self._n_dropped + 1, 0, 0
