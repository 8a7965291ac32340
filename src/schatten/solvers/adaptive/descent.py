"""The loop: infer, compare, update. `docs/method.md` writes out the objective that it lowers."""

import math
from dataclasses import replace

import numpy as np

from schatten.engine.kernels.layout import WEIGHT
from schatten.model.kinds import middle
from schatten.model.model import Model
from schatten.model.priors import NoisePrior
from schatten.solvers.adaptive import epochs, moments, passes, regression
from schatten.solvers.adaptive.objective import Point, Step, measure
from schatten.solvers.adaptive.problem import Problem
from schatten.solvers.common import Iteration

MAX_ITER = 500
_MOST_RESCUES = 3
# Of the unknowns' count, in nats: a gain this small adds at most 2% to the error that noise causes.
_NEGLIGIBLE = 0.02
# In nats a cell: a fifth of a percent of a prediction's error. The objective does not see the
# fills, which can be far off while it hardly moves; so with gaps, only a tenth of that is.
_IMPERCEPTIBLE, _WITH_GAPS = 2e-3, 0.1
_MOST_EPOCHS, _FRESH_STEPS, _MOST_RETREATS, _SLOWEST = 5, 3, 3, 0.9


def typical_noise(problem: Problem, model: Model) -> float:
    latent = model.latent
    noise = latent.noise * (1 - (latent.jitter / latent.noise).clip(0, 1) ** 2) ** 0.5
    return middle(noise[problem.varying] if problem.varying.any() else noise)


