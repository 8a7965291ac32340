"""One iteration of the adaptive solver, as seen by the driver, which holds everything of n rows.

By Theorems 1 and 2 the factor penalty is a thresholding of the singular values. Each iteration
applies it as a ridge with the same slope, and takes a Newton step in U, then in V. V is kept as its
transpose `Vt`, which gives NumPy long rows to work along.
"""

import copy
import math

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Blocks
from schatten.engine.kernels import WEIGHT
from schatten.engine.tiles import Whitening
from schatten.solvers.adaptive import probes, projection, rescue, scales, start, sweep
from schatten.solvers.adaptive.noise import Noise, loss
from schatten.solvers.common import Settings, Solution, Spectrum
from schatten.solvers.linalg import (
    balanced_svd,
    packed_diagonal,
    root,
    solve_each,
    solve_positive,
    times,
)
from schatten.solvers.survey import Survey

_SINGLE_PRECISION_RANGE = 1e4  # signal over noise, up to which float32 arithmetic loses nothing
_NEGLIGIBLE = 0.2  # of the error that the noise causes; it adds at most 2% to that error


class Fit:
    """The fit, in units of the noise. U and V have orthogonal columns with squared norms `values`.

    Unless `centred` is off (the solver's rows are then the user's columns), each column has a
    centre that is free of the penalty.
    """

    def __init__(self, blocks: Blocks, seen: Survey, settings: Settings, centred: bool) -> None:
        self.blocks, self.seen, self.settings, self.centred = blocks, seen, settings, centred
        self.m, self.n = m, n = blocks.shape
        first = (start.from_columns if centred else start.from_rows)(blocks, seen)
        self.centre, self.values, self.Vt = first.centre, first.values, first.Vt
        self.rotation = first.rotation
        self.noise = Noise(seen, settings, first, blocks.dtype)
        most = settings.rank - settings.reserved * centred if settings.rank else n
        factor = (settings.lam or 1.0) ** (1 / (2 - settings.penalty.p))
        self.search = probes.RankSearch(blocks.shape, centred, most, factor, settings.rng)
        self.share = seen.share  # of the entries, weighted: observed and not outliers
        self.edge = math.sqrt(seen.share) * (math.sqrt(m) + math.sqrt(n))
        self.dtype: np.dtype = np.dtype(np.float32)
        self.exact, self.caution = False, 0.0
        self.changes: list[float] = []
        # Fill values such as 1e30 overflow float32 wherever they are not simply rejected.
        vast = np.any(seen.magnitude > 1e12 * self.noise.scale) or np.any(self.values > 1e15)
        if vast and not (centred and settings.robust):
            self.dtype = np.dtype(float)

    @np.errstate(invalid="ignore")  # as in `run_pass`
    def iterate(self) -> bool:
        """One pass over the data. Returns whether the fit has converged."""
        m, n, d, noise = self.m, self.n, len(self.values), self.noise
        self._choose_method()
        self.Vt, ridge = self.Vt.astype(self.dtype, copy=False), self._ridge()
        step = self._step(ridge)
        sums = self.blocks.run(sweep.sweep, step)
        weights = sums.column_stats[WEIGHT]
        total = max(float(weights.sum()), 1.0)
        self.share, self.gram, pull = total / (m * n), sums.gram, sums.pull
        if d and sums.overlap is not None:
            used = times(sums.overlap, self.Vt)
            used *= (weights * (n / total)).astype(used.dtype)
            pull -= used

        stepped, moved, strengths = self._column_step(sums, pull, ridge)
        self.unfitted = self._unfitted(ridge)
        edge = probes.noise_edge(sums, self.unfitted, m, noise.at_floor)
        found = probes.candidates(pull, sums.gram, self.Vt, self.values, self.centred)
        old_scale = noise.scale
        noise.rescale(sums, self.unfitted, d + self.centred)
        # What this step is about to remove can leak through the gaps and look like structure.
        leak = 0.5 * moved * math.sqrt(self.share / d) if d else 0.0
        kept, entering = self.search.select(strengths, found, edge, leak, noise)

        left, Vt = np.eye(len(sums.gram), d, -1), stepped[1:]
        if not self.search.steady:
            sizes = found.values[entering]
            left = np.concatenate([left[:, kept], found.left[:, entering]], axis=1)
            Vt = np.concatenate(
                [Vt[kept], found.right[entering] * (sizes / self.share)[:, None]], dtype=Vt.dtype
            )
        if self.centred:
            means = sums.gram[0] @ left / sums.gram[0, 0]
            left[0] -= means
            self.centre = step.whitening.centre + old_scale * (stepped[0] + times(means, Vt))
        rescaled = math.exp(noise.fall)
        Vt *= (old_scale / noise.scale).astype(Vt.dtype)
        self._rebalance(left, Vt)
        self.edge = max(edge.value * rescaled, 1e-6)
        self.leftover = found.values[~entering] * rescaled

        noise.schedule(sums.doubtful, len(self.values), self._crowded())
        size = math.sqrt(self.share * float(self.values @ self.values) + total)
        self.changes.append(moved * rescaled / size)
        at_rest = self.search.steady and noise.settled and not self.search.waiting
        return bool(at_rest and self._close(moved))

    def fork(self) -> "Fit":
        """A copy to experiment on, at no higher rank. `sweep.restore` brings the blocks back."""
        self.blocks.run(sweep.save)
        trial = copy.copy(self)
        trial.noise, trial.search = copy.copy(self.noise), copy.copy(self.search)
        trial.changes, trial.search.most = self.changes.copy(), len(self.values)
        return trial

    def remove(self, direction: NDArray) -> None:
        """Take out what the fit has along a unit vector in the span of V, and count it as noise."""
        roots = np.sqrt(self.values)
        axes = self.Vt / roots[:, None]
        along = axes @ direction
        rest = np.linalg.svd(along[None])[2][1:]
        growth = np.sqrt(1 + direction**2 * np.sum((along * self.values) ** 2) / self.m)
        self.noise.inflate(growth)
        self._rebalance(self.rotation * roots @ rest.T, rest @ axes / growth)
        self.search.most = len(self.values)

    def rescue_rows(self) -> None:
        """Solve again the rows that may be stuck. No iteration can follow this."""
        d, noise = len(self.values), self.noise
        usual_loss = max(1 - self.share / self.seen.share, 0)
        if not d or not self.blocks.run(rescue.find, usual_loss, self.m):
            return
        sizes = np.sqrt(self.values / self.m)
        thresholding = loss(self.settings.penalty, noise.cutoff, np.dtype(float))
        whitening = Whitening(self.centre, 1 / noise.scale, thresholding)
        directions, values = self.Vt * sizes[:, None], self.values * sizes**2
        model = projection.Components(whitening, directions, values, noise.row_pool.variance)
        self.gram = self.blocks.run(rescue.solve_again, self.rotation, model, sizes)
        self.rotation = np.eye(d + 1, d, -1)

    def _rebalance(self, left: NDArray, Vt: NDArray) -> None:
        """Make the fit `basis @ left @ Vt`, with orthogonal and balanced factors."""
        to_U, self.values, to_V = balanced_svd(
            root(left.T @ self.gram @ left), root((Vt @ Vt.T).astype(float))
        )
        self.rotation, self.Vt = left @ to_U, times(to_V.T, Vt)

    @property
    def unknowns(self) -> int:
        return len(self.values) * (self.m + self.n - len(self.values))

    def _ridge(self) -> NDArray:
        """The penalty's slope at each singular value.

        Lambda is set so that the weakest loses what noise has added to it: edge^2 / (2 s).
        """
        strengths = np.maximum(self.share * self.values, self.edge)
        weakest = float(strengths[-1]) if len(strengths) else self.edge
        slope = (self.settings.lam or 1.0) * self.edge**2 / (2 * weakest)
        return slope * (weakest / strengths) ** (1 - self.settings.penalty.p)

    def _step(self, ridge: NDArray) -> sweep.Step:
        stored, dtype, noise = self.blocks.dtype, self.dtype, self.noise
        thresholding = loss(self.settings.penalty, noise.cutoff, dtype)
        return sweep.Step(
            self.rotation.astype(dtype),
            np.concatenate([self.Vt, self.search.aim(self.Vt, self.values)], dtype=dtype),
            self.values.astype(dtype),
            ridge.astype(dtype),
            Whitening(self.centre.astype(stored), (1 / noise.scale).astype(stored), thresholding),
            noise.row_pool,
            self.settings.robust,
            self.exact,
            self.caution,
        )

    def _crowded(self) -> bool:
        """Whether rows have so few entries for each coefficient that their gaps matter."""
        uneven = min(1, 5 * (1 - self.share))
        return len(self.values) * uneven > 0.08 * self.share * min(self.m, self.n)

    def _choose_method(self) -> None:
        """The cheapest arithmetic and the cheapest step that will do.

        A diagonal step takes all rows to have the same curvature, and costs 3 d an entry. An exact
        one solves each row's and column's own equations for d^2 an entry, which pays when gaps are
        many or uneven, or when a few columns decide a coefficient.
        """
        m, n, d, changes = self.m, self.n, len(self.values), self.changes
        precise = d and self.values[0] > _SINGLE_PRECISION_RANGE * math.sqrt(m * n)
        if precise or (changes and 0 < changes[-1] < 1e-6):
            self.dtype = np.promote_types(self.dtype, self.blocks.dtype)
        steady = self.search.steady >= 4
        stalled = steady and len(changes) >= 8 and changes[-1] > 0.3 * changes[-4]
        affordable = 0 < d <= 100 and n * d * d <= max(2**25, self.seen.n_observed // 8)
        self.exact = affordable and (
            self.exact or self._crowded() or stalled or self.search.took_narrow
        )
        if steady and not self.exact and changes[-1] > changes[-2] > changes[-3]:
            self.caution = min(2 * self.caution + 0.05, 1.0)

    def _column_step(
        self, sums: sweep.Sums, pull: NDArray, ridge: NDArray
    ) -> tuple[NDArray, float, NDArray]:
        """One Newton step: the centres' change stacked on the new Vt.

        Also how far U and V moved the fit where it is observed, and the singular value that each
        component would have in the residual, were it removed.
        """
        k = len(ridge) + 1
        gradient, gram = pull[:k].copy(), sums.gram[:k, :k]
        gradient[1:] -= self.Vt * ridge.astype(self.dtype)[:, None]
        norms = gram.diagonal()
        ridges = np.concatenate([[norms[0] * (1e-7 if self.centred else 1e12)], ridge])
        if sums.column_grams is None:
            slope, least = sweep.damping(self.m, k - 1, self.caution)
            shares = (slope * sums.column_stats[WEIGHT] + least).astype(self.dtype)
            inverse = solve_positive(self.share * gram + np.diag(ridges), np.eye(k))
            stepped = times(inverse * (self.share + ridges / norms)[:, None], gradient)
            stepped /= shares + (ridges / norms).astype(self.dtype)[:, None]
        else:
            stepped = solve_each(sums.column_grams, ridges, gradient.T).T.copy()
        moved = math.sqrt(max(sums.moved + float(np.vdot(stepped, gradient)), 0))
        stepped[1:] += self.Vt
        squares = stepped[1:] ** 2
        if sums.column_grams is None:
            observed = squares @ shares * norms[1:]
        else:
            observed = np.einsum("ij,ij->i", packed_diagonal(sums.column_grams, k)[1:], squares)
        return stepped, moved, observed / np.sqrt(norms[1:] * squares.sum(axis=1) + 1e-300) + ridge

    def _unfitted(self, ridge: NDArray) -> NDArray:
        """For each column, the share of its noise that the rows' coefficients do not take up."""
        leverage = times(self.share / (self.share * self.values + ridge), self.Vt**2).astype(float)
        rest = self.share * np.maximum(1 - leverage, 0)
        return np.maximum(rest / (leverage + rest), 0.02)

    def _close(self, moved: float) -> bool:
        if len(self.changes) < 3:  # the probes need this long to find a weak component
            return False
        whitened = np.concatenate([self.values, self.centre / self.noise.scale * math.sqrt(self.m)])
        if moved < 2 * np.finfo(self.blocks.dtype).eps * math.sqrt(whitened @ whitened):
            return True  # only rounding is left
        if self.settings.tol is not None:
            return self.changes[-1] < self.settings.tol
        rate = min(self.changes[-1] / max(self.changes[-2], 1e-300), 0.8)
        remaining = moved * max(rate / (1 - rate), 0.3)
        # A fit that needs exact steps has slow directions, which the rate understates.
        negligible = 0.5 if self.noise.at_floor else _NEGLIGIBLE / (3 if self.exact else 1)
        return remaining < negligible * math.sqrt(self.unknowns + self.n)

    def solution(self, converged: bool) -> Solution:
        """Fold the centres into the factors, and return to the data's units."""
        left, V, noise = self.rotation, self.Vt.T.astype(float), self.noise
        if self.centred:
            left = np.concatenate([np.eye(len(left), 1), left], axis=1)
            V = np.column_stack([self.centre / noise.scale, V])
        right_root = np.transpose(
            np.linalg.qr(V, mode="r")
        )  # the centres may lie almost in the span of V
        to_U, values, to_V = balanced_svd(root(left.T @ self.gram @ left), right_root)
        d = len(values)
        # If they do, up to their own error, they are no further component.
        if d > len(self.values) and values[-1] ** 2 * self.share < 3 * (self.n - d) + 8:
            d -= 1
        d = min(d, self.settings.rank or d)
        usual = scales.usual_log_scale(noise.row_pool.variance) if self.centred else math.inf
        self.blocks.run(sweep.finish, self.rotation, self.values, left @ to_U[:, :d], usual)
        unshrunk = self.values * self.share + self._ridge()
        spectrum = Spectrum(np.concatenate([unshrunk, self.leftover]), self.edge, len(unshrunk))
        V = V @ to_V[:, :d] * noise.scale[:, None]
        return Solution(
            V, noise.scale, converged, spectrum, 10 * noise.floor, measured=not noise.at_floor
        )
