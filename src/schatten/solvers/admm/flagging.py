"""After ADMM: how large the noise is, and past which residual an entry counts as an outlier."""

import math
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, Blocks, brief
from schatten.model.priors import MAD_Z
from schatten.solvers.survey import Survey

_NEAR, _FAR = 4.0, 7.0  # in standard deviations: between them lie outliers, and hardly any noise
_FALSE_ALARMS = 0.02  # expected in the whole matrix, if it has only Gaussian noise
_MOST_SCORES = 2**15
# Upper edges of 16 bins to the octave, from 2^-40 to 2^20.
_SHIFT, _FIRST_BIN = 19, 16 * (127 - 40)
_EDGES = ((np.arange(16 * 60, dtype=np.int32) + _FIRST_BIN + 1) << _SHIFT).view("f4").astype(float)


@brief
def _histogram(block: Block, V: NDArray, scale: NDArray, stride: int) -> NDArray:
    """Of the sampled residuals' sizes. A float's leading bits make logarithmic bins."""
    state, counts = block.state, np.zeros(len(_EDGES), int)
    for rows, tile in state.sample:
        if stride > 1:
            rows, tile = rows[::stride], tile.take(np.arange(0, len(rows), stride))
        with np.errstate(over="ignore"):
            cells = tile.cells(state.U[rows], V.T, 1)
            scores = ((cells.fitted - cells.values) / scale[cells.columns]).ravel()
            bins = np.abs(scores, dtype=np.float32).view(np.int32) >> _SHIFT
        counts += np.bincount(
            np.minimum(np.maximum(bins - _FIRST_BIN, 0), len(counts) - 1), minlength=len(counts)
        )
        counts[-1] -= np.count_nonzero(np.isnan(scores))
    return counts


def noise_and_cutoff(
    blocks: Blocks, seen: Survey, V: NDArray, scale: NDArray, interpolating: bool
) -> tuple[float, float]:
    """The noise, as a multiple of `scale`, and the cut-off in standard deviations.

    The residuals are taken as Gaussian noise on a flat floor of outliers. The cut-off is where an
    entry is as likely the one as the other, so it falls as outliers grow common.
    """
    n_observed, n_sampled = seen.n_observed, int(seen.sample.size * seen.share / blocks.density)
    stride = max(min(n_sampled // _MOST_SCORES, 4), 1)
    below = np.cumsum(blocks.run(_histogram, V, scale, stride), dtype=float)
    strictest = max(-NormalDist().inv_cdf(_FALSE_ALARMS / 2 / n_observed), 3.5)
    if not below[-1]:
        return 1.0, strictest
    (m, n), d = blocks.shape, V.shape[1]
    taken = min(d * (m + n - d) / n_observed, 0.9)
    if not interpolating:
        unfitted = math.sqrt(1 - taken)
    else:  # without a noise term, the fit passes through one entry for each unknown
        unfitted, below = 1.0, np.maximum(below - taken * below[-1], 0)
    sigma, floor, inliers = 0.0, 0.0, float(below[-1])
    for _ in range(4):
        middle = float(np.interp(inliers / 2 + MAD_Z * floor, below, _EDGES))
        sigma = middle / MAD_Z
        near, far = np.interp([_NEAR * sigma / unfitted, _FAR * sigma / unfitted], _EDGES, below)
        floor = max(far - near - 2e-4 * near - 1, 0) / (_FAR - _NEAR)  # per standard deviation
        inliers = max(near - floor * _NEAR, near / 2)
    even = math.sqrt(2 * math.log(max(0.8 * inliers / floor, 15))) if floor else math.inf
    return sigma / unfitted if sigma > 2 * _EDGES[0] else 0.0, min(even, strictest)
