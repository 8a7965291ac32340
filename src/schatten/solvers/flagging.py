"""After a split into L and S: how large the noise is, and which entries count as outliers."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, Blocks, brief
from schatten.errors import Message
from schatten.model.criteria import Criteria
from schatten.solvers.common import Solution, Spectrum
from schatten.solvers.survey import Survey

MAD_Z = NormalDist().inv_cdf(0.75)
_NEAR, _FAR = 4.0, 7.0  # in standard deviations: between them lie outliers, and hardly any noise
_FALSE_ALARMS = 0.02  # expected in the whole matrix, if it has only Gaussian noise
_LEAST_SCORES, _CELLS_AT_ONCE = 2**15, 2**12
_STRIDES = 1, 11, 31, 101, 307, 1009, 3001, 10007
_OCTAVES = 3 * 2 ** np.arange(0, 20, 0.5)  # in standard deviations; they overlap by half
_RISE, _LEAST_CROWD = 1.3, 0.002  # over the valley; and of the cells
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


class _Tally(NamedTuple):
    """Of the observed cells in some rows."""

    sizes: NDArray  # a histogram of their residuals, up to the `_EDGES`
    nonzero: int
    unexplained: int  # those of the non-zero cells that are larger in S than in L


def _tally(block: Block, V: NDArray, scale: float, stride: int) -> _Tally:
    """Every so many rows. A float's leading bits make logarithmic bins."""
    sizes, nonzero, unexplained = np.zeros(len(_EDGES), int), 0, 0
    height = max(_CELLS_AT_ONCE // len(V), 8)
    for rows, tile in block.tiles():
        chosen = np.arange(-(block.first_row + rows.start) % stride, tile.shape[0], stride)
        for top in range(0, len(chosen), height):
            some = chosen[top : top + height]
            values, fitted = tile.take(some).dense(), block.state.U[rows][some] @ V.T
            values, fitted = values[observed := ~np.isnan(values)], fitted[observed]
            misses = np.abs(values - fitted)
            with np.errstate(over="ignore"):
                bins = (misses / scale).astype(np.float32).view(np.int32) >> _SHIFT
            sizes += np.bincount((bins - _FIRST_BIN).clip(0, len(sizes) - 1), minlength=len(sizes))
            nonzero += int(np.count_nonzero(values))
            unexplained += int(np.count_nonzero((values != 0) & (misses > np.abs(fitted))))
    return _Tally(sizes, nonzero, unexplained)


def _stride(seen: Survey, n: int) -> int:
    """A prime, so that no short cycle in the rows hides from the tally."""
    most = seen.n_observed // max(_LEAST_SCORES, 32 * n)
    return max(prime for prime in _STRIDES if prime <= max(most, 1))


def _end_of_tail(below: NDArray, sigma: float) -> float:
    """In standard deviations, where a long tail gives way to a crowd of outliers; or else 0.

    Octave by octave, a tail holds ever fewer residuals, and a flat floor of outliers ever more.
    The floor shows in the valley between them.
    """
    starts = _OCTAVES[:-2]
    cumulative = np.interp(_OCTAVES * sigma, _EDGES, below)
    counts = cumulative[2:] - cumulative[:-2]
    fewest = np.minimum.accumulate(counts)
    risen = counts > _RISE * fewest + 3 * np.sqrt(np.abs(fewest)) + _LEAST_CROWD * below[-1]
    if not risen.any():
        return 0.0
    density = counts / starts
    even = int(np.argmax(density <= 2 * density[counts[: risen.argmax()].argmin()]))
    return float(_OCTAVES[even + 1]) if even else 0.0  # the middle of that octave


def _noise_and_cutoff(
    sizes: NDArray, n_observed: int, taken: float, exact: float | None
) -> tuple[float, float]:
    """The noise, in the units of the `sizes`, and the cut-off in standard deviations.

    The residuals are taken as Gaussian noise on a flat floor of outliers. The cut-off is where an
    entry is as likely the one as the other, so it falls as outliers grow common, and rises if the
    noise has a long tail. `taken` is the unknowns for each observation; `exact` is `Split`'s.
    """
    below = np.cumsum(sizes, dtype=float)
    strictest = max(-NormalDist().inv_cdf(_FALSE_ALARMS / 2 / n_observed), 3.5)
    if not below[-1]:
        return 1.0, strictest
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
    if sigma <= 2 * _EDGES[0]:
        return 0.0, min(even, strictest)
    return sigma / unfitted, max(min(even, strictest), _end_of_tail(below, sigma / unfitted))


def _fault(tally: _Tally, cure: Message) -> Message | None:
    if tally.unexplained <= _MOST_IN_S * tally.nonzero:
        return None
    text = "The low-rank part misses most of {X}: {share:.0%} of the values lie mainly outside it. "
    return Message(text + "{cure}", share=tally.unexplained / tally.nonzero, cure=cure)


@brief
def _scale_rows_alike(block: Block) -> None:
    block.state.row_scale = np.ones(block.shape[0], np.float32)


def solution_of(blocks: Blocks, seen: Survey, split: Split, converged: bool) -> Solution:
    """Neither model has noise that varies, so one scale and one cut-off hold everywhere."""
    (m, n), V = blocks.shape, split.V.astype(float, copy=False)
    blocks.run(_scale_rows_alike)
    tally, d = blocks.run(_tally, V, split.size, _stride(seen, n)), V.shape[1]
    taken = min(d * (m + n - d) / seen.n_observed, 0.9)
    sigma, cutoff = _noise_and_cutoff(tally.sizes, seen.n_observed, taken, split.exact)
    noise = sigma * split.size
    # What the tolerance leaves unfitted is no outlier.
    floor = max(100 * split.tol, 1e-5) * split.size / cutoff
    scale = max(noise, floor, float(np.finfo(blocks.dtype).tiny))
    cutoff = math.inf if split.sparse_cutoff is None else cutoff
    rule = Criteria(None, np.full(n, scale), cutoff, split.sparse_cutoff)
    edge = (math.sqrt(m) + math.sqrt(n)) * math.sqrt(seen.share)
    spectrum = Spectrum(split.values / scale, edge, V.shape[1])
    fault = _fault(tally, split.cure) if converged else None
    return Solution(V, rule, noise, converged and not fault, spectrum, fault=fault)
