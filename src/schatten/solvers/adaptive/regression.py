"""The update for long rows: ridge regression of each column on the rows' coefficients.

Probe vectors run a power iteration on the residual in the same pass, and supply new components.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine import kernels
from schatten.engine.kernels import layout as at
from schatten.model.inference import outer_products, triangle
from schatten.model.kinds import middle
from schatten.model.priors import ColumnPrior, worthwhile
from schatten.solvers.adaptive.objective import Point, Step
from schatten.solvers.adaptive.passes import Move
from schatten.solvers.adaptive.problem import Problem
from schatten.solvers.linalg import eigen, orthonormaliser, root, solve_positive

_ALONGSIDE = 0.4  # of the strongest candidate: weaker ones are blurred by it, and wait
_FEWEST_PROBES, _USUAL_PROBES, _MOST_PROBES = 4, 16, 128
_LEAST_SHARE = 0.7  # of the usual curvature, that a column's step trusts itself to have
_LEAST_LEFT, _LEAST_CLIPPED = 0.05, 0.25  # of the squares, that one step is trusted to leave
_LEAST_UNFITTED = 0.02
_APART = 0.02  # of a typical component's size
_LEAKING = 0.3  # of what a step removes, times the share of gaps
_LONE = 1.25  # times the energy of one column, which is a singular value on its own
_CHANCE = 0.8  # the fullest lines of a random pattern do not count in full
_DEAD, _STRONG = 0.05, 100  # sizes that need no test: in knees, and in edges


class _Regression(NamedTuple):
    steps: NDArray  # of the centres, then of the loadings
    pull: NDArray  # of the residual on the basis, once the rows have stepped
    squares: NDArray  # by column: of the residual before the columns step
    falls: NDArray  # and what their steps take from that
    moved: float  # what the rows' steps took
    covariance: NDArray  # of a typical row's coefficients
    leverage: NDArray


class _Candidates(NamedTuple):
    """The residual's leading singular triplets, as far as the probes have found them."""

    left: NDArray  # columns, as mixes of the rows' basis
    values: NDArray
    right: NDArray  # rows


def _times(small: NDArray, wide: NDArray) -> NDArray:
    return small.astype(wide.dtype, copy=False) @ wide


def _column_dots(a: NDArray, b: NDArray) -> NDArray:
    return np.einsum("aj,aj->j", a, b).astype(float)


def _shared(
    problem: Problem, point: Point, kept: NDArray, ridge: NDArray, safe: bool
) -> _Regression:
    latent, gram, m = point.model.latent, point.sums.gram, problem.prior.m
    V, k, b, usual = latent.loadings, latent.rank + 1, len(point.sums.pull), float(kept.mean())
    covariance, leverage, _ = latent.curvature
    # The rows stepped after their residual was taken, and have used some of it.
    shares = kept.astype(V.dtype)
    used = _times(gram[:, b:] / usual, V) * shares
    pull, moved = point.sums.pull[:, : len(kept)] - used[:b], _column_dots(used[b:], V) / usual
    gradient = pull[:k].copy()
    gradient[1:] -= _times(m * covariance, V) * shares + V * ridge[:, None].astype(V.dtype)
    curvature = gram[:k, :k].copy()
    curvature[1:, 1:] += m * covariance + np.diag(ridge / usual)
    steps = _times(solve_positive(curvature, np.eye(k)), gradient)
    steps /= 1 if safe else np.maximum(shares, _LEAST_SHARE * usual)
    falls = _column_dots(steps, 2 * pull[:k] - _times(gram[:k, :k], steps) * shares)
    squares = point.by_column(at.SQUARES)
    return _Regression(steps, pull, squares, falls + moved, 0.0, covariance, leverage)


