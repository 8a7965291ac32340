"""Between epochs: the prices of errors and the priors on the scales are learnt again."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.kernels import layout as at
from schatten.engine.kernels.reference.cells import row_cost
from schatten.model.errors import Cells, Evidence
from schatten.model.errors.common import ROOT_TWO_PI
from schatten.model.judging import by_modulus
from schatten.model.kinds import middle
from schatten.model.latent import LatentModel
from schatten.model.model import Model
from schatten.model.priors import ColumnPrior
from schatten.solvers.adaptive import passes
from schatten.solvers.adaptive.objective import Point
from schatten.solvers.adaptive.problem import FIRST_CAP, NO_CAP, Problem

# To learn from: early, and at the end. Each column's own tails take many.
_CELLS = {"many": (2**13, 2**15), "rare": (2**16, 2**16)}
_FEWEST_ROWS = 32
_JITTER = {"many": 0.2, "rare": 0.1}  # of a typical miss
_FINE_JITTER = 0.04
_JITTER_WITH_BARS = 0.02  # of the noise
_MOST_FREEDOM = 1000.0
_SETTLED = 0.1  # the share of dropped cells that new prices may move, for the old ones to stand
_FEW, _RARE = 20, 2e-3  # dropped cells that hardly count: a number, and a share of all


class Lesson(NamedTuple):
    model: Model
    column_prior: ColumnPrior
    matters: bool  # whether it differs enough to be worth an epoch
    finer: bool  # whether the jitter has fallen far, as it does on exact data


def strides(problem: Problem, final: bool) -> tuple[int, int]:
    """Between the rows of the survey's sample that are learnt from, and between their cells."""
    cells, density = _CELLS[problem.choice.name][final], problem.blocks.density
    by_row, rows = max(problem.blocks.shape[1] * density, 1), problem.seen.sample_rows / density
    down = max(int(rows // max(cells / by_row, _FEWEST_ROWS)), 1)
    whole_rows = problem.is_short or problem.is_marked or problem.seen.paired
    return down, 1 if whole_rows else int(rows / down * by_row // cells) | 1


def _scale_prior(problem: Problem, rows: NDArray) -> tuple[float, float]:
    """The freedom from how much most rows' misfits differ, and a cap far beyond them."""
    if problem.has_giant_rows:  # beside which the others' misfits all seem alike
        return problem.least_freedom, NO_CAP
    misfit, counts = rows.T[:2] + 2
    logs = np.sort(np.log(misfit / counts))
    low, high, higher, top = logs[
        (np.array([0.16, 0.8, 0.84, 0.95]) * (len(logs) - 0.5)).astype(int)
    ]
    spread = max(((higher - low) / 2) ** 2 - 2 / middle(counts), 2 / _MOST_FREEDOM)
    cap = FIRST_CAP * math.exp(min(max(3 * top - 2 * high - 1, 0), 50))
    return max(2 / spread, problem.least_freedom), cap


def _jitter_share(problem: Problem, latent: LatentModel) -> float:
    """Every cell's jitter falls on the few directions that a high rank leaves, and blurs the weak
    end of the spectrum. Short rows could resolve that, unless repeated values would seem exact."""
    repeats = problem.kinds.tied.any() or problem.kinds.step.any()
    full = 4 * latent.rank > len(latent.noise) and not problem.prior.has_gap(latent.sizes)
    return (
        _FINE_JITTER if latent.is_short and full and not repeats else _JITTER[problem.choice.name]
    )


def _jitter(problem: Problem, model: Model, cells: Cells, squares: NDArray) -> NDArray:
    """`squares` are those of the misses, in units of the noise."""
    latent, unfitted = model.latent, 1 - np.clip(model.latent.leverage, 0, 1)
    if problem.bars:  # which say how well a value is known
        return np.maximum(_JITTER_WITH_BARS * latent.noise, problem.least_jitter)
    if problem.choice.name == "many":  # the columns are alike, and none is far finer than most
        typical = latent.noise * 1.5 * math.sqrt(middle(squares * unfitted[cells.columns]))
        typical = np.maximum(typical, np.minimum(middle(typical), model.kinds.spread))
    else:
        squares = cells.column_means(squares * ~cells.dropped, len(unfitted))
        typical = latent.noise * np.sqrt(squares * unfitted)
        typical = np.minimum(typical, np.hypot(model.kinds.spread, latent.noise))
    return np.maximum(_jitter_share(problem, latent) * typical, problem.least_jitter)


def learn(
    problem: Problem, point: Point, column_prior: ColumnPrior, latest: bool, final: bool
) -> Lesson:
    old, latent, n = point.model, point.model.latent, problem.blocks.shape[1]
    (down, across), kept = strides(problem, final), strides(problem, final=True)[0]
    parts = problem.blocks.run(passes.sampled_cells, old, latest, max(down // kept, 1), across)
    cells = parts[0] if len(parts) == 1 else Cells(*map(np.concatenate, zip(*parts, strict=True)))
    cells = by_modulus(cells) if old.paired else cells
    del parts
    freedom, cap = _scale_prior(problem, point.rows)
    scores, weights = cells.scores, point.by_column(at.WEIGHT)
    # Not a complete row's: beside a gap, a close relation is lost, and errors score low.
    ratios = np.minimum(np.square(cells.deviation / latent.noise.take(cells.columns)), 1e30)
    jitter = _jitter(problem, old, cells, ratios * np.square(scores))
    latent = latent.with_priors(freedom, cap if old.errors else latent.cap, jitter)
    if not latent.is_short:
        column_prior = column_prior.learnt(latent, np.maximum(weights - latent.rank, 1))
        column_prior = column_prior._replace(strength=0.0) if problem.bars else column_prior
    new, moved = replace(old, latent=latent), 0.0
    if old.errors:
        rules, count = new.rules(), max(middle(point.rows[:, 1]), 1)

        def surprise(scores: NDArray) -> NDArray:
            if not latent.is_short:
                return scores**2 / 2
            return row_cost(count - 1 + scores**2, count, rules) - row_cost(
                count - 1, count - 1, rules
            )

        if latent.is_short:
            ratios = cells.column_means(ratios, n)
            deviation = latent.noise * np.sqrt(np.where(ratios > 0, ratios, 1))
        else:
            deviation = latent.noise * math.sqrt(middle(ratios) or 1)
        counts = problem.seen.counts
        by_column = counts, counts - weights, point.by_column(at.DROPPED_COMMON)
        has_gap = problem.prior.has_gap(latent.sizes)
        facts = latent.is_short, has_gap, surprise
        evidence = Evidence(cells, scores, old.kinds, deviation, *by_column, *facts)
        new = replace(new, errors=(errors := old.errors.learnt(evidence)))
        near = cells.where(np.flatnonzero(np.abs(scores) > 1.5))
        cost = surprise(near.scores.astype(float)) + np.log(ROOT_TWO_PI * near.deviation)
        before, after = (cost > each.prices().of(near) for each in (old.errors, errors))
        moved = np.sum(before != after) / (after.sum() + _FEW + _RARE * len(cells.values))
    was = old.latent
    other_rows = abs(math.log(freedom / was.freedom)) > 1 and min(freedom, was.freedom) < min(n, 30)
    collapsing = (jitter > 4 * was.jitter) & (jitter > latent.noise / 20)
    coarse = (was.jitter > 3 * jitter) & (was.jitter > latent.noise / 3)
    matters = (
        moved > _SETTLED
        or other_rows
        or np.mean(collapsing | coarse) > (0 if latent.is_short else 0.5)
    )
    return Lesson(new, column_prior, bool(matters), bool(coarse.mean() > 0.5))
