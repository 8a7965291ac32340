"""The default solver: one objective, lowered by whichever kind of step suits the matrix.

`docs/method.md` writes the objective out. Each pass over the data measures it, and a step that
raised it is undone.
"""

from dataclasses import replace

import numpy as np

from schatten.engine.blocks import Block, Blocks, brief, threaded
from schatten.engine.sources import ArraySource
from schatten.model import kinds
from schatten.solvers.adaptive import neighbours, starts
from schatten.solvers.adaptive.factors.cutoffs import CLEAR_FALL
from schatten.solvers.adaptive.factors.steps import Factors
from schatten.solvers.adaptive.moments.steps import Moments
from schatten.solvers.adaptive.problem import LONGEST_SHORT_ROW, Problem, Steps
from schatten.solvers.common import Iteration, Settings, Solution
from schatten.solvers.survey import Survey, survey

MAX_ITER = 500
_TINY_ROW, _SHORT_ROW = 4, 32
_LEAST_OBSERVED = 0.6  # an exact row costs the square of its gaps
_FEW_COLUMNS = 0.05
_HIGH_LEVERAGE, _OWN_PREDICTOR = 0.5, 0.8  # a column's share in its own fit
_UNEVEN_ROWS = 4.0  # the variance of their log variances: deviations a factor of e apart
_LEVELLED = 0.05  # a fall of the log noise in one pass that no longer opens a gap in the spectrum
_MANY_COMPONENTS = 1 / 8  # of the columns
_PILOT_ROWS, _PILOT_SHARE = 4, 1 / 16  # of a sample worth fitting: for each column, and of all rows


