"""How a fit starts, and whether it starts again.

The first start lets far cells go early. That withstands many errors, but a valid pattern on some
rows and columns may be let go too, and then nothing pulls the fit towards it. The second holds on
to them for longer.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from schatten.engine.kernels.layout import DROPPED_COMMON, WEIGHT
from schatten.model.errors.common import even_share
from schatten.model.kinds import MAD_Z, middle
from schatten.model.model import Model
from schatten.solvers.adaptive import passes, search
from schatten.solvers.adaptive.descent import Descent
from schatten.solvers.adaptive.objective import Point, Step
from schatten.solvers.adaptive.problem import Problem

_CLIP, _GENTLE_CLIP = 1.5, 5.0  # standard deviations
_PASSES = 5  # at most, under a clip
FEW_ROWS = 16
_FEW_DROPPED, _UNEVEN = 0.002, 0.4  # a share of the cells; and an `even_share` of those
_FALSE_ALARMS = 0.05  # of fits, at most, in which a column seems crowded by chance
_MARGIN = 0.002  # nats a cell: less is within what the approximations can tell
# No objective tells a block of like errors from a component. It is taken for a valid pattern if it
# has this share of the cells, or else runs across this share of the columns in so many rows.
_CLUMP, _WIDE, _FEWEST_IN_GROUP = 0.02, 0.4, 3


def _with_offsets(problem: Problem, model: Model) -> Model:
    """A very short column would bend its loadings to an error before that stood out. So if the
    rows differ mainly in their levels, those are the first component, by Tukey's median polish."""
    values, latent = problem.seen.sample.astype(float), model.latent
    if (
        not (problem.errors and problem.most and 2 < len(values) < FEW_ROWS)
        or problem.bars
        or np.isnan(values).any()
    ):
        return model
    offsets = np.median(values - latent.centre, axis=1, keepdims=True)
    centre = np.median(values - offsets, axis=0)
    noise = np.hypot(2 * middle(np.abs(values - offsets - centre).ravel()) / MAD_Z, latent.jitter)
    loadings = (middle(np.abs(offsets).ravel()) / MAD_Z / noise)[None]
    if middle(noise / problem.kinds.spread) > 0.5 or loadings.min() < 1:
        return model
    changes = {
        "centre": centre,
        "noise": noise,
        "loadings": loadings,
        "sizes": np.sum(loadings**2, 1),
    }
    return replace(model, latent=replace(latent, **changes))


def _clipped(descent: Descent, clip: float, most: int, freedom: float) -> Step:
    problem = descent.problem
    model = _with_offsets(problem, problem.first_model(short=False))
    model = replace(model, latent=replace(model.latent, freedom=freedom))
    first = Step(model, probes=search.first_probes(problem, model.latent))
    return descent.clipped_passes(first, clip, most) if problem.errors else first


def _in_form(problem: Problem, step: Step) -> Step:
    """For the inference that the fit goes on with."""
    latent = step.model.latent
    if not problem.is_short:
        latent = replace(latent, inference=problem.long_inference(latent.rank))
        return step._replace(model=replace(step.model, latent=latent))
    _, roots, axes = np.linalg.svd(latent.loadings.astype(float), full_matrices=False)
    latent = replace(latent, loadings=axes * roots[:, None], sizes=roots**2, inference="precision")
    return Step(replace(step.model, latent=latent))


def first(descent: Descent) -> Step:
    problem = descent.problem
    if problem.is_short and not (problem.errors and problem.choice.name == "many"):
        step = Step(problem.first_model(short=True))
        return descent.marginal_pass(step) if problem.errors else step
    step = _clipped(descent, _CLIP, _PASSES, problem.least_freedom)
    if problem.errors:
        lesson = descent.lesson()
        if problem.choice.name == "rare":  # what an unfinished fit leaves would pass for tails
            lesson = lesson._replace(model=replace(lesson.model, errors=problem.errors))
        step = descent.adopt(step, lesson.model, lesson.column_prior)
    return _in_form(problem, step)


def _dropped(problem: Problem, point: Point) -> NDArray:
    return problem.seen.counts - point.by_column(WEIGHT) - point.by_column(DROPPED_COMMON)


def _is_doubtful(problem: Problem, point: Point) -> bool:
    """Whether the dropped cells crowd into some rows or columns of an otherwise clean fit.

    Without a gap in the spectrum they always do, as real data has patterns of every size.
    """
    dropped, (_, kept, seen) = _dropped(problem, point), point.rows.T
    if dropped.sum() < _FEW_DROPPED * problem.seen.n_observed or not seen.any():
        return False
    even = even_share(seen - kept, seen)
    crowded = even < _UNEVEN
    if problem.choice.name == "many":  # different variables have different shares in any case
        counts, usual = np.maximum(problem.seen.counts, 1), dropped.sum() / problem.seen.n_observed
        most = passes.by_chance(usual, counts, math.log(len(counts) / _FALSE_ALARMS))
        crowded |= bool(np.any(dropped / counts > most))
    return crowded and problem.prior.has_gap(point.model.latent.sizes)


def _is_better(problem: Problem, second: Point, first: Point) -> bool:
    old, new, cells = first.model.latent, second.model.latent, problem.seen.n_observed
    gain = first.objective - second.objective
    if (more := new.rank - old.rank) > 0:
        regained = (lost := _dropped(problem, first)) - _dropped(problem, second)
        each, gains = regained.sum() / more, np.maximum(regained, 0)
        width = gains.sum() ** 2 / (gains @ gains + 1) / more  # in columns
        group = width > _WIDE * len(regained) and each > _FEWEST_IN_GROUP * width
        if not (group or each > _CLUMP * cells) or regained.sum() < _UNEVEN * lost.sum():
            return False
        # Gaussian coefficients make every row pay for a pattern that few of them have.
        gain += max(np.log1p(new.sizes).sum() - np.log1p(old.sizes).sum(), 0) * problem.prior.m / 2
    return gain > _MARGIN * cells


def try_second(descent: Descent) -> None:
    """Leaves the descent, and the blocks, with the better fit. Both pay the same prices."""
    problem, point = descent.problem, descent.best
    if not problem.errors or descent.exhausted or not _is_doubtful(problem, point):
        return
    kept, prior = (point, descent.final, descent.latest), descent.column_prior
    problem.blocks.run(passes.set_aside)
    descent.begin_start()
    step = _clipped(descent, _GENTLE_CLIP, 2 * _PASSES, point.model.latent.freedom)
    step = descent.adopt(step, point.model, prior)
    converged = descent.descend(_in_form(problem, step), learning=False)
    if not (better := converged and _is_better(problem, descent.best, point)):
        descent.best, descent.final, descent.latest = kept
    problem.blocks.run(passes.settle, not better)
    if better:
        descent.final = descent.lesson(final=True).model
