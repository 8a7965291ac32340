"""One iteration of the factor steps, as the driver sees it."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from schatten.engine.compute.plain import TAIL, WEIGHT
from schatten.engine.tiles import Scratch, Whitening
from schatten.model import priors, ramps
from schatten.model.columns import Columns
from schatten.model.rows.posterior import Posterior
from schatten.model.rows.regression import Components
from schatten.model.rule import Rule
from schatten.solvers.adaptive import centres
from schatten.solvers.adaptive.factors import offsets, rescue, row_scales, sweep
from schatten.solvers.adaptive.factors.cutoffs import Cutoffs
from schatten.solvers.adaptive.factors.loadings import Layout, Loadings
from schatten.solvers.adaptive.factors.noise import Noise
from schatten.solvers.adaptive.factors.progress import Progress
from schatten.solvers.adaptive.factors.search import RankSearch
from schatten.solvers.adaptive.problem import NEGLIGIBLE, Problem
from schatten.solvers.common import Solution, Spectrum
from schatten.solvers.linalg import times

_SINGLE_PRECISION_RANGE = 1e4  # signal over noise, up to which float32 arithmetic loses nothing
_HIGH_LEVERAGE = 0.3  # of a column: past it, losing that cell changes a row's curvature
_CROWDED = 0.08  # coefficients for each entry of a row, past which its gaps matter
_ROOMY = 0.02  # and below which all rows have much the same curvature, whatever they lose
_ROUGH = 5.0  # times the tolerance, where the spectrum has no gap and the model is only a sketch
_TRIMMED = 0.13  # of the weight: twice what the start's cut-off takes from Gaussian noise
_FEWEST_PASSES = 3  # for the probes to find a weak component
_LAGGING = 4.0  # a wider spread of the rows' log variances means that many rows are stuck
_MOST_RESCUES = 12
_RUINOUS = 1.0  # nats a cell: a rise that no refitting is to be trusted to win back


class _State(NamedTuple):
    """What a retreat goes back to."""

    fit: Loadings
    noise: Noise
    cutoffs: Cutoffs
    search: RankSearch
    progress: Progress

    def copy(self) -> "_State":
        return _State(*(copy.copy(part) for part in tuple[Any, ...](self)))


class Factors:
    """Implements `Steps`."""

    def __init__(self, problem: Problem) -> None:
        self._problem, seen, noise = problem, problem.seen, Noise(problem)
        self._layout = Layout(problem, problem.blocks.run(sweep.start, problem.blocks.shape[0]))
        fit = Loadings(self._layout, problem.median, offsets.loadings(problem, noise.scale))
        self._kept = _State(fit, noise, Cutoffs(problem), RankSearch(problem), Progress())
        self.fit, self.noise, self.cutoffs, self._search, self._progress = self._kept.copy()
        self._weights, self._cost, self._kept_cost, self.change = seen.counts, 0.0, 0.0, 1.0
        # Fill values such as 1e30 overflow float32 wherever they are not simply set aside.
        vast = not problem.settings.robust and np.any(seen.magnitude > 1e12 * noise.scale)
        self._dtype = np.dtype(float if vast else np.float32)
        self._exact, self._n_retreats = False, 0
        self._rescues_left, self._rescue_due = _MOST_RESCUES, False

    @property
    def rank(self) -> int:
        return self.fit.rank

    @property
    def typical_noise(self) -> float:
        return self.noise.typical

    @property
    def negligible(self) -> float:
        (m, n), d = self._problem.blocks.shape, self.rank
        roughness = 1 if self.noise.starting or self.fit.clear_gap else _ROUGH
        return roughness * NEGLIGIBLE * (d * (m + n - d) + n)

    @property
    def provisional(self) -> bool:
        """The start is judged by where it ends, and a new component once it has been refitted."""
        refitting = self.noise.falling or self._search.n_steady < 2
        ruined = self._cost - self._kept_cost > _RUINOUS * self._problem.seen.n_observed
        return self._kept.noise.starting or (refitting and not ruined)

    @property
    def _kept_share(self) -> float:
        """Of the observed cells, by weight."""
        return max(float(self._weights.sum()), 1.0) / self._problem.seen.n_observed

    @property
    def _caution(self) -> float:
        return min(self._n_retreats / 2, 1.0)

    @np.errstate(invalid="ignore")  # as in `run_pass`
    def measure(self) -> float:
        if self._rescue_due:
            self._rescue_rows()
        blocks, fit, noise, layout = self._problem.blocks, self.fit, self.noise, self._layout
        noise.set_leverage(*fit.leverage(self._kept_share, self._weights))
        tallying, dtype = self.cutoffs.prepare(noise), self._choose_method()
        centre, fit.Vt = fit.centre.astype(blocks.dtype), fit.Vt.astype(dtype, copy=False)
        fit.centre = centre.astype(float)
        ramp = ramps.ramp(self.cutoffs.teaching, fit.centre, noise.scale, noise.leverage, dtype)
        ramp[TAIL] = noise.tail
        step = sweep.Step(
            fit.rotation.astype(dtype),
            Scratch().stacked("directions", [fit.Vt, *self._search.aim(fit, dtype)], dtype),
            fit.sizes.astype(dtype),
            (1 + fit.ridge * fit.sizes / layout.m).astype(dtype),  # the penalty is on U V^T
            Whitening(centre, (1 / noise.scale).astype(blocks.dtype), ramp),
            noise.row_scaling,
            self._exact,
            self._caution,
            layout.density * layout.prior.n,
            tallying,
        )
        sums = self._sums = blocks.run(sweep.sweep, step)
        prices, repricing = self.cutoffs.cost(sums, ramp, noise.log_scale)
        self._cost = float(sums.totals[row_scales.COST] + prices + noise.cost + fit.cost)
        rise = self._cost - self._kept_cost
        if promised := self._progress.promised:
            # At the new prices the last fit would have set other cells aside. So repricing it
            # flatters the step, which gets no more credit for that than it promised.
            repriced = rise - repricing - float(sums.totals[row_scales.REPRICING])
            rise = max(repriced, min(rise, -2 * promised[-1]))
            if noise.tail != self._kept.noise.tail:  # the two are priced in different ways
                rise = -promised[-1]
        return rise

    @np.errstate(invalid="ignore")
    def advance(self, gain: float) -> bool:
        state = _State(self.fit, self.noise, self.cutoffs, self._search, self._progress)
        self._kept, self._kept_cost = state.copy(), self._cost
        (fit, noise, cutoffs, search, progress), sums, layout = state, self._sums, self._layout
        self._weights, self._gram = sums.column_stats[WEIGHT], sums.gram
        progress.note(gain, self.negligible)
        if progress.idle() and search.n_steady < 2 and not noise.starting:
            search.open = False  # the latest components gained nothing to speak of
        if fit.rank and sums.overlap is not None:
            used = times(sums.overlap, fit.Vt)
            used *= (self._weights / self._weights.mean()).astype(used.dtype)
            np.subtract(sums.pull, used, out=sums.pull)

        step = fit.newton_step(sums, noise.scale, self._caution)
        moved = max(float(sums.totals[row_scales.STEPPED] + step.falls.sum()), 0.0)
        net_change, new = fit.net_change(sums, step), search.select(sums, fit, noise, moved)
        old_scale, was_starting = noise.scale, noise.starting
        measured = noise.measure(sums, step.falls + new.explained)
        cutoffs.measure_floor(sums, noise, fit.clear_gap and search.exhausted)
        noise.update(sums, measured, search.growing or not progress.promised, cutoffs.masked)
        # Long tails on a spectrum without a gap are real data, which pressing would only trim.
        endless = (search.growing or search.waiting) and 1 - self._kept_share > _TRIMMED
        real = noise.rows_differ or endless
        pressed_enough = real and not fit.clear_gap and noise.levelling
        noise.starting &= not (progress.idle(2) or (pressed_enough and len(progress.promised) > 1))
        if cutoffs.lenient:
            noise.starting = cutoffs.close_in(noise, search.exhausted and bool(progress.promised))
        cutoffs.update(sums, noise, old_scale, fit.clear_gap or fit.rank == fit.n_offsets > 0)
        fit.move(sums, step, new, old_scale, noise.scale)
        if fit.runs_down and not noise.starting:
            layout.expect_more_components()
        search.prune(fit, not noise.starting)
        progress.promised += (moved / 2,)
        size = layout.m * (float(fit.sizes.sum()) + layout.n)
        self.change = math.sqrt(net_change / size) * math.exp(noise.fall)

        stuck = noise.row_prior.spread > 4 * _LAGGING
        self._rescue_due = was_starting and (stuck or not noise.starting)
        return self._at_rest() and not self._rescue_rows()

    def retreat(self) -> bool:
        """Go back, and step again: first more gently, then with nothing but U and V changing."""
        dropped = self.rank < self._kept.fit.rank
        self.fit, self.noise, self.cutoffs, self._search, self._progress = self._kept.copy()
        self._search.drops_waning &= not dropped
        self._gram, self._n_retreats = self._problem.blocks.run(sweep.retreat), self._n_retreats + 1
        self.fit.rebase()
        self.noise.slow_down()
        if self._n_retreats > 1:
            self._freeze()
        return self._n_retreats <= 2

    def _freeze(self) -> None:
        self.noise.freeze()
        self.cutoffs.stand, self._search.open = True, False

    def _choose_method(self) -> np.dtype:
        """The cheapest step that will do. Returns the cheapest arithmetic.

        A diagonal step takes all rows to have the same curvature, and costs 3 d an entry. An exact
        one solves each row's and column's own equations for d^2 an entry, which pays when gaps are
        many or uneven, or when a few columns decide a coefficient.
        """
        (m, n), d, fit, seen = self._problem.blocks.shape, self.rank, self.fit, self._problem.seen
        gapped, load = min(1, 5 * (1 - seen.share)), d / (self._kept_share * seen.share * min(m, n))
        crowded = load * gapped > _CROWDED
        crowded |= gapped > 0.5 and self.noise.tail > 0 and self._search.n_steady > 0
        narrow = self.noise.row_leverage.max() > _HIGH_LEVERAGE + 2 * d / n
        slow = self._search.n_steady >= 6 and not self.noise.starting and self._progress.slow
        stalled = ((slow and load > _ROOMY) or self._n_retreats > 0) and fit.clear_gap
        stalled |= self._progress.overshooting
        wanted = crowded or narrow or stalled or self._layout.uneven or fit.n_offsets > 0
        affordable = 0 < d <= 100 and n * d * d <= max(2**25, seen.n_observed // 8)
        self._exact = bool(affordable and (self._exact or wanted))
        if (d and fit.sizes.max() > _SINGLE_PRECISION_RANGE**2 * n) or 0 < self.change < 1e-6:
            self._dtype = np.promote_types(self._dtype, self._problem.blocks.dtype)
        return self._dtype

    def _at_rest(self) -> bool:
        """Whether more passes would not lower the objective by anything that matters."""
        fit, noise, progress, tol = self.fit, self.noise, self._progress, self._problem.settings.tol
        if len(progress.promised) < _FEWEST_PASSES or noise.starting:
            return False
        steady = self._search.n_steady > 0 and not self._search.waiting
        settled = steady and noise.settled and self.cutoffs.stand
        whitened = np.append(np.sqrt(fit.sizes), fit.centre / noise.scale)
        rounding = 2 * np.finfo(self._problem.blocks.dtype).eps * np.linalg.norm(whitened)
        if settled and progress.promised[-1] < rounding**2 * self._layout.m / 2:
            return True
        # A fit that needs exact steps has slow directions, which the rate understates.
        enough = self.negligible / (9 if self._exact and not noise.at_floor else 1)
        patience = (1 if self.cutoffs.stand and not noise.collapsing else 4) * (1 + self._exact)
        rested = (settled and progress.to_come < enough) or (steady and progress.idle(patience))
        if tol is None:
            return rested
        if rested:
            self._freeze()
        return self.change < tol

    def _rescue_rows(self) -> bool:
        """Returns whether any row found a better solution. After the start, one failure ends it."""
        problem, fit, noise, blocks = self._problem, self.fit, self.noise, self._problem.blocks
        left, self._rescue_due = self._rescues_left, False
        self._rescues_left *= noise.starting
        complete = fit.clear_gap and (noise.starting or self._search.exhausted)
        if not (left and complete and problem.settings.robust and blocks.density == 1):
            return False
        spread, lost = min(noise.row_prior.spread, _LAGGING), max(1 - self._kept_share, 0)
        if not blocks.run(rescue.count_suspects, lost, self._layout.m, spread):
            return False
        ramp = ramps.ramp(self.cutoffs.teaching, fit.centre, noise.scale, noise.leverage, float)
        model = Components(
            fit.centre, 1 / noise.scale, ramp, fit.Vt.astype(float), fit.sizes, spread
        )
        found = blocks.run(rescue.solve_again, fit.rotation, model)
        fit.rebase()
        self._gram, changed = found.gram, found.n_better > 0
        self._rescues_left = (left - 1) * (changed or noise.starting)
        return changed

    def release(self) -> None:
        """Free what the blocks keep, if other steps take over."""
        self._problem.blocks.run(sweep.release)

    def estimate(self) -> tuple[Posterior, Columns]:
        """The model so far, for exact posteriors to go on from."""
        fit, scale = self.fit, self.noise.scale
        return Posterior.of_loadings(
            fit.centre, scale, fit.Vt.T.astype(float)
        ), self.cutoffs.columns

    def solution(self, converged: bool) -> Solution:
        problem, fit, noise, layout = self._problem, self.fit, self.noise, self._layout
        left = np.concatenate([np.eye(len(fit.rotation), 1), fit.rotation], axis=1)
        Vt = np.concatenate([(fit.centre / noise.scale)[None], fit.Vt])
        share, gram = self._kept_share * problem.seen.share, left.T @ self._gram @ left
        folded = centres.fold(gram, Vt.T, share, bool(fit.n_offsets), problem.settings.rank)
        usual = priors.usual_log_variance(noise.row_prior.spread)
        problem.blocks.run(sweep.finish, fit.rotation, fit.sizes, left @ folded.to_U, usual)

        unit = layout.prior.m * layout.density
        fitted = unit * np.append(share * fit.sizes[: fit.n_offsets], fit.variances)
        leftover = self._search.leftover * math.exp(noise.fall)
        edge = math.sqrt(unit * (1 + float(layout.prior.edge(fit.rank))))
        spectrum = Spectrum(np.append(np.sqrt(np.sort(fitted)[::-1]), leftover), edge, fit.rank)
        scale = ramps.deviations(noise.scale * np.sqrt(1 + folded.cut), noise.leverage)
        rule = Rule(None, scale, self.cutoffs.columns.typical_cutoff, None, self.cutoffs.columns)
        return Solution(
            folded.V * noise.scale[:, None],
            rule,
            noise.typical,
            converged,
            spectrum,
            noise.at_floor,
            leverage=noise.leverage,
        )
