"""Limits with "admm" and "pcp", which have no model of the noise to put them in."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from schatten.engine.sources import ArraySource
from schatten.errors import require_memory
from schatten.inputs import Data
from schatten.model.censoring import Censored
from schatten.result import Decomposition, details_of, with_details

_COPIES = 20  # of the matrix, in float64, at the peak


def refitted(
    fit: Decomposition, solve: Callable[[Data], Decomposition], rng: np.random.Generator
) -> Decomposition:
    """`solve`, with a draw from the default's `fit` in each cell that holds a limit.

    Their expected values would leave out their noise, and the solver would then flag valid cells.
    """
    data = (details := details_of(fit)).data
    m, n = data.shape
    require_memory(8 * _COPIES * m * n, "This solver, with limits,", "Use the default solver.")
    parts = details.parts(0, m)
    cells: Censored | None = parts.rule.censored
    assert cells
    drawn, some = parts.data.copy(), parts.censored
    drawn[some] = cells.take(some).quantile(rng.uniform(1e-9, 1, np.count_nonzero(some)))
    result = solve(replace(data, source=ArraySource(drawn)))
    rule = details_of(result).rule._replace(censored=cells, filled=parts.data)
    plain = replace(data, source=replace(data.source, known=None))  # type: ignore[type-var]
    return with_details(result, replace(details_of(result), data=plain, rule=rule))