def sampling(n_rows: int) -> dict[str, int]:
    """The survey's sample: all of an everyday table, and a small part of a large one."""
    return {"entries": 2**17, "per_column": min(max(n_rows // 5, 32), 128)}


def _can_use_moments(problem: Problem) -> bool:
    m, n, robust = problem.prior.m, problem.prior.n, problem.settings.robust
    # With few rows for each column, an outlier would bend the covariance until it fits.
    roomy = m >= 2 * n or (m >= n and n <= (_TINY_ROW if robust else _SHORT_ROW))
    if not roomy or problem.settings.pictures or problem.row_spread < 1:
        return False
    return n <= _SHORT_ROW or (n <= LONGEST_SHORT_ROW and problem.seen.share > _LEAST_OBSERVED)


def _successor(problem: Problem, sharp: Factors, n_passes: int) -> Steps | None:
    """The steps that take over from the sharp start, if it has shown that it does not suit.

    It takes the noise to be Gaussian, and no cell to have much say in its own prediction.
    """
    if not _can_use_moments(problem):
        return None
    noise, n, gaussian = sharp.noise, problem.prior.n, sharp.cutoffs.gaussian
    leverage, short = noise.row_leverage.max(), n <= _SHORT_ROW
    uneven = noise.row_prior.spread > _UNEVEN_ROWS and not short  # exact posteriors have one scale
    if gaussian is None:
        crowded = leverage > _OWN_PREDICTOR and (short or sharp.rank >= _MANY_COMPONENTS * n)
        slowing = noise.levelling and sharp.fit.runs_down
        levelled = n_passes > 1 and (noise.fall < _LEVELLED or slowing)
        weak = levelled and sharp.rank and not sharp.fit.clear_gap
        unsuited = (crowded or weak) and not uneven
    else:  # without a gap there are many more weak components
        unsuited = not sharp.fit.clear_gap or not (gaussian or uneven)
    if unsuited:  # doubtful verdicts would stick, and they depend on its random probes
        doubtful = problem.settings.robust and noise.fallen < CLEAR_FALL
        return Moments(problem, None if doubtful else sharp.estimate())
    polish = gaussian and not uneven and (short or leverage > _HIGH_LEVERAGE)
    return Moments(problem, sharp.estimate()) if polish else None


def _pilot(problem: Problem) -> Steps | None:
    """Moment steps that start from a fit of the sample, if that ends with such steps.

    A very tall table is then spared most passes, and the factor steps' state for every row.
    """
    sample, (m, n) = problem.seen.sample, problem.blocks.shape
    if problem.blocks.density < 1 or not _PILOT_ROWS * n <= len(sample) <= _PILOT_SHARE * m:
        return None
    settings = replace(problem.settings, tol=None, max_iter=None, report=lambda _: None)
    with threaded(ArraySource(sample), 1) as blocks:
        seen = survey(blocks, settings.rng, **sampling(len(sample)))
        if not seen.counts.all():
            return None
        prior = replace(problem.prior, m=len(sample) - seen.n_empty_rows)
        small = replace(problem, blocks=blocks, seen=seen, settings=settings, prior=prior)
        steps, _ = _descend(small, _first_steps(small), _Count(settings))
    if not isinstance(steps, Moments):
        return None
    return Moments(problem, steps.estimate(), steps.sharp)


def _is_far_from_gaussian(problem: Problem) -> bool:
    """Then the sharp start would cut off tails, and could take what is left for Gaussian."""
    odd = problem.columns.tied > 0
    if problem.settings.robust:
        odd |= kinds.skewed(problem.seen.sample)
    return problem.large_rows or bool(odd.mean() > _FEW_COLUMNS)


def _first_steps(problem: Problem) -> Steps:
    if not _can_use_moments(problem):
        problem.seen.forget_sample()
        return Factors(problem)
    trusting = not problem.settings.robust and problem.prior.n <= _SHORT_ROW
    kind = Moments if trusting or _is_far_from_gaussian(problem) else Factors
    return _pilot(problem) or kind(problem)


class _Count:
    """The passes and starts of a fit, which share its `max_iter` and its history."""

    def __init__(self, settings: Settings) -> None:
        self.passes, self.starts, self.most = 0, 0, settings.max_iter or MAX_ITER


def _descend(problem: Problem, steps: Steps, count: _Count) -> tuple[Steps, bool]:
    """Returns the steps that the fit ended with, and whether it converged."""
    count.starts += 1
    objective, lowest, converged = 0.0, np.inf, False
    while not converged and count.passes < count.most:
        count.passes += 1
        rise = float(steps.measure())
        reached = objective + rise
        if lowest < np.inf and rise > steps.negligible and not steps.provisional:
            converged = not steps.retreat()
        else:  # a smaller rise is within what the objective's approximations can tell
            objective, converged = reached, steps.advance(-rise)
        accepted, lowest = objective == reached <= lowest, min(objective, lowest)
        facts = steps.rank, steps.typical_noise, steps.change, reached, accepted, count.starts
        problem.settings.report(Iteration(count.passes, *facts))
        if not isinstance(steps, Factors) or count.passes == count.most:
            continue
        if successor := _successor(problem, steps, count.passes):
            steps.release()
            return _descend(problem, successor, count)
    return steps, converged


@brief
def _put_aside(block: Block) -> None:
    block.state.first_fit = block.state.U, block.state.row_scale


@brief
def _settle(block: Block, restore: bool) -> None:
    if restore:
        block.state.U, block.state.row_scale = block.state.first_fit
    block.state.first_fit = None


def _better_of_two(problem: Problem, first: Solution, count: _Count) -> Solution:
    """Start again, gently. The blocks are left with the rows of the fit that is returned."""
    first_score, problem = starts.score(problem, first), replace(problem, gentle=True)
    problem.blocks.run(_put_aside)
    kind = Moments if _can_use_moments(problem) else Factors
    steps, better = _descend(problem, kind(problem), count)
    if better:
        second = steps.solution(converged=True)
        n_observed = problem.seen.n_observed
        better = starts.is_better(starts.score(problem, second), first_score, n_observed)
    problem.blocks.run(_settle, not better)
    return second if better else first


def solve(blocks: Blocks, seen: Survey, settings: Settings) -> Solution:
    problem, count = Problem.of(blocks, seen, settings), _Count(settings)
    steps, converged = _descend(problem, _first_steps(problem), count)
    solution = steps.solution(converged)
    del steps  # before a second start needs as much memory
    if count.passes < count.most and starts.is_doubtful(problem, solution):
        solution = _better_of_two(problem, solution, count)
    if settings.ordered and not solution.noiseless:
        return neighbours.refine(blocks, seen, solution, settings)
    return solution
