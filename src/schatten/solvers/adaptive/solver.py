"""The default solver: start, descend, and hand over the fit as two factors."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Blocks, threaded
from schatten.engine.sources import ArraySource
from schatten.model.criteria import Criteria
from schatten.model.latent import LatentModel
from schatten.model.model import Model
from schatten.solvers.adaptive import centres, moments, neighbours, passes, search, starts
from schatten.solvers.adaptive.descent import Descent, typical_noise
from schatten.solvers.adaptive.objective import Step
from schatten.solvers.adaptive.problem import Problem
from schatten.solvers.common import Settings, Solution, Spectrum
from schatten.solvers.linalg import eigen, root
from schatten.solvers.survey import Survey, survey

_PILOT_ROWS, _PILOT_SHARE = 4, 1 / 12  # of a sample worth fitting: for each column, and of all rows


def sampling(n_rows: int) -> dict[str, int]:
    """The survey's sample: all of an everyday table, and a small part of a large one."""
    return {"entries": 2**17, "per_column": min(max(n_rows // 5, 32), 128)}


def _from_starts(descent: Descent) -> bool:
    if converged := descent.descend(starts.first(descent)):
        starts.try_second(descent)
    return converged


def _fit_of(sample: NDArray, problem: Problem) -> Model | None:
    """Of some rows alone, unless they lack a column."""
    settings = replace(problem.settings, tol=None, max_iter=None, report=lambda _: None)
    with threaded(ArraySource(sample), 1) as blocks:
        seen = survey(blocks, settings.rng, **sampling(len(sample)))
        if not seen.counts.all():
            return None
        prior = problem.prior_for(len(sample) - seen.n_empty_rows)
        small = replace(problem, blocks=blocks, seen=seen, settings=settings, prior=prior)
        seen.forget_sample()
        _from_starts(descent := Descent(small))
    return replace(descent.final or descent.best.model, n_rows=int(problem.prior.m))


def _in_cheaper_form(problem: Problem) -> Problem:
    """With long rows, if a trial on a few of them shows that they serve as well."""
    if problem.blocks.density < 1 or not problem.gaps_are_dear:
        return problem
    sample, long = problem.seen.sample, replace(problem, prefers_long=True)
    few = sample[:: max(len(sample) // (_PILOT_ROWS * sample.shape[1]), 1)]
    trial = _fit_of(np.ascontiguousarray(few), long)
    return long if trial and problem.suits_long_rows(trial.latent, len(few)) else problem


def _pilot(problem: Problem) -> Model | None:
    """The fit of the sample, which spares a very tall table most of its passes."""
    sample, (m, n) = problem.seen.sample, problem.blocks.shape
    if problem.blocks.density < 1 or not _PILOT_ROWS * n <= len(sample) <= _PILOT_SHARE * m:
        return None
    return _fit_of(sample, problem)


def _spectrum(descent: Descent) -> tuple[Spectrum, NDArray]:
    """Also the variance of the rows along each component, in units of the loadings."""
    problem, point, latent = descent.problem, descent.best, descent.best.model.latent
    m, d, sizes = problem.prior.m, latent.rank, latent.sizes
    if latent.is_short:
        values = np.maximum(eigen(moments.moments(point, int(m), True)[1])[0][::-1], 0)[: d + 8]
        variances = (values[:d] * sizes / (1 + sizes) + 1) / (1 + sizes)
    else:
        variances = point.sums.gram.diagonal()[1 : d + 1] / m + latent.curvature[0].diagonal()
        weaker = search.leftover(point) ** 2 / (m * problem.seen.share)
        values = np.append(np.sort(1 + problem.seen.share * sizes * variances)[::-1], weaker[:8])
    edge = math.sqrt(m) + math.sqrt(max(len(latent.noise) - d, 1))
    return Spectrum(np.sqrt(m * values), edge, d), variances


def _scatter(gram: NDArray, latent: LatentModel) -> NDArray:
    """A root of the covariance of long rows' coefficients, from the Gram matrix of [1, U]."""
    mean = gram[0, 1:] / gram[0, 0]
    return root(gram[1:, 1:] / gram[0, 0] - np.outer(mean, mean) + latent.curvature[0])


def _solution(descent: Descent, converged: bool) -> Solution:
    problem, model = descent.problem, descent.final or descent.best.model
    blocks, latent = problem.blocks, model.latent
    blocks.reserve("U", latent.rank + 1)
    gram = blocks.run(passes.coefficients, model, descent.latest)
    V = np.column_stack([latent.centre / latent.noise, latent.loadings.T])
    folded = centres.fold(gram, V, problem.seen.share, problem.settings.rank)
    blocks.run(passes.turn, folded.to_U)
    if folded.cut.any():
        model = model.with_noise(latent.noise * np.sqrt(1 + folded.cut))
    spectrum, variances = _spectrum(descent)
    spread_of_rows = np.diag(np.sqrt(variances)) if latent.is_short else _scatter(gram, latent)
    cutoff = model.errors.cutoff if model.errors else math.inf
    rule = Criteria(None, model.latent.noise, cutoff, model=model, choice=problem.choice)
    noiseless = bool(np.all(latent.noise < 2 * problem.least_jitter))
    spread = spread_of_rows.T @ latent.loadings * latent.noise
    noise = typical_noise(problem, descent.best.model)
    V = folded.V * latent.noise[:, None]
    return Solution(V, rule, noise, converged, spectrum, noiseless, spread)


def solve(blocks: Blocks, seen: Survey, settings: Settings) -> Solution:
    problem = _in_cheaper_form(Problem.of(blocks, seen, settings))
    pilot, descent = _pilot(problem) if problem.is_short else None, Descent(problem)
    if blocks.shape[0] >= starts.FEW_ROWS:
        seen.forget_sample()
    converged = descent.descend(Step(pilot), piloted=True) if pilot else _from_starts(descent)
    solution = _solution(descent, converged)
    if settings.ordered and not (solution.noiseless or problem.is_marked):
        return neighbours.refine(blocks, seen, solution, settings)
    return solution
