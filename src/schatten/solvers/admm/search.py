"""Runs of the paper's iteration from a start or several, among which its objective chooses."""

import math
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, Blocks, brief
from schatten.solvers.admm import iteration, objective, rank, refit
from schatten.solvers.admm.problem import TOL, completion_lambda, crowding, pose
from schatten.solvers.admm.start import Start, convex_start, rotate_U, svd_start
from schatten.solvers.common import Iteration, Settings
from schatten.solvers.convex.held_out import hold_out
from schatten.solvers.linalg import balanced_svd, root
from schatten.solvers.survey import Survey

MAX_ITER = 500
_CLEARLY_LESS, _NEAR_TIE = 0.95, 1.02  # ratios of objectives
_CROWDED = 0.1  # unknowns for each observation


class Run(NamedTuple):
    """Where the iteration ended, in the data's units and with balanced factors."""

    V: NDArray
    strengths: NDArray
    start: Start
    size: float  # the RMS of an entry
    lam: float  # for the data in the search's unit
    cutoff: float  # of S, in the last iteration
    converged: bool


@brief
def _gram_of_U(block: Block) -> NDArray:
    U = block.state.U.astype(float)
    return U.T @ U


@brief
def _copy(block: Block, name: str, new_name: str) -> None:
    setattr(block.state, new_name, getattr(block.state, name))


class Search:
    """The best run so far, by the paper's objective. The blocks' states hold its U as `best_U`."""

    def __init__(self, blocks: Blocks, seen: Survey, settings: Settings) -> None:
        self._given = blocks, seen, settings
        self._cells = hold_out(blocks, seen, settings.rng)
        self._n_iter = self._n_starts = 0
        start = convex_start(*self._given, self._cells)
        size = math.hypot(*start.strengths) / math.sqrt(math.prod(blocks.shape))
        self._unit = size or float(seen.magnitude.max()) or 1.0
        convex = self._measure(start.strengths, start.right * start.strengths)
        # A given mu belongs to the paper's own protocol. And an L of zero would stay so.
        if settings.mu or not len(start.strengths):
            start = svd_start(blocks, seen, settings.rng, settings.rank)
        self.best = self._run(start)
        blocks.run(_copy, "U", "best_U")
        self._lam = self.best.lam
        self.reached = self._measure(self.best.strengths, self.best.V).total(self._lam)
        self.reachable = convex.total(self._lam)

    def try_other_starts(self) -> None:
        """Each is for one way in which a run goes wrong, and is tried on a sign of that."""
        starts = self._least_squares, self._across_gaps, self._strict, self._pruned
        for make_start in starts:
            if not (self.best.converged and len(self.best.strengths)):
                return
            if (start := make_start()) and len(start.strengths):
                # Fitting clumps of errors gains a little, so the strict start wins a near tie.
                self._try(start, _NEAR_TIE if make_start == self._strict else 1)
            self._given[0].run(_copy, "best_U", "U")

    def _try(self, start: Start, allowance: float) -> None:
        if self.exhausted:
            value = self._measure(start.strengths, start.right * start.strengths).total(self._lam)
        else:
            run = self._run(start)
            value = self._measure(run.strengths, run.V).total(self._lam)
            if run.converged and value < allowance * self.reached:
                self.best, self.reached = run, value
                self._given[0].run(_copy, "U", "best_U")
        self.reachable = min(self.reachable, value)

    @property
    def exhausted(self) -> bool:
        return self._n_iter == (self._given[2].max_iter or MAX_ITER)

    def _least_squares(self) -> Start | None:
        """With few cells for each unknown, the convex fit takes valid peaks for outliers."""
        (blocks, seen, settings), d = self._given, len(self.best.strengths)
        if seen.share < 1 or crowding(blocks.shape, seen, d) < _CROWDED:
            return None
        start = svd_start(blocks, seen, settings.rng, d)
        value = self._measure(start.strengths, start.right * start.strengths).total(self._lam)
        return start if value < self.reached else None

    def _across_gaps(self) -> Start | None:
        """If one sweep of least squares does clearly better, the run stopped short."""
        blocks, seen, settings = self._given
        if seen.share == 1 or self.best.V.shape[1] > refit.MOST_RANK or not len(self._cells.values):
            return None
        trial = refit.Refit(blocks, seen, settings.robust, self._cells, self.best.V)
        trial.sweep()
        value = self._measure(trial.strengths, trial.V).total(self._lam)
        most = min(settings.rank or refit.MOST_RANK, refit.MOST_RANK, *blocks.shape)
        return trial.annealed(most, settings.rng) if value < _CLEARLY_LESS * self.reached else None

    def _strict(self) -> Start | None:
        """Components past `rank` may be clumps of errors, and may have displaced true ones."""
        if not (self.best.start.cut_short and self._given[2].robust):
            return None
        return convex_start(*self._given, self._cells, strict=True)

    def _pruned(self) -> Start | None:
        """A weak last component may be fitting one row's outliers or gaps, and never let go."""
        blocks, seen, settings = self._given
        if not (d := rank.before_last_drop(self.best.strengths)):
            return None
        return convex_start(blocks, seen, replace(settings, rank=d), self._cells)

    def _measure(self, strengths: NDArray, V: NDArray) -> objective.Objective:
        blocks, _, settings = self._given
        least = 10 * max(settings.tol or TOL, TOL)
        return objective.measure(blocks, settings, strengths, V, self._unit, least)

    def _run(self, start: Start) -> Run:
        blocks, seen, settings = self._given
        problem, penalty, tol = pose(*self._given, start), settings.penalty, settings.tol or TOL
        next_lam = None
        if not settings.robust and not settings.lam:
            next_lam = completion_lambda(blocks.shape, seen, problem, start)
        frozen = max(tol / 100, 4 * float(np.finfo(problem.dtype).eps))
        gain, d, to_rms = problem.gain, len(start.strengths), 1 / math.sqrt(seen.n_observed)
        self._n_starts += 1
        steps = iteration.iterate(blocks, problem, next_lam)
        for last in islice(steps, (settings.max_iter or MAX_ITER) - self._n_iter):
            self._n_iter += 1
            noise = last.misfit * to_rms / gain
            settings.report(Iteration(self._n_iter, d, noise, last.criterion, start=self._n_starts))
            # Far inside the constraints, mu has frozen the iterates: the imbalance cannot fall.
            if converged := last.criterion < tol or last.infeasibility < frozen:
                break
        blocks.run(iteration.release)
        to_U, values, to_V = balanced_svd(root(blocks.run(_gram_of_U)), root(last.V.T @ last.V))
        kept = values > min(tol, TOL) / 10 * values.max(initial=0)
        blocks.run(rotate_U, to_U[:, kept] / math.sqrt(gain))
        return Run(
            V=last.V @ to_V[:, kept] / math.sqrt(gain),
            strengths=values[kept] / gain,
            start=start,
            size=problem.norm * to_rms / gain,
            lam=last.lam / (1 if settings.robust else (gain * self._unit) ** (2 - penalty.p)),
            cutoff=penalty.cutoff(2 / last.mu) / gain,
            converged=bool(converged),
        )
