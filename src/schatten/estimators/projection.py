"""New rows, solved with the model fixed."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block
from schatten.engine.kernels import layout as at
from schatten.model.inference import Query, infer
from schatten.model.latent import MOST_OWN_ENTRIES, LatentModel
from schatten.model.model import Model

_HIGH_LEVERAGE = 0.15  # of a column: past it, losing that cell changes a row's curvature


def _with_own_curvature(model: Model) -> Model:
    (d, n), latent = model.latent.loadings.shape, model.latent
    if latent.inference != "shared" or not 0 < n * d * d <= MOST_OWN_ENTRIES:
        return model
    return replace(model, latent=replace(latent, inference="own"))


class Projector:
    """All that solving rows by a model needs, made once."""

    def __init__(self, model: Model, to_scores: NDArray) -> None:
        self.model, self.to_scores, self.usual = model, to_scores, Query(model)
        own = _with_own_curvature(model)
        self.careful = self.usual if own is model else Query(own)
        self.always_careful = own is model or model.latent.leverage.max() > _HIGH_LEVERAGE


def _distances(latent: LatentModel, values: NDArray, mean: NDArray) -> NDArray:
    residual = np.nan_to_num((values - latent.centre) / latent.noise - mean @ latent.loadings)
    lengths = np.hypot.reduce(np.column_stack([residual, mean]), axis=1)
    return lengths / np.sqrt(np.maximum(np.count_nonzero(values == values, axis=1), 1))


def project(block: Block, projector: Projector, by_row: bool) -> tuple[int, int]:
    """Fill the state's `scores`, whose spare columns become ones, and leave each row's `row_scale`.

    `by_row` also leaves its `distance` from the model and its `log_likelihood`. Returns how many
    entries are observed, and how many are infinite.
    """
    to_scores, careful, usual = projector.to_scores, projector.careful, projector.usual
    state, latent, d, n_observed = block.state, usual.latent, to_scores.shape[1], 0
    scores = state.scores = block.writable(state.scores)
    facts = np.empty((3, block.shape[0]))
    for rows, tile in block.tiles():
        values = tile.dense()
        if not (finite := np.isfinite(values)).all() and np.isinf(values).any():
            return 0, int(np.count_nonzero(np.isinf(values)))
        n_observed += int(np.count_nonzero(finite))
        if tile.marks and tile.marks.sides is not None:
            n_observed += int(np.count_nonzero(tile.marks.sides))
        # Each row chooses for itself, so that its answer is the same in any batch.
        needs_care = projector.always_careful | ~finite.all(axis=1)
        for query, chosen in (careful, needs_care), (usual, ~needs_care):
            if not chosen.any():
                continue
            some = slice(None) if chosen.all() else np.flatnonzero(chosen)
            found = infer(query, tile if chosen.all() else tile.take(some))
            mean, places = found.basis[:, 1:], np.arange(rows.start, rows.stop)[some]
            mean[found.wrong_throughout(latent)] = 0
            scores[places, :d], facts[0, places] = mean @ to_scores, found.scale**0.5
            if by_row:
                facts[1, places] = _distances(latent, values[some], mean)
                facts[2, places] = -found.sums[:, at.COST] - query.model.shared_costs(finite[some])
        scores[rows, d:] = 1
    state.row_scale, state.distance, state.log_likelihood = facts
    return n_observed, 0
