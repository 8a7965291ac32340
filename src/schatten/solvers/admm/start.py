"""Where ADMM starts: its rank, its factors and its first cut-off, all from one fit."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, Blocks, brief
from schatten.solvers.admm import rank
from schatten.solvers.common import Settings
from schatten.solvers.convex.held_out import HeldOut
from schatten.solvers.convex.pursuit import Pursuit, precision
from schatten.solvers.survey import Survey

_MOST_RANK, _SPARE = 100, 8
_GROWTH, _MOST_PASSES = 1.7, 40
_NEAR = 3.0  # median misses: at this limit on a residual, the pursuit has reached the noise
_STALLED = 0.03  # of the median miss, gained in a pass
_UNDER_WAY, _EXACT = 0.3, 1e-5  # relative errors of L + S = D
_MARGIN = 0.003  # of a typical cell's price: components that gain no more than this are left out
FAR = 30.0  # median misses. The convex fit trims valid peaks, and ADMM is to take them back
_SPREAD = 0.5  # of the RMS of L without its first component, which may be only a mean
_MANY = 0.18  # of the cells
_HUGE = 1e6  # large entries


class Start(NamedTuple):
    """A low-rank fit in the data's units. The blocks' states hold its left vectors, as `U`."""

    strengths: NDArray
    right: NDArray
    beyond: NDArray  # the next few singular values
    cutoff: float = math.inf  # the residual past which a cell starts in S
    cut_short: bool = False  # whether it would have more components than `rank` allows
    beset: bool = False  # whether outliers are many, and the noise is slight beside the components


def noise_edge(shape: tuple[int, int], seen: Survey) -> float:
    """The largest singular value of unit noise in the observed cells."""
    return (math.sqrt(shape[0]) + math.sqrt(shape[1])) * math.sqrt(seen.share)


def papers_lambda(shape: tuple[int, int], settings: Settings) -> float:
    return (settings.robust and settings.lam) or math.sqrt(max(shape))


@brief
def rotate_U(block: Block, rotation: NDArray) -> None:
    block.state.U = block.state.U @ rotation


def _misses(pursuit: Pursuit, cells: HeldOut) -> NDArray:
    return np.abs(cells.values - pursuit.components_at(cells) @ pursuit.strengths / pursuit.gain)


def _settle(pursuit: Pursuit, cells: HeldOut, share: float, exact: float) -> float:
    """Run until the held-out cells are predicted no better. Returns their median miss."""
    miss, growth = math.inf, 1.0
    for _ in range(_MOST_PASSES):
        residuals = pursuit.advance(growth)
        misses = _misses(pursuit, cells)
        before, miss = miss, float(np.median(misses)) if len(misses) else residuals.misfit
        near = pursuit.limit / pursuit.gain < _NEAR * miss
        stalled = miss > (1 - _STALLED * share) * before and residuals.primal < _UNDER_WAY
        if (near and stalled) or (residuals.primal < exact and not pursuit.widening):
            break
        growth = 1 if near or pursuit.widening else _GROWTH
    return miss


def _best_rank(pursuit: Pursuit, cells: HeldOut, miss: float, price: float, p: float) -> int:
    """By the paper's objective, with S taken from the held-out cells; `price` is lambda a cell.

    On the fitted cells the objective would keep every component, since each fits some noise.
    """
    if not len(cells.values):
        return len(pursuit.strengths)
    far = _HUGE / pursuit.gain  # or one outlier would swamp the sums
    strengths, residuals = pursuit.strengths / pursuit.gain, cells.values.clip(-far, far)
    objectives = np.r_[0, price * np.cumsum(strengths**p)]
    objectives[0] = np.mean(np.abs(residuals) ** p)
    for k, component in enumerate(pursuit.components_at(cells).T):
        residuals -= strengths[k] * component
        objectives[k + 1] += np.mean(np.abs(residuals) ** p)
    return int(np.argmax(objectives <= objectives.min() + _MARGIN * miss**p))


def convex_start(
    blocks: Blocks, seen: Survey, settings: Settings, cells: HeldOut, strict: bool = False
) -> Start:
    """A short run of principal component pursuit, at its usual weight or at a `strict` one.

    The strict weight is the largest at which noise alone leaves L at zero. Clumps of errors then
    stay in S, and so do weak components.
    """
    most = settings.rank or _MOST_RANK
    weight = 1 / noise_edge(blocks.shape, seen) if strict else None
    exact = min(settings.tol or _EXACT, _EXACT)
    pursuit = Pursuit(blocks, seen, True, weight, precision(exact), settings.rng, most + _SPARE)
    miss = _settle(pursuit, cells, seen.share, exact)
    price = papers_lambda(blocks.shape, settings) / seen.n_observed
    wanted = _best_rank(pursuit, cells, miss, price, settings.penalty.p)
    d = min(wanted, most)
    strengths = pursuit.strengths[:d] / pursuit.gain
    spread = math.hypot(*strengths[1:]) / math.sqrt(math.prod(blocks.shape))
    # On exact data the misses are next to nothing.
    cutoff = max(FAR * miss, _SPREAD * spread, pursuit.limit / pursuit.gain)
    far_off = np.count_nonzero(_misses(pursuit, cells) > cutoff)
    beset = bool(cutoff < spread and far_off > _MANY * len(cells.values))
    pursuit.finish(np.ones(d))
    right, beyond = pursuit.right[:, :d].astype(float), pursuit.values[d:] / pursuit.gain
    cut_short = wanted > (settings.rank or wanted)
    return Start(strengths, right, beyond, cutoff, cut_short, beset)


def _project(block: Block, gain: float, to_left: NDArray) -> None:
    parts = [tile.zero_filled(gain, float, True) @ to_left for _, tile in block.tiles()]
    block.state.U = np.concatenate(parts)


def svd_start(blocks: Blocks, seen: Survey, rng: np.random.Generator, d: int | None) -> Start:
    """The truncated SVD with zeros in the gaps, at rank d or at the paper's estimate."""
    gain = 1 / (float(seen.magnitude.max()) or 1.0)
    values, vectors = rank.leading_singular(blocks, d, gain, seen.share < 1, rng)
    d = d or rank.paper_rank(values, blocks.shape, seen.n_observed)
    d = min(d, int(np.count_nonzero(values > 1e-7 * values[0])))
    blocks.run(_project, gain, vectors[:, :d] / values[:d])
    return Start(values[:d] / gain, vectors[:, :d], values[d:] / gain)
