"""`solver="pcp"`: run the pursuit to the convex optimum.

The usual schedule multiplies mu by 1.5 in every iteration. That meets `L + S = D` quickly, but on
real data it freezes L a percent or so from the optimum. Here mu follows the two residuals instead.
"""

import math

import numpy as np

from schatten.engine.blocks import Blocks
from schatten.errors import Message
from schatten.solvers import flagging
from schatten.solvers.common import Iteration, Settings, Solution
from schatten.solvers.convex.pursuit import Pursuit, Residuals, precision
from schatten.solvers.survey import Survey

MAX_ITER, TOL = 1000, 1e-5
_RELAXATION, _PLAIN_ITERATIONS = 1.6, 3
_GROWTH, _CLOSING_GROWTH = 2.0, 1.5
_BALANCE = 3.0  # mu grows until the dual residual is so many times the primal one
_CREEPING, _PATIENCE = 0.8, 5  # the share of a step that is left after so many iterations
_FAR_TO_GO, _CREEP_MARGIN, _MOST_FALLS = 0.5, 4.0, 4


def state_bytes(stored: np.dtype, settings: Settings) -> int:
    """What the solver keeps for each entry: two arrays, and factors that can grow as large."""
    return 4 * precision(settings.tol or TOL).itemsize


class _Schedule:
    """Mu keeps the residuals in balance until L has settled, then grows to close `L + S = D`."""

    def __init__(self, tol: float) -> None:
        self.growth, self.settled = 1.0, False
        self._still, self._n_falls = math.cbrt(tol) / 200, 0
        self._movements: list[float] = []  # since mu last changed

    def update(self, residuals: Residuals) -> None:
        primal, dual, movement, _ = residuals
        self._movements = [*self._movements, movement] if self.growth == 1 else []
        creeping = self._creeping()
        margin = _CREEP_MARGIN if creeping or self._n_falls else 1
        still = max(margin * movement, primal / 5, dual / 50)
        watched = len(self._movements) > _PATIENCE or not self._n_falls
        self.settled |= still < self._still and watched
        balance = _BALANCE / _GROWTH ** (2 * self._n_falls)  # or growth would undo a fall
        if self.settled:
            self.growth = _CLOSING_GROWTH
        # The last growth has not yet shown: it will lower one residual, and raise the other.
        elif dual * self.growth < balance * primal / self.growth:
            self.growth = _GROWTH
        elif creeping and movement > _FAR_TO_GO * primal and self._n_falls < _MOST_FALLS:
            self.growth, self._n_falls = 1 / _GROWTH, self._n_falls + 1  # mu holds L to short steps
        else:
            self.growth = 1.0

    def _creeping(self) -> bool:
        """Whether L's steps have all but stopped shrinking, so that many more are to come."""
        steps = self._movements
        return len(steps) > _PATIENCE and steps[-1] > _CREEPING * steps[-1 - _PATIENCE]


def _cure(settings: Settings) -> Message:
    advice = "Raise {lam}" if settings.robust else "Lower {lam}"
    advice += " or raise {rank}" * bool(settings.rank)
    return Message(advice + ", or use {adaptive}, which allows for noise and for columns' units.")


def solve(blocks: Blocks, seen: Survey, settings: Settings) -> Solution:
    tol, dtype = settings.tol or TOL, precision(settings.tol or TOL)
    pursuit = Pursuit(blocks, seen, settings.robust, settings.lam, dtype, settings.rng)
    seen.forget_sample()
    schedule, converged = _Schedule(tol), False
    for iteration in range(1, (settings.max_iter or MAX_ITER) + 1):
        relaxation = _RELAXATION if iteration > _PLAIN_ITERATIONS else 1
        residuals = pursuit.advance(schedule.growth, relaxation)
        rank = len(pursuit.strengths)
        settings.report(Iteration(iteration, rank, residuals.misfit, residuals.primal))
        schedule.update(residuals)
        if converged := schedule.settled and residuals.primal < tol and not pursuit.cramped:
            break

    strengths = pursuit.strengths
    strengths = strengths[strengths > tol * strengths.max(initial=0)][: settings.rank]
    pursuit.finish(np.sqrt(strengths))
    V = pursuit.right[:, : len(strengths)] * (np.sqrt(strengths) / pursuit.gain)
    size = float(np.linalg.norm(strengths)) / math.sqrt(math.prod(blocks.shape)) / pursuit.gain
    split = flagging.Split(
        V=V,
        values=np.r_[strengths, pursuit.values[len(strengths) :]] / pursuit.gain,
        size=size or 1 / pursuit.gain,
        tol=tol,
        sparse_cutoff=10 * tol * size if settings.robust else None,
        # Shrunken components pass through far fewer entries than they have unknowns.
        exact=10 * tol if settings.robust or not settings.lam else None,
        cure=_cure(settings),
    )
    return flagging.solution_of(blocks, seen, split, converged)
