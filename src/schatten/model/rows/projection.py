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
    to_scores: NDArray  # from the coefficients of the loadings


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


def _facts(U: NDArray, stats: NDArray, model: Model, sizes: NDArray) -> tuple[NDArray, ...]:
    """Each row's scale, distance and log likelihood. One that is wrong throughout loses its U."""
    (log_variance, counts, squares, capped), noise = stats.T, model.rule.column_scale
    usual, share = priors.usual_log_variance(model.row_spread), counts / len(noise)
    prior = 0 if model.rule.posterior else np.einsum("ij,ij->i", U, U)
    if len(odd := np.flatnonzero(log_variance > usual)):
        explained = U[odd] ** 2 @ sizes * share[odd] * np.exp(-log_variance[odd])
        U[odd[priors.could_be_garbage(explained, len(sizes))]] = 0
    volume = np.log1p(sizes).sum() + 2 * share * np.log(noise * math.sqrt(2 * math.pi)).sum()
    distance = np.sqrt((squares + prior) / np.maximum(counts, 1))
    return np.exp(np.minimum(log_variance, usual) / 2), distance, -(capped + prior + volume) / 2


def project(block: Block, model: Model) -> tuple[int, int]:
    """Fill the state's `scores`, and leave each row's `row_scale`, `distance` and `log_likelihood`.

    Spare columns of `scores` become ones. Returns how many entries are observed, and infinite.
    """
    state, rule, d = block.state, model.rule, model.to_scores.shape[1]
    assert rule.columns
    noise, sizes = rule.column_scale, np.einsum("aj,aj->a", model.loadings, model.loadings)
    leverage = np.minimum(1 / (1 + sizes) @ model.loadings**2, 0.9)
    ramp = ramps.ramp(rule.columns, model.centre, noise, leverage, float)
    components = Components(model.centre, 1 / noise, ramp, model.loadings, sizes, model.row_spread)
    scores = state.scores = block.writable(state.scores)
    facts, n_observed = np.empty((3, block.shape[0])), 0
    for rows, tile in block.tiles():
        values = tile.dense()
        if n_infinite := int(np.count_nonzero(np.isinf(values))):
            return 0, n_infinite
        U, stats = _short_rows(values, model) if rule.posterior else solve_rows(values, components)
        facts[:, rows] = _facts(U, stats, model, sizes)
        scores[rows, :d], scores[rows, d:] = U @ model.to_scores, 1
        n_observed += int(stats[:, 1].sum())
    state.row_scale, state.distance, state.log_likelihood = facts
    return n_observed, 0
