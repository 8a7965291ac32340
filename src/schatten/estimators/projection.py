"""New rows, solved with the model fixed."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block
from schatten.engine.kernels import layout as at
from schatten.model.inference import Query, infer
from schatten.model.model import Model

_MOST_OWN_ENTRIES = 2**25
_HIGH_LEVERAGE = 0.15  # of a column: past it, losing that cell changes a row's curvature


def _with_own_curvature(model: Model) -> Model:
    (d, n), latent = model.latent.loadings.shape, model.latent
    if latent.is_short or not 0 < n * d * d <= _MOST_OWN_ENTRIES:
        return model
    return replace(model, latent=replace(latent, inference="own"))


def project(block: Block, model: Model, to_scores: NDArray, by_row: bool) -> tuple[int, int]:
    """Fill the state's `scores`, whose spare columns become ones, and leave each row's `row_scale`.

    `by_row` also leaves its `distance` from the model and its `log_likelihood`. Returns how many
    entries are observed, and how many are infinite.
    """
    state, latent, d, n_observed = block.state, model.latent, to_scores.shape[1], 0
    scores = state.scores = block.writable(state.scores)
    facts, usual = np.empty((3, block.shape[0])), Query(model)
    careful = usual if latent.is_short else None
    for rows, tile in block.tiles():
        values = tile.dense()
        if not (finite := np.isfinite(values)).all() and np.isinf(values).any():
            return 0, int(np.count_nonzero(np.isinf(values)))
        query, n_observed = usual, n_observed + (count := int(np.count_nonzero(finite)))
        if count < values.size or latent.leverage.max() > _HIGH_LEVERAGE:
            query = careful = careful or Query(_with_own_curvature(model))
        found = infer(query, tile)
        mean = found.basis[:, 1:]
        mean[found.wrong_throughout(latent)] = 0
        scores[rows, :d], scores[rows, d:], facts[0, rows] = mean @ to_scores, 1, found.scale**0.5
        if by_row:
            residual = np.nan_to_num(
                (values - latent.centre) / latent.noise - mean @ latent.loadings
            )
            squares = np.hypot.reduce(np.column_stack([residual, mean]), axis=1)
            facts[1, rows] = squares / np.sqrt(np.maximum(finite.sum(axis=1), 1))
            facts[2, rows] = -found.sums[:, at.COST] - query.model.shared_costs(finite)
    state.row_scale, state.distance, state.log_likelihood = facts
    return n_observed, 0
