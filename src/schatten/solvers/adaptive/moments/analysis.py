"""From a covariance to components and noise."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.solvers.adaptive.problem import (
    Problem,
)
from schatten.solvers.linalg import eigen, inverse_diagonal

_ROWS_AT_FIRST = 50  # for each column, that the first round of a fresh analysis believes in


class Analysis(NamedTuple):
    variances: NDArray  # of the noise
    axes: NDArray
    sizes: NDArray
    eigenvalues: NDArray


def analyse(
    covariance: NDArray, variances: NDArray | None, least: NDArray, problem: Problem, rounds: int
) -> Analysis:
    """Factor analysis: the best components for the noise, and the noise for those, by turns.

    It starts from `variances` or else from what the other columns leave unpredicted, which is
    the most that the noise can be.
    """
    prior = problem.prior
    stages = [prior] * rounds
    if variances is None:
        variances = np.maximum(1 / inverse_diagonal(covariance + np.diag(least)), least)
        # With very many rows, the error of that guess would itself pass for components.
        while stages[0].m > _ROWS_AT_FIRST * prior.n:
            stages.insert(0, replace(prior, m=stages[0].m / 2))
    for remaining, stage in zip(reversed(range(len(stages))), stages, strict=True):
        gain = variances**-0.5
        eigenvalues, axes = eigen(covariance * gain * gain[:, None])
        eigenvalues, axes = np.maximum(eigenvalues[::-1], 0), axes[:, ::-1]
        sizes = stage.best_sizes(eigenvalues, problem.most)
        if remaining:
            fitted, squares = np.pad(sizes, (0, len(axes) - len(sizes))), axes * axes
            left = squares @ ((eigenvalues - fitted) / (1 + fitted))
            change = np.clip(left / (squares @ (1 / (1 + fitted))), 1e-3, 10)
            variances = np.maximum(variances * change, least)
    return Analysis(variances, np.ascontiguousarray(axes), sizes, eigenvalues)
