"""After a fit: how large the noise is, and past which residual an entry counts as an outlier."""

import math
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, Blocks
from schatten.solvers.common import Solution

_NEAR, _FAR = 4.0, 7.0  # in standard deviations: between them lie outliers, and hardly any noise
_FALSE_ALARMS = 0.02  # expected in the whole matrix, if it has only Gaussian noise
_MOST_SCORES = 2**15


def _sampled_scores(block: Block, V: NDArray, scale: NDArray, stride: int) -> list[NDArray]:
    state, scores = block.state, []
    for rows, tile in state.sample:
        if stride > 1:
            rows, tile = rows[::stride], tile.take(np.arange(0, len(rows), stride))
        scores.append(tile.scores(state.U[rows], V, state.row_scale[rows], scale))
    return scores


def noise_and_cutoff(
    blocks: Blocks, solution: Solution, n_observed: int, n_sampled: int
) -> tuple[float, float]:
    """The noise, as a multiple of the solution's scales, and the cut-off in standard deviations.

    The residuals are taken as Gaussian noise on a flat floor of outliers. The cut-off is where an
    entry is as likely the one as the other, so it falls as outliers grow common.
    """
    stride = max(min(n_sampled // _MOST_SCORES, 4), 1)
    scores = blocks.run(_sampled_scores, solution.V, solution.column_scale, stride)
    sizes = np.concatenate([np.zeros(0), *scores])
    np.abs(sizes, out=sizes).sort()
    sizes = sizes[: np.searchsorted(sizes, np.inf)]  # NaN sorts last
    strictest = max(-NormalDist().inv_cdf(_FALSE_ALARMS / 2 / n_observed), 3.5)
    if not len(sizes):
        return 1.0, strictest
    (m, n), d = blocks.shape, solution.V.shape[1] - solution.n_borrowed
    taken = min(d * (m + n - d) / n_observed, 0.9)
    if solution.sparse_cutoff is None:
        unfitted = math.sqrt(1 - taken)
    else:  # without a noise term, the fit passes through one entry for each unknown
        unfitted, sizes = 1.0, sizes[int(taken * len(sizes)) :]
    # Entries that fit exactly, such as the zeros of counts, must not make all others outliers.
    least = 0.7 * unfitted * solution.measured
    sigma, floor, inliers = max(sizes[len(sizes) // 2] / 0.6745, least), 0.0, float(len(sizes))
    for _ in range(3):
        near, far = np.searchsorted(sizes, np.array([_NEAR, _FAR]) * sigma / unfitted, "right")
        floor = max(far - near - 2e-4 * near - 1, 0) / (_FAR - _NEAR)  # per standard deviation
        inliers = max(near - floor * _NEAR, near / 2)
        sigma = max(sizes[min(int(inliers / 2 + 0.6745 * floor), len(sizes) - 1)] / 0.6745, least)
    even = math.sqrt(2 * math.log(max(0.8 * inliers / floor, 15))) if floor else math.inf
    return float(sigma / unfitted), min(even, strictest)
