import numpy as np
import pytest
from numpy.linalg import inv, norm, pinv

import schatten
from benchmarks.common import planted, rse
from schatten.penalties import get_penalty

both = pytest.mark.parametrize("penalty", ["1/2", "2/3"])


def svt(A, tau):
    left, values, right = np.linalg.svd(A, full_matrices=False)
    return left * np.maximum(values - tau, 0) @ right


def balanced_start(D, d, p):
    left, values, right = np.linalg.svd(D, full_matrices=False)
    return left[:, :d] * values[:d] ** (1 - p), right[:d].T * values[:d] ** p


def algorithms_1_and_2(X, d, name, lam, mu, rho):
    """The paper's listings, line by line. Yields U V^T and the stopping criterion."""
    observed, D, penalty, eye = ~np.isnan(X), np.nan_to_num(X), get_penalty(name), np.eye(d)
    U, V = U_hat, V_hat = balanced_start(D, d, penalty.p)
    L, S, Y1, Y2, Y3 = U @ V.T, 0 * D, 0 * U, 0 * V, 0 * D
    Y4 = -D / max(norm(D, 2), lam * np.abs(D).max())
    while True:
        M = L - Y3 / mu
        if name == "1/2":
            U = (U_hat + Y1 / mu + M @ V) @ inv(eye + V.T @ V)
            U_hat = svt(U - Y1 / mu, lam / 2 / mu)
        else:
            U = U_hat = mu * M @ V @ inv(2 * lam / 3 * eye + mu * V.T @ V)
        V = (V_hat + Y2 / mu + M.T @ U) @ inv(eye + U.T @ U)
        V_hat = svt(V - Y2 / mu, lam / 2 / mu if name == "1/2" else 2 * lam / 3 / mu)
        L = (U @ V.T + Y3 / mu - S + D - Y4 / mu) / 2
        rest = D - L - Y4 / mu
        S = np.where(observed, penalty.threshold(rest, penalty.cutoff(2 / mu)), rest)
        Y1, Y2 = Y1 + mu * (U_hat - U), Y2 + mu * (V_hat - V)
        Y3, Y4 = Y3 + mu * (U @ V.T - L), Y4 + mu * (L + S - D)
        mu *= rho
        imbalance = norm(Y1 @ pinv(V_hat) - pinv(U_hat.T) @ Y2.T) if name == "1/2" else 0
        first = max(norm(U @ V.T - L), norm(L + S - D), imbalance) / norm(D)
        yield U @ V.T, max(first, norm(U_hat - U) / norm(U), norm(V_hat - V) / norm(V))


def algorithms_3_and_4(X, d, name, lam, mu, rho):
    observed, D, eye = ~np.isnan(X), np.nan_to_num(X), np.eye(d)
    U, V = U_hat, V_hat = balanced_start(D, d, get_penalty(name).p)
    L, Y1, Y2, Y3 = U @ V.T, 0 * U, 0 * V, 0 * D
    while True:
        if name == "1/2":
            U = ((L + Y3 / mu) @ V + U_hat - Y1 / mu) @ inv(V.T @ V + eye)
            U_hat = svt(U + Y1 / mu, lam / 2 / mu)
        else:
            U = U_hat = (mu * L + Y3) @ V @ inv(mu * V.T @ V + 2 * lam / 3 * eye)
        V = ((L + Y3 / mu).T @ U + V_hat - Y2 / mu) @ inv(U.T @ U + eye)
        V_hat = svt(V + Y2 / mu, lam / 2 / mu if name == "1/2" else 2 * lam / 3 / mu)
        L = np.where(observed, (D + mu * U @ V.T - Y3) / (1 + mu), U @ V.T - Y3 / mu)
        Y1, Y2, Y3 = Y1 + mu * (U - U_hat), Y2 + mu * (V - V_hat), Y3 + mu * (L - U @ V.T)
        mu *= rho
        yield U @ V.T, None


@both
@pytest.mark.parametrize("missing", [0.0, 0.3])
@pytest.mark.parametrize(
    ("fast", "plain"),
    [(schatten.decompose, algorithms_1_and_2), (schatten.complete, algorithms_3_and_4)],
)
def test_the_fast_path_follows_the_papers_iterates(penalty, missing, fast, plain):
    # With 13 columns the start is an exact SVD on both sides; 12000 rows make two blocks of tiles.
    X = planted(12000, 13, 3, outliers=0.05, noise=0.1, missing=missing).data
    options = {"rank": 3, "penalty": penalty, "lam": 5.0, "mu": 0.05, "rho": 1.4, "n_jobs": 2}
    for count, (expected, criterion) in zip(
        range(1, 16), plain(X, 3, penalty, 5.0, 0.05, 1.4), strict=False
    ):
        if count in (1, 2, 6, 15):
            with pytest.warns(schatten.ConvergenceWarning):
                fit = fast(X, solver="admm", max_iter=count, tol=1e-12, **options)
            assert rse(fit.low_rank, expected) < 1e-7
            if criterion is not None:
                assert fit.history[-1].change == pytest.approx(criterion, rel=1e-4)


@pytest.mark.parametrize(("penalty", "published"), [("1/2", 0.0469), ("2/3", 0.0453)])
def test_table_3_reproduces(penalty, published):
    problem = planted(500, 500, 10, outliers=0.2, noise=0.5, seed=1)
    fit = schatten.decompose(problem.data, solver="admm", penalty=penalty)
    assert (fit.rank, fit.converged) == (10, True)
    assert rse(fit.low_rank, problem.low_rank) == pytest.approx(published, rel=0.03)
    assert rse(fit.low_rank + fit.sparse, problem.data) < 1e-3


@both
def test_a_slow_schedule_is_chosen_when_most_is_missing(penalty):
    problem = planted(300, 300, 3, outliers=0.05, noise=0.2, missing=0.8)
    fit = schatten.decompose(problem.data, solver="admm", penalty=penalty)
    assert rse(fit.low_rank, problem.low_rank) < 0.07


@both
def test_completion_chooses_its_own_lambda(penalty):
    for noise, bound in (0.0, 1e-3), (0.2, 0.06):
        problem = planted(200, 150, 4, noise=noise, missing=0.6)
        fit = schatten.complete(problem.data, solver="admm", penalty=penalty)
        assert rse(fit.low_rank, problem.low_rank) < bound


@pytest.mark.parametrize("solver", ["adaptive", "admm"])
@pytest.mark.parametrize("missing", [0.0, 0.6])
def test_rank_estimates(solver, missing):
    X = planted(300, 250, 7, outliers=0.2, noise=0.5, missing=missing).data
    assert schatten.estimate_rank(X, solver=solver) == 7


def test_spare_components_do_not_swell_the_rounding_of_single_precision():
    problem = planted(200, 200, 10, outliers=0.1)
    fit = schatten.decompose(problem.data, solver="admm", penalty="2/3", rank=12)
    assert fit.rank == 10 and rse(fit.low_rank, problem.low_rank) < 1e-4
