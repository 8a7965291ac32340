import tracemalloc

import numpy as np
import pytest
from sklearn import datasets
from sklearn.datasets import load_digits

import schatten
from benchmarks.common import f_measure, planted, rse
from benchmarks.hard_cases import CASES
from benchmarks.traffic import damaged
from schatten.engine import kernels

BOUNDS = {
    "mixed units, large offsets": 0.02,
    "the same, wide": 0.035,
    "condition number 1000": 3e-5,
    "the same, no noise": 1e-8,
    "the same, half missing": 5e-5,
    "gaps in blocks": 0.02,
    "gaps outside a band": 0.025,
    "outliers 1000 times the signal": 0.012,
    "rows of uneven level": 0.02,
    "rows of garbage": 0.02,
    "tall, 5000 x 20": 0.03,
    "tall, no noise": 1e-8,
    "groups of columns with a factor each": 0.03,
    "groups of rows with a pattern each": 0.006,
    "the same, 1000 x 30": 0.012,
    "spectra with rare peaks": 0.006,
    "narrow, 1000 x 8": 0.05,
    "wide, 20 x 3000": 0.035,
    "small, 30 x 20": 0.05,
    "small, no noise": 1e-8,
    "tiny, 12 x 8": 1e-8,
    "rank 120 of 600": 0.007,
}


@pytest.mark.parametrize("name", BOUNDS)  # large clumps become components, as the manual says
def test_hard_cases(name):
    case = CASES[name](1)
    fit = schatten.decompose(case.data)
    assert fit.rank == case.rank
    assert case.error(fit.low_rank) < BOUNDS[name]


@pytest.mark.parametrize(("penalty", "bound"), [("1/2", 0.0415), ("2/3", 0.043)])
def test_the_papers_problem(penalty, bound):
    problem = planted(500, 500, 10, outliers=0.2, noise=0.5, seed=1)
    fit = schatten.decompose(problem.data, penalty=penalty)
    assert fit.rank == 10
    assert fit.noise == pytest.approx(0.5, rel=0.05)
    assert rse(fit.low_rank, problem.low_rank) < bound
    assert f_measure(fit.outliers, problem.outliers) > 0.82


@pytest.mark.parametrize(("dtype", "bound"), [(np.float64, 1e-8), (np.float32, 1e-6)])
def test_exact_recovery(dtype, bound):
    problem = planted(200, 150, 8, outliers=0.1, missing=0.1)
    fit = schatten.decompose(problem.data.astype(dtype))
    assert rse(fit.low_rank, problem.low_rank) < bound
    assert f_measure(fit.outliers, problem.outliers) > 0.999


def test_dense_outliers_at_high_rank_are_pressed_out():
    problem = planted(200, 200, 40, outliers=0.25)
    misses = np.abs(schatten.decompose(problem.data).low_rank - problem.low_rank).max(axis=0)
    # An outlier of a thousandth can pass for its column's noise.
    assert np.median(misses) < 1e-7 and misses.max() < 0.01


def test_a_large_group_of_rows_with_a_pattern_of_its_own_is_a_component():
    problem = planted(400, 200, 10, noise=0.1)
    problem.data[100:180, 50:90] += 10
    fit = schatten.decompose(problem.data)
    assert (fit.rank, fit.outliers[100:180, 50:90].mean() < 0.01) == (11, True)


def test_a_factor_on_few_columns_is_no_clump():
    problem, rng = planted(400, 200, 4, noise=0.1), np.random.default_rng(1)
    factor = np.outer(rng.normal(0, 2, 400), np.arange(200) < 30)
    fit = schatten.decompose(problem.data + factor)
    assert rse(fit.low_rank, problem.low_rank + factor) < 0.012


def test_few_observations_for_each_unknown():
    problem = planted(200, 200, 10, outliers=0.05, noise=0.2, missing=0.8, seed=1)
    assert rse(schatten.decompose(problem.data).low_rank, problem.low_rank) < 0.1


def test_thirty_entries_a_row_show_five_components():
    problem = planted(1000, 1000, 5, noise=0.1, missing=0.97)
    assert rse(schatten.complete(problem.data).low_rank, problem.low_rank) < 0.04


