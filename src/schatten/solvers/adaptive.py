"""The default solver: the paper's penalties with a noise term.

It minimises `lambda * penalty(U, V) + |S|_p^p + (mu / 2) |P(D - 1 c^T - U V^T - S)|^2` with the
rows and columns in units of their noise. S is the thresholded residual, and is never stored. By
Theorems 1 and 2 the factor penalty is the same thresholding on the singular values; each iteration
applies it as a ridge with the same slope, and takes a Newton step in U, then in V.

This is the driver, which holds everything of n rows. `sweep` is what happens to the data, `noise`
sets the scales and the cut-off (so mu), and `probes` finds the rank (so lambda).
"""

import copy
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Blocks
from schatten.engine.kernels import WEIGHT
from schatten.engine.tiles import Whitening
from schatten.solvers import neighbours, probes, scales, sweep
from schatten.solvers.common import Iteration, Settings, Solution, Spectrum
from schatten.solvers.linalg import balanced_svd, packed_diagonal, root, solve_each
from schatten.solvers.noise import Noise, loss
from schatten.solvers.survey import Survey, centre_and_spread

MAX_ITER = 500
_SINGLE_PRECISION_RANGE = 1e4  # signal over noise, up to which float32 arithmetic loses nothing
_NEGLIGIBLE = 0.07  # of the error that the noise causes; it adds 0.25% to that error


