"""Rows with too few values to fix their coefficients, such as a day that is almost all cloud.

The fit draws such a row towards the average. If the rows follow each other in time, those before
and after it say far more. Each direction of the coefficients is taken for an autoregression.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, Blocks, brief
from schatten.solvers.common import Solution
from schatten.solvers.survey import Survey

_THIN = 1 / 3  # of the average row's values
_PLENTY = 8  # values for each component, with which a row needs no help
_FIRST_ROWS = 2**12
_MOST_MEMORY, _LEAST_MEMORY = 0.999, 0.5
_TRUSTED = 4  # standard deviations from what the neighbours predict


class _Course(NamedTuple):
    """`U = mean + z @ mix`, where each column of z has variance 1 and its own memory."""

    mean: NDArray
    mix: NDArray
    unmix: NDArray
    memory: NDArray  # the correlation with the next row


@brief
def _count_thin(block: Block, least: float) -> int:
    return int(np.count_nonzero(block.state.counts < least))


@brief
def _moments(block: Block, least: float) -> tuple[NDArray, NDArray]:
    """Over pairs of full rows in a row: the Gram matrix of [1, U], and that of U's steps."""
    full = block.state.counts[:_FIRST_ROWS] >= least
    firsts, U = np.flatnonzero(full[1:] & full[:-1]), block.state.U[:_FIRST_ROWS].astype(float)
    levels = np.column_stack([np.ones(2 * len(firsts)), U[np.append(firsts, firsts + 1)]])
    steps = U[firsts + 1] - U[firsts]
    return levels.T @ levels / 2, steps.T @ steps


def _course(levels: NDArray, steps: NDArray) -> _Course | None:
    """None if the order of the rows means nothing."""
    if (count := levels[0, 0]) < 2 * len(levels):
        return None
    mean = levels[0, 1:] / count
    sizes, axes = np.linalg.eigh(levels[1:, 1:] / count - np.outer(mean, mean))
    if not (varying := sizes > 1e-10 * levels.diagonal()[1:].max(initial=0) / count).any():
        return None
    white = axes[:, varying] / np.sqrt(sizes[varying])
    squares, turn = np.linalg.eigh(white.T @ steps @ white / count)
    memory = np.clip(1 - squares / 2, 0, _MOST_MEMORY)
    # By chance alone, the largest is about the root of twice the directions over the pairs.
    if memory.max() < max(_LEAST_MEMORY, 2 * np.sqrt(2 * len(memory) / count)):
        return None
    return _Course(mean, np.linalg.pinv(white @ turn), white @ turn, memory)


def _bridge(course: _Course, U: NDArray, full: NDArray, row: int) -> tuple[NDArray, NDArray]:
    """The mean and the variance of a row's z, given the nearest full row on either side."""
    precision, pull = np.ones_like(course.memory), np.zeros_like(course.memory)
    after = int(np.searchsorted(full, row))
    for other in full[max(after - 1, 0) : after + 1].tolist():
        kept = course.memory ** abs(other - row)
        precision += kept**2 / (1 - kept**2)
        pull += kept / (1 - kept**2) * ((U[other] - course.mean) @ course.unmix)
    return pull / precision, 1 / precision


def _redo(
    block: Block, least: float, course: _Course, V: NDArray, noise: NDArray, robust: bool
) -> None:
    state = block.state
    U, full = block.writable(state.U), np.flatnonzero(state.counts >= least)
    thin, usual = state.counts < least, np.median(state.row_scale)
    loadings, centre = (course.mix @ V.T).T / (usual * noise[:, None]), V @ course.mean
    for rows, tile in block.tiles() if thin.any() else ():
        for k in np.flatnonzero(thin[rows]).tolist():
            mean, variance = _bridge(course, U, full, rows.start + k)
            seen = np.flatnonzero((values := tile.dense()[k]) == values)
            own = loadings[seen]
            misses = (values[seen] - centre[seen]) / (usual * noise[seen]) - own @ mean
            if robust:
                kept = np.abs(misses) < _TRUSTED * np.sqrt(1 + own**2 @ variance)
                own, misses = own[kept], misses[kept]
            mean += np.linalg.solve(own.T @ own + np.diag(1 / variance), own.T @ misses)
            U[rows.start + k] = course.mean + mean @ course.mix
    state.U = U


def refine(blocks: Blocks, seen: Survey, solution: Solution, robust: bool) -> Solution:
    """Solve the thin rows again, in the blocks' U."""
    n, d = solution.V.shape
    least = min(_THIN * seen.share * n, _PLENTY * d)
    if not (blocks.run(_count_thin, least) and (course := _course(*blocks.run(_moments, least)))):
        return solution
    V, noise = np.asarray(solution.V, float), np.asarray(solution.rule.column_scale, float)
    blocks.run(_redo, least, course, V, noise, robust)
    return solution._replace(bridged=True)