class Descent:
    """The passes of a fit, which share its `max_iter` and its history."""

    def __init__(self, problem: Problem, every: int) -> None:
        self.problem, self._every = problem, every
        self.noise_prior = NoisePrior.of(problem.kinds.spread, problem.varying)
        self.passes, self.start, self.epoch = 0, 0, 0
        self.latest = True  # whether the blocks' latest rows are those of the best point
        self.best: Point
        self._anderson: moments.Anderson | None = None

    @property
    def exhausted(self) -> bool:
        return self.passes >= (self.problem.settings.max_iter or MAX_ITER)

    def _try(self, step: Step, lowest: float, clip: float = 0.0) -> float:
        """Returns by how much the objective fell."""
        point = measure(self.problem, step, self.noise_prior, clip)
        self.passes, self.latest = self.passes + 1, not point.objective > lowest
        if self.latest:
            self.best = point
        noise = typical_noise(self.problem, point.model)
        facts = noise, step.change, point.objective, self.latest, self.start, self.epoch
        self.problem.settings.report(Iteration(self.passes, point.model.latent.rank, *facts))
        return lowest - point.objective

    def _update(self, safe: bool = False, afresh: bool = False, clipped: bool = False) -> Step:
        if self.best.model.latent.is_short:
            if safe or afresh or self.problem.seen.share == 1 or self.problem.is_tiny:
                self._anderson = None
            elif not self._anderson:
                self._anderson = moments.Anderson()
            return moments.update(self.problem, self.best, safe, afresh, self._anderson)
        given = self.noise_prior, clipped, safe, self.latest
        return regression.update(self.problem, self.best, *given)

    def _negligible(self) -> float:
        (m, n), seen, latent = self.problem.blocks.shape, self.problem.seen, self.best.model.latent
        d, cells = latent.rank, seen.n_observed * (1 if seen.share == 1 else _WITH_GAPS)
        if latent.is_short:
            return max(_NEGLIGIBLE * n * (d + 2), _IMPERCEPTIBLE * cells)
        rough = not self.problem.prior.has_gap(latent.sizes)
        return max(
            _NEGLIGIBLE * (d * (m + n - d) + n) * (1 + 2 * rough), rough * _IMPERCEPTIBLE * cells
        )

    def _rescue(self, negligible: float) -> Step | None:
        """The best model again, if some long rows have found better coefficients under it."""
        problem, model, latent = self.problem, self.best.model, self.best.model.latent
        if latent.is_short or not (model.errors and latent.rank and problem.prior.has_gap(latent.sizes)):
            return None
        careful = replace(model, latent=replace(latent, inference=problem.careful(latent.rank)))
        usual = 1 - self.best.by_column(WEIGHT).sum() / problem.seen.n_observed
        facts = self.latest, max(usual, 0), math.log(problem.prior.m)
        if problem.blocks.run(passes.solve_again, careful, *facts) < negligible:
            return None
        same = np.eye(len(self.best.sums.pull), latent.rank, -1)
        return Step(model, passes.Move(self.latest, same, 1.0), self.best.probes, 0.0)

    def lesson(self) -> epochs.Lesson:
        return epochs.learn(self.problem, self.best, self.noise_prior, self.latest, self._every)

    def _adopt(self, step: Step, lesson: epochs.Lesson) -> Step:
        self._anderson = None
        learnt, self.noise_prior = lesson.model.latent, lesson.noise_prior
        latent = replace(
            step.model.latent, freedom=learnt.freedom, cap=learnt.cap, jitter=learnt.jitter
        )
        return step._replace(model=replace(lesson.model, latent=latent))

    def convex_start(self, step: Step, clip: float, most: int, learning: bool = True) -> Step:
        """Passes under Huber's loss, which no error can pull far and no valid cell drops out of."""
        for _ in range(most):
            if self.exhausted:
                break
            self._try(step, math.inf, clip)
            step, before = self._update(clipped=True), self.best.model.latent.noise
            levelled = middle(step.model.latent.noise / before) > regression.O.lev
            if levelled and not step.growing and self.problem.prior.has_gap(step.model.latent.sizes):
                break
        inference = self.problem.long_inference(step.model.latent.rank, False, False)
        latent = replace(step.model.latent, inference=inference)
        step, lesson = step._replace(model=replace(step.model, latent=latent)), self.lesson()
        if not learning:
            lesson = lesson._replace(model=replace(lesson.model, errors=step.model.errors))
        return self._adopt(step, lesson)

    def marginal_start(self, step: Step) -> Step:
        """At first a cell is judged against its column alone."""
        self._try(step, math.inf)
        return self._adopt(step, self.lesson())

    def descend(self, step: Step, learning: bool = True, fresh_steps: int = _FRESH_STEPS) -> bool:
        """Returns whether it converged."""
        tol, lowest, last_gain = self.problem.settings.tol, math.inf, math.inf
        self.epoch, first_epoch, in_epoch, retreats, safe = self.epoch + 1, self.epoch, 0, 0, False
        rescues = _MOST_RESCUES
        while not self.exhausted:
            gain, in_epoch = self._try(step, lowest), in_epoch + 1
            lowest, negligible = self.best.objective, self._negligible()
            # Gains that fall slowly add up to many times the last.
            rate = min(max(gain / last_gain, 0), _SLOWEST) if math.isfinite(gain) else 0
            rested = abs(gain) / (1 - rate) < negligible and not step.growing and fresh_steps <= 0
            retreats, last_gain = retreats + (not self.latest), max(gain, 1e-300)
            stuck = not self.latest and (safe or retreats > _MOST_RETREATS)
            safe, lesson = not self.latest, None
            if (rested or stuck) and rescues and (rescued := self._rescue(negligible)):
                step, rescues, last_gain, retreats, safe = rescued, rescues - 1, math.inf, 0, False
                continue
            open_epochs = self.epoch - first_epoch < _MOST_EPOCHS
            if learning and (rested or stuck or (in_epoch % 3 == 2 and open_epochs)):
                lesson = self.lesson()
                if not (lesson.finer or (lesson.matters and open_epochs)):
                    if rested or stuck:
                        self.final, learning = lesson.model, False
                    lesson = None
            if not lesson and (stuck or (rested if tol is None else step.change < tol)):
                return True
            step, fresh_steps = self._update(safe, fresh_steps > 0), fresh_steps - 1
            if lesson:
                step, self.epoch = self._adopt(step, lesson), self.epoch + 1
                lowest, last_gain, in_epoch, retreats, safe = math.inf, math.inf, 0, 0, False
        return False

    final: Model | None = None  # the best model, with what the last lesson taught
