"""A second start for rows that have lost far more entries than the others.

If a few columns decide one of a row's coefficients and that coefficient is large, they can all be
set aside together, and then nothing pulls the row towards them. Such rows are solved again from
scratch, and keep whichever solution has the lower objective.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, brief
from schatten.engine.compute.plain import ABOVE, BELOW
from schatten.model.priors import usual_log_variance
from schatten.model.rows.regression import Components, solve_rows
from schatten.model.tails import by_chance
from schatten.solvers.adaptive.factors.row_scales import GAIN, LOST, MEASURED
from schatten.solvers.adaptive.factors.sweep import products
from schatten.solvers.linalg import multiply_in_place

_MOST_OF_IT = 0.6
_CELLS_AT_ONCE = 2**15
_EXAMINED = 2**19  # cells: of a larger matrix, the suspects and an even sample of the other rows
_FAR = 3.0  # standard deviations
_WORTHWHILE = 5.0  # nats: less than the price of one outlier is no other minimum


class Rescued(NamedTuple):
    gram: NDArray
    n_better: int  # rows


def _noisy_gain(spread: float) -> float:
    """A row that has let its outliers in looks noisier than the others, and would stay so."""
    return math.exp(-usual_log_variance(spread) / 2)


@brief
def count_suspects(block: Block, usual_loss: float, n_rows: int, spread: float) -> int:
    """Rows that are noisy, or whose lost weight is beyond chance, given the share lost overall."""
    state = block.state
    chance = by_chance(usual_loss * state.counts, n_rows)
    noisy = state.noise[:, GAIN] < _noisy_gain(spread)
    state.suspects = (state.noise[:, LOST] > chance) | noisy
    return int(np.count_nonzero(state.suspects))


def _costs(residual: NDArray, u: NDArray, log_variance: NDArray, model: Components) -> NDArray:
    """Twice each row's objective. An outlier costs what it would in a usual row, or more."""
    logs, squares = log_variance[:, None], np.where(residual > 0, *model.ramp[[ABOVE, BELOW]])
    prices = np.maximum(np.maximum(squares, _FAR**2), logs + 6)
    cells = np.minimum(residual**2 * np.exp(-logs) + logs, prices)
    return np.nansum(cells, axis=1) + np.einsum("ij,ij->i", u, u) * np.exp(-log_variance)


def _few_rows(block: Block, examined: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
    """In batches: not a whole tile, as each is copied several times, nor only a row or two."""
    height, places, values = max(_CELLS_AT_ONCE // block.shape[1], 1), [], []
    for rows, tile in block.tiles(long=True):
        chosen = np.flatnonzero(examined[rows])
        for top in range(0, len(chosen), height):
            places.append(rows.start + chosen[top : top + height])
            values.append(tile.dense()[chosen[top : top + height]])
            if 2 * sum(map(len, places)) > height:
                yield np.concatenate(places), np.concatenate(values)
                places, values = [], []
    if places:
        yield np.concatenate(places), np.concatenate(values)


@np.errstate(over="ignore")
def solve_again(block: Block, rotation: NDArray, model: Components) -> Rescued:
    """Leave the basis as [gain, U]."""
    state, Vt, n_better = block.state, model.directions, 0
    keeping_gain = np.column_stack([np.eye(len(rotation), 1), rotation]).astype(state.basis.dtype)
    state.noise = block.writable(state.noise)
    state.basis = multiply_in_place(block.writable(state.basis), keeping_gain)
    gain, U = state.basis[:, 0], state.basis[:, 1:]
    axes = (Vt.T / np.sqrt(model.sizes)).astype(np.float32)
    examined, stride = state.suspects.copy(), -(-state.n_rows * block.shape[1] // _EXAMINED)
    examined[-block.first_row % stride :: stride] = True
    for rows, values in _few_rows(block, examined):
        old = U[rows] / gain[rows, None]
        residual = np.multiply(values - model.centre, model.gain, dtype=gain.dtype)
        residual -= np.dot(old, Vt.astype(gain.dtype))
        # In the direction that its large residuals pull, has the row lost most of what decides it?
        signs = (residual > _FAR).astype(np.float32) - (residual < -_FAR)
        pull = np.dot(signs @ axes, axes.T)
        lost = np.einsum("ij,ij->i", np.maximum(pull * signs, 0), np.abs(pull))
        stuck = lost > _MOST_OF_IT * np.einsum("ij,ij->i", pull, pull)
        if not len(chosen := np.flatnonzero(stuck | (gain[rows] < _noisy_gain(model.row_spread)))):
            continue
        new, stats = solve_rows(values[chosen], model)
        before, log_variance = (
            residual[chosen].astype(float),
            -2 * np.log(gain[rows][chosen], dtype=float),
        )
        after = before - (new - old[chosen]) @ Vt
        costs = _costs(before, old[chosen], log_variance, model)
        better = _costs(after, new, stats[:, 0], model) < costs - 2 * _WORTHWHILE
        better &= stats[:, 0] < usual_log_variance(model.row_spread)  # or it only trims garbage
        chosen, n_better = rows[chosen[better]], n_better + int(better.sum())
        gain[chosen] = state.noise[chosen, GAIN] = np.exp(-stats[better, 0] / 2).astype(np.float32)
        U[chosen], state.noise[chosen, MEASURED] = (
            new[better] * gain[chosen, None],
            stats[better, 0],
        )
    return Rescued(products(state.basis, state.basis), n_better)