def test_components_that_only_stood_in_across_gaps_go():
    case = CASES["gaps outside a band"](0)
    noise = np.random.default_rng(0).normal(0, 0.05, case.data.shape)
    assert schatten.complete(case.low_rank + noise + 0 * case.data).rank == case.rank


def test_components_stay_when_the_noise_grows_after_the_start():
    problem = planted(1000, 1000, 20, outliers=0.25, noise=0.3, missing=0.5)
    fit = schatten.decompose(problem.data)
    assert fit.rank == 20
    assert rse(fit.low_rank, problem.low_rank) < 0.03


@pytest.mark.parametrize(
    ("shape", "damage"),
    [((400, 60, 1), {"outliers": 0.15, "missing": 0.5}), ((300, 30, 2), {"outliers": 0.25})],
)
def test_no_rows_are_left_behind_as_the_noise_vanishes(shape, damage):
    problem = planted(*shape, **damage, seed=21)
    assert rse(schatten.decompose(problem.data).low_rank, problem.low_rank) < 0.01


@pytest.mark.parametrize("shape", [(300, 200), (100, 100), (300, 60), (50, 40)])
def test_gaussian_noise_is_not_flagged(shape):
    fits = (schatten.decompose(planted(*shape, 3, noise=0.3, seed=seed).data) for seed in range(10))
    assert sum(fit.n_outliers for fit in fits) <= 2


@pytest.mark.parametrize("seed", range(3))
def test_a_hole_adds_no_component(seed):
    problem = planted(200, 150, 3, seed=seed)
    problem.data[50:90, 30:70] = np.nan
    assert rse(schatten.complete(problem.data).low_rank, problem.low_rank) < 1e-6


def test_rows_of_garbage_are_flagged():
    outliers = schatten.decompose(CASES["rows of garbage"](0).data).outliers
    assert outliers[:5].mean() > 0.95


def test_lam_tol_and_rank_have_their_effect():
    X = planted(200, 100, 6, outliers=0.05, noise=1.0).data
    fit = schatten.decompose(X)
    assert np.linalg.norm(schatten.decompose(X, lam=3).low_rank) < np.linalg.norm(fit.low_rank)
    tight = schatten.decompose(X, tol=1e-5)
    assert tight.history[-1].change < 1e-5 < fit.history[-1].change
    assert schatten.decompose(X + 10, rank=2).rank == 2


def test_order_helps_to_fill_gaps_only_where_it_means_something():
    rng = np.random.default_rng(0)
    problem = planted(1500, 30, 3, noise=0.05)
    truth = problem.data.copy()
    truth[:, :2] += 0.5 * np.sin(np.arange(1500)[:, None] / [9, 23])
    hidden = rng.random(truth.shape) < 0.3
    X, shuffle = np.where(hidden, np.nan, truth), rng.permutation(1500)
    ordered, shuffled = schatten.complete(X), schatten.complete(X[shuffle])
    assert shuffled.rank == schatten.estimate_rank(X) == 3 < ordered.rank
    error = np.std((ordered.low_rank - truth)[hidden])
    assert error < 0.7 * np.std((shuffled.low_rank - truth[shuffle])[hidden[shuffle]])


@pytest.mark.parametrize("name", ["iris", "wine", "breast_cancer", "diabetes", "digits"])
def test_real_tables(name):
    truth, rng = getattr(datasets, f"load_{name}")().data, np.random.default_rng(0)
    spread = truth.std() if name == "digits" else truth.std(axis=0)
    hidden, hit = rng.random(truth.shape) < 0.15, rng.random(truth.shape) < 0.03
    errors = hit * rng.choice([-8, 8], truth.shape) * spread
    fit = schatten.decompose(np.where(hidden, np.nan, truth + errors))
    by_mean = ((truth - truth.mean(axis=0)) / spread)[hidden].std()
    assert ((fit.low_rank - truth) / spread)[hidden].std() < 0.85 * by_mean
    varied = np.mean(truth == 0, axis=0) < 0.9  # among so many zeros, errors pass for rare amounts
    assert fit.outliers[hit & ~hidden & varied].mean() > 0.95
    assert fit.outliers[~hit].mean() < 0.005


