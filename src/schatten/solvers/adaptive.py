"""The default solver: the paper's penalties with a noise term.

It minimises `lambda * penalty(U, V) + |S|_p^p + (mu / 2) |P(D - 1 c^T - U V^T - S)|^2` with the
rows and columns in units of their noise. S is the thresholded residual, and is never stored. By
Theorems 1 and 2 the factor penalty is the same thresholding on the singular values; each iteration
applies it as a ridge with the same slope. A few probe vectors run a power iteration on the
residual in the same pass, and a component enters when it stands above what noise could produce.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Blocks
from schatten.engine.kernels import CLIPPED, ENERGY, REJECTION, WEIGHT
from schatten.engine.tiles import Whitening
from schatten.penalties import Penalty
from schatten.solvers import scales, sweep
from schatten.solvers.common import Iteration, Settings, Solution, Spectrum
from schatten.solvers.linalg import balanced_svd, orthonormaliser, packed_diagonal, root, solve_each
from schatten.solvers.survey import Survey, centre_and_spread

import os


def K(name, default):
    return float(os.environ.get(name, default))


DEBUG = K("DEBUG", 0)
MAX_ITER = 500
_ADMIT, _KEEP = K("ADMIT", 1.12), K("KEEP", 1.04)
_FEW_PROBES = 6
_SINGLE_PRECISION_RANGE = 1e4


@cache
def _tail(penalty: Penalty) -> tuple[float, ...]:
    """The share of a residual that thresholding leaves, as a polynomial in cut-off / residual."""
    ratio = np.linspace(1 / REJECTION, 1 - 1e-9, 50)
    left = 1 - penalty.threshold(1.0, ratio)
    return tuple(np.polynomial.polynomial.polyfit(ratio, left, 5).tolist())


def loss(penalty: Penalty, cutoff: float, clip: float, dtype: np.dtype) -> tuple:
    """The residual kernels' description of thresholding at `cutoff`."""
    real = dtype.type
    return real(min(cutoff, 1e30)), real(clip), tuple(map(real, _tail(penalty)))


class _Candidates(NamedTuple):
    """The residual's leading singular triplets, as far as the probes have found them."""

    left: NDArray  # as combinations of the basis
    values: NDArray
    right: NDArray


