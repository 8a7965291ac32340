"""The paper's ADMM: Algorithms 1 and 2 for robust PCA, and 3 and 4 for completion.

The four share their updates of the factors, and differ in the penalty and in one entry-wise kernel.
A pass finishes iteration k (U-hat, L, S, multipliers) and starts k + 1 (U), so that the data is
read once. Multipliers carry the signs of Algorithm 1 throughout.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine import kernels
from schatten.engine.blocks import Block, Blocks
from schatten.engine.kernels.layout import Factors, Splitting, padded_copy, padded_zeros
from schatten.engine.tiles import DenseTile, Tile
from schatten.penalties import Penalty, svt, svt_multiplier
from schatten.solvers.linalg import pseudo_inverse, solve_positive

_MU_MAX = 1e20


class Problem(NamedTuple):
    """The model on `gain * D`, and where its iteration starts. The blocks' states hold `U`."""

    penalty: Penalty
    robust: bool
    dtype: np.dtype
    gain: float
    norm: float  # that the stopping rule measures the constraints by
    lam: float
    mu: float
    rho: float
    u_norms: NDArray  # the lengths that the columns of `U` are to have
    V: NDArray
    dual: float  # the multiplier of L + S = D starts at `dual * gain * D`
    cutoff: float  # S starts with the residuals that are larger
    bound: float  # on the data, in its own units: the rounding of a huge outlier would swamp L
    paired: bool = False


class Iterate(NamedTuple):
    """The state after an iteration. The blocks' states hold `U`."""

    V: NDArray
    mu: float  # that the iteration ran with
    lam: float
    misfit: float  # the norm of `U V^T - gain * D`, where D is observed
    criterion: float  # of appendix F
    infeasibility: float  # those of its terms that measure the constraints


class _Step(NamedTuple):
    Vt: NDArray  # padded, as is `to_U`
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


def _bounded(block: Block, tile: Tile, bound: float) -> DenseTile:
    values = tile.dense()
    if bound < math.inf:
        out = block.scratch.get("bounded", values.shape, values.dtype)
        values = np.clip(values, -bound, bound, out=out)
    return DenseTile(values, block.scratch)


def _begin(block: Block, problem: Problem) -> None:
    state, dtype = block.state, problem.dtype
    state.next_U = (state.U * problem.u_norms).astype(dtype, order="C")
    state.Y = np.zeros_like(state.next_U)
    state.entries = np.zeros((3 if problem.robust else 1, *block.shape), dtype)
    if not problem.robust:
        return
    V = problem.V.astype(dtype)
    for rows, stored in block.tiles():
        tile, (_, dual, S) = _bounded(block, stored, problem.bound), state.entries[:, rows]
        data = tile.zero_filled(problem.gain, dtype, True)
        if problem.dual:
            np.multiply(data, problem.dual / problem.mu, out=dual)
        if problem.cutoff < math.inf:
            data -= tile.product(state.next_U[rows], V, "change")
            np.multiply(data, (np.abs(data) > problem.cutoff) | np.isnan(tile.values), out=S)


def _splitting(problem: Problem, step: _Step) -> Splitting:
    order = round(1 / (1 - problem.penalty.p)) if problem.robust else 0
    decay, cutoff = step.mu / step.next_mu, problem.penalty.cutoff(2 / step.mu)
    trust = 1 / (1 + step.mu)
    return Splitting(order, problem.gain, problem.bound, decay, cutoff, trust, problem.paired)


def _sweep(block: Block, problem: Problem, step: _Step) -> _Sums:
    state, penalty, n = block.state, problem.penalty, block.shape[1]
    U = U_hat = state.U = state.next_U
    if penalty.nuclear_u and step.shrink is not None:
        U_hat = (U - state.Y / step.mu) @ step.shrink
        state.Y = state.Y + step.mu * (U_hat - U)
    shift = state.Y / step.next_mu
    next_U = (U_hat + shift) @ step.inverse if penalty.nuclear_u else np.zeros_like(U)

    d, squares = U.shape[1], np.zeros(5)
    if step.shrink is None:  # M is still U V^T
        Vt = step.Vt[:, :n].astype(float)
        next_U += U @ (Vt @ step.to_U[:, :d])
        pull = np.matmul(next_U.T, U, dtype=float) @ Vt
    else:
        entries = state.entries = block.writable(state.entries)
        rules, pull = _splitting(problem, step), np.zeros((d, n))
        for rows, tile in block.tiles():
            part = padded_zeros(d, n, U.dtype)
            factors = Factors(U[rows], step.Vt, step.to_U, next_U[rows], part)
            kernels.admm_step(tile.dense(), rules, factors, entries[:, rows], squares[:3])
            pull += part[:, :n]
    state.next_U = next_U
    squares[3:] = np.sum((U_hat - U) ** 2), np.sum(U**2)
    return _Sums(pull, _gram(next_U), _gram(next_U - shift), _gram(state.Y, U_hat), squares)


def _gram(*columns: NDArray) -> NDArray:
    joined = np.concatenate(columns, axis=1) if len(columns) > 1 else columns[0]
    kernels.add_gram(joined, gram := np.zeros((joined.shape[1],) * 2))
    return gram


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


def release(block: Block) -> None:
    """Free all but `U`."""
    del block.state.entries, block.state.next_U, block.state.Y


def iterate(
    blocks: Blocks, problem: Problem, next_lam: Callable[[float], float] | None = None
) -> Iterator[Iterate]:
    """Without end. `next_lam` may set lambda from each iteration's misfit."""
    blocks.run(_begin, problem)
    penalty, dtype, lam, mu = problem.penalty, problem.dtype, problem.lam, problem.mu
    V = V_hat = problem.V
    Y, identity = np.zeros_like(V), np.eye(V.shape[1])

    def run(shrink: NDArray | None, next_mu: float) -> _Sums:
        ridge = 1 if penalty.nuclear_u else 2 * penalty.u_weight * lam / next_mu
        inverse = solve_positive(ridge * identity + V.T @ V, identity)
        inverse, to_U = inverse.astype(dtype), padded_copy(V @ inverse, dtype)
        shrink = None if shrink is None else shrink.astype(dtype)
        step = _Step(padded_copy(V.T, dtype), shrink, inverse, to_U, mu, next_mu)
        return blocks.run(_sweep, problem, step)

    sums = run(None, mu)
    while True:
        V = (V_hat + Y / mu + sums.pull.T) @ solve_positive(identity + sums.gram, identity)
        V_hat = svt(V - Y / mu, penalty.v_weight * lam / mu)
        Y = Y + mu * (V_hat - V)
        next_mu = min(problem.rho * mu, _MU_MAX)
        sums = run(svt_multiplier(sums.shifted_gram, penalty.u_weight * lam / mu), next_mu)
        criterion = infeasibility = _infeasibility(sums, V, V_hat, problem.norm)
        if penalty.nuclear_u:
            criterion = max(criterion, _imbalance(sums.dual_gram, V_hat, Y) / problem.norm)
        misfit = math.sqrt(sums.squares[2])
        yield Iterate(V, mu, lam, misfit, criterion, infeasibility)
        mu, lam = next_mu, next_lam(misfit) if next_lam else lam