def _own(
    problem: Problem, point: Point, kept: NDArray, ridge: NDArray, prior: ColumnPrior
) -> _Regression:
    latent, sums, n, m = point.model.latent, point.sums, len(kept), problem.prior.m
    V, d, pull = latent.loadings, latent.rank, sums.pull[:, : len(kept)]
    (rows, columns), (wide_rows, wide_columns) = triangle(d), triangle(d + 1)
    unpacked = np.zeros((d, d), int)
    unpacked[rows, columns] = unpacked[columns, rows] = np.arange(len(rows))
    doubt = np.array([_column_dots(sums.uncertainty[:, line].T, V) for line in unpacked])
    steps, curvature = np.array(pull[: d + 1].T, order="C"), sums.grams.copy()
    steps[:, 1:] -= doubt.T + V.T * ridge
    firmness = np.square(latent.noise / prior.reach)
    steps[:, 0] -= (latent.centre - prior.level) / latent.noise * firmness
    curvature[:, 0] += firmness
    curvature[:, wide_columns > 0] += sums.uncertainty
    curvature[:, wide_rows == wide_columns] += np.append(1e-6, ridge)
    kernels.invert(curvature, steps, np.empty(n))
    twice = (2 - (wide_rows == wide_columns)).astype(V.dtype)
    falls = 2 * _column_dots(steps.T, pull[: d + 1]) - (outer_products(steps) * sums.grams) @ twice
    covariance = sums.uncertainty.sum(axis=0, dtype=float)[unpacked] / (m * kept.sum())
    moved = float(sums.gram.diagonal()[len(pull) :] @ latent.sizes * kept.mean())
    leverage = _column_dots(doubt, V) / (m * kept)
    return _Regression(
        steps.T, pull, point.by_column(at.SQUARES), falls, moved, covariance, leverage
    )


def _off_span(rows: NDArray, V: NDArray, sizes: NDArray) -> NDArray:
    return rows - _times(rows @ V.T / sizes, V) if len(V) else rows


def _candidates(point: Point, pull: NDArray) -> _Candidates:
    """Rayleigh-Ritz on the probes' images, with the fitted components projected out."""
    latent, b = point.model.latent, len(pull)
    k, gram = latent.rank + 1, point.sums.gram[:b, :b]
    left, fitted = np.eye(b, b - k, -k), gram[:k, :k] * (1 + 1e-7 * np.eye(k)) + 1e-30 * np.eye(k)
    left[:k] = -solve_positive(fitted, gram[:k, k:])
    rounding = 1e-5 * gram.diagonal()[k:].max(initial=0) + 1e-20
    left = left @ orthonormaliser(left.T @ gram @ left, rounding)
    right = _off_span(_times(left.T, pull), latent.loadings, latent.sizes)
    squares, vectors = eigen(right @ right.T)
    values = np.sqrt(np.maximum(squares[::-1], 1e-7 * squares.max(initial=0) + 1e-30))
    return _Candidates(
        left @ vectors[:, ::-1], values, _times((vectors[:, ::-1] / values).T, right)
    )


def _unevenness(problem: Problem, point: Point) -> float:
    """How much the fullest rows and columns raise the edge of pure noise's spectrum."""
    if problem.seen.share == 1:
        return 1.0
    lines = point.rows[:, 1], point.by_column(at.WEIGHT)
    fullest, usual = (sum(each(counts) ** 0.5 for counts in lines) for each in (np.max, np.mean))
    return max(_CHANCE * (fullest / usual) ** 2, 1.0)


def _next_probes(
    problem: Problem, spare: NDArray, count: int, V: NDArray, sizes: NDArray
) -> NDArray:
    """The best so far, then random ones."""
    m, n = problem.blocks.shape
    count = max(min(count, min(m - 1, n) - len(V), 2 + 2 * (problem.most - len(V))), 0)
    if (lacking := count - len(spare)) <= 0:
        return spare[:count]
    draws = np.frombuffer(problem.settings.rng.bytes(lacking * n), np.int8).reshape(lacking, n)
    fresh = np.multiply(draws, (128**2 / 3 * n) ** -0.5, dtype=V.dtype)
    return np.concatenate([spare.astype(V.dtype, copy=False), _off_span(fresh, V, sizes)])


