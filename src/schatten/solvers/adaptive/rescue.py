"""A second chance for rows that have lost far more entries than the others.

If a few columns decide one of a row's coefficients and that coefficient is large, they can all be
rejected together, and then nothing pulls the row towards them. Such rows are solved again from
scratch, and keep the solution that explains more.
"""

import math

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, brief
from schatten.solvers.adaptive import projection
from schatten.solvers.adaptive.sweep import LOG_SCALE, LOST, products


@brief
def find(block: Block, usual_loss: float, n_rows: int) -> int:
    """Mark the rows whose lost weight is beyond chance, given the share lost overall."""
    state = block.state
    expected = usual_loss * state.counts
    lost, log_scale = state.noise[:, LOST], state.noise[:, LOG_SCALE]
    rarity = math.log(10 * n_rows)  # in Bernstein's bound, so that chance marks no row at all
    chance = expected + np.sqrt(2 * rarity * expected) + rarity / 3
    state.doubted = (lost > chance) | (log_scale > 2)
    return int(np.count_nonzero(state.doubted))


def solve_again(
    block: Block, rotation: NDArray, model: projection.Components, sizes: NDArray
) -> NDArray:
    """Leave the basis as [gain, U], and return its Gram. `sizes` are the RMS of U's columns."""
    state, (centre, column_gain, (cutoff, *_)) = block.state, model.whitening
    gain = state.basis[:, :1]
    U, state.noise = state.basis @ rotation.astype(state.basis.dtype), block.writable(state.noise)
    for rows, tile in block.tiles() if state.doubted.any() else ():
        if not len(chosen := np.flatnonzero(state.doubted[rows])):
            continue
        values, chosen = tile.take(chosen).dense(), chosen + rows.start
        old, new = U[chosen] / gain[chosen] / sizes, projection.solve_rows(values, model)[0]
        whitened = (values - centre) * column_gain
        old_cost, new_cost = (
            np.nansum(np.minimum(np.abs(whitened - u @ model.directions), cutoff) ** 2, axis=1)
            for u in (old, new)
        )
        better = new_cost < np.minimum(old_cost - 3 * cutoff**2, 0.7 * old_cost)
        U[chosen[better]] = (new * sizes * gain[chosen])[better]
        state.noise[chosen[better], LOG_SCALE] = 0
    state.basis = np.concatenate([gain, U], axis=1)
    return products(state.basis, state.basis)
