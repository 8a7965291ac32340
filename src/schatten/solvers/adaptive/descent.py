"""The loop: infer, compare, update. `docs/method.md` writes out the objective that it lowers."""

import math
from dataclasses import dataclass, replace

import numpy as np

from schatten.engine.kernels.layout import WEIGHT
from schatten.model.kinds import middle
from schatten.model.model import Model
from schatten.model.priors import ColumnPrior
from schatten.solvers.adaptive import epochs, moments, passes, regression
from schatten.solvers.adaptive.objective import Point, Step, measure
from schatten.solvers.adaptive.problem import Problem
from schatten.solvers.common import Iteration

MAX_ITER = 500
# Of the unknowns' count, in nats: a gain this small adds at most 2% to the error that noise causes.
_NEGLIGIBLE = 0.02
_ROUGH = 10  # times that, where the spectrum has no gap and nothing is to be filled
_LEVELLED = 0.7  # a fall of the noise, at which the clipped passes end
_MOST_EPOCHS = {"many": 5, "rare": 2}  # after which new prices may start another
_FIRST_LESSON, _FRESH_STEPS, _MOST_RETREATS, _MOST_RESCUES = 2, 3, 3, 3
_LARGE = 10  # times the usual misfit of a row
_SINKING = 0.995  # a fall of the noise in one step
_CRAWLING = 6  # passes of an epoch
_SLOWEST, _FEW_ROWS, _EXACT = 0.9, 32, 0.01


def typical_noise(problem: Problem, model: Model) -> float:
    latent = model.latent
    noise = latent.noise * np.maximum(1 - (latent.jitter / latent.noise) ** 2, 0) ** 0.5
    centred = 1 - 1 / max(problem.prior.m, 2)  # each column's centre takes a degree of freedom
    return middle(noise[problem.varying] if problem.varying.any() else noise) / math.sqrt(centred)


@dataclass
class _Epoch:
    lowest: float = math.inf
    passes: int = 0
    retreats: int = 0
    last_gain: float = math.inf

    def to_come(self, gain: float) -> float:
        """Gains that fall slowly add up to many times the last."""
        rate = min(max(gain / self.last_gain, 0), _SLOWEST) if math.isfinite(gain) else 0
        self.last_gain = max(gain, 1e-300)
        return abs(gain) / (1 - rate)


