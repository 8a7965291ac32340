"""Where the adaptive solver starts: from medians, since an SVD would take outliers in for good."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, Blocks, brief
from schatten.engine.jit import kernel
from schatten.solvers.adaptive import column_scales, scales
from schatten.solvers.adaptive.scales import RowPool
from schatten.solvers.adaptive.sweep import FREEDOM, GAIN, LEAST, LOG_SCALE, MEASURED
from schatten.solvers.survey import Survey, centre_and_spread

_LEAST_ROW_SCALE = 0.4  # or a few quiet rows would outweigh the rest
_ROW_SAMPLE = 128


class Start(NamedTuple):
    centre: NDArray
    spread: NDArray  # of each column, and positive
    level: NDArray  # the size of each column's values, which sets their rounding error
    row_pool: RowPool
    values: NDArray
    Vt: NDArray
    rotation: NDArray


def _columns(seen: Survey) -> tuple[NDArray, NDArray, float]:
    """Each column's centre and spread, and a unit for columns that have no size of their own."""
    centre, spread = centre_and_spread(seen.sample.T)
    if not spread.all():  # the sample may have missed what a column holds
        width = np.where(seen.counts > 0, seen.greatest - seen.least, 0)
        unsampled = (seen.counts > 0) & np.isnan(seen.sample).all(axis=0)
        centre[unsampled] = seen.least[unsampled] + width[unsampled] / 2
        spread = np.where(spread > 0, spread, width / np.maximum(seen.counts, 1))
    level = np.maximum(spread, np.abs(centre))
    return centre, spread, column_scales.median(level, level > 0) or 1.0


@brief
def _plain_rows(block: Block) -> None:
    state, m = block.state, block.shape[0]
    state.basis, state.noise = np.ones((m, 1), np.float32), np.zeros((m, 6), np.float32)
    state.noise[:, GAIN], state.noise[:, LEAST] = 1, math.log(_LEAST_ROW_SCALE)


def from_columns(blocks: Blocks, seen: Survey) -> Start:
    """Nothing but the columns' centres."""
    centre, spread, unit = _columns(seen)
    level = np.maximum(spread, np.abs(centre))
    level = np.where(level > 0, level, unit)
    blocks.run(_plain_rows)
    nothing = np.zeros(0), np.zeros((0, len(centre))), np.zeros((1, 0))
    return Start(
        centre, np.where(spread > 0, spread, level), level, RowPool(0.0, 0.0, 0.0), *nothing
    )


@kernel
def _add_up(noise: NDArray, moments: NDArray) -> None:
    for i in range(len(noise)):
        scales.add_moments(moments, noise[i, MEASURED], noise[i, FREEDOM])


def _measure_rows(block: Block, unit: float) -> tuple[NDArray, float]:
    state, (m, n) = block.state, block.shape
    centres, spreads = np.empty(m), np.empty(m)
    for rows, tile in block.tiles():
        sample = tile.dense()[:, :: max(n // _ROW_SAMPLE, 1)]
        centres[rows], spreads[rows] = centre_and_spread(sample)
    spreads = np.where(spreads > 0, spreads, np.where(centres != 0, np.abs(centres) / 100, unit))
    noise = state.noise = np.zeros((m, 6), np.float32)
    noise[:, GAIN] = np.clip(unit / spreads, 1e-30, 1e30)
    noise[:, LOG_SCALE] = noise[:, MEASURED] = -np.log(noise[:, GAIN])
    noise[:, FREEDOM] = np.minimum(state.counts, _ROW_SAMPLE)
    state.basis = np.column_stack([noise[:, GAIN], centres / unit * noise[:, GAIN]])
    moments = np.zeros(4)
    _add_up(noise, moments)
    return moments, float(np.sum(state.basis[:, 1] ** 2))


@brief
def _bound_row_scales(block: Block, typical: float) -> None:
    noise = block.state.noise = block.writable(block.state.noise)
    own = noise[:, LOG_SCALE] - typical + math.log(scales.LEAST_RELATIVE_NOISE)
    noise[:, LEAST] = np.minimum(own, math.log(_LEAST_ROW_SCALE))


def from_rows(blocks: Blocks, seen: Survey) -> Start:
    """For a transposed matrix, whose rows have the units: their medians are the first component."""
    (m, n), unit = blocks.shape, _columns(seen)[2]
    moments, squared_centres = blocks.run(_measure_rows, unit)
    pool = scales.row_pool(moments, 1.0)
    blocks.run(_bound_row_scales, pool.mean)
    spread = np.full(n, unit * math.exp(pool.mean))
    level = spread * max(math.sqrt(squared_centres / m), 1)
    if squared_centres < 1e-6:
        nothing = np.zeros(0), np.zeros((0, n)), np.zeros((2, 0))
        return Start(np.zeros(n), spread, level, pool, *nothing)
    value = math.sqrt(squared_centres * n)
    entry = math.sqrt(value / n)
    rotation = np.array([[0.0], [math.exp(-pool.mean) / entry]])
    component = np.array([value]), np.full((1, n), entry), rotation
    return Start(np.zeros(n), spread, level, pool, *component)
