"""The default solver: the paper's penalties with a noise term.

It minimises `lambda * penalty(U, V) + |S|_p^p + (mu / 2) |P(D - 1 c^T - U V^T - S)|^2` with the
rows and columns in units of their noise. S is the thresholded residual, and is never stored.

`descent` is one iteration and `sweep` its pass over the data; `noise` sets the scales and the
cut-off (so mu), and `probes` finds the rank (so lambda). The problem has local minima. Two kinds
show, and each gets a trial on a copy of the fit, which is kept only if it clearly works.
"""

from collections.abc import Callable

import numpy as np

from schatten.engine.blocks import Blocks
from schatten.solvers.adaptive import clumps, neighbours, scales, sweep
from schatten.solvers.adaptive.descent import Fit
from schatten.solvers.common import Iteration, Settings, Solution
from schatten.solvers.survey import Survey

MAX_ITER = 500

Run = Callable[[Fit, Callable[[], bool]], bool]


def _succeeds(trial: Fit, run: Run, works: Callable[[], bool]) -> bool:
    if run(trial, lambda: not trial.noise.pressure and not works()) and works():
        return True
    trial.blocks.run(sweep.restore)
    return False


def _without_dense_outliers(fit: Fit, run: Run) -> Fit:
    """With many unknowns, a fit can spread dense outliers about until they pass for noise.

    A low cut-off must then take the noise from nearly every column. On real data it would only
    discard what is hard to fit.
    """
    freedom = 1 - fit.unknowns / fit.seen.n_observed
    if fit.noise.at_floor or not 0.4 < freedom < 0.85:
        return fit
    trial, goal = fit.fork(), fit.noise.scale / 4
    trial.noise.press(scales.LOW_CUTOFF * freedom**1.2, 0.15 * freedom**5, fit.noise.usable)
    works = _succeeds(trial, run, lambda: trial.noise.mostly_below(goal, fit.noise.usable))
    return trial if works else fit


def _without_clumps(fit: Fit, run: Run) -> Fit:
    """A component on few columns is a clump of outliers if, without it, their noise is the same."""
    if (found := clumps.narrow_direction(fit.Vt, fit.values, fit.noise.usable)) is None:
        return fit
    direction, columns = found
    trial, goal = fit.fork(), 2 * np.maximum(fit.noise.scale, fit.noise.floor)
    trial.remove(direction)
    trial.noise.press(1.25, 0.02, columns)
    if _succeeds(trial, run, lambda: trial.noise.mostly_below(goal, columns)):
        return _without_clumps(trial, run)
    return fit


def solve(blocks: Blocks, seen: Survey, settings: Settings, *, transposed: bool) -> Solution:
    iterations = iter(range(1, (settings.max_iter or MAX_ITER) + 1))

    def run(fit: Fit, hopeless: Callable[[], bool]) -> bool:
        for iteration in iterations:
            converged = fit.iterate()
            step = Iteration(iteration, len(fit.values), fit.noise.typical, fit.changes[-1])
            settings.report(step)
            if converged or hopeless():
                return converged
        return False

    fit = Fit(blocks, seen, settings, centred=not transposed)
    converged = run(fit, lambda: False)
    if converged and settings.robust:
        fit = _without_clumps(_without_dense_outliers(fit, run), run)
        if not transposed and blocks.density == 1:  # solving a row anew costs all its n entries
            fit.rescue_rows()
    solution = fit.solution(converged)
    if settings.ordered and not fit.noise.at_floor:
        V = neighbours.refine(blocks, seen, solution, settings, fit.unfitted)
        solution.V, solution.n_borrowed = V, V.shape[1] - solution.V.shape[1]
    return solution
