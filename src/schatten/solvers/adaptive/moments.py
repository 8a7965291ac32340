"""The update for short rows: a factor analysis of their completed covariance."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from schatten.engine.kernels import layout as at
from schatten.model.priors import worthwhile
from schatten.solvers.adaptive.objective import Point, Step
from schatten.solvers.adaptive.problem import Problem
from schatten.solvers.linalg import eigen, inverse_diagonal

_ROUNDS = 4  # of the factor analysis between passes
_LEAST_SEEN = 1e-3  # the share of rows that must show a direction, for the step along it
_ROUNDING = 1e-13  # of a column's whole variance


def moments(point: Point, m: int, safe: bool) -> tuple[NDArray, NDArray]:
    """The mean and covariance that the rows call for, in units of the noise.

    Plain EM is safe, and slow where gaps hide a direction, for it trusts the cells that it filled
    in. The usual step counts only the rows that show each direction.
    """
    sums, weight = point.sums, point.sums.gram[-1]
    mean, unknown = sums.gram[:-1] / weight, sums.uncertainty / m
    covariance = (sums.pull - weight * np.outer(mean, mean)) / m
    if safe or not unknown.any():
        return mean, covariance + unknown
    axes, deviations = point.model.latent.axes
    white, colour = axes / deviations, axes * deviations
    shares, turn = eigen(np.eye(len(mean)) - white.T @ unknown @ white)
    # A few rows may be unlike the rest, and a full step from them would then overshoot.
    seen = np.maximum(shares, np.sqrt(np.maximum(shares, _LEAST_SEEN)) / 2)
    white, colour = white @ turn, colour @ turn
    stretch = colour * seen**-0.5 @ white.T
    covariance = stretch @ covariance @ stretch.T + colour * (1 - shares / seen) @ colour.T
    return colour / seen @ (mean @ white), covariance


def _analyse(
    problem: Problem, covariance: NDArray, jitter: NDArray, variances: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """The best components for the noise, and the noise for those, by turns."""
    least = _ROUNDING * covariance.diagonal()
    for remaining in range(_ROUNDS, -1, -1):
        gain = variances**-0.5
        eigenvalues, axes = eigen(covariance * gain * gain[:, None])
        eigenvalues, axes = np.maximum(eigenvalues[::-1], 0), axes[:, ::-1]
        sizes, gains = problem.prior.best_sizes(eigenvalues[: problem.most])
        d, fitted = worthwhile(gains), np.zeros(len(axes))
        fitted[:d] = sizes[:d]
        if remaining:
            squares = axes * axes
            left = squares @ ((eigenvalues - fitted) / (1 + fitted)) + jitter / variances
            change = np.clip(left / (squares @ (1 / (1 + fitted))), 1e-3, 10)
            variances = np.maximum(variances * change, np.maximum(least, jitter))
    return variances, axes[:, :d], sizes[:d]


def update(problem: Problem, point: Point, safe: bool, afresh: bool) -> Step:
    """`afresh` starts the noise from what the other columns leave unpredicted, which is the most
    that it can be. Otherwise a column that has become a component would stay one."""
    old, m, n = point.model.latent, problem.blocks.shape[0], problem.blocks.shape[1]
    mean, covariance = moments(point, int(problem.prior.m) or m, safe)
    np.fill_diagonal(covariance, np.abs(covariance.diagonal()))
    jitter = (old.jitter / old.noise) ** 2
    if safe:
        jitter *= np.maximum(point.by_column(at.SQUARES) / m, 1e-3)
    else:  # the rows' scales and the columns' noise can trade a factor
        covariance *= m / point.sums.gram[-1]
    variances = np.ones(n)
    if afresh and not safe:
        variances = np.maximum(1 / inverse_diagonal(covariance + np.diag(jitter)), jitter)
    variances, axes, sizes = _analyse(problem, covariance, jitter, variances)
    loadings, growth = np.ascontiguousarray((axes * np.sqrt(sizes)).T), np.sqrt(variances)

    before, after = old.loadings.T @ old.loadings, (loadings * growth).T @ (loadings * growth)
    unit = np.sqrt(before.diagonal() + 1)
    moved = np.linalg.norm((after - before) / unit / unit[:, None]) / 2
    change = math.hypot(moved, np.linalg.norm(mean / unit)) / math.sqrt(n)
    centre, noise = old.centre + old.noise * mean, old.noise * growth
    latent = replace(old, centre=centre, noise=noise, loadings=loadings, sizes=sizes)
    return Step(replace(point.model, latent=latent), change=change)
