"""One iteration of the moment steps, as the driver sees it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.model import priors, tails
from schatten.model.columns import ROUNDING, Columns
from schatten.model.rows.posterior import Posterior, row_levels
from schatten.model.rows.verdicts import VAST
from schatten.model.rule import Rule
from schatten.model.tally import Tally
from schatten.solvers.adaptive import centres
from schatten.solvers.adaptive.moments import sweep
from schatten.solvers.adaptive.moments.acceleration import Anderson
from schatten.solvers.adaptive.moments.analysis import analyse
from schatten.solvers.adaptive.problem import (
    MOST_MEASUREMENTS,
    NEGLIGIBLE,
    SETTLED_VERDICTS,
    Problem,
)
from schatten.solvers.common import Solution, Spectrum
from schatten.solvers.linalg import eigen

_LEAST_NOISE = 1e-6  # of the spread: squared, it is near the rounding of the sums
_LEAST_RELATIVE_NOISE = 1e-3  # beside the noisiest column: more precision only costs passes
_NOISE_WEIGHT = 0.01  # in acceleration: a log noise may drift far and change next to nothing
_SLOWEST = 0.9
_ROUNDS = 4  # of the factor analysis between passes
_FRESH_STEPS = 3  # that start it anew, since a column that has become a component would stay one
_UNEVEN = 2.0  # times the mean share of outliers, that an ordinary row may expect
_STILL = 0.005  # of a step's size times the share of rows whose gaps hide it from the objective
_LEAST_SEEN = 1e-3  # the share of rows that must show a direction, for the step along it


def _marginal_cutoffs(problem: Problem) -> tuple[Columns, float]:
    """At first a cell is judged against its column alone. Also the share that this sets aside."""
    columns, sample = problem.columns, problem.seen.sample.astype(float)
    deviations = np.sqrt(row_levels(sample, columns))[:, None] * columns.spread
    scores = columns.scores(sample, columns.centre, deviations)
    tally = Tally.empty(sample.shape[1], by_column=True, pooled=False)
    tally.add(sample, scores, np.arange(sample.shape[1]), columns)
    cutoffs = tails.own_cutoffs(tally.counts, np.ones(len(columns.step)), columns.closed)
    columns = columns.with_cutoffs(cutoffs)
    return columns, columns.outliers(sample, scores).sum() / np.count_nonzero(sample == sample)


class _State(NamedTuple):
    posterior: Posterior
    columns: Columns
    eigenvalues: NDArray


class Moments:
    """Implements `Steps`."""

    def __init__(
        self, problem: Problem, start: tuple[Posterior, Columns] | None = None, sharp: bool = True
    ) -> None:
        """`sharp` says that the `start` has shown the noise to be Gaussian."""
        self._problem, (_, n), columns = problem, problem.blocks.shape, problem.columns
        # With its few other values set aside, a mostly tied column would have no noise left.
        at_risk = (columns.tied > 0.5) & ~columns.exempt
        rounding = ROUNDING * np.minimum(columns.step, columns.spread) * at_risk
        self._least = np.maximum(problem.least_noise(_LEAST_NOISE), rounding)
        self._measurements = 0 if problem.settings.robust else MOST_MEASUREMENTS
        self._outlier_share = 1.0
        if problem.gentle:
            columns = columns.with_cutoffs(
                np.minimum(problem.first_reach / columns.spread, VAST / 2)
            )
        elif problem.settings.robust and not start:
            columns, self._outlier_share = _marginal_cutoffs(problem)
        noise = np.where(problem.varying, np.maximum(columns.spread, self._least), self._least)
        posterior = Posterior.of(columns.centre, noise, np.eye(n), np.zeros(0))
        if start:
            posterior, columns = start
            noise = np.maximum(posterior.noise, self._least)
            loadings = posterior.loadings * (posterior.noise / noise)[:, None]
            posterior = Posterior.of_loadings(posterior.centre, noise, loadings)
        self._now = self._kept = _State(posterior, columns, np.ones(n))
        self._cost, self._n_steps, self._safe, self.change = 0.0, 0, False, 1.0
        self._anderson, self._gain, self._hidden = Anderson(), math.inf, 0.0
        self.sharp = sharp and start is not None
        problem.blocks.run(sweep.start)

    @property
    def rank(self) -> int:
        return len(self._now.posterior.sizes)

    @property
    def typical_noise(self) -> float:
        noise, varying = self._now.posterior.noise, self._problem.varying
        return priors.middle(noise[varying] if varying.any() else noise)

    @property
    def provisional(self) -> bool:
        return self._n_steps <= _FRESH_STEPS

    @property
    def negligible(self) -> float:
        unknowns = len(self._least) * (self.rank + 2)
        return max(NEGLIGIBLE * unknowns, self._problem.imperceptible)

    def measure(self) -> float:
        problem, (posterior, columns, _) = self._problem, self._now
        earlier = None if columns is self._kept.columns else self._kept.columns
        tallied = self._measurements < MOST_MEASUREMENTS
        m, n = problem.blocks.shape
        most = tails.by_chance(_UNEVEN * self._outlier_share * n, m)
        # A gap in a giant row would become a component, which then bears out its first fill.
        evened = problem.large_rows and self._n_steps < _FRESH_STEPS
        step = sweep.Pass(
            posterior, columns, earlier, most, tallied, self.sharp, not self._safe, evened
        )
        self._latest = problem.blocks.run(sweep.gather, step)
        shared = problem.prior.cost(posterior.sizes)
        self._latest_cost = self._latest.cost + shared
        return self._latest.earlier_cost + shared - self._cost

    def advance(self, gain: float) -> bool:
        problem, columns = self._problem, self._now.columns
        self._kept, self._sums, self._cost = self._now, self._latest, self._latest_cost
        settled, self._outlier_share = True, self._sums.n_outliers / problem.seen.n_observed
        if tally := self._sums.tally:
            floor = tails.floor_of(tally, problem.seen.n_observed) if self.sharp else None
            floor = floor if floor and floor.fits() else None
            # Not a complete row's: beside a gap, a close relation is lost, and errors score low.
            deviations = self._sums.deviations / problem.blocks.shape[0]
            columns = tails.remeasured(columns, tally, deviations, floor)
            self._measurements += 1
            settled = tails.verdicts_moved(tally, self._now.columns, columns) < SETTLED_VERDICTS
        # Gains that fall slowly add up to many times the last.
        rate, self._gain = min(gain / max(self._gain, 1e-9), _SLOWEST), gain
        to_come = abs(gain) / (1 - max(rate, 0))
        rested = self._n_steps > 1 and to_come < self.negligible
        if rested and settled:
            self._measurements = MOST_MEASUREMENTS
        self._step(columns, safe=False)
        if (tol := problem.settings.tol) is not None:
            return self._n_steps > 1 and self.change < tol
        still = self.change * self._hidden < _STILL or self._n_steps > MOST_MEASUREMENTS
        return rested and settled and still

    def retreat(self) -> bool:
        self._now = self._kept
        if self._safe:
            return False
        self._step(self._now.columns, safe=True)
        return True

    def _step(self, columns: Columns, safe: bool) -> None:
        """Find the mean and covariance that the sums call for, and analyse them.

        Plain EM is safe, and slow where gaps hide a direction, for it trusts the cells that it
        filled in. The usual step counts only the rows that show each direction.
        """
        problem, sums, old = self._problem, self._sums, self._kept.posterior
        m, n = max(sums.n_rows, 1), len(old.noise)
        deviations = np.sqrt(1 + np.pad(old.sizes, (0, n - len(old.sizes))))
        white, colour = old.axes / deviations, old.axes * deviations
        mean = sums.total / m
        covariance = white.T @ (sums.products / m - np.outer(mean, mean)) @ white
        mean, unknown = mean @ white, white.T @ sums.uncertainty @ white / m
        if safe:
            covariance += unknown
        elif unknown.any():
            shares, turn = eigen(np.eye(n) - unknown)
            seen, self._hidden = np.maximum(shares, _LEAST_SEEN), 1 - float(shares[0])
            stretch = (turn * seen**-0.5) @ turn.T
            covariance = stretch @ covariance @ stretch + (turn * (1 - shares / seen)) @ turn.T
            mean = stretch @ (stretch @ mean)
        varying, spread = problem.varying, problem.units
        noisiest = np.max(old.noise / spread, where=varying, initial=0)
        least = np.maximum(self._least, _LEAST_RELATIVE_NOISE * min(noisiest, 1) * spread * varying)
        covariance, least = colour @ covariance @ colour.T, (least / old.noise) ** 2
        # Where rows differ by orders of magnitude, one variance can be lost in another's rounding.
        np.fill_diagonal(covariance, np.abs(covariance.diagonal()))
        least = np.maximum(least, _LEAST_NOISE**2 * covariance.diagonal())
        fresh = self._n_steps < _FRESH_STEPS and not safe
        found = analyse(covariance, None if fresh else np.ones(n), least, problem, _ROUNDS)
        growth, shift = np.sqrt(found.variances), colour @ mean
        new = Posterior.of(old.centre + old.noise * shift, old.noise * growth, *found[1:3])

        if safe or fresh or len(new.sizes) != len(old.sizes) or not unknown.any():
            self._anderson.forget()
            self._loadings = new.loadings * new.noise[:, None]
        else:
            new = self._accelerated(old, new, np.sqrt(least) * old.noise)
            growth, shift = new.noise / old.noise, (new.centre - old.centre) / old.noise

        before = old.loadings @ old.loadings.T
        after = (new.loadings * growth[:, None]) @ (new.loadings.T * growth)
        unit = np.sqrt(before.diagonal() + 1)
        moved = np.linalg.norm((after - before) / unit / unit[:, None]) / 2
        self.change = float(math.hypot(moved, np.linalg.norm(shift / unit)) / math.sqrt(n))
        self._now, self._safe = _State(new, columns, found.eigenvalues), safe
        self._n_steps += 1

    def _accelerated(self, old: Posterior, new: Posterior, least: NDArray) -> Posterior:
        """Extrapolate the centres, the log noise, and the loadings, turned to match the last."""
        unit, loadings = self._problem.units, new.loadings * new.noise[:, None]
        left, _, right = np.linalg.svd(
            (loadings / unit[:, None]).T @ (self._loadings / unit[:, None])
        )
        point, image = (
            np.column_stack(
                [
                    np.log(each.noise / unit),
                    (each.centre - self._problem.median) / unit,
                    V / unit[:, None],
                ]
            )
            for each, V in ((old, self._loadings), (new, loadings @ left @ right))
        )
        weights = np.ones(point.shape)
        weights[:, 0] = _NOISE_WEIGHT
        mixed = self._anderson.next(point.ravel(), image.ravel(), weights.ravel()).reshape(
            point.shape
        )
        noise = np.exp(np.clip(mixed[:, 0], image[:, 0] - 0.5, image[:, 0] + 0.5)) * unit
        noise, self._loadings = np.maximum(noise, least), mixed[:, 2:] * unit[:, None]
        centre = self._problem.median + mixed[:, 1] * unit
        return Posterior.of_loadings(centre, noise, self._loadings / noise[:, None])

    def estimate(self) -> tuple[Posterior, Columns]:
        return self._now.posterior, self._now.columns

    def solution(self, converged: bool) -> Solution:
        problem, (posterior, columns, eigenvalues) = self._problem, self._now
        blocks, noise, sizes = problem.blocks, posterior.noise, posterior.sizes
        blocks.reserve("U", len(sizes) + 1)
        gram = blocks.run(sweep.coefficients, posterior, columns)
        V = np.column_stack([posterior.centre / noise, posterior.loadings])
        folded = centres.fold(gram, V, problem.seen.share, False, problem.settings.rank)
        blocks.run(sweep.finish, folded.to_U)
        m, d = blocks.shape[0], len(sizes)
        edge = math.sqrt(m * (1 + float(problem.prior.edge(d))))
        spectrum = Spectrum(np.sqrt(m * eigenvalues[: d + 8]), edge, d)
        # The prior shrinks the loadings, and the coefficients make up for it.
        variances = (eigenvalues[:d] * sizes / (1 + sizes) + 1) / (1 + sizes)
        spread = (posterior.loadings * np.sqrt(variances)).T * noise
        rule = Rule(None, noise, columns.typical_cutoff, None, columns, posterior)
        noiseless = bool(np.all(noise < 2 * problem.least_noise(_LEAST_NOISE)))
        V = folded.V * noise[:, None]
        return Solution(V, rule, self.typical_noise, converged, spectrum, noiseless, spread)
