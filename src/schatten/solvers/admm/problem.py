"""What the paper leaves open, given a start: the scale, lambda, the first mu and its growth."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, Blocks
from schatten.engine.tiles import DenseTile
from schatten.solvers.admm.iteration import Problem
from schatten.solvers.admm.start import Start, noise_edge, papers_lambda
from schatten.solvers.common import Settings
from schatten.solvers.survey import Survey

TOL = 1e-5
_HUGE = 50.0  # times the RMS of L
_COMPLETION_MU = 1e-2  # the paper's 1e-4 takes half as long again, and can shrink 2/3 to nothing
_RMS = 64.0  # of the normalised L: about that of the images for which the paper set its rule


def working_type(stored: np.dtype, settings: Settings) -> np.dtype:
    """float32 meets the default tolerance on normalised data, in half the time and memory."""
    single = (settings.tol or TOL) >= TOL and not settings.mu
    return np.dtype(np.float32) if single else stored


def _squared_norm(block: Block, gain: float) -> float:
    total = 0.0
    for _, tile in block.tiles():
        filled = tile.zero_filled(gain, float, True)
        values = filled.ravel() if isinstance(tile, DenseTile) else filled.data
        total += float(values @ values)
    return total


def _largest_entries(block: Block, V: NDArray) -> list[float]:
    tops = range(0, block.shape[0], height := max(2**17 // len(V), 1))
    return [float(np.abs(block.state.U[top : top + height] @ V.T).max()) for top in tops]


def _bound(blocks: Blocks, start: Start, size: float, peak: float) -> float:
    """Well past all of L. An outlier pulls no harder from further out, so it can be moved here."""
    if peak < _HUGE * size or start.cutoff == math.inf:
        return math.inf
    largest = max(blocks.run(_largest_entries, start.right * start.strengths))
    bound = max(_HUGE * size, 4 * (largest + start.cutoff))
    return bound if bound < peak else math.inf


def crowding(shape: tuple[int, int], seen: Survey, d: int) -> float:
    """Unknowns for each observation."""
    return d * (sum(shape) - d) / seen.n_observed


def pose(blocks: Blocks, seen: Survey, settings: Settings, start: Start) -> Problem:
    penalty, peak = settings.penalty, float(seen.magnitude.max()) or 1.0
    if start.cutoff == math.inf:
        norm = math.sqrt(blocks.run(_squared_norm, 1 / peak)) * peak or 1.0
    else:  # the data's own norm may be all outliers
        norm = math.hypot(*start.strengths) * math.sqrt(seen.share)
    # The model is scale-equivariant but the iteration is not. A given mu is for the data as it is.
    gain = 1.0 if settings.mu else _RMS * math.sqrt(seen.n_observed) / norm
    lam, dual = papers_lambda(blocks.shape, settings), 0.0
    if not settings.robust:
        lam, mu = (settings.lam or 0) * gain ** (2 - penalty.p), _COMPLETION_MU
    elif start.cutoff < math.inf:
        mu = 2 * (penalty.cutoff(1) / (gain * start.cutoff)) ** (2 - penalty.p)
    else:  # as in Lin, Chen and Ma's inexact ALM
        top = gain * float(start.strengths.max(initial=0)) or 1.0
        mu, dual = 1.25 / top, -1 / max(top, lam * peak * gain)
    # Mu must grow slowly when there are few observations for each unknown. So too where many
    # outliers hold some line back. With noise it must not, or L would come to pass through it.
    crowded = max(crowding(blocks.shape, seen, len(start.strengths)), 1e-9)
    rho = 1 + max(min(0.5 * seen.share, 0.025 / crowded, 0.2 if start.beset else 0.5), 0.05)
    u_norms, v_norms = penalty.balance(gain * start.strengths)
    return Problem(
        penalty=penalty,
        robust=settings.robust,
        dtype=working_type(blocks.dtype, settings),
        gain=gain,
        norm=gain * norm,
        lam=lam,
        mu=settings.mu or mu,
        rho=settings.rho or rho,
        u_norms=u_norms,
        V=start.right * v_norms,
        dual=dual,
        cutoff=gain * start.cutoff,
        bound=_bound(blocks, start, _RMS / gain, peak) if settings.robust else math.inf,
        paired=seen.paired,
    )


def completion_lambda(
    shape: tuple[int, int], seen: Survey, problem: Problem, start: Start
) -> Callable[[float], float]:
    """Lambda from the misfit, as the paper gives none for completion.

    It cuts off just below the noise edge of the error to expect in the gaps.
    """
    penalty, edge = problem.penalty, noise_edge(shape, seen) / math.sqrt(seen.n_observed)
    unfitted = max(1 - crowding(shape, seen, len(start.strengths)), 0.2)
    # Bounded, since shrinking raises the misfit, which would raise lambda again.
    most = 0.25 * problem.gain * start.strengths.min(initial=np.inf)

    def from_misfit(misfit: float) -> float:
        cutoff = min(0.7 * misfit / unfitted * edge / seen.share, most)
        return seen.share * (cutoff / penalty.cutoff(2)) ** (2 - penalty.p)

    return from_misfit
