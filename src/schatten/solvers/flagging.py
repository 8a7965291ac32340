"""After a split into L and S: how large the noise is, and which entries count as outliers."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, Blocks, brief
from schatten.errors import Message
from schatten.model.rule import Rule
from schatten.solvers.common import Solution, Spectrum
from schatten.solvers.survey import Survey

MAD_Z = NormalDist().inv_cdf(0.75)
_NEAR, _FAR = 4.0, 7.0  # in standard deviations: between them lie outliers, and hardly any noise
_FALSE_ALARMS = 0.02  # expected in the whole matrix, if it has only Gaussian noise
_MOST_SCORES = 2**15
_MOST_IN_S = 2 / 3  # of the cells. A right fit has half, if the noise is as strong as L
# Upper edges of 16 bins to the octave, from 2^-40 to 2^20.
_SHIFT, _FIRST_BIN = 19, 16 * (127 - 40)
_EDGES = ((np.arange(16 * 60, dtype=np.int32) + _FIRST_BIN + 1) << _SHIFT).view("f4").astype(float)


class Split(NamedTuple):
    """What "admm" and "pcp" end with, in the data's units. The blocks' states hold `U`."""

    V: NDArray
    values: NDArray  # singular values: the fitted ones, then a few more
    size: float  # of a typical entry
    tol: float
    sparse_cutoff: float | None  # the residual past which S is not zero; None in completion
    exact: float | None  # in sizes: a residual past this is no interpolation; None if nothing is
    cure: Message  # for a fit that leaves most of the data in S


@brief
def _histogram(block: Block, V: NDArray, scale: float, stride: int) -> NDArray:
    """Of the sampled residuals' sizes. A float's leading bits make logarithmic bins."""
    state, counts = block.state, np.zeros(len(_EDGES), int)
    for rows, tile in state.sample:
        if stride > 1:
            rows, tile = rows[::stride], tile.take(np.arange(0, len(rows), stride))
        with np.errstate(over="ignore"):
            cells = tile.cells(state.U[rows].astype(float), V.T, 1)
            scores = ((cells.fitted - cells.values) / scale).ravel()
            bins = np.abs(scores, dtype=np.float32).view(np.int32) >> _SHIFT
        counts += np.bincount(
            np.minimum(np.maximum(bins - _FIRST_BIN, 0), len(counts) - 1), minlength=len(counts)
        )
        counts[-1] -= np.count_nonzero(np.isnan(scores))
    return counts


def noise_and_cutoff(
    blocks: Blocks, seen: Survey, V: NDArray, scale: float, exact: float | None
) -> tuple[float, float]:
    """The noise, as a multiple of `scale`, and the cut-off in standard deviations.

    The residuals are taken as Gaussian noise on a flat floor of outliers. The cut-off is where an
    entry is as likely the one as the other, so it falls as outliers grow common. `exact` is
    that of `Split`.
    """
    n_observed, n_sampled = seen.n_observed, int(seen.sample.size * seen.share / blocks.density)
    stride = max(min(n_sampled // _MOST_SCORES, 4), 1)
    below = np.cumsum(blocks.run(_histogram, V, scale, stride), dtype=float)
    strictest = max(-NormalDist().inv_cdf(_FALSE_ALARMS / 2 / n_observed), 3.5)
    if not below[-1]:
        return 1.0, strictest
    (m, n), d = blocks.shape, V.shape[1]
    taken = min(d * (m + n - d) / n_observed, 0.9)
    if exact is None:
        unfitted = math.sqrt(1 - taken)
    else:  # without a noise term, the fit passes through up to one entry for each unknown
        taken = min(taken, float(np.interp(exact, _EDGES, below)) / below[-1])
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


@brief
def _count_unexplained(block: Block, V: NDArray) -> NDArray:
    """Of the sampled cells that are not zero: those with more in S than in L, and all."""
    counts = np.zeros(2, int)
    for rows, tile in block.state.sample:
        values, fitted, *_ = tile.cells(block.state.U[rows].astype(float), V.T, 1)
        counted = np.abs(values) > 0
        counts += np.sum(counted & (np.abs(values - fitted) > np.abs(fitted))), np.sum(counted)
    return counts


def _fault(blocks: Blocks, V: NDArray, cure: Message) -> Message | None:
    unexplained, counted = blocks.run(_count_unexplained, V)
    if unexplained <= _MOST_IN_S * counted:
        return None
    text = "The low-rank part misses most of {X}: {share:.0%} of the values lie mainly outside it. "
    return Message(text + "{cure}", share=unexplained / counted, cure=cure)


@brief
def _scale_rows_alike(block: Block) -> None:
    block.state.row_scale = np.ones(block.shape[0], np.float32)


def solution_of(blocks: Blocks, seen: Survey, split: Split, converged: bool) -> Solution:
    """Neither model has noise that varies, so one scale and one cut-off hold everywhere."""
    (m, n), V = blocks.shape, split.V.astype(float, copy=False)
    blocks.run(_scale_rows_alike)
    sigma, cutoff = noise_and_cutoff(blocks, seen, V, split.size, split.exact)
    noise = sigma * split.size
    # What the tolerance leaves unfitted is no outlier.
    floor = max(100 * split.tol, 1e-5) * split.size / cutoff
    scale = max(noise, floor, float(np.finfo(blocks.dtype).tiny))
    cutoff = math.inf if split.sparse_cutoff is None else cutoff
    rule = Rule(None, np.full(n, scale), cutoff, split.sparse_cutoff)
    edge = (math.sqrt(m) + math.sqrt(n)) * math.sqrt(seen.share)
    spectrum = Spectrum(split.values / scale, edge, V.shape[1])
    fault = _fault(blocks, V, split.cure) if converged else None
    return Solution(V, rule, noise, converged and not fault, spectrum, fault=fault)
