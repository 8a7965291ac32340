import tracemalloc

import dask.array as da
import numpy as np
import pytest
from numpy.linalg import norm
from pyrpca import rpca_pcp_ialm
from scipy import sparse

import schatten
from benchmarks.common import planted, rse
from schatten.cli import main


def pcp(X, **options):
    return schatten.decompose(X, solver="pcp", **options)


def subgradient_error(L, Y):
    """How far Y is from being a subgradient of the nuclear norm at L."""
    left, values, right = np.linalg.svd(L, full_matrices=False)
    U, V = left[:, values > 1e-7 * values[0]], right[values > 1e-7 * values[0]].T
    return max(norm(U.T @ Y - V.T, 2), norm(Y @ V - U, 2), norm(Y - U @ V.T, 2) - 1)


def certificate(L, fixed, free, limit):
    """Seek a subgradient at L that equals `fixed`, but for `free` entries within the limit."""
    left, values, right = np.linalg.svd(L, full_matrices=False)
    U, V = left[:, values > 1e-7 * values[0]], right[values > 1e-7 * values[0]].T
    Y = fixed
    for _ in range(300):  # alternating projections
        rest = Y - U @ (U.T @ Y)
        left, values, right = np.linalg.svd(rest - rest @ V @ V.T, full_matrices=False)
        Y = U @ V.T + left * np.minimum(values, 1) @ right
        Y = np.where(free, Y.clip(-limit, limit), fixed)
    return Y


@pytest.mark.parametrize(("shape", "lam"), [((60, 40), None), ((12, 70), 0.2)])
def test_it_agrees_with_pyrpca_on_noisy_data(shape, lam):
    X = planted(*shape, 3, outliers=0.1, noise=0.2).data + 2
    # At its usual growth of mu, the peer freezes short of the optimum.
    L, S = rpca_pcp_ialm(X, lam or max(shape) ** -0.5, rho=1.03, verbose=False)
    fit = pcp(X, lam=lam)
    assert fit.converged and rse(fit.low_rank, L) < 1e-3 and rse(fit.sparse, S) < 3e-3


def test_it_does_not_stop_while_large_entries_creep_to_their_place():
    X = planted(100, 30, 3, outliers=0.05, noise=0.05).data
    X *= np.exp(2 * np.random.default_rng(1).normal(size=30))
    assert rse(pcp(X).low_rank, pcp(X, tol=1e-10, max_iter=3000).low_rank) < 2e-3


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_the_conditions_for_optimality_hold(missing):
    X = planted(30, 20, 2, outliers=0.1, noise=0.2, missing=missing).data
    L, lam = pcp(X, lam=0.2, tol=1e-9).low_rank, 0.2
    S = np.nan_to_num(X - L)
    zero = ~np.isnan(X) & (np.abs(S) < 1e-6)
    assert 0.1 < zero.mean() < 0.5
    assert subgradient_error(L, certificate(L, lam * np.sign(S), zero, lam)) < 2e-3
    assert subgradient_error(L, certificate(L, 1.1 * lam * np.sign(S), zero, 1.1 * lam)) > 2e-2


def test_completion_with_a_weight_is_optimal():
    X = planted(40, 30, 3, noise=0.3, missing=0.4).data
    L = schatten.complete(X, solver="pcp", lam=2.0, tol=1e-9).low_rank
    assert subgradient_error(L, np.nan_to_num(X - L) / 2.0) < 1e-3


def test_completion_is_exact_by_default():
    problem = planted(80, 60, 3, missing=0.5)
    rows, columns = np.nonzero(~np.isnan(problem.data))
    stored = sparse.csr_array((problem.data[rows, columns], (rows, columns)))
    fit = schatten.complete(stored, solver="pcp", missing="unstored")
    assert (fit.rank, fit.n_outliers) == (3, 0) and rse(fit.U @ fit.V.T, problem.low_rank) < 1e-4


