"""Kinds of data on which an SVD is a poor start, and the widest gap a poor rank."""

import numpy as np
import pytest

import schatten
from benchmarks.common import planted, rse
from schatten.solvers.admm.search import MAX_ITER


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def admm(X, **options):
    return schatten.decompose(X, solver="admm", **options)


def directions(rng, count):
    xy = rng.uniform(-0.5, 0.5, (count, 2))
    return np.c_[xy, np.sqrt(1 - (xy**2).sum(axis=1))]


def tracks(rng):
    """Points on a turning body, and where runs of frames lose them."""
    points, turn = np.c_[40 * rng.normal(size=(100, 3)), np.ones(100)], np.linspace(0, 1.2, 30)
    across = np.c_[np.cos(turn), 0 * turn, np.sin(turn), 320 + 20 * turn]
    down = np.c_[0.2 * np.sin(turn), 1 + 0 * turn, -0.2 * np.cos(turn), 240 - 10 * turn]
    age = np.tile(np.arange(30), 2)[:, None] - rng.integers(-8, 15, 100)
    return np.vstack([across, down]) @ points.T, (age < 0) | (age >= 22)


def test_an_exact_positive_matrix_keeps_its_rank(rng):
    X = directions(rng, 400) @ directions(rng, 30).T
    fit = admm(X)
    assert schatten.estimate_rank(X, solver="admm") == 1
    assert fit.rank == 3 and rse(fit.low_rank, X) < 1e-4


def test_mixed_spectra_keep_their_parts(rng):
    pure = 0.15 + np.exp(-(((np.linspace(0, 1, 50) - np.c_[[0.1, 0.35, 0.6, 0.9]]) / 0.2) ** 2))
    truth = rng.dirichlet(np.ones(4), 500) @ pure
    fit = admm(rng.normal(truth, 0.01) + (rng.random(truth.shape) < 0.02))
    assert fit.rank == 4 and rse(fit.low_rank, truth) < 0.012


@pytest.mark.parametrize("penalty", ["1/2", "2/3"])
def test_highlights_that_outweigh_the_shading_stay_out(rng, penalty):
    normals, lights = directions(rng, 600), directions(rng, 40)
    halfway = lights + np.array([0, 0, 1])
    halfway /= np.linalg.norm(halfway, axis=1, keepdims=True)
    matte = normals @ lights.T
    fit = admm(matte + 60 * (normals @ halfway.T) ** 800, rank=3, penalty=penalty)
    assert rse(fit.low_rank, matte) < 0.005


@pytest.mark.parametrize("size", [50, 1e9, 1e200])
def test_huge_spikes_do_not_displace_weak_components(rng, size):
    truth = rng.normal(size=(150, 5)) * [1, 0.6, 0.3, 0.2, 0.1] @ rng.normal(size=(5, 80))
    X = np.where(rng.random(truth.shape) < 0.05, size * rng.uniform(-1, 1, truth.shape), truth)
    fit = admm(X)
    assert fit.rank == 5 and rse(fit.low_rank, truth) < 1e-3


@pytest.mark.parametrize(("job", "wrong"), [(schatten.complete, 0), (schatten.decompose, 0.02)])
def test_long_gaps_in_tracks_are_crossed(rng, job, wrong):
    truth, lost = tracks(rng)
    X = rng.normal(truth, 0.3) + 40 * (rng.random(truth.shape) < wrong)
    error = np.abs(job(np.where(lost, np.nan, X), solver="admm", rank=4).low_rank - truth)
    assert np.sqrt(np.mean(error[~lost] ** 2)) < 0.3 and np.median(error[lost]) < 0.5


def test_a_generous_rank_admits_no_noise_where_most_is_missing():
    problem = planted(200, 200, 3, outliers=0.05, noise=0.2, missing=0.7)
    fit = admm(problem.data, rank=20)
    assert fit.rank == 3 and rse(fit.low_rank, problem.low_rank) < 0.07


def test_a_spare_component_is_pruned():
    problem = planted(200, 200, 5, outliers=0.35)
    fit = admm(problem.data, rank=6)
    assert [step.rank for step in (fit.history[0], fit.history[-1])] == [6, 5]
    assert fit.rank == 5 and rse(fit.low_rank, problem.low_rank) < 1e-3


def test_slight_noise_keeps_the_fast_schedule():
    problem = planted(300, 300, 4, outliers=0.1, noise=0.03)
    usual, slow = (
        rse(admm(problem.data, rho=rho).low_rank, problem.low_rank) for rho in (None, 1.2)
    )
    assert usual < 0.85 * slow


def test_the_peaks_of_a_few_exact_columns_are_kept():
    X = planted(2000, 6, 2).data
    fit = admm(X)
    assert fit.n_outliers == 0 and rse(fit.low_rank, X) < 1e-4


def test_all_starts_share_max_iter(rng):
    truth, lost = tracks(rng)
    X = np.where(lost, np.nan, rng.normal(truth, 0.3))
    first = sum(step.start == 1 for step in schatten.complete(X, solver="admm", rank=4).history)
    for spare in 0, 2:  # too few for the better start, so the first run is known to be poor
        with pytest.warns(schatten.ConvergenceWarning, match="another start.*Raise max_iter"):
            fit = schatten.complete(X, solver="admm", rank=4, max_iter=first + spare)
        assert (fit.n_iter, fit.converged) == (first + spare, False)


def test_a_run_that_ends_far_above_another_start_has_not_converged(rng):
    X = directions(rng, 300) @ directions(rng, 30).T
    with pytest.warns(schatten.ConvergenceWarning, match="another start.*Leave out mu"):
        fit = admm(X, mu=0.1)  # which takes the paper's rank of 1
    assert fit.n_iter < MAX_ITER and not fit.converged


def test_a_fit_that_leaves_most_in_S_has_not_converged():
    with pytest.warns(schatten.ConvergenceWarning, match="misses most of X.*Leave out rank"):
        fit = admm(planted(100, 100, 15).data, rank=1)
    assert fit.n_iter < MAX_ITER and not fit.converged


def test_a_long_tail_is_kept_where_a_crowd_of_spikes_lies_beyond_it(rng):
    valid = planted(300, 100, 3).data + 0.05 * rng.standard_t(2.5, (300, 100))
    hit = rng.random(valid.shape) < 0.05
    spikes = hit * rng.uniform(0, 100, valid.shape)
    flagged = admm(valid + spikes).outliers
    assert flagged[spikes > 5].all() and flagged[~hit].mean() < 0.002