def test_a_wide_matrix_with_constant_columns():
    problem = planted(40, 900, 2, outliers=0.05, noise=0.05)
    problem.data[:, ::3] = problem.low_rank[:, ::3] = 0
    assert rse(schatten.decompose(problem.data).low_rank, problem.low_rank) < 0.03


@pytest.mark.parametrize(("shape", "share"), [((20000, 500), 0.16), ((50000, 20), 4)])
def test_nothing_of_the_matrixs_size_is_allocated(shape, share):
    X = planted(*shape, 3, outliers=0.05, noise=0.1).data.astype(np.float32)
    tracemalloc.start()
    try:
        fit = schatten.decompose(X)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert fit.rank == 3
    assert peak < share * X.nbytes


@pytest.mark.parametrize(("share", "noise", "most"), [(0.4, 0.5, 0.07), (0.45, 0.1, 0.02)])
def test_dense_errors_do_not_pass_for_noise(share, noise, most):
    problem = planted(400, 400, 6, outliers=share, noise=noise, seed=1)
    fit = schatten.decompose(problem.data)
    assert rse(fit.low_rank, problem.low_rank) < most
    assert fit.noise == pytest.approx(noise, rel=0.15)


def test_a_very_tall_table_starts_from_its_sample_and_is_not_copied():
    problem = planted(180_000, 12, 2, outliers=0.02, noise=0.1)
    tracemalloc.start()
    fit = schatten.decompose(problem.data, n_jobs=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (fit.rank, fit.history[-1].start) == (2, 1) and fit.n_iter <= 6
    assert rse(fit.low_rank, problem.low_rank) < 0.045
    assert peak < 0.8 * problem.data.nbytes


@pytest.mark.parametrize("job", [schatten.decompose, schatten.complete])
def test_gappy_rows_of_clear_rank_are_spared_the_precision_matrix(job, monkeypatch):
    monkeypatch.setattr(kernels, "short_rows", None)
    problem = planted(1500, 80, 4, noise=0.1, missing=0.2)
    fit = job(problem.data)
    assert fit.rank == 4 and rse(fit.low_rank, problem.low_rank) < 0.015


@pytest.mark.parametrize("job", [schatten.decompose, schatten.complete])
@pytest.mark.parametrize("n", [10, 24, 60])
def test_rows_without_a_clear_rank_are_filled_nearly_as_by_their_true_covariance(n, job):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(n, n)) / np.arange(1, n + 1)[:, None]
    truth, covariance = rng.normal(size=(1500, n)) @ root, root.T @ root + 1e-4 * np.eye(n)
    X = np.where(gaps := rng.random(truth.shape) < 0.2, np.nan, rng.normal(truth, 0.01))
    pairs = zip(X, ~gaps, strict=True)
    best = [covariance[:, k] @ np.linalg.solve(covariance[k][:, k], x[k]) for x, k in pairs]
    floor = rse(np.array(best)[gaps], truth[gaps])
    assert rse(job(X).cleaned[gaps], truth[gaps]) < (1.03 + n / 500) * floor


def test_a_tall_real_table_needs_little_beside_its_coefficients():
    rng, table = np.random.default_rng(0), load_digits().data
    X = np.tile(table, (60, 1)).astype(np.float32)
    X += rng.standard_normal(X.shape, np.float32)
    schatten.RobustPCA().fit_transform(X[:100])  # loads the modules
    tracemalloc.start()
    coefficients = schatten.RobustPCA(outliers="rare", n_jobs=2).fit_transform(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert coefficients.dtype == np.float32 and coefficients.shape[1] > 40
    assert peak < coefficients.nbytes + 0.6 * X.nbytes


def test_a_column_that_seems_quiet_at_first_becomes_no_component(shared_data):
    truth = np.load(shared_data / "tables/seattle_speed.npy").astype(float)
    X, hidden = damaged(truth, spikes=True, seed=0)[:2]
    assert np.sqrt(np.mean((schatten.complete(X).low_rank - truth)[hidden] ** 2)) < 6.8


def test_very_many_rows_do_not_inflate_the_rank():
    assert schatten.decompose(planted(40_000, 20, 6, outliers=0.02, noise=0.1).data).rank == 6