class _Fit:
    """The fit, in units of the noise. U and V have orthogonal columns with squared norms `values`.

    Unless `centred` is off (the solver's rows are then the user's columns), each column has a
    centre that is free of the penalty.
    """

    def __init__(self, blocks: Blocks, seen: Survey, settings: Settings, centred: bool) -> None:
        self.blocks, self.seen, self.settings, self.centred = blocks, seen, settings, centred
        self.m, self.n = m, n = blocks.shape
        self.full_rank = min(m - centred, n)
        bound = settings.rank - settings.reserved * centred if settings.rank else n
        self.most = min(self.full_rank, bound)
        self.share = seen.share  # of the entries, weighted: observed and not outliers
        self.stiffness = (settings.lam or 1.0) ** (1 / (2 - settings.penalty.p))
        self.edge = math.sqrt(seen.share) * (math.sqrt(m) + math.sqrt(n))
        self.dtype, self.exact, self.caution = np.dtype(np.float32), False, 0.0
        self.changes: list[float] = []
        self.steady = 0  # iterations since the rank changed
        self.highest_rank, self.dropped, self.top = 0, 0, 0.0
        self._start()
        self._aim_probes(np.zeros((n, 0)), probes.first_count(blocks.shape))

    def _start(self) -> None:
        """Start from medians: an SVD of the data would take outliers in for good."""
        seen, n = self.seen, self.n
        centre, spread = centre_and_spread(seen.sample.T)
        width = np.where(seen.counts > 0, seen.greatest - seen.least, 0)
        if (unsampled := (width > 0) & (spread == 0) & np.isnan(seen.sample[0])).any():
            unsampled &= np.isnan(seen.sample).all(axis=0)
            centre[unsampled] = seen.least[unsampled] + width[unsampled] / 2
        centre = np.where((width == 0) & (seen.counts > 0), seen.least, centre)
        spread = np.where(spread > 0, spread, width / np.maximum(seen.counts, 1))
        level = np.maximum(spread, np.abs(centre))
        unit = scales.median(level[level > 0]) if level.any() else 1.0
        rounding = 16 * float(np.finfo(self.blocks.dtype).eps)
        if self.centred:
            self.blocks.run(sweep.start_centred)
            level = np.where(level > 0, level, unit)
            self.noise = Noise(
                seen, self.settings, np.where(spread > 0, spread, level), level, rounding
            )
            self.centre, self.values = centre, np.zeros(0)
            self.V, self.rotation = np.zeros((n, 0)), np.zeros((1, 0))
            return
        # The rows' medians become the first component.
        moments = self.blocks.run(sweep.start_from_rows, unit)
        pool = sweep.row_pool(moments, 1.0)
        self.blocks.run(sweep.bound_row_scales, pool.mean)
        spread = np.full(n, unit * math.exp(pool.mean))
        size = math.sqrt(moments[-1] / self.m)
        self.noise = Noise(seen, self.settings, spread, spread * max(size, 1), rounding)
        self.noise.row_pool = pool
        self.centre, self.values = np.zeros(n), np.array([max(size * math.sqrt(self.m * n), 1e-6)])
        self.V = np.full((n, 1), math.sqrt(self.values[0] / n))
        self.rotation = np.array([[0.0], [math.exp(-pool.mean) / self.V[0, 0]]])

    def iterate(self) -> bool:
        """One pass over the data. Returns whether the fit has converged."""
        m, n, d, noise = self.m, self.n, len(self.values), self.noise
        self._choose_method()
        ridge = self.ridge()
        step = self._step(ridge)
        sums = self.blocks.run(sweep.sweep, step)
        weights = sums.column_stats[WEIGHT]
        total = max(float(weights.sum()), 1.0)
        self.share, self.gram, pull = total / (m * n), sums.gram, sums.pull.T.astype(float)
        if not self.exact:
            pull -= (self.V @ sums.overlap.T) * (weights * (n / total))[:, None]

        change, moved, strengths = self._column_step(sums, pull, ridge)
        unfitted = self.unfitted = self._unfitted(ridge)
        edge = probes.noise_edge(sums, unfitted, m)
        found = probes.candidates(pull, sums.gram, self.V, self.values, self.centred)
        if noise.at_floor:  # below it lies rounding, which has structure but no meaning
            edge = edge._replace(value=max(edge.value, math.sqrt(total / m) + math.sqrt(total / n)))
        old_scale, factor = noise.scale, noise.rescale(sums, unfitted, d + self.centred)
        kept, entering, waiting, count = self._select(strengths, found, edge, moved)

        left = np.eye(len(sums.gram), d, -1)[:, kept]
        left = np.concatenate([left, found.left[:, entering]], axis=1)
        new = found.right[:, entering] * (found.values[entering] / self.share)
        V = np.concatenate([(self.V + change[:, 1:])[:, kept], new], axis=1)
        if self.centred:
            means = sums.gram[0] @ left / sums.gram[0, 0]
            left[0] -= means
            self.centre = step.whitening.centre + old_scale * (change[:, 0] + V @ means)
        V /= factor[:, None]
        to_U, self.values, to_V = balanced_svd(root(left.T @ sums.gram @ left), root(V.T @ V))
        self.rotation, self.V = left @ to_U, V @ to_V
        self._aim_probes(found.right[:, ~entering], count)

        rescaled, rank = math.exp(noise.fall), len(self.values)
        self.edge, self.leftover = (
            max(edge.value * rescaled, 1e-6),
            found.values[~entering] * rescaled,
        )
        unknowns = rank * (m + n - rank)
        noise.schedule(sums.doubtful, rank > self.highest_rank)
        self.highest_rank = max(self.highest_rank, rank)
        size = math.sqrt(self.share * (self.values @ self.values) + total)
        self.changes.append(moved * rescaled / size)
        return bool(self.steady and noise.settled and not waiting and self._close(moved, unknowns))

    def ridge(self) -> NDArray:
        """The penalty's slope at each singular value.

        Lambda is set so that the weakest loses what noise has added to it: edge^2 / (2 s).
        """
        strengths = np.maximum(self.share * self.values, self.edge)
        weakest = strengths[-1] if len(strengths) else self.edge
        slope = (self.settings.lam or 1.0) * self.edge**2 / (2 * weakest)
        return slope * (weakest / strengths) ** (1 - self.settings.penalty.p)

    def _step(self, ridge: NDArray) -> sweep.Step:
        stored, dtype, noise = self.blocks.dtype, self.dtype, self.noise
        thresholding = loss(self.settings.penalty, noise.cutoff, dtype)
        return sweep.Step(
            self.rotation.astype(dtype),
            np.concatenate([self.V, self.probes], axis=1, dtype=dtype),
            self.values.astype(dtype),
            ridge.astype(dtype),
            Whitening(self.centre.astype(stored), (1 / noise.scale).astype(stored), thresholding),
            noise.row_pool,
            self.settings.robust,
            self.exact,
            self.caution,
        )

    def _choose_method(self) -> None:
        """The cheapest arithmetic and the cheapest step that will do.

        A diagonal step takes all rows to have the same curvature, and costs 3 d an entry. An exact
        one solves each row's and column's own equations for d^2 an entry, which pays when gaps are
        many or uneven.
        """
        m, n, d, changes = self.m, self.n, len(self.values), self.changes
        if d and self.values[0] > _SINGLE_PRECISION_RANGE * math.sqrt(m * n):
            self.dtype = self.blocks.dtype
        crowded = d * min(1, 5 * (1 - self.share)) > 0.08 * self.share * min(m, n)
        stalled = len(changes) >= 8 and self.steady >= 4 and changes[-1] > 0.3 * changes[-4]
        affordable = 0 < d <= 100 and n * d * d <= max(2**25, self.seen.n_observed // 8)
        self.exact = affordable and (self.exact or crowded or stalled)
        if not self.exact and self.steady >= 4 and changes[-1] > changes[-2] > changes[-3]:
            self.caution = min(2 * self.caution + 0.05, 1.0)

    def _column_step(
        self, sums: sweep.Sums, pull: NDArray, ridge: NDArray
    ) -> tuple[NDArray, float, NDArray]:
        """The Newton step in [centres, V], and how far U and V moved the fit where it is observed.

        Also the singular value that each component would have in the residual, were it removed.
        """
        k = len(ridge) + 1
        gradient, gram = pull[:, :k].copy(), sums.gram[:k, :k]
        gradient[:, 1:] -= self.V * ridge
        norms = gram.diagonal()
        ridges = np.concatenate([[norms[0] * (1e-7 if self.centred else 1e12)], ridge])
        if sums.column_grams is None:
            shares = sweep.damped_shares(sums.column_stats[WEIGHT], self.m, k - 1, self.caution)
            curvature = shares[:, None] * norms
            change = gradient @ np.linalg.inv(self.share * gram + np.diag(ridges))
            change *= (self.share * norms + ridges) / (curvature + ridges)
        else:
            curvature = packed_diagonal(sums.column_grams, k).T
            change = solve_each(sums.column_grams, ridges, gradient).astype(float)
        squares = (self.V + change[:, 1:]) ** 2
        sizes = np.sqrt(norms[1:] * squares.sum(axis=0)) + 1e-300
        strengths = np.einsum("ij,ij->j", curvature[:, 1:], squares) / sizes + ridge
        return change, math.sqrt(max(sums.moved + np.vdot(change, gradient), 0)), strengths

    def _unfitted(self, ridge: NDArray) -> NDArray:
        """For each column, the share of its noise that the rows' coefficients do not take up."""
        leverage = np.minimum(self.V**2 @ (self.share / (self.share * self.values + ridge)), 1)
        return np.maximum(1 - leverage / (leverage + self.share * (1 - leverage)), 0.02)

    def _select(
        self, strengths: NDArray, found: probes.Candidates, edge: probes.Edge, moved: float
    ) -> tuple[NDArray, NDArray, bool, int]:
        """Which components stay and which enter; whether others wait; and how many probes to use."""
        d = len(strengths)
        # Scales that are behind the times inflate the edge: that is no reason to drop anything.
        kept = strengths > probes.KEEP * self.stiffness * edge.value / max(edge.rms, 1)
        n_kept = int(np.count_nonzero(kept))
        self.dropped += n_kept < d
        room = self.most - n_kept
        bar = (probes.ADMIT + 0.02 * self.dropped) * self.stiffness * max(edge.value, edge.lone)
        significant = int(np.count_nonzero(found.values > bar)) if room else 0
        # What the last step was about to remove can leak through the gaps and look like structure.
        leak = 0.5 * moved * math.sqrt(self.share / d) if d else 0.0
        weakest = self.share * self.values[-1] if d else None
        entering = probes.admissible(
            found, max(bar, leak), weakest, self.noise.fall > 0.29, self.noise.steepest > 0.2
        )
        entering &= np.cumsum(entering) <= room
        admitted = int(np.count_nonzero(entering))
        self.steady = self.steady + 1 if n_kept == d and not admitted else 0
        count = (
            probes.next_count(len(found.values), significant, admitted) if room > admitted else 2
        )
        # The probes' estimate grows towards the truth: wait if it may yet cross the bar.
        top = found.values.max(initial=0) / max(bar, 1e-300)
        rising = bool(room and self.steady and top < 1 < top + 4 * (top - self.top))
        self.top = top
        if rising and not d:
            count = len(found.values)
        return kept, entering, significant > admitted or rising, count

    def _aim_probes(self, directions: NDArray, count: int) -> None:
        count = min(count, self.full_rank - len(self.values))
        filled = probes.refill(directions, count, self.settings.rng)
        self.probes = probes.off_span(filled, self.V, self.values)

    def _close(self, moved: float, unknowns: int) -> bool:
        if len(self.changes) < 3:  # the probes need this long to find a weak component
            return False
        if self.settings.tol is not None:
            return self.changes[-1] < self.settings.tol
        rate = min(self.changes[-1] / max(self.changes[-2], 1e-300), 0.8)
        remaining = moved * max(rate / (1 - rate), 0.3)
        return remaining < (0.5 if self.noise.at_floor else _NEGLIGIBLE) * math.sqrt(
            unknowns + self.n
        )

    def solution(self, converged: bool) -> Solution:
        """Fold the centres into the factors, and return to the data's units."""
        left, V, noise = self.rotation, self.V, self.noise
        if self.centred:
            left = np.concatenate([np.eye(len(left), 1), left], axis=1)
            V = np.column_stack([self.centre / noise.scale, V])
        right_root = np.linalg.qr(V, "r").T  # the centres may lie almost in the span of V
        to_U, values, to_V = balanced_svd(root(left.T @ self.gram @ left), right_root)
        d = len(values)
        # If they do, up to their own error, they are no further component.
        if d > len(self.values) and values[-1] ** 2 * self.share < 3 * (self.n - d) + 8:
            d -= 1
        d = min(d, self.settings.rank or d)
        usual = scales.usual_log_scale(noise.row_pool.variance) if self.centred else math.inf
        self.blocks.run(sweep.finish, self.rotation, self.values, left @ to_U[:, :d], usual)
        spectrum = Spectrum(np.concatenate([self.values * self.share, self.leftover]), self.edge)
        V = V @ to_V[:, :d] * noise.scale[:, None]
        return Solution(
            V, noise.scale, converged, spectrum, 10 * noise.floor, measured=not noise.at_floor
        )


def _pressed(fit: _Fit, run: Callable[[_Fit, Callable[[], bool]], bool]) -> _Fit:
    """With many unknowns, a fit can spread dense outliers about until they pass for noise.

    So try a low cut-off on a copy, and keep it only if the noise then goes from nearly every
    column. On real data it would only discard what is hard to fit.
    """
    d = len(fit.values)
    freedom = 1 - d * (fit.m + fit.n - d) / fit.seen.n_observed
    if not 0.4 < freedom < 0.85:
        return fit
    trial = copy.copy(fit)
    trial.noise, trial.changes, trial.most = copy.copy(fit.noise), fit.changes.copy(), d
    trial.noise.press(freedom)

    def cleaner() -> bool:
        return trial.noise.share_below(fit.noise.scale / 4) > 0.9

    fit.blocks.run(sweep.save)
    if run(trial, lambda: not trial.noise.pressure and not cleaner()) and cleaner():
        return trial
    fit.blocks.run(sweep.restore)
    return fit


def solve(blocks: Blocks, seen: Survey, settings: Settings, *, transposed: bool) -> Solution:
    iterations = iter(range(1, (settings.max_iter or MAX_ITER) + 1))

    def run(fit: _Fit, hopeless: Callable[[], bool] = lambda: False) -> bool:
        for iteration in iterations:
            converged = fit.iterate()
            step = Iteration(iteration, len(fit.values), fit.noise.typical, fit.changes[-1])
            settings.report(step)
            if converged or hopeless():
                return converged
        return False

    fit = _Fit(blocks, seen, settings, centred=not transposed)
    converged = run(fit)
    if converged and settings.robust and not fit.noise.at_floor:
        fit = _pressed(fit, run)
    solution = fit.solution(converged)
    if settings.ordered and not fit.noise.at_floor:
        V = neighbours.refine(blocks, seen, solution, settings, fit.unfitted)
        solution.V, solution.n_borrowed = V, V.shape[1] - solution.V.shape[1]
    return solution
