"""The columns' side of the fit, which the driver holds: the centres, and V in units of the noise.

U has unit variance, and V orthogonal columns. V is kept as its transpose `Vt`, which gives NumPy
long rows to work along. Arrays are replaced and never changed, so a shallow copy is a snapshot.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.compute.plain import WEIGHT
from schatten.model.priors import CLEAR_GAP
from schatten.solvers.adaptive.factors import sweep
from schatten.solvers.adaptive.problem import Problem
from schatten.solvers.linalg import (
    add_to_diagonals,
    balanced_svd,
    root,
    row_products,
    solve_each,
    solve_positive,
    times,
)

_UNEVEN = 1.25  # the density of the fuller lines over the mean one
_VANISHING = 0.2  # of the noise's edge
_EVEN_ODDS = 0.75  # of `lam`. At 1 / log(4), the strongest component of noise would break even


class Layout:
    """The matrix as the prior sees it.

    A line with few entries costs next to nothing to fit, so uneven lines count as fewer and fuller.
    """

    def __init__(self, problem: Problem, squared_row_counts: float) -> None:
        seen, (self.m, self.n) = problem.seen, problem.blocks.shape
        rows = seen.n_observed**2 / squared_row_counts
        columns = seen.n_observed**2 / float(seen.counts @ seen.counts)
        self.prior, self.counts = replace(problem.prior, m=rows, n=columns), seen.counts
        self.density = min(seen.n_observed / (rows * columns), 1.0)
        self.uneven = self.density > _UNEVEN * seen.share
        self._even_odds = replace(self.prior, lam=_EVEN_ODDS * self.prior.lam)

    def expect_more_components(self) -> None:
        """Where the spectrum runs down to the noise, the penalty needs no margin of safety."""
        self.prior = self._even_odds


class Entering(NamedTuple):
    left: NDArray  # columns, as combinations of the blocks' basis
    Vt: NDArray
    uncertainty: NDArray  # the posterior variance of their coefficients
    explained: NDArray  # the energy that they take from each column


class ColumnStep(NamedTuple):
    change: NDArray  # of the centres, stacked on that of Vt
    falls: NDArray  # of each column's energy


class Loadings:
    """If the rows have offsets, those are the first component, and the centres are pooled."""

    def __init__(self, layout: Layout, centre: NDArray, offsets: NDArray | None) -> None:
        self.layout, self.centre, self.n_offsets = layout, centre, int(offsets is not None)
        Vt = np.zeros((0, layout.n)) if offsets is None else offsets[None]
        self._set(Vt, np.sum(Vt**2, axis=1), np.zeros((1, len(Vt))))
        self._centre_mean, self._centre_spread, self._centre_cost = 0.0, math.inf, 0.0

    def _set(self, Vt: NDArray, sizes: NDArray, rotation: NDArray) -> None:
        """`rotation` turns the blocks' basis into U."""
        self.Vt, self.sizes, self.rotation = Vt, sizes, rotation
        for derived in "squares", "seen_sizes", "ridge":
            vars(self).pop(derived, None)

    @property
    def rank(self) -> int:
        return len(self.sizes)

    @cached_property
    def squares(self) -> NDArray:
        return self.Vt * self.Vt

    @cached_property
    def seen_sizes(self) -> NDArray:
        """Of the penalised components, as far as the observed entries show them."""
        layout, k = self.layout, self.n_offsets
        if layout.uneven:
            return times(layout.counts / layout.prior.m, self.squares[k:].T) + 1e-30
        return layout.density * self.sizes[k:]

    @cached_property
    def ridge(self) -> NDArray:
        """The penalty's slope, as a ridge on each column of V."""
        ridge = self.layout.density * self.layout.prior.ridge(self.seen_sizes)
        return np.concatenate([np.zeros(self.n_offsets), ridge])

    @property
    def variances(self) -> NDArray:
        """What each penalised component would show in the residual, were it removed."""
        prior = self.layout.prior
        sizes = self.seen_sizes
        # Near zero the ridge is so steep that it holds nothing in balance.
        held = sizes > _VANISHING * prior.edge(np.arange(len(sizes)))
        return (1 + sizes) * (1 + held * prior.ridge(sizes) / prior.m) ** 2

    @property
    def cost(self) -> float:
        return self.layout.prior.cost(self.seen_sizes) + self._centre_cost

    @property
    def clear_gap(self) -> bool:
        """Whether the weakest component stands far above the noise."""
        sizes = self.seen_sizes
        return bool(len(sizes) and sizes[-1] > CLEAR_GAP * self.layout.prior.edge(len(sizes)))

    @property
    def runs_down(self) -> bool:
        """Whether the components fall from far above the noise to near it, as real data's do."""
        sizes = self.seen_sizes
        return bool(len(sizes) and sizes[0] > CLEAR_GAP * sizes[-1] and not self.clear_gap)

    def leverage(self, kept: float, weights: NDArray) -> tuple[NDArray, NDArray]:
        """A cell's pull on its own fit: through its row's coefficients, and through its column's.

        `kept` is the share of the observed cells that are no outliers, `weights` by column.
        """
        d = self.rank - self.n_offsets
        through_row = times(1 / (1 + self.layout.density * kept * self.sizes), self.squares)
        mean_ridge = self.ridge.sum() / max(d, 1) + 1e-9
        return through_row, 1 / np.maximum(weights, 1) + d / (weights + mean_ridge)

    def newton_step(self, sums: sweep.Sums, scale: NDArray, caution: float) -> ColumnStep:
        m, k, dtype = self.layout.m, self.rank + 1, sums.pull.dtype
        weights, gram = sums.column_stats[WEIGHT], sums.gram[:k, :k]
        total = max(float(weights.sum()), 1.0)
        # A coefficient that is uncertain acts as a ridge, the more so the more rows a column has.
        unsure = np.append(0, sums.uncertainty[1] * (self.layout.n / total))
        ridges = np.outer(unsure.astype(dtype), weights.astype(dtype))
        ridges[1:] += self.ridge.astype(dtype)[:, None]
        gradient = sums.pull[:k].copy()
        gradient[1:] -= self.Vt * ridges[1:]
        ridges[0] = 1e-7 * gram[0, 0]
        if self.n_offsets:
            pooling = scale / self._centre_spread
            ridges[0] += pooling**2
            gradient[0] -= pooling * ((self.centre - self._centre_mean) / self._centre_spread)
            ridges[1], gradient[1] = 1e6 * m, 0  # the offsets' loadings are fixed
        if sums.column_grams is None:
            share, (slope, least) = total / (m * self.layout.n), sweep.damping(m, k - 1, caution)
            usual, norms = ridges.mean(axis=1).astype(float), np.maximum(gram.diagonal(), 1e-9)
            inverse = solve_positive(share * gram + np.diag(usual), np.eye(k))
            change = times(inverse * (share + usual / norms)[:, None], gradient)
            ridges *= (1 / norms).astype(dtype)[:, None]
            ridges += (slope * weights + least).astype(dtype)
            change /= ridges
        else:
            add_to_diagonals(sums.column_grams, ridges)
            change = solve_each(sums.column_grams, np.zeros(k), gradient.T).T.copy()
        return ColumnStep(change, np.einsum("aj,aj->j", change, gradient))

    def net_change(self, sums: sweep.Sums, step: ColumnStep) -> float:
        """The squared change of the low-rank part, in which the steps in U and V partly cancel."""
        (in_U, across), k = sums.step_grams, self.rank + 1
        in_V = np.vdot(sums.gram[:k, :k], row_products(step.change, step.change))
        mixed = np.vdot(across, row_products(self.Vt, step.change))
        return max(float(in_U @ self.sizes + in_V + 2 * mixed), 0.0)

    def move(
        self, sums: sweep.Sums, step: ColumnStep, new: Entering, old: NDArray, scale: NDArray
    ) -> None:
        """Take the step, add the new components, and change from the `old` scale to `scale`."""
        gram, d = sums.gram, self.rank
        left = np.concatenate([np.eye(len(gram), d, -1), new.left], axis=1)
        Vt = np.empty((left.shape[1], self.layout.n), step.change.dtype)
        np.add(self.Vt, step.change[1:], out=Vt[:d])
        Vt[d:] = new.Vt
        means = gram[0] @ left / gram[0, 0]
        left[0] -= means
        self.centre = self.centre + old * (step.change[0] + times(means, Vt))
        if self.n_offsets:
            self._pool_centres(sums.column_stats[WEIGHT], scale)
        Vt *= (old / scale).astype(Vt.dtype)
        uncertainty = np.append(sums.uncertainty[0] / self.layout.m, new.uncertainty)
        self._rebalance(left, Vt, left.T @ gram @ left / self.layout.m + np.diag(uncertainty))

    def _pool_centres(self, weights: NDArray, scale: NDArray) -> None:
        known, unit = weights > 0, float(np.median(scale))
        self._centre_mean = float(self.centre[known].mean())
        deviations = (self.centre[known] - self._centre_mean) / unit
        information = weights[known] * (unit / scale[known]) ** 2
        variance = np.mean(deviations**2 + 1 / (information + (unit / self._centre_spread) ** 2))
        self._centre_spread = unit * math.sqrt(variance)
        costs = deviations**2 / variance + np.log1p(information * variance)
        self._centre_cost = float(costs.sum()) / 2

    def _rebalance(self, left: NDArray, Vt: NDArray, moments: NDArray) -> None:
        """Make the fit `basis @ left @ Vt`, given the second `moments` of its coefficients."""
        if k := self.n_offsets:  # they take all that the columns share
            shared = np.append(1, Vt[1:] @ Vt[0] / (Vt[0] @ Vt[0]))
            Vt[1:] -= np.outer(shared[1:], Vt[0])
            amount = math.sqrt(shared @ moments @ shared)
            left[:, 0], Vt[0] = left @ shared / amount, Vt[0] * amount
        roots = root(moments[k:, k:]), root(row_products(Vt[k:], Vt[k:]).astype(float))
        to_U, values, to_V = balanced_svd(*roots)
        rotation = np.concatenate([left[:, :k], left[:, k:] @ (to_U / values**0.5)], axis=1)
        sizes = np.append(np.sum(Vt[:k] ** 2, axis=1, dtype=float) + 1e-30, values**2)
        turned = times((to_V * values**0.5).T, Vt[k:])
        self._set(np.concatenate([Vt[:k], turned]) if k else turned, sizes, rotation)

    def keep(self, d: int) -> None:
        self._set(self.Vt[:d], self.sizes[:d], self.rotation[:, :d])

    def rebase(self) -> None:
        """The blocks' basis has become [gain, U]."""
        self.rotation = np.eye(self.rank + 1, self.rank, -1)
