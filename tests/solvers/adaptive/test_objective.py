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
def test_a_fit_ends_at_its_lowest_objective(name, job):
    X = MATRICES[name]()
    history = job(X).history
    objectives = [step.objective for step in history if step.start == history[-1].start]
    assert objectives[-1] - min(objectives) < 0.01 * X.size
    assert sum(step.accepted for step in history) > len(history) / 2


def objective_of(fit, X):
    model = fit._details.rule.posterior
    loadings = model.loadings * model.noise[:, None]
    covariance = loadings @ loadings.T + np.diag(model.noise**2)
    total = SizePrior(*X.shape, 0.5, 1.0).cost(model.sizes)
    for row, seen in zip(X, ~np.isnan(X), strict=True):
        normal = multivariate_normal(model.centre[seen], covariance[np.ix_(seen, seen)])
        total -= normal.logpdf(row[seen]) + seen.sum() * np.log(2 * np.pi) / 2
    return total


@pytest.mark.filterwarnings("ignore::schatten.ConvergenceWarning")
def test_steps_lower_the_likelihood_and_the_prior_that_history_reports():
    X = spoiled(datasets.load_wine().data)
    history = schatten.complete(X, tol=1e-7).history
    after = [objective_of(schatten.complete(X, tol=1e-7, max_iter=k), X) for k in range(1, 9)]
    assert after == pytest.approx([step.objective for step in history[1:9]], abs=0.01)
    assert np.all(np.diff(after) < 0.05) and after[-1] < after[0] - 3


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
