"""The paper's comparison methods, written from the objectives in its Table 2.

All are the inexact augmented Lagrangian method, in one of two loops. Each takes D with NaN in its
gaps and yields L after every iteration. They are not their authors' programs. RPCA and PSVT take
the paper's lambda. The others' weights, and LpSq's exponent, did best overall on a few 200 x 200
problems with a seed that no experiment uses.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.extmath import randomized_svd
from threadpoolctl import ThreadpoolController

from schatten.penalties import svt

TOL, MAX_ITER = 1e-5, 500
_POOLS = ThreadpoolController()

Iterates = Iterator[NDArray]
Shrink = Callable[[NDArray, float], NDArray]  # the proximal map of a penalty, at this step
FactorStep = Callable[[NDArray, NDArray, float], tuple[NDArray, NDArray]]  # (M, V, mu) to (U, V)


def last(iterates: Iterates) -> NDArray:
    return deque(iterates, maxlen=1)[0]


def soft(x: NDArray, step: float) -> NDArray:
    return x - np.clip(x, -step, step)


def power_threshold(x: NDArray, step: float, p: float) -> NDArray:
    """The minimiser of `step |y|^p + (y - x)^2 / 2` for each entry, for 0 < p < 1."""
    jump = (2 * step * (1 - p)) ** (1 / (2 - p))
    kept = np.flatnonzero(np.abs(x) > jump * (2 - p) / (2 - 2 * p))
    y = size = np.abs(x.flat[kept])
    for _ in range(3):
        slope = step * p * y ** (p - 1)
        y = y - (y + slope - size) / (1 - (1 - p) * slope / y)
    result = np.zeros(x.shape)
    result.flat[kept] = np.copysign(y, x.flat[kept])
    return result


def _leading(D: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """Singular values and right vectors."""
    # This alternates between NumPy's and SciPy's BLAS, whose threads would fight for the cores.
    with _POOLS.limit(limits=1):
        return randomized_svd(D, count, random_state=0)[1:]


def _lam(D: NDArray) -> float:
    """`sqrt(max(m, n))`, counting observed entries only."""
    return math.sqrt(max(D.shape) * np.mean(~np.isnan(D)))


def _default_rho(observed: NDArray) -> float:
    """The usual 1.5 on complete data. With gaps it freezes the iterates before they are right."""
    return 1 + max(0.5 * observed.mean() ** 1.5, 0.05)


def _map_singular_values(A: NDArray, shrink: Shrink, step: float) -> NDArray:
    """By the Gram matrix, which takes under half the time of an SVD and is exact to 1e-8."""
    if len(A) < A.shape[1]:
        return _map_singular_values(A.T, shrink, step).T
    squares, vectors = np.linalg.eigh(A.T @ A)
    values = np.sqrt(np.maximum(squares[::-1], 1e-300))
    shrunk = shrink(values, step)
    vectors = vectors[:, ::-1][:, shrunk > 0]
    return (A @ vectors * (shrunk / values)[shrunk > 0]) @ vectors.T


def _spectral_loop(
    D: NDArray,
    shrink_values: Shrink,
    shrink_entries: Shrink,
    first_step: Callable[[float], float],
    rho: float | None = None,
    tol: float = TOL,
    start: NDArray | float = 0.0,
) -> Iterates:
    """Minimise `f(singular values of L) + g(observed S)` subject to `L + S = D`.

    `first_step` gives the first `1 / mu` from the largest singular value of D, and `start` is the
    first guess at the gaps.
    """
    observed, D = ~np.isnan(D), np.nan_to_num(D)
    rho, norm = rho or _default_rho(observed), np.linalg.norm(D)
    step = first_step(_leading(D, 1)[0][0])
    S, dual = np.where(observed, 0, -start), np.zeros_like(D)  # the multiplier over mu
    for _ in range(MAX_ITER):
        L = _map_singular_values(D - S + dual, shrink_values, step)
        rest = D - L + dual
        S = np.where(observed, shrink_entries(rest, step), rest)
        yield L
        rest -= S
        if np.linalg.norm(rest - dual) < tol * norm:
            return
        dual, step = rest / rho, step / rho


def _partial_soft(d: int, lam: float) -> Shrink:
    return lambda values, step: np.concatenate([values[:d], soft(values[d:], lam * step)])


def psvt(D: NDArray, d: int, **schedule: float) -> Iterates:
    """Oh et al.: `lam * (sum of the singular values past the first d) + |S|_1`."""
    lam = _lam(D)
    return _spectral_loop(D, _partial_soft(d, lam), soft, lambda top: 0.8 * top / lam, **schedule)


def rpca(D: NDArray, **schedule: float) -> Iterates:
    """Convex robust PCA, as Lin, Chen and Ma solve it: `lam |L|_* + |S|_1`."""
    return psvt(D, 0, **schedule)


def wnnm(D: NDArray, weight: float = 0.6, **schedule: float) -> Iterates:
    """Gu et al.: `sum w_i s_i + |S|_1`, at the fixed point of the reweighting `w_i = C / s_i`."""
    C = weight * math.sqrt(np.nansum(D**2) * np.mean(~np.isnan(D)))

    def shrink(values: NDArray, step: float) -> NDArray:
        room = values**2 - 4 * C * step
        return np.where(room > 0, (values + np.sqrt(np.abs(room))) / 2, 0)

    return _spectral_loop(D, shrink, soft, lambda top: (0.4 * top) ** 2 / C, **schedule)


def lpsq(D: NDArray, p: float = 0.7, weight: float = 1.75, **schedule: float) -> Iterates:
    """Nie et al., with q = p: `lam |L|_{S_p}^p + |S|_p^p`."""
    # This lambda keeps the two cut-offs in the ratio that they have in the convex model.
    lam = (weight * _lam(D)) ** (2 - p)
    return _spectral_loop(
        D,
        lambda values, step: power_threshold(values, lam * step, p),
        lambda entries, step: power_threshold(entries, step, p),
        lambda top: (0.5 * top) ** (2 - p) / lam,
        **schedule,
    )


def _no_outliers(entries: NDArray, step: float) -> NDArray:
    return np.zeros_like(entries)


def nuclear_completion(D: NDArray, rho: float = 1.1, tol: float = 1e-3) -> Iterates:
    """The least nuclear norm that fits the observations."""
    start = float(np.nanmean(D))
    return _spectral_loop(D, soft, _no_outliers, lambda top: 2 * top, rho, tol, start)


def truncated_completion(D: NDArray, d: int, rho: float = 1.1, tol: float = 1e-3) -> Iterates:
    """Hu et al.: the same without the first d singular values, started from that solution."""
    shrink, start = _partial_soft(d, 1), last(nuclear_completion(D, rho, tol))
    return _spectral_loop(D, shrink, _no_outliers, lambda top: 0.2 * top, rho, tol, start)


def _factored_loop(
    D: NDArray,
    d: int,
    factor_step: FactorStep,
    lam2: float = 0.0,
    rho: float | None = None,
    tol: float = TOL,
) -> Iterates:
    """Minimise `f(U, V) + lam2 |L|_F^2 / 2 + |observed (D - L)|_1` subject to `L = U V^T`."""
    observed, lam, D = ~np.isnan(D), _lam(D), np.nan_to_num(D)
    rho, norm = rho or _default_rho(observed), np.linalg.norm(D)
    values, right = _leading(D, d)
    V, mu = right.T * np.sqrt(values), 1.25 * lam / values[0]
    L, dual = D, np.zeros_like(D)  # the multiplier over mu
    for _ in range(MAX_ITER):
        U, V = factor_step(L + dual, V, mu)
        yield (product := U @ V.T)
        L = product - dual
        if lam2:
            L *= mu / (mu + lam2)
        L += np.clip(D - L, -1 / (mu + lam2), 1 / (mu + lam2)) * observed
        apart = L - product
        if np.linalg.norm(apart) < tol * norm:
            return
        dual, mu = (dual + apart) / rho, mu * rho


def lmafit(D: NDArray, d: int, **schedule: float) -> Iterates:
    """Shen, Wen and Zhang: `|D - U V^T|_1`, with no penalty on the factors."""

    def step(M: NDArray, V: NDArray, mu: float) -> tuple[NDArray, NDArray]:
        U = np.linalg.qr(M @ V)[0]
        return U, M.T @ U

    return _factored_loop(D, d, step, **schedule)


def regl1(D: NDArray, d: int, weight: float = 0.5, **schedule: float) -> Iterates:
    """Zheng et al.: `lam |V|_* + |D - U V^T|_1`, with orthonormal U."""
    lam = weight * _lam(D)

    def step(M: NDArray, V: NDArray, mu: float) -> tuple[NDArray, NDArray]:
        left, _, right = np.linalg.svd(M @ V, full_matrices=False)
        U = left @ right
        return U, svt(M.T @ U, lam / mu)

    return _factored_loop(D, d, step, **schedule)


def _ridge_step(lam: float) -> FactorStep:
    def step(M: NDArray, V: NDArray, mu: float) -> tuple[NDArray, NDArray]:
        ridge = lam / mu * np.eye(V.shape[1])
        U = M @ V @ np.linalg.inv(V.T @ V + ridge)
        return U, M.T @ U @ np.linalg.inv(U.T @ U + ridge)

    return step


def unifying(D: NDArray, d: int, weight: float = 0.5, **schedule: float) -> Iterates:
    """Cabral et al.: `lam (|U|_F^2 + |V|_F^2) / 2 + |D - U V^T|_1`."""
    return _factored_loop(D, d, _ridge_step(weight * _lam(D)), **schedule)


def facten(D: NDArray, d: int, weight: float = 0.5, **schedule: float) -> Iterates:
    """Kim, Lee and Oh: the same, and `lam2 |L|_F^2 / 2`, which makes an elastic net."""
    lam2 = 1e-3 * np.mean(~np.isnan(D)) / math.sqrt(np.nanmean(D**2))
    return _factored_loop(D, d, _ridge_step(weight * _lam(D)), lam2, **schedule)
