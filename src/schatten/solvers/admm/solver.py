"""The paper's ADMM: Algorithms 1 and 2 for robust PCA, and 3 and 4 for completion.

The four share their updates of the factors, and differ in the penalty and in one entry-wise kernel.
A pass finishes iteration k (U-hat, L, S, multipliers) and starts k + 1 (U), so that the data is
read once. Multipliers carry the signs of Algorithm 1 throughout.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, Blocks
from schatten.engine.compute import admm_kernels
from schatten.engine.tiles import DenseTile
from schatten.errors import Message
from schatten.penalties import Penalty, svt, svt_multiplier
from schatten.solvers import flagging
from schatten.solvers.admm import rank
from schatten.solvers.common import Iteration, Settings, Solution
from schatten.solvers.linalg import balanced_svd, pseudo_inverse, root, solve_positive
from schatten.solvers.survey import Survey

MAX_ITER, TOL = 500, 1e-5
_MU_MAX = 1e20
_COMPLETION_MU = 1e-2  # the paper's 1e-4 takes half as long again, and can shrink 2/3 to nothing
_RMS = 64.0  # of the normalised data: about that of the images for which the paper set its rule


class Problem(NamedTuple):
    """The model on `gain * D`, with its schedule and start: all that the paper leaves open."""

    penalty: Penalty
    robust: bool
    gain: float
    lam: float
    mu: float
    rho: float
    to_U: NDArray  # U starts at `gain * D @ to_U`
    V: NDArray
    dual: float  # the multiplier of L + S = D starts at `dual * gain * D`
    values: NDArray  # leading singular values of `gain * D`


class _Step(NamedTuple):
    V: NDArray
    shrink: NDArray | None  # takes U - Y / mu to U-hat; None before the first iteration
    inverse: NDArray  # of the normal equations for the next U
    to_U: NDArray  # V times that: formed in float32, it would swell rounding along spare components
    mu: float
    next_mu: float


class _Sums(NamedTuple):
    pull: NDArray  # U^T M, for the next U
    gram: NDArray  # of the next U
    shifted_gram: NDArray  # of the next U - Y / mu
    dual_gram: NDArray  # of [Y, U-hat]
    squares: NDArray  # norms of U V^T - L, L + S - D, the misfit, U-hat - U, and U


def working_type(stored: np.dtype, settings: Settings) -> np.dtype:
    """float32 meets the default tolerance on normalised data, in half the time and memory."""
    single = (settings.tol or TOL) >= TOL and not settings.mu
    return np.dtype(np.float32) if single else stored


def state_bytes(stored: np.dtype, settings: Settings) -> int:
    """What the solver keeps for each entry."""
    return (3 if settings.robust else 2) * working_type(stored, settings).itemsize


def _squared_norm(block: Block, gain: float, gaps: bool) -> float:
    total = 0.0
    for _, tile in block.tiles():
        filled = tile.zero_filled(gain, float, gaps)
        values = filled.ravel() if isinstance(tile, DenseTile) else filled.data
        total += float(values @ values)
    return total


def choose_problem(blocks: Blocks, seen: Survey, settings: Settings) -> tuple[Problem, float]:
    """The defaults that come from the data. Also returns the norm of `gain * D`."""
    (m, n), penalty, gaps = blocks.shape, settings.penalty, seen.share < 1
    peak = float(seen.magnitude.max()) or 1.0
    norm = math.sqrt(blocks.run(_squared_norm, 1 / peak, gaps)) * peak or 1.0
    # The model is scale-equivariant but the iteration is not. A given mu is for the data as it is.
    gain = 1.0 if settings.mu else _RMS * math.sqrt(seen.n_observed) / norm
    values, vectors = rank.leading_singular(blocks, settings.rank, gain, gaps, settings.rng)
    d = settings.rank or rank.paper_rank(values, (m, n), seen.n_observed)
    d = min(d, int(np.count_nonzero(values > 1e-7 * values[0])))
    top = float(values[0]) or 1.0
    start = values[:d]
    if not settings.robust and not settings.mu:
        # Zeros in the gaps shrink what stands above their own noise by the observed share.
        edge = norm * gain * math.sqrt((1 - seen.share) / (m * n)) * (math.sqrt(m) + math.sqrt(n))
        start = np.maximum(start, np.sqrt(np.maximum(start**2 - 2 * edge**2, 0)) / seen.share)
    u_norms, v_norms = penalty.balance(start)
    lam, mu, dual = 0.0, _COMPLETION_MU, 0.0
    if settings.robust:
        lam, mu = settings.lam or math.sqrt(max(m, n)), 1.25 / top
        dual = -1 / max(top, lam * peak * gain)  # as in Lin, Chen and Ma's inexact ALM
    elif settings.lam:
        lam = settings.lam * gain ** (2 - penalty.p)
    # Mu must grow slowly when there are few observations for each unknown.
    crowding = d * (m + n - d) / seen.n_observed
    rho = settings.rho or 1 + max(min(0.5 * seen.share, 0.025 / max(crowding, 1e-9)), 0.05)
    to_U, V = vectors[:, :d] * (u_norms / values[:d]), vectors[:, :d] * v_norms
    problem = Problem(
        penalty, settings.robust, gain, lam, settings.mu or mu, rho, to_U, V, dual, values
    )
    return problem, norm * gain


def _start(block: Block, problem: Problem, dtype: np.dtype) -> None:
    state, (m, n) = block.state, block.shape
    state.next_U = np.empty((m, problem.V.shape[1]), dtype)
    state.Y = np.zeros_like(state.next_U)
    state.entries = np.zeros((3 if problem.robust else 1, m, n), dtype)
    for rows, tile in block.tiles():
        filled = DenseTile(tile.dense(), block.scratch).zero_filled(problem.gain, dtype, True)
        state.next_U[rows] = filled @ problem.to_U.astype(dtype)
        if problem.robust:
            np.multiply(filled, problem.dual / problem.mu, out=state.entries[1, rows])


def threshold_constants(penalty: Penalty, cutoff: float) -> list[float]:
    """How the compiled thresholding is told which penalty to apply."""
    return [cutoff, round(1 / (1 - penalty.p)), float(penalty.slope(1.0, 1.0))]


def _sweep(block: Block, problem: Problem, step: _Step) -> _Sums:
    state, penalty, V = block.state, problem.penalty, step.V
    real = V.dtype.type
    U = U_hat = state.U = state.next_U
    if penalty.nuclear_u and step.shrink is not None:
        U_hat = (U - state.Y / step.mu) @ step.shrink
        state.Y = state.Y + step.mu * (U_hat - U)
    shift = state.Y / step.next_mu
    next_U = (U_hat + shift) @ step.inverse if penalty.nuclear_u else np.zeros_like(U)

    entries = state.entries = block.writable(state.entries)
    gain, numbers = block.source.dtype.type(problem.gain), [step.mu / step.next_mu]
    if problem.robust:
        update = admm_kernels.split_step
        numbers += threshold_constants(penalty, penalty.cutoff(2 / step.mu))
    else:
        update = admm_kernels.completion_step
        numbers += [1 / (1 + step.mu)]
    pull, squares = np.zeros(V.T.shape), np.zeros(5)
    for rows, stored in block.tiles():
        tile = DenseTile(stored.dense(), block.scratch)
        M = tile.product(U[rows], V)
        if step.shrink is not None:
            squares[:3] += update(
                tile.values, M, tuple(entries[:, rows]), (gain, *map(real, numbers))
            )
        next_U[rows] += M @ step.to_U
        pull += next_U[rows].T @ M
    state.next_U = next_U
    squares[3:] = np.sum((U_hat - U) ** 2), np.sum(U**2)
    return _Sums(pull, _gram(next_U), _gram(next_U - shift), _gram(state.Y, U_hat), squares)


def _gram(*columns: NDArray) -> NDArray:
    joined = np.concatenate(columns, axis=1, dtype=float)
    return joined.T @ joined


def _infeasibility(sums: _Sums, V: NDArray, V_hat: NDArray, norm: float) -> float:
    """The terms of the stopping rule (appendix F) that measure the constraints."""
    coupling, constraint, _, u_apart, u_size = np.sqrt(sums.squares).tolist()
    v_apart = float(np.linalg.norm(V_hat - V) / (np.linalg.norm(V) + 1e-300))
    return max(coupling / norm, constraint / norm, u_apart / max(u_size, 1e-300), v_apart)


def _imbalance(dual_gram: NDArray, V_hat: NDArray, Y: NDArray) -> float:
    """Its last term, `|Y_U pinv(V-hat) - pinv(U-hat^T) Y_V^T|`, from the Gram of [Y_U, U-hat]."""
    d = Y.shape[1]
    v_inverse, u_inverse = pseudo_inverse(V_hat.T @ V_hat), pseudo_inverse(dual_gram[d:, d:])
    right = np.concatenate([V_hat @ v_inverse, -Y @ u_inverse], axis=1)
    return math.sqrt(max(np.sum(dual_gram * (right.T @ right)), 0))


def _final_gram(block: Block) -> NDArray:
    return _gram(block.state.U)


def _finish(block: Block, rotation: NDArray) -> None:
    state = block.state
    state.U = state.U @ rotation
    del state.entries, state.next_U, state.Y


def solve(blocks: Blocks, seen: Survey, settings: Settings) -> Solution:
    (m, n), dtype, penalty = blocks.shape, working_type(blocks.dtype, settings), settings.penalty
    problem, norm = choose_problem(blocks, seen, settings)
    blocks.run(_start, problem, dtype)
    V = V_hat = problem.V
    d, lam, mu = V.shape[1], problem.lam, problem.mu
    Y, identity = np.zeros_like(V), np.eye(d)
    edge = (math.sqrt(m) + math.sqrt(n)) * math.sqrt(seen.share)

    tol = settings.tol or TOL
    frozen = max(tol / 100, 4 * float(np.finfo(dtype).eps))

    def run(shrink: NDArray | None, next_mu: float) -> _Sums:
        ridge = 1 if penalty.nuclear_u else 2 * penalty.u_weight * lam / next_mu
        inverse = solve_positive(ridge * identity + V.T @ V, identity)
        inverse, to_U = inverse.astype(dtype), (V @ inverse).astype(dtype, order="F")
        shrink = None if shrink is None else shrink.astype(dtype)
        step = _Step(V.astype(dtype, order="F"), shrink, inverse, to_U, mu, next_mu)
        return blocks.run(_sweep, problem, step)

    sums, converged = run(None, mu), False
    for iteration in range(1, (settings.max_iter or MAX_ITER) + 1):
        V = (V_hat + Y / mu + sums.pull.T) @ solve_positive(identity + sums.gram, identity)
        V_hat = svt(V - Y / mu, penalty.v_weight * lam / mu)
        Y = Y + mu * (V_hat - V)
        last_mu, next_mu = mu, min(problem.rho * mu, _MU_MAX)
        sums = run(svt_multiplier(sums.shifted_gram, penalty.u_weight * lam / mu), next_mu)
        mu = next_mu
        change = infeasibility = _infeasibility(sums, V, V_hat, norm)
        if penalty.nuclear_u:
            change = max(change, _imbalance(sums.dual_gram, V_hat, Y) / norm)
        misfit = math.sqrt(sums.squares[2] / seen.n_observed)
        settings.report(Iteration(iteration, d, misfit / problem.gain, change))
        # Far inside the constraints, mu has frozen the iterates: the imbalance can fall no further.
        if converged := change < tol or infeasibility < frozen:
            break
        if not settings.robust and not settings.lam:
            # The paper gives no lambda here. This one cuts off just below the noise edge of the
            # error to expect in the gaps.
            expected = misfit / max(1 - d * (m + n - d) / seen.n_observed, 0.2)
            # Bounded, since shrinking raises the misfit, which would raise lambda again.
            cutoff = min(0.7 * expected * edge, 0.25 * problem.values[max(d - 1, 0)]) / seen.share
            lam = seen.share * (cutoff / penalty.cutoff(2)) ** (2 - penalty.p)

    to_U, values, to_V = balanced_svd(root(blocks.run(_final_gram)), root(V.T @ V))
    kept = values > min(tol, TOL) / 10 * values.max(initial=0)
    blocks.run(_finish, to_U[:, kept])
    split = flagging.Split(
        V=V @ to_V[:, kept] / problem.gain,
        values=problem.values / problem.gain,
        size=norm / math.sqrt(seen.n_observed) / problem.gain,
        tol=tol,
        sparse_cutoff=penalty.cutoff(2 / last_mu) / problem.gain if settings.robust else None,
        interpolates=settings.robust,
        cure=Message("Raise {rank}, lower {lam}, or use {adaptive}."),
    )
    return flagging.solution_of(blocks, seen, split, bool(converged))