@pytest.mark.parametrize(("scale", "size"), [(1, 5), (1e-30, 1e9), (1e30, 1e200)])
def test_recovery_is_exact_with_gaps_and_outliers_of_any_size(scale, size):
    problem = planted(120, 100, 3, missing=0.3)
    hit = (np.random.default_rng(1).random((120, 100)) < 0.05) & ~np.isnan(problem.data)
    fit = pcp(scale * (problem.data + size * hit * np.linspace(1, 2, 100)))
    assert fit.rank == 3 and rse(fit.low_rank, scale * problem.low_rank) < 1e-4
    assert (fit.outliers == hit).all()


def test_the_basis_grows_to_a_high_rank():
    problem = planted(200, 200, 24, outliers=0.02)
    assert rse(pcp(problem.data).low_rank, problem.low_rank) < 1e-4
    assert schatten.estimate_rank(problem.data, solver="pcp") == 24


def test_outliers_stand_out_from_noise_that_the_optimum_half_fits():
    problem = planted(120, 120, 3, noise=0.1)
    hit = np.random.default_rng(1).random((120, 120)) < 0.05
    fit = pcp(problem.data + 3 * hit)
    assert fit.rank > 40 and fit.outliers[hit].all() and fit.outliers[~hit].mean() < 0.01


def test_rank_keeps_the_leading_components_of_the_optimum():
    X = planted(50, 40, 3, outliers=0.05, noise=0.1).data
    left, values, right = np.linalg.svd(pcp(X).low_rank, full_matrices=False)
    assert rse(pcp(X, rank=3).low_rank, left[:, :3] * values[:3] @ right[:3]) < 1e-4


def test_it_needs_under_four_times_the_memory_of_the_data():
    X = planted(400, 100, 4, outliers=0.1, noise=0.1).data
    pcp(X[:20])  # imports
    tracemalloc.start()
    pcp(X, tol=1e-3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * X.nbytes


def test_dask_follows_the_same_iterates():
    X = planted(60, 20, 2, outliers=0.05, missing=0.1).data
    with pytest.warns(schatten.ConvergenceWarning, match="max_iter"):
        lazy, plain = (pcp(each, max_iter=6) for each in (da.from_array(X, (25, 20)), X))
    assert rse(np.asarray(lazy.low_rank), plain.low_rank) < 1e-4


def test_the_estimator_and_the_command_take_it(tmp_path):
    problem = planted(80, 30, 2, outliers=0.03)
    model = schatten.RobustPCA(2, solver="pcp").fit(problem.data + 5)
    centred = problem.low_rank - problem.low_rank.mean(axis=0)
    assert rse(centred @ model.components_.T @ model.components_, centred) < 0.01
    np.save(file := tmp_path / "X.npy", problem.data)
    assert not main(["decompose", str(file), "-o", str(tmp_path / "out"), "--solver", "pcp", "-q"])
    assert rse(np.load(tmp_path / "out" / "low_rank.npy"), problem.low_rank) < 0.01


def test_an_optimum_that_is_all_outliers_is_no_answer():
    with pytest.warns(schatten.ConvergenceWarning, match="misses most of X.*Raise lam"):
        fit = pcp(planted(40, 30, 2).data, lam=0.01)
    assert (fit.rank, fit.converged) == (0, False)


@pytest.mark.parametrize("job", [schatten.decompose, schatten.complete])
@pytest.mark.parametrize("X", [np.zeros((6, 5)), np.full((3, 40), -7.0), np.array([[2.0]])])
def test_constant_matrices(job, X):
    fit = job(X, solver="pcp")
    assert (fit.rank, fit.n_outliers) == (X.any(), 0)
    np.testing.assert_allclose(fit.low_rank, X, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "PCP"}, 'Did you mean "pcp"'),
        ({"solver": "ialm"}, 'Did you mean "pcp"'),
        ({"solver": "adm"}, 'Did you mean "admm"'),
        ({"solver": None}, '"adaptive", "admm" or "pcp"'),
        ({"solver": "pcp", "rho": 1.5}, 'options of solver="admm"'),
        ({"solver": "pcp", "penalty": "2/3"}, '"adaptive" and "admm"'),
    ],
)
def test_a_wrong_solver_or_option_is_told_the_right_one(options, message):
    with pytest.raises(ValueError, match=message):
        schatten.decompose(np.eye(3), **options)