class _Fit:
    """The driver's half of the state: the centres, V, the columns' scales and the probes."""

    def __init__(self, blocks: Blocks, seen: Survey, settings: Settings, centred: bool) -> None:
        self.blocks, self.seen, self.settings, self.centred = blocks, seen, settings, centred
        self.m, self.n = m, n = blocks.shape
        self.most = min(m - centred, n, settings.rank or n)
        self.observed = seen.counts > 0
        self.share = seen.share
        self.cutoff, self.clip = (K("T0", 2.5), 1.0) if settings.robust else (math.inf, 2.5)
        self.dtype = np.dtype(np.float32)
        self.exact, self.caution = False, 0.0
        self.calm = 0  # iterations since the rank or the noise last moved much
        self.changes: list[float] = []
        self.edge = math.sqrt(seen.share) * (math.sqrt(m) + math.sqrt(n))
        self._start()
        self.probes = np.zeros((n, 0))
        self._refill_probes(self.probes, min(max(min(m, n) // 8, 12), 32))

    def _start(self) -> None:
        seen, n = self.seen, self.n
        centre, spread = centre_and_spread(seen.sample.T)
        width = np.where(self.observed, seen.greatest - seen.least, 0)
        unsampled = self.observed & (centre == 0) & np.isnan(seen.sample).all(axis=0)
        centre[unsampled] = seen.least[unsampled] + width[unsampled] / 2
        self.varying = width > 0
        spread = np.where(spread > 0, spread, width / np.maximum(seen.counts, 1))
        level = np.maximum(spread, np.abs(centre))
        unit = scales.median(level[level > 0]) if level.any() else 1.0
        self.spread = np.where(spread > 0, spread, np.where(level > 0, level, unit))
        if self.centred:
            self.blocks.run(sweep.start_centred)
            self.centre, self.scale = centre, self.spread
            self.V, self.values, self.rotation = np.zeros((n, 0)), np.zeros(0), np.zeros((1, 0))
            self.row_pool = sweep.RowPool(0.0, 0.0, 0.0, 0.0)
            self.scale = self._pooled(
                np.log(self.spread), np.minimum(seen.counts, len(seen.sample))
            )
        else:
            moments = self.blocks.run(sweep.start_from_rows, unit)
            self.row_pool = sweep.row_pool(moments, -np.inf, 1.0)
            typical = unit * math.exp(self.row_pool.mean)
            self.centre, self.spread = np.zeros(n), np.full(n, typical)
            self.scale, level = self.spread, self.spread
            self.values = np.array([max(math.sqrt(moments[-1] * n), 1e-6)])
            self.V = np.full((n, 1), math.sqrt(self.values[0] / n))
            self.rotation = np.array([[0.0], [math.exp(-self.row_pool.mean) / self.V[0, 0]]])
            # The basis was whitened with `unit`, and the columns' scale is now `typical`.
        precision = 4 * float(np.finfo(self.blocks.dtype).eps)
        tol = 1e-9 if self.settings.tol is None else min(self.settings.tol, 1e-9)
        self.floor = np.maximum(precision * np.maximum(level, self.spread), tol * self.spread)

    def _pooled(self, measured: NDArray, freedom: NDArray) -> NDArray:
        variances = scales.sampling_variance(freedom)
        usable = self.varying if self.varying.any() else self.observed
        middle = scales.median(measured[usable])
        deviations = measured - middle
        excess = 2.2 * scales.median(deviations[usable] ** 2) - scales.median(variances[usable])
        return np.exp(middle + scales.pool(deviations, variances, max(excess, 0)))

    def _refill_probes(self, kept: NDArray, count: int) -> None:
        d = len(self.values)
        count = min(count, min(self.m - self.centred, self.n) - d)
        probes = kept[:, :count]
        if (lacking := count - probes.shape[1]) > 0:
            fresh = self.settings.rng.standard_normal((self.n, lacking)) / math.sqrt(self.n)
            probes = np.concatenate([probes, fresh], axis=1)
        self.probes = probes - self.V @ (self.V.T @ probes / self.values[:, None])

    def _ridge(self) -> NDArray:
        penalty, lam = self.settings.penalty, self.settings.lam or 1.0
        cutoff = self.edge * lam ** (1 / (2 - penalty.p)) * K("SHR", 1)
        strength = np.maximum(self.share * self.values, penalty.jump * cutoff)
        return penalty.slope(strength, cutoff)

    def _step(self, ridge: NDArray) -> sweep.Step:
        stored, dtype = self.blocks.dtype, self.dtype
        whitening = Whitening(
            self.centre.astype(stored),
            (1 / self.scale).astype(stored),
            loss(self.settings.penalty, self.cutoff, self.clip, dtype),
        )
        return sweep.Step(
            self.rotation.astype(dtype),
            np.concatenate([self.V, self.probes], axis=1, dtype=dtype),
            self.values.astype(dtype),
            ridge.astype(dtype),
            whitening,
            self.row_pool,
            self.exact,
            self.caution,
        )

    def _choose_method(self) -> None:
        d, m, n = len(self.values), self.m, self.n
        if d and self.values[0] > _SINGLE_PRECISION_RANGE * math.sqrt(m * n):
            self.dtype = np.promote_types(self.dtype, self.blocks.dtype)
        crowding = d / (self.share * min(m, n))
        changes = self.changes
        stalled = len(changes) >= 8 and self.steady >= 4 and changes[-1] > 0.3 * changes[-4]
        affordable = d <= 100 and n * d * d <= max(2**25, self.seen.n_observed // 8)
        wanted = self.exact or stalled or crowding * min(1, 5 * (1 - self.share)) > K("CR", 0.08)
        self.exact = bool(d) and wanted and affordable
        if not self.exact and self.steady >= 3 and changes[-1] > changes[-2] > changes[-3]:
            self.caution = min(2 * self.caution + 0.05, 1.0)

    steady = 0

    def iterate(self) -> tuple[float, bool]:
        """One pass. Returns the relative change of the fit, and whether it has converged."""
        self._choose_method()
        m, n, d = self.m, self.n, len(self.values)
        ridge = self._ridge()
        step = self._step(ridge)
        sums = self.blocks.run(sweep.sweep, step)
        weights = sums.column_stats[WEIGHT]
        total = max(float(weights.sum()), 1.0)
        self.share = total / (m * n)
        pull, gram = sums.pull.T.astype(float), sums.gram
        if not self.exact:
            pull -= (self.V @ sums.overlap.T) * (weights / (m * self.share))[:, None]

        change, gradient, energies = self._column_step(sums, pull, ridge)
        moved = math.sqrt(max(sums.moved + float(np.vdot(change, gradient)), 0))
        unfitted = self._unfitted(ridge)
        self.edge, rms = self._noise_edge(sums, unfitted)
        found = self._candidates(pull, gram)

        V = self.V + change[:, 1:]
        sizes = np.sqrt(gram.diagonal()[1 : d + 1] * (V * V).sum(axis=0))
        strengths = (
            energies * (V * V).sum(axis=0) if energies.ndim == 1 else (energies * V * V).sum(axis=0)
        )
        edge = self.edge * (self.settings.lam or 1.0) ** (1 / (2 - self.settings.penalty.p))
        kept = strengths / np.maximum(sizes, 1e-300) + ridge > _KEEP * edge
        n_kept = int(kept.sum())
        significant = int(np.count_nonzero(found.values > _ADMIT * edge))
        bar = max(
            _ADMIT * edge,
            K("REL", 0.3) * found.values.max(initial=0),
            K("GATE", 0.5) * moved * math.sqrt(self.share / max(d, 1)) * (d > 0),
        )
        admitted = min(int(np.count_nonzero(found.values > bar)), self.most - n_kept)
        if self.at_floor and rms < 0.5:
            admitted = min(admitted, int(np.count_nonzero(found.values > edge / max(rms, 1e-30))))

        left = np.concatenate(
            [np.eye(len(gram))[:, 1 : d + 1][:, kept], found.left[:, :admitted]], 1
        )
        entering = found.right[:, :admitted] * (found.values[:admitted] / self.share)
        V = np.concatenate([V[:, kept], entering], axis=1)
        if self.centred:
            means = gram[0] @ left / gram[0, 0]
            left[0] -= means
            self.centre = step.whitening.centre + self.scale * (change[:, 0] + V @ means)

        self.steady = self.steady + 1 if n_kept == d and not admitted else 0
        ratio = self._rescale(sums, unfitted)
        drift = abs(math.log(scales.median(ratio)))
        V /= ratio[:, None]
        to_U, self.values, to_V = balanced_svd(root(left.T @ gram @ left), root(V.T @ V))
        self.rotation, self.V, self.gram = left @ to_U, V @ to_V, gram
        self.leftover = found.values[admitted:]
        waiting = significant - admitted if len(self.values) < self.most else 0
        crowded = significant > 0.75 * len(found.values) and len(self.values) < self.most
        count = min(2 * len(found.values), 128) if crowded else _FEW_PROBES + 2 * waiting
        self._refill_probes(found.right[:, admitted:], count)
        if self.settings.robust:
            flagged = min(max(1 - total / self.seen.n_observed, 1e-4), 0.5)
            wanted = min(
                max(
                    math.sqrt(2 * math.log(K("TC", 2.2) * (1 - flagged) / flagged)), K("TMIN", 2.0)
                ),
                K("TMAX", 3.5),
            )
            self.cutoff += self.row_pool.pace * (wanted - self.cutoff)

        size = math.sqrt(self.share * float(self.values @ self.values) + total) * scales.median(
            ratio
        )
        relative = moved / size
        self.changes.append(relative)
        self.calm = self.calm + 1 if self.steady and drift < 0.05 else 0
        growth = max(peaks[2] for peaks in sums.row_peaks)
        if DEBUG:
            print(
                f"{len(self.changes):3d} d={len(self.values)} x={int(self.exact)} q={len(found.values)} s={scales.median(self.scale):.3g} [{self.scale.min():.2g},{self.scale.max():.2g}] t={self.cutoff:.2f} sh={self.share:.3f} rms={rms:.2f} mv={moved / math.sqrt((d + 1) * (m + n)):.3f} rel={relative:.1e} top={found.values.max(initial=0) / max(edge, 1e-300):.2f} low={self.values.min(initial=1e99) * self.share / max(edge, 1e-300):.3g} gr={growth:.2f} rv={self.row_pool.variance:.3f} {self.dtype}"
            )
        self.edge = max(self.edge / scales.median(ratio), 1e-6)
        settled = (
            self.steady >= 1
            and not waiting
            and drift < 0.03
            and growth < 0.4
            and np.abs(np.log(ratio)).max() < 0.4
        )
        if not settled or len(self.changes) < 3:
            return relative, False
        if self.settings.tol is not None:
            return relative, relative < self.settings.tol
        rate = min(relative / max(self.changes[-2], 1e-300), 0.8)
        remaining = moved * max(rate / (1 - rate), 0.3)
        return relative, remaining < K("STOP", 0.07) * math.sqrt(d * (m + n - d) + n)

    at_floor = False

    def _column_step(
        self, sums: sweep.Sums, pull: NDArray, ridge: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        """The Newton step in [centres, V], its gradient, and the observed energy of U's columns."""
        k = len(ridge) + 1
        gradient, gram = pull[:, :k].copy(), sums.gram[:k, :k]
        gradient[:, 1:] -= self.V * ridge
        norms = gram.diagonal()
        ridge = np.concatenate([[norms[0] * (1e-7 if self.centred else 1e12)], ridge])
        if sums.column_grams is not None:
            change = solve_each(sums.column_grams, ridge, gradient).astype(float)
            return change, gradient, packed_diagonal(sums.column_grams, k)[1:].T
        shares = sweep.damped_shares(sums.column_stats[WEIGHT], self.m, k - 1, self.caution)
        change = gradient @ np.linalg.inv(self.share * gram + np.diag(ridge))
        change *= (self.share * norms + ridge) / (shares[:, None] * norms + ridge)
        return change, gradient, self.share * norms[1:]

    def _unfitted(self, ridge: NDArray) -> NDArray:
        """For each column, the share of its noise that the rows' coefficients do not take up."""
        leverage = np.minimum(self.V**2 @ (self.share / (self.share * self.values + ridge)), 1)
        return np.maximum(1 - leverage / (leverage + self.share * (1 - leverage)), 0.02)

    def _noise_edge(self, sums: sweep.Sums, unfitted: NDArray) -> tuple[float, float]:
        """The largest singular value of a residual of this size that has no structure."""
        weights, energies = sums.column_stats[WEIGHT], sums.column_stats[ENERGY]
        variance = float(energies.sum()) / max(float(weights @ unfitted), 1.0)
        row_weight, row_energy, _ = map(max, zip(*sums.row_peaks, strict=True))
        row_weight *= float(unfitted.mean())
        span = math.sqrt(max(weights.max() - 0.5, 0.5)) + math.sqrt(max(row_weight - 0.5, 0.5))
        # One row or column alone can make a singular value as large as its own norm.
        alone = math.sqrt(max(float((energies / unfitted).max()), row_energy))
        return max(math.sqrt(variance) * span, alone), math.sqrt(variance)

    def _candidates(self, pull: NDArray, gram: NDArray) -> _Candidates:
        k, first = len(self.values) + 1, 1 - self.centred
        left = np.eye(len(gram))[:, k:]
        fitted = gram[first:k, first:k]
        fitted = fitted + np.diag(1e-7 * fitted.diagonal() + 1e-30)
        left[first:k] = -np.linalg.solve(fitted, gram[first:k, k:])
        left = left @ orthonormaliser(
            left.T @ gram @ left, 1e-5 * gram.diagonal()[k:].max(initial=0) + 1e-20
        )
        right = pull @ left
        right -= self.V @ (self.V.T @ right / self.values[:, None])
        squares, vectors = np.linalg.eigh(right.T @ right)
        values, vectors = np.sqrt(np.maximum(squares[::-1], 1e-30)), vectors[:, ::-1]
        return _Candidates(left @ vectors, values, right @ (vectors / values))

    def _rescale(self, sums: sweep.Sums, unfitted: NDArray) -> NDArray:
        """Move the scales to what this pass measured. Returns each column's factor."""
        counts, weights = self.seen.counts, sums.column_stats[WEIGHT]
        own = (len(self.values) + self.centred) / np.maximum(weights, counts / 2 + 1e-9)
        unfitted = unfitted * np.maximum(1 - own, 0.1)
        misfit = scales.log_misfit(sums.column_stats[CLIPPED], counts, self.clip)
        target = self._pooled(
            np.log(self.scale) + misfit - K("DOF", 0.5) * np.log(unfitted), counts * unfitted
        )
        # No column may count as far cleaner than the rest: the fit would bend to it alone.
        usable = self.varying if self.varying.any() else self.observed
        typical = scales.median((target / self.spread)[usable])
        target = np.maximum(target, K("CFL", 0.1) * typical * self.spread)
        self.at_floor = scales.median((target / self.floor)[usable]) < 2
        target = np.where(self.varying, target, typical * self.spread)
        target = np.maximum(target, self.floor)
        # Scales and weights feed back on each other. Slowing the scales lets the pair settle.
        pace = 1 / (1 + max(self.calm - 2, 0) ** 2 / 8)
        ratio = (target / self.scale) ** pace
        self.scale = self.scale * ratio
        self.row_pool = sweep.row_pool(
            sums.scale_moments, math.log(K("RFL", 0.4)) if self.centred else -np.inf, pace
        )
        return ratio

    def solution(self, converged: bool) -> Solution:
        """Fold the centres into the factors, and return to the data's units."""
        left, V = self.rotation, self.V
        if self.centred:
            left = np.concatenate([np.eye(len(left), 1), left], axis=1)
            V = np.column_stack([self.centre / self.scale, V])
        to_U, values, to_V = balanced_svd(root(left.T @ self.gram @ left), np.linalg.qr(V, "r").T)
        d = len(values)
        # Centres that lie in the span of V, up to their own error, are no further component.
        if d > len(self.values) and values[-1] ** 2 * self.share < 3 * (self.n - d + 4):
            d -= 1
        d = min(d, self.settings.rank or d)
        most = 3 * math.sqrt(self.row_pool.variance) + 0.5 if self.centred else math.inf
        self.blocks.run(sweep.finish, left @ to_U[:, :d], most)
        shown = np.concatenate([values[:d] * self.share, self.leftover])
        spectrum = Spectrum(shown, self.edge)
        V = V @ to_V[:, :d] * self.scale[:, None]
        return Solution(V, self.scale, converged, spectrum, resolution=10 * self.floor)


def solve(blocks: Blocks, seen: Survey, settings: Settings, *, transposed: bool) -> Solution:
    fit = _Fit(blocks, seen, settings, centred=not transposed)
    converged = False
    for iteration in range(1, (settings.max_iter or MAX_ITER) + 1):
        change, converged = fit.iterate()
        settings.report(Iteration(iteration, len(fit.values), scales.median(fit.scale), change))
        if converged:
            break
    return fit.solution(converged)