def first_probes(problem: Problem) -> NDArray:
    none = np.zeros((0, problem.blocks.shape[1]), np.float32)
    count = min(max(min(problem.blocks.shape) // 16, _USUAL_PROBES - 1), 4 * _USUAL_PROBES - 1)
    return _next_probes(problem, none, count, none, np.zeros(0))


def _noise_growth(
    problem: Problem,
    old: NDArray,
    squares: NDArray,
    freedom: NDArray,
    prior: ColumnPrior,
    clipped: bool,
) -> NDArray:
    logs = np.log(np.where(freedom > 0, np.clip(squares / (freedom + 1e-30), 1e-4, 1e2), 1))
    logs += (before := 2 * np.log(old))
    if clipped and problem.choice.name == "many":
        # A column that is mostly flat would otherwise lose its other values from the start.
        logs = np.maximum(logs, middle(logs[problem.varying]) if problem.varying.any() else logs)
    elif prior.strength:
        logs -= prior.shrinkage(logs, freedom)
    return np.exp((logs - before) / 2)


def update(
    problem: Problem,
    point: Point,
    column_prior: ColumnPrior,
    clipped: bool,
    safe: bool,
    latest: bool,
) -> Step:
    """A safe step is short, and keeps the rank. `clipped` says that the loss is Huber's."""
    old, prior, m, n = point.model.latent, problem.prior, problem.prior.m, problem.blocks.shape[1]
    d, b, weights = old.rank, len(point.sums.pull), point.by_column(at.WEIGHT)
    kept, gram = np.maximum(weights / m, 1e-9), point.sums.gram[:b, :b]
    usual, ridge = float(kept.mean()), prior.slopes(old.sizes) / old.sizes
    own = old.inference == "own"
    found = (
        _own(problem, point, kept, ridge, column_prior)
        if own
        else _shared(problem, point, kept, ridge, safe)
    )
    if own and safe:
        found = found._replace(steps=found.steps / 2, falls=0.75 * found.falls)

    # Which components enter: those that stand out from what is left of the weighted residual.
    left, values, right = _candidates(point, found.pull)
    energy = max(point.energy - usual * found.falls.sum(), _LEAST_LEFT * point.energy)
    jitter = usual * np.mean((old.jitter / old.noise) ** 2)
    uneven = _unevenness(problem, point)
    level = max(energy / (max(m - d - 1, 1) * max(n - d, 1)), jitter) * uneven**0.5
    sizes, gains = prior.best_sizes(values[: problem.most - d] ** 2 / (m * level), d)
    lone = values[: len(gains)] ** 2 < _LONE * (found.squares - found.falls).max() * (not clipped)
    worthy = int(np.count_nonzero((gains > 0) & ~lone)) * (not safe)
    if worthy < len(gains) and gains[:worthy].sum() < problem.imperceptible:
        worthy *= clipped or prior.has_gap(old.sizes)  # a spectrum without a gap always has one more
    # What this step is about to remove can leak through the gaps and weights, and look like more.
    leak = _LEAKING * usual * (1 - problem.seen.share) * (found.falls.sum() + found.moved) * (d > 0)
    least = max(_ALONGSIDE * values.max(initial=0), math.sqrt(max(leak, 0)))
    count, seen = min(worthy, np.count_nonzero(values > least)), min(usual * uneven, 1)
    shrunk, lengths = (sizes / (1 + sizes))[:count], np.sqrt(sizes[:count] * level) / seen
    V = np.concatenate([old.loadings + found.steps[1:], _times(np.diag(lengths), right[:count])])
    mix = np.column_stack(
        [np.eye(b, d, -1), left[:, :count] * (values[:count] * shrunk / seen / lengths)]
    )
    covariance = np.diag(np.append(np.zeros(d), 1 - shrunk))
    covariance[:d, :d] = found.covariance

    spread = np.square(right[:count])
    falls = found.falls + _times(values[:count] ** 2 * shrunk * (2 - shrunk) / seen, spread)
    unfitted = np.maximum(1 - found.leverage - _times(shrunk / seen, spread), _LEAST_UNFITTED)
    if clipped:  # the clipped squares fall about as the weighted ones do
        freedom, each = (
            problem.seen.counts * unfitted,
            point.energy / found.squares.sum().clip(1e-300),
        )
        squares = np.maximum(
            found.squares - usual * falls / (each + 1e-300), _LEAST_CLIPPED * found.squares
        )
    else:
        all_sizes, freedom = np.append(old.sizes, lengths**2), weights * unfitted
        squares = np.maximum(found.squares - falls, _LEAST_LEFT * found.squares)
        squares += _times(prior.slopes(all_sizes) / all_sizes, np.square(V))
    growth = _noise_growth(problem, old.noise, squares, freedom, column_prior, clipped)
    growth = np.maximum(growth, old.jitter / old.noise / 2)

    # Changes that leave the fit as it is: centre the coefficients, and turn and scale them.
    mean = gram[0] @ mix / gram[0, 0]
    mix[0] -= mean
    centre = old.centre + old.noise * (found.steps[0] + _times(mean, V))
    V /= growth.astype(V.dtype)
    scatter = mix.T @ gram @ mix / m
    of_U = root(scatter + covariance)
    of_V = root((V @ V.T).astype(float))
    _, roots, turn = np.linalg.svd(of_V.T @ of_U) if len(V) else (0, np.zeros(0), of_U)
    shrinkage, sizes = np.ones(len(V)), np.maximum(roots**2, 1e-30)
    for _ in range(2):
        shrinkage = 1 / (1 + prior.slopes(sizes * shrinkage) / m)
    sizes, to_V = sizes * shrinkage, of_U @ turn.T * np.sqrt(shrinkage)
    to_U = np.linalg.solve(of_U.T, turn.T) / np.sqrt(shrinkage)
    # While the fit grows, its weakest components get time to settle, unless they stand apart.
    waiting = (clipped or count) and len(V) and sizes[-1] > _APART * middle(sizes)
    rank = np.count_nonzero(usual * sizes > _DEAD * prior.knee[: len(sizes)])
    if rank and not (safe or waiting or usual * sizes[rank - 1] > _STRONG * prior.edge[0]):
        variances = np.einsum("ak,ak->k", to_U, scatter @ to_U) * (1 + usual * sizes) ** 2
        rank = worthwhile(prior.best_sizes((variances / (usual * sizes))[:rank])[1])
    sizes = sizes[:rank]

    moved = max(found.moved + falls.sum(), 0) / (m * usual * (old.sizes.sum() + n))
    fine = replace(old, sizes=sizes).needs_double or (
        problem.settings.tol is not None and moved < 1e-10
    )
    V = _times(
        to_V[:, :rank].T, V.astype(np.promote_types(V.dtype, problem.blocks.dtype)) if fine else V
    )
    gauge = (
        gram[0, 0] / problem.blocks.shape[0]
    )  # the rows' scales and the noise can trade a factor
    latent = replace(
        old,
        centre=centre,
        noise=old.noise * growth / math.sqrt(gauge),
        loadings=V,
        sizes=sizes,
        kept=kept,
        inference=problem.long_inference(rank, clipped, worthy > count or not prior.has_gap(sizes)),
    )
    wanted = _FEWEST_PROBES + 2 * (worthy - count) if prior.has_gap(sizes) else _USUAL_PROBES
    if worthy > 0.75 * len(values):  # there may be many more
        wanted = min(max(2 * len(values), _USUAL_PROBES), _MOST_PROBES)
    probes = _next_probes(problem, right[count:], wanted + -(wanted + rank) % 8, V, sizes)
    move = Move(latest, mix @ to_U[:, :rank] * math.sqrt(gauge), gauge)
    return Step(replace(point.model, latent=latent), move, probes, math.sqrt(moved), bool(worthy))


def leftover(point: Point) -> NDArray:
    """The residual's leading singular values."""
    return _candidates(point, point.sums.pull[:, : len(point.model.latent.noise)]).values
