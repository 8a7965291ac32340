import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal
from sklearn import datasets

import schatten
from benchmarks.common import planted
from benchmarks.hard_cases import CASES
from schatten.model.priors import SizePrior


def spoiled(X):
    rng = np.random.default_rng(0)
    X = X + (rng.random(X.shape) < 0.02) * 6 * X.std(axis=0)
    return np.where(rng.random(X.shape) < 0.15, np.nan, X)


MATRICES = {
    "planted": lambda: planted(300, 200, 8, outliers=0.15, noise=0.3, missing=0.2).data,
    "tall": lambda: CASES["tall, 5000 x 20"](0).data,
    "steep": lambda: CASES["condition number 1000"](0).data,
    "wine": lambda: spoiled(datasets.load_wine().data),
    "cancer": lambda: spoiled(datasets.load_breast_cancer().data),
    "digits": lambda: spoiled(datasets.load_digits().data),
}


@pytest.mark.parametrize("job", [schatten.decompose, schatten.complete])
@pytest.mark.parametrize("name", MATRICES)
def test_accepted_steps_do_not_raise_the_objective(name, job):
    history = job(MATRICES[name]()).history
    for _, steps in itertools.groupby(history, lambda step: step.start):
        objectives = [step.objective for step in steps if step.accepted]
        assert objectives == sorted(objectives, reverse=True)
    assert sum(step.accepted for step in history) > len(history) / 2


def test_the_objective_is_the_likelihood_and_the_prior():
    X = spoiled(datasets.load_wine().data)
    fit = schatten.complete(X, tol=1e-7)
    model = fit._details.rule.posterior
    loadings = model.loadings * model.noise[:, None]
    covariance = loadings @ loadings.T + np.diag(model.noise**2)
    expected = SizePrior(*X.shape, 0.5, 1.0).cost(model.sizes)
    for row, seen in zip(X, ~np.isnan(X), strict=True):
        normal = multivariate_normal(model.centre[seen], covariance[np.ix_(seen, seen)])
        expected -= normal.logpdf(row[seen]) + seen.sum() * np.log(2 * np.pi) / 2
    assert fit.history[-1].objective == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("name", MATRICES)
def test_the_answer_does_not_jump_with_seed_threads_or_order(name):
    X = MATRICES[name]()
    first = schatten.decompose(X, n_jobs=1).outliers
    second = schatten.decompose(X[::-1], n_jobs=2, random_state=1).outliers[::-1]
    assert (first & second).sum() > 0.95 * (first | second).sum()


def test_the_metro_table_has_one_answer(shared_data):
    X = spoiled(pd.read_csv(shared_data / "tables/hangzhou_metro.csv", index_col=0).to_numpy())
    counts = [schatten.decompose(X, n_jobs=k, random_state=k).n_outliers for k in (1, 2)]
    assert counts[0] == pytest.approx(counts[1], rel=0.01)


@pytest.mark.parametrize("name", ["planted", "cancer"])
def test_running_out_of_passes_is_not_convergence(name):
    with pytest.warns(schatten.ConvergenceWarning):
        assert not schatten.decompose(MATRICES[name](), max_iter=3).converged
