"""New rows, solved with the model fixed, in the way that the fit solved its own."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block
from schatten.model import priors, ramps
from schatten.model.rows.regression import CAPPED, Components, solve_rows
from schatten.model.rule import Rule


class Model(NamedTuple):
    rule: Rule
    centre: NDArray
    loadings: NDArray  # orthogonal rows, in units of the noise
    row_spread: float  # the variance of the rows' log variances


def _short_rows(values: NDArray, model: Model) -> tuple[NDArray, NDArray]:
    """What `solve_rows` returns, with the coefficients' own cost among the squares."""
    posterior, columns = model.rule.posterior, model.rule.columns
    assert posterior and columns
    rows = posterior.solve(values, columns)
    squares = np.where(rows.outliers, rows.scores, 0).astype(float) ** 2
    misfits = (
        rows.misfit + squares.sum(axis=1),
        rows.misfit + np.minimum(squares, CAPPED).sum(axis=1),
    )
    counts = np.count_nonzero(values == values, axis=1)
    return posterior.coefficients(rows.completed), np.column_stack([0 * counts, counts, *misfits])


def project(block: Block, model: Model) -> tuple[int, int]:
    """Leave each row's `U`, `row_scale`, `distance` and `log_likelihood` in the block's state.

    Returns how many entries are observed, and how many are infinite.
    """
    (m, n), rule, d = block.shape, model.rule, len(model.loadings)
    assert rule.columns
    noise, sizes = rule.column_scale, np.einsum("aj,aj->a", model.loadings, model.loadings)
    leverage = np.minimum(1 / (1 + sizes) @ model.loadings**2, 0.9)
    ramp = ramps.ramp(rule.columns, model.centre, noise, leverage, float)
    components = Components(model.centre, 1 / noise, ramp, model.loadings, sizes, model.row_spread)
    U, stats, n_infinite = np.empty((m, d)), np.empty((m, 4)), 0
    for rows, tile in block.tiles():
        values = tile.dense()
        if n_infinite := n_infinite + int(np.count_nonzero(np.isinf(values))):
            return 0, n_infinite
        solved = _short_rows(values, model) if rule.posterior else solve_rows(values, components)
        U[rows], stats[rows] = solved
    log_variance, counts, squares, capped = stats.T
    usual, share = priors.usual_log_variance(model.row_spread), counts / n
    prior = 0 if rule.posterior else np.einsum("ij,ij->i", U, U)
    if len(odd := np.flatnonzero(log_variance > usual)):
        explained = U[odd] ** 2 @ sizes * share[odd] * np.exp(-log_variance[odd])
        U[odd[priors.could_be_garbage(explained, d)]] = 0
    state = block.state
    state.U, state.row_scale = U, np.exp(np.minimum(log_variance, usual) / 2)
    state.distance = np.sqrt((squares + prior) / np.maximum(counts, 1))
    volume = np.log1p(sizes).sum() + 2 * share * np.log(noise * math.sqrt(2 * math.pi)).sum()
    state.log_likelihood = -(capped + prior + volume) / 2
    return int(counts.sum()), 0
