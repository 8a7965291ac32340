"""The second start: when it runs, and which fit is kept."""

import numpy as np
import pytest
from skimage import data, transform

import schatten
from benchmarks.common import planted, rse
from benchmarks.hard_cases import CASES
from schatten.solvers.adaptive import starts


def n_starts(fit):
    return fit.history[-1].start


def test_a_clean_picture_of_low_rank_keeps_all_its_features():
    left, values, right = np.linalg.svd(transform.resize(data.coffee()[..., 0], (160, 160)))
    picture = left[:, :8] * values[:8] @ right[:8]
    fit = schatten.decompose(picture + np.random.default_rng(0).normal(0, 0.002, picture.shape))
    assert (fit.rank, fit.n_outliers < 3) == (8, True)
    assert rse(fit.low_rank, picture) < 0.002


@pytest.mark.parametrize(("shape", "size"), [((1000, 10), 40), ((1000, 20), 10), ((200, 200), 4)])
def test_a_small_group_with_a_pattern_of_its_own_is_left_alone(shape, size):
    X, rng = planted(*shape, 3, noise=0.1).data, np.random.default_rng(1)
    group = rng.choice(len(X), size, replace=False)
    X[group] += np.outer(rng.normal(2, 0.5, size), rng.normal(0, 2, shape[1]))
    fit = schatten.decompose(X)
    assert fit.rank == 4 and fit.outliers[group].mean() <= 0.01


def test_scattered_errors_need_one_start():
    assert n_starts(schatten.decompose(planted(200, 150, 4, outliers=0.1, noise=0.01).data)) == 1


@pytest.mark.parametrize("name", ["clumps of outliers", "rows of garbage"])
def test_a_second_start_that_loses_changes_nothing(name, monkeypatch):
    X = CASES[name](0).data
    monkeypatch.setattr(starts, "_is_better", lambda *given: False)
    fit = schatten.decompose(X)
    monkeypatch.setattr(starts, "_is_doubtful", lambda *given: False)
    first = schatten.decompose(X)
    assert n_starts(fit) > n_starts(first)
    np.testing.assert_array_equal(fit.low_rank, first.low_rank)
    np.testing.assert_array_equal(fit.outliers, first.outliers)


def test_the_starts_share_max_iter():
    X = CASES["rows of garbage"](0).data
    first = [step for step in schatten.decompose(X).history if step.start == 1]
    fit = schatten.decompose(X, max_iter=len(first) + 2)
    assert (fit.n_iter, n_starts(fit)) == (len(first) + 2, 2)


def test_dask_takes_the_second_start_too():
    array = pytest.importorskip("dask.array")
    case = CASES["the same, 1000 x 30"](1)
    fit = schatten.decompose(array.from_array(case.data, (500, 30)))
    assert case.error(np.asarray(fit.low_rank)) < 0.012
