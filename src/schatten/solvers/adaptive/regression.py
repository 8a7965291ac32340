"""The update for long rows: ridge regression of each column on the rows' coefficients."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine import kernels
from schatten.engine.kernels import layout as at
from schatten.model.inference import LEAST_SHARE, beyond_rounding, triangle
from schatten.model.kinds import middle
from schatten.model.priors import ColumnPrior, SizePrior, worthwhile
from schatten.solvers.adaptive import search
from schatten.solvers.adaptive.objective import Point, Step
from schatten.solvers.adaptive.passes import Move
from schatten.solvers.adaptive.problem import Problem
from schatten.solvers.linalg import inverse_positive, root, solve_positive, times

_LEAST_LEFT, _LEAST_CLIPPED = 0.05, 0.25  # of the squares, that one step is trusted to leave
_LEAST_UNFITTED = 0.02
_NOISIEST = 5.0  # times the usual column, in a start, unless most of its values bear that out
_DEAD, _STRONG = 0.05, 100  # sizes that need no test: in knees, and in edges
_LONE = 0.9  # of a component, in one column
_APART = 0.01  # of the next stronger component's size


class _Regression(NamedTuple):
    steps: NDArray  # of the centres, then of the loadings
    images: NDArray  # of the residual on the probes' mixes, once the rows have stepped
    squares: NDArray  # by column: of the residual before the columns step
    falls: NDArray  # and what their steps take from that
    moved: float  # what the rows' steps took
    covariance: NDArray  # of a typical row's coefficients
    leverage: NDArray


def _shared(
    problem: Problem, point: Point, kept: NDArray, ridge: NDArray, mix: NDArray, safe: bool
) -> _Regression:
    latent, m, usual = point.model.latent, problem.prior.m, float(kept.sum()) / len(kept)
    (covariance, leverage, _), (d, n) = latent.curvature, latent.loadings.shape
    gram, real = point.sums.gram.copy(), latent.loadings.dtype
    curvature = gram[: d + 1, : d + 1].copy()
    curvature[1:, 1:] += m * covariance + np.diag(ridge / usual)
    gram[:, len(mix) :] /= usual  # a row's step was summed with its share of the cells
    gram[len(mix) :] /= usual
    small = kept, gram, m * covariance, ridge, inverse_positive(curvature)
    steps, falls, images = (np.empty(shape, real) for shape in ((d + 1, n), n, (mix.shape[1], n)))
    given = *(each.astype(real) for each in small), 1.0 if safe else LEAST_SHARE * usual
    kernels.step_columns(
        latent.loadings, point.sums.pull, *given, mix.T.astype(real, "C"), steps, falls, images
    )
    squares = point.by_column(at.SQUARES)
    return _Regression(steps, images, squares, falls.astype(float), 0.0, covariance, leverage)


def _own(
    problem: Problem, point: Point, kept: NDArray, ridge: NDArray, mix: NDArray, prior: ColumnPrior
) -> _Regression:
    latent, sums, n, m = point.model.latent, point.sums, len(kept), problem.prior.m
    V, d, firmness = latent.loadings, latent.rank, np.square(latent.noise / prior.reach)
    centres = np.array([firmness, (latent.centre - prior.level) / latent.noise * firmness], V.dtype)
    steps, falls = np.empty((d + 1, n), V.dtype), np.empty((2, n), V.dtype)
    given = sums.pull[: d + 1], sums.grams, sums.uncertainty, ridge.astype(V.dtype), centres
    kernels.solve_columns(V, *given, steps, falls)
    covariance, (rows, columns) = np.empty((d, d)), triangle(d)
    usual = sums.uncertainty.sum(axis=0, dtype=float) / (m * kept.sum())
    covariance[rows, columns] = covariance[columns, rows] = usual
    moved = float(sums.gram.diagonal()[len(mix) :] @ latent.sizes * kept.mean())
    found = times(mix.T, sums.pull[:, :n]), point.by_column(at.SQUARES), falls[0].astype(float)
    return _Regression(steps, *found, moved, covariance, falls[1] / (m * kept))


def _noise_growth(
    problem: Problem,
    point: Point,
    found: _Regression,
    new: search.Entering,
    V: NDArray,
    prior: ColumnPrior,
    clipped: bool,
) -> NDArray:
    """The factor on each column's noise, for what the step will leave."""
    old, falls, weights = point.model.latent, found.falls + new.falls, point.weights
    unfitted = np.maximum(1 - found.leverage - new.leverage, _LEAST_UNFITTED)
    if clipped:  # the clipped squares fall about as the weighted ones do
        share = weights.mean() / problem.prior.m * found.squares.sum() / (point.energy + 1e-30)
        squares = np.maximum(found.squares - share * falls, _LEAST_CLIPPED * found.squares)
    else:
        sizes = np.append(old.sizes, np.einsum("aj,aj->a", new.loadings, new.loadings))
        squares = np.maximum(found.squares - falls, _LEAST_LEFT * found.squares)
        squares += times(problem.prior.slopes(sizes) / sizes, np.square(V))
    counts = problem.seen.counts + point.by_column(at.LIMITS) if clipped else weights
    freedom, before = counts * unfitted, 2 * np.log(old.noise)
    logs = before + np.log(
        np.where(freedom > 0, np.clip(squares / (freedom + 1e-30), 1e-4, 1e2), 1)
    )
    if clipped and problem.choice.name == "many" and problem.varying.any() and not problem.bars:
        # A mostly flat column would lose its other values, and a crowd of errors pass for noise.
        usual = middle(logs[problem.varying])
        ceiling = np.maximum(usual + 2 * math.log(_NOISIEST), 2 * np.log(problem.narrow))
        logs = logs.clip(usual, ceiling)
    elif prior.strength and not problem.bars:
        logs -= prior.shrinkage(logs, freedom)
    return np.maximum(np.exp((logs - before) / 2), old.jitter / old.noise / 2)


