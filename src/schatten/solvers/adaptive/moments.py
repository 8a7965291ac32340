"""Steps for short rows: a pass gathers n x n sums, and a factor analysis of those follows.

Each row's posterior is exact, so columns may be sums or copies of each other. Nothing is random.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, brief
from schatten.model import priors, tails
from schatten.model.columns import ROUNDING, Columns
from schatten.model.rows.posterior import Posterior, row_levels
from schatten.model.rows.verdicts import VAST
from schatten.model.rule import Rule
from schatten.model.tally import Tally
from schatten.solvers.adaptive import centres
from schatten.solvers.adaptive.acceleration import Anderson
from schatten.solvers.adaptive.problem import (
    MOST_MEASUREMENTS,
    NEGLIGIBLE,
    SETTLED_VERDICTS,
    Problem,
)
from schatten.solvers.common import Solution, Spectrum
from schatten.solvers.linalg import eigen, inverse_diagonal, multiply_in_place

_LEAST_NOISE = 1e-6  # of the spread: squared, it is near the rounding of the sums
_LEAST_RELATIVE_NOISE = 1e-3  # beside the noisiest column: more precision only costs passes
_NOISE_WEIGHT = 0.01  # in acceleration: a log noise may drift far and change next to nothing
_SLOWEST = 0.9
_ROUNDS = 4  # of the factor analysis between passes
_ROWS_AT_FIRST = 50  # for each column, that the first round of a fresh analysis believes in
_FRESH_STEPS = 3  # that start it anew, since a column that has become a component would stay one
_UNEVEN = 2.0  # times the mean share of outliers, that an ordinary row may expect
_STILL = 0.005  # of a step's size times the share of rows whose gaps hide it from the objective
_SMALL_ROW = 1e-3  # a mean square, in spreads, under which an evened row stays small
_LEAST_SEEN = 1e-3  # the share of rows that must show a direction, for the step along it


class _Sums(NamedTuple):
    """Over the rows that teach: not those with far more outliers than chance would give them.

    What such a row keeps is suspect too, and would teach the fit to expect the rest.
    """

    n_rows: int
    total: NDArray  # of the completed rows
    products: NDArray
    uncertainty: NDArray
    cost: float
    earlier_cost: float  # with the rows and cut-offs of the step before
    n_outliers: float  # in all rows
    deviations: NDArray  # of the cells, added up by column
    tally: Tally | None


class _Pass(NamedTuple):
    posterior: Posterior
    columns: Columns
    earlier: Columns | None  # if the cut-offs have moved
    most_outliers: float  # in a row that teaches
    tallied: bool
    sharp: bool
    advanced: bool  # or else the last pass was undone
    evened: bool  # whether large rows are brought to one size


def _gather(block: Block, step: _Pass) -> _Sums:
    state, (m, n), (posterior, columns, earlier) = block.state, block.shape, step[:3]
    total, products, uncertainty = np.zeros(n), np.zeros((n, n)), np.zeros((n, n))
    cost, earlier_cost, volume = 0.0, 0.0, posterior.volume
    tally = Tally.empty(n, by_column=True, pooled=step.sharp) if step.tallied else None
    n_outliers, deviations = np.empty(m, np.uint16), np.zeros(n)
    if fresh := state.levels is None:
        state.levels = np.empty(m)
    elif step.advanced:
        state.n_outliers, state.teaching = state.latest
    for some, tile in block.tiles():
        values = tile.dense().astype(float, copy=False)
        if fresh:
            state.levels[some] = row_levels(values, columns)
        levels = state.levels[some]
        rows = posterior.solve(values, columns, levels, block.scratch)
        n_outliers[some], costs = rows.n_outliers, rows.cost + volume
        teaching = rows.n_outliers <= step.most_outliers
        cost, uncertainty = cost + costs @ teaching, uncertainty + rows.uncertainty
        if not teaching.all():
            rows.completed[~teaching], rows.scores[~teaching] = 0, np.nan
            uncertainty -= posterior.solve(
                values[~teaching], columns, levels[~teaching]
            ).uncertainty
        if step.evened:
            squares = np.square(rows.completed * (posterior.noise / columns.spread))
            rows.completed[:] /= np.sqrt(squares.mean(axis=1) + _SMALL_ROW)[:, None]
        else:
            total += np.ones(len(values)) @ rows.completed
        products += rows.completed.T @ rows.completed
        if tally:
            deviations += np.ones(len(values)) @ rows.deviations
            tally.add(values, rows.scores, np.arange(n), columns)
            tally.add_trends(rows.expected, rows.scores, np.arange(n), columns)
        if earlier and (either := (rows.n_outliers > 0) | (state.n_outliers[some] > 0)).any():
            costs[either] = posterior.solve(values[either], earlier, levels[either]).cost + volume
        earlier_cost += costs @ (teaching if fresh else state.teaching[some])
    state.latest = n_outliers, n_outliers <= step.most_outliers
    sums = total, products, uncertainty, cost, earlier_cost, float(n_outliers.sum())
    return _Sums(int(state.latest[1].sum()), *sums, deviations, tally)


@brief
def _start(block: Block) -> None:
    block.state.levels = None


def _coefficients(block: Block, posterior: Posterior, columns: Columns) -> NDArray:
    """Leave `U` as [1, U], and return its Gram."""
    state = block.state
    U = state.U = block.writable(state.U)
    gram = np.zeros((U.shape[1],) * 2)
    for some, tile in block.tiles():
        rows = posterior.solve(tile.dense(), columns, state.levels[some], block.scratch)
        U[some, 0], U[some, 1:] = 1, posterior.coefficients(rows.completed)
        stored = U[some].astype(float, copy=False)
        gram += stored.T @ stored
    return gram


def _finish(block: Block, to_U: NDArray) -> None:
    """In place, since U can be as large as the data."""
    block.state.U = multiply_in_place(block.writable(block.state.U), to_U)
    block.state.row_scale = np.ones(block.shape[0], np.float32)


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


class Analysis(NamedTuple):
    variances: NDArray  # of the noise
    axes: NDArray
    sizes: NDArray
    eigenvalues: NDArray


def analyse(
    covariance: NDArray, variances: NDArray | None, least: NDArray, problem: Problem, rounds: int
) -> Analysis:
    """Factor analysis: the best components for the noise, and the noise for those, by turns.

    It starts from `variances` or else from what the other columns leave unpredicted, which is
    the most that the noise can be.
    """
    prior = problem.prior
    stages = [prior] * rounds
    if variances is None:
        variances = np.maximum(1 / inverse_diagonal(covariance + np.diag(least)), least)
        # With very many rows, the error of that guess would itself pass for components.
        while stages[0].m > _ROWS_AT_FIRST * prior.n:
            stages.insert(0, replace(prior, m=stages[0].m / 2))
    for remaining, stage in zip(reversed(range(len(stages))), stages, strict=True):
        gain = variances**-0.5
        eigenvalues, axes = eigen(covariance * gain * gain[:, None])
        eigenvalues, axes = np.maximum(eigenvalues[::-1], 0), axes[:, ::-1]
        sizes = stage.best_sizes(eigenvalues, problem.most)
        if remaining:
            fitted, squares = np.pad(sizes, (0, len(axes) - len(sizes))), axes * axes
            left = squares @ ((eigenvalues - fitted) / (1 + fitted))
            change = np.clip(left / (squares @ (1 / (1 + fitted))), 1e-3, 10)
            variances = np.maximum(variances * change, least)
    return Analysis(variances, np.ascontiguousarray(axes), sizes, eigenvalues)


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
        problem.blocks.run(_start)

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
        step = _Pass(posterior, columns, earlier, most, tallied, self.sharp, not self._safe, evened)
        self._latest = problem.blocks.run(_gather, step)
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
        gram = blocks.run(_coefficients, posterior, columns)
        V = np.column_stack([posterior.centre / noise, posterior.loadings])
        folded = centres.fold(gram, V, problem.seen.share, False, problem.settings.rank)
        blocks.run(_finish, folded.to_U)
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