class Descent:
    """The passes of a fit, which share its `max_iter` and its history."""

    best: Point

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        problem.blocks.run(passes.begin, epochs.strides(problem, final=True)[0])
        self.passes = self.start = 0
        self.begin_start()

    def begin_start(self) -> None:
        self.start, self.epoch = self.start + 1, 0
        self.column_prior = ColumnPrior.of(self.problem.kinds.spread, self.problem.varying)
        self.latest = True  # whether the blocks' latest rows are those of the best point
        self.final: Model | None = None  # the best model, with what it has taught of errors
        self._is_full = False  # whether components have entered, only to leave at once

    @property
    def exhausted(self) -> bool:
        return self.passes >= (self.problem.settings.max_iter or MAX_ITER)

    def _try(self, step: Step, lowest: float = math.inf, clip: float = 0.0) -> float:
        """Keeps the step if the objective is no higher than `lowest`. Returns its fall."""
        point = measure(self.problem, step, self.column_prior, clip)
        self.passes, self.latest = self.passes + 1, point.objective <= lowest or lowest == math.inf
        if self.latest:
            self.best = point
        noise = typical_noise(self.problem, point.model)
        facts = noise, step.change, point.objective, self.latest, self.start, self.epoch
        self.problem.settings.report(Iteration(self.passes, point.model.latent.rank, *facts))
        return lowest - point.objective

    def _update(self, safe: bool = False, afresh: bool = False, clipped: bool = False) -> Step:
        if not self.best.model.latent.is_short:
            growing = not safe and not self._is_full
            given = self.column_prior, clipped, safe, growing, self.latest
            return regression.update(self.problem, self.best, *given)
        return moments.update(self.problem, self.best, safe, afresh)

    def _negligible(self) -> float:
        (m, n), latent = self.problem.blocks.shape, self.best.model.latent
        d, unseen = latent.rank, self.problem.imperceptible
        if latent.is_short:
            return max(_NEGLIGIBLE * n * (d + 2), unseen)
        chance = _NEGLIGIBLE * (d * (m + n - d) + n)
        if self.problem.prior.has_gap(latent.sizes):
            return chance
        return max(chance * (_ROUGH if self.problem.is_whole else 1), unseen)

    def _is_sinking(self, step: Step) -> bool:
        """At high rank, dense errors leave the noise slowly, with little gain in any one pass."""
        latent = step.model.latent
        if latent.is_short or not (self.passes and self.problem.prior.has_gap(latent.sizes)):
            return False
        return middle(latent.noise / self.best.model.latent.noise) < _SINKING

    def _rescue(self) -> Step | None:
        """The best model again, if some long rows have found better coefficients under it."""
        problem, model, latent = self.problem, self.best.model, self.best.model.latent
        if latent.is_short or not (model.errors and latent.rank):
            return None
        if not problem.prior.has_gap(latent.sizes):  # then rows differ too much to be told stuck
            return None
        careful = replace(model, latent=replace(latent, inference=problem.careful(latent.rank)))
        usual = 1 - self.best.by_column(WEIGHT).sum() / problem.seen.n_observed
        facts = self.latest, max(usual, 0), math.log(problem.prior.m)
        if problem.blocks.run(passes.solve_again, careful, *facts) < self._negligible():
            return None
        same = np.eye(len(self.best.sums.pull), latent.rank, -1)
        return Step(model, passes.Move(self.latest, same, 1.0), self.best.probes)

    def lesson(self, final: bool = False) -> epochs.Lesson:
        return epochs.learn(self.problem, self.best, self.column_prior, self.latest, final)

    def adopt(self, step: Step, learnt: Model, column_prior: ColumnPrior) -> Step:
        """The step, with all that is fixed within an epoch taken from another model."""
        self.column_prior = column_prior
        fixed = learnt.latent.freedom, learnt.latent.cap, learnt.latent.jitter
        model = replace(learnt, latent=(latent := step.model.latent.with_priors(*fixed)))
        if latent.is_short and np.any(latent.jitter > latent.noise):  # or every row would seem loud
            wider = model.with_noise(np.maximum(latent.noise, latent.jitter))
            model = replace(model, latent=wider.latent)
        return step._replace(model=model)

    def clipped_passes(self, step: Step, clip: float, most: int) -> Step:
        """Under a loss by which no error can pull far, and no valid cell loses all its say."""
        problem = self.problem
        for count in range(1, 4 * most):
            if self.exhausted:
                break
            self._try(step, clip=clip)
            old, new = self.best.model.latent, (step := self._update(clipped=True)).model.latent
            falls, exact = new.noise / old.noise, middle(new.noise / problem.kinds.spread) < _EXACT
            # Among few rows, a column with errors follows the others slowly.
            if exact and problem.prior.m <= _FEW_ROWS and falls.min() < _SLOWEST:
                continue
            misfits = self.best.rows[:, 0]  # so does a large row
            levelled = middle(falls) > _LEVELLED and misfits.max() < _LARGE * middle(misfits)
            found = not step.growing and problem.prior.has_gap(new.sizes)
            if count >= most or (levelled and found):
                break
        return step

    def marginal_pass(self, step: Step) -> Step:
        """In which each cell is judged against its column alone."""
        self._try(step)
        return self.adopt(step, *self.lesson()[:2])

    def _new_epoch(self, at_end: bool) -> epochs.Lesson | None:
        """A lesson that is worth another epoch. Otherwise the last serves to judge the cells."""
        early, lesson = self.epoch <= _MOST_EPOCHS[self.problem.choice.name], None
        if at_end or early:
            lesson = self.lesson(final=at_end)
        if lesson and (lesson.finer or (lesson.matters and early)):
            return lesson
        self.final = lesson.model if lesson and at_end else None
        return None

    def descend(self, step: Step, learning: bool = True, piloted: bool = False) -> bool:
        """Returns whether it converged. A `piloted` model has been fitted to a sample."""
        fresh_steps = 0 if piloted else _FRESH_STEPS
        tol, rescues, safe = self.problem.settings.tol, _MOST_RESCUES, False
        self.epoch, epoch, short = self.epoch + 1, _Epoch(), step.model.latent.is_short
        ranks = math.inf, math.inf  # of the last two steps
        while not self.exhausted:
            sinking = self._is_sinking(step)
            to_come = epoch.to_come(self._try(step, epoch.lowest))
            epoch.lowest, epoch.passes = self.best.objective, epoch.passes + 1
            epoch.retreats, ranks = epoch.retreats + (not self.latest), (ranks[1], step.rank)
            stuck = not self.latest and (safe or epoch.retreats > _MOST_RETREATS)
            unfinished = step.growing or sinking or (short and fresh_steps > 0)
            rested = to_come < self._negligible() and not unfinished
            safe, following = not self.latest, None
            if self.problem.is_whole and not (rested or stuck or short or unfinished):
                following = self._update(safe)  # which may be too slight to be worth a pass
                rested = 2 * following.promise < self._negligible() and not following.growing
            lesson, at_end = None, rested or stuck
            if (at_end or epoch.passes == _CRAWLING) and rescues and (rescued := self._rescue()):
                step, rescues, safe, epoch = rescued, rescues - 1, False, _Epoch(epoch.lowest)
                continue
            if learning and (at_end or (epoch.passes == _FIRST_LESSON and not piloted)):
                lesson = self._new_epoch(at_end)
                learning = bool(lesson) or not at_end
            if not lesson and (stuck or (rested if tol is None else step.change < tol)):
                return True
            step, self.final = following or self._update(safe, fresh_steps > 0), None
            fresh_steps -= 1
            self._is_full |= ranks[0] < ranks[1] > step.rank
            if lesson:
                self._is_full &= not lesson.finer
                step, self.epoch, epoch = self.adopt(step, *lesson[:2]), self.epoch + 1, _Epoch()
        return False