def _principal(prior: SizePrior, moments: NDArray, V: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Turns and scales the components as their priors like best, which leaves the fit as it is.

    Returns their sizes, and what takes the coefficients and the loadings there.
    """
    if not len(V):
        return np.zeros(0), moments, moments
    of_U = root(moments + np.diag((beyond_rounding(V) - 1) * moments.diagonal() + 1e-30))
    _, roots, turn = np.linalg.svd(root((V @ V.T).astype(float)).T @ of_U)
    shrinkage, sizes = np.ones(len(V)), np.maximum(roots**2, 1e-30)
    for _ in range(2):
        shrinkage = 1 / (1 + prior.slopes(sizes * shrinkage) / prior.m)
    to_U, gain = solve_positive(of_U @ of_U.T, of_U @ turn.T), np.sqrt(shrinkage)
    return sizes * shrinkage, to_U / gain, of_U @ turn.T * gain


def _surviving(prior: SizePrior, sizes: NDArray, variances: NDArray, tested: bool) -> int:
    """How many components still pay for themselves, given their coefficients' variances."""
    sizes = sizes[sizes > _DEAD * prior.knee[: len(sizes)]]
    if not (tested and len(sizes)) or sizes[-1] > _STRONG * prior.edge[0]:
        return len(sizes)
    return worthwhile(prior.best_sizes(variances[: len(sizes)] * (1 + sizes) ** 2 / sizes)[1])


def update(
    problem: Problem,
    point: Point,
    prior: ColumnPrior,
    clipped: bool,
    safe: bool,
    growing: bool,
    latest: bool,
) -> Step:
    """A safe step is short. `clipped` says that the pass's loss was."""
    old, (m, n), d = point.model.latent, problem.blocks.shape, point.model.latent.rank
    kept, b = np.maximum(point.weights / problem.prior.m, 1e-9), len(point.sums.pull)
    usual, ridge = float(kept.mean()), problem.prior.slopes(old.sizes) / old.sizes
    trial = search.trial_mixes(point)
    if old.inference == "shared":
        found = _shared(problem, point, kept, ridge, trial, safe)
    else:
        found = _own(problem, point, kept, ridge, trial, prior)
        found = found._replace(steps=found.steps / 2, falls=0.75 * found.falls) if safe else found
    left, taken = found.squares - found.falls, float(found.falls.sum())
    candidates = search.candidates(old, trial, found.images)
    new = search.entering(problem, point, candidates, left, taken, found.moved, clipped)
    new = new if growing else search.none_of(new)
    V, gram = np.empty((d + len(new.doubt), n), old.loadings.dtype), point.sums.gram[:b, :b]
    np.add(old.loadings, found.steps[1:], out=V[:d])
    V[d:] = new.loadings
    growth = _noise_growth(problem, point, found, new, V, prior, clipped)
    gauge, excess = gram[0, 0] / m, None  # the rows' scales and the noise can trade a factor
    if problem.bars:  # as far as the error bars leave room
        facts = growth / gauge**0.5, kept * problem.prior.m - d, problem.most_precision(d)
        growth, excess, surplus = problem.bars.settle(old, *facts)
        gauge /= surplus
        growth *= gauge**0.5

    mix = np.column_stack([np.eye(b, d, -1), new.mix])
    mix[0] -= (mean := gram[0] @ mix / gram[0, 0])
    centre = old.centre + old.noise * (found.steps[0] + times(mean, V))
    V /= growth.astype(V.dtype)
    scatter, doubt = (
        mix.T @ gram @ mix / problem.prior.m,
        np.diag(np.append(np.zeros(d), new.doubt)),
    )
    doubt[:d, :d] = found.covariance
    sizes, to_U, to_V = _principal(problem.prior, scatter + doubt, V)
    # While the fit grows, its weakest components get time to settle, unless they stand apart.
    settling = (clipped or len(V) > d) and np.all(sizes[1:] > _APART * sizes[:-1])
    variances = np.einsum("ak,ak->k", to_U, scatter @ to_U)
    rank = _surviving(problem.prior, usual * sizes, variances, not (safe or settling))
    if problem.seen.paired and rank and not (safe or clipped):
        # With its twin, an error counts double, and may earn its column a component.
        squares = np.square(times(to_V[:, rank - 1], V)).reshape(-1, 2).sum(axis=1)
        rank -= bool(squares.max() > _LONE * squares.sum())

    moved = max(found.moved + taken + new.falls.sum(), 0) / (m * usual * (old.sizes.sum() + n))
    graded = new.n_worthy > len(new.doubt) or not problem.prior.has_gap(sizes[:rank])
    noise = old.noise * growth / gauge**0.5
    latent = replace(old, centre=centre, noise=noise, sizes=sizes[:rank], excess=excess)
    if latent.needs_double or (problem.settings.tol is not None and moved < 1e-10):
        V = V.astype(float)
    V, inference = times(to_V[:, :rank].T, V), problem.long_inference(rank, clipped, graded)
    model = replace(point.model, latent=replace(latent, loadings=V, kept=kept, inference=inference))
    move = Move(latest, mix @ to_U[:, :rank] * gauge**0.5, gauge)
    probes = search.next_probes(problem, new, V, latent.sizes)
    promise = abs(found.moved + taken) / 2 + problem.prior.m * kept @ np.log(growth) ** 2
    promise = promise if rank == d and not safe else math.inf
    return Step(model, move, probes, math.sqrt(moved), bool(new.n_worthy), float(promise))
