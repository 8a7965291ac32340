"""The objective of `docs/method.md`, worked out row by row with nothing of the solver's."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import xlogy
from sklearn import datasets

import schatten
from benchmarks.common import planted
from benchmarks.hard_cases import CASES
from schatten.solvers.adaptive import descent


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


def last_pass(monkeypatch, X, **options):
    """The fit, and what its last pass was given and found."""
    seen, measure = {}, descent.measure

    def spy(problem, step, column_prior, clip):
        point = measure(problem, step, column_prior, clip)
        rows = problem.blocks._blocks[0].state.fit.accepted
        seen.update(problem=problem, step=step, column_prior=column_prior, rows=rows)
        return point

    monkeypatch.setattr(descent, "measure", spy)
    return schatten.decompose(X, n_jobs=1, **options), seen


def prices(errors, X):
    if errors.name == "rare":
        level = np.where(errors.centre < X, errors.levels[1], errors.levels[0])
        price = level + np.log(errors.width * (1 + ((X - errors.centre) / errors.width) ** 2))
        return np.where((errors.usual_low <= X) & (errors.usual_high >= X), np.inf, price)
    density = errors.floor + errors.height / (1 + ((X - errors.centre) / errors.width) ** 2)
    density /= errors.width
    for value, share in zip(errors.common, errors.common_shares, strict=True):
        density += (
            (value == X) * share / errors.common_shares.sum() * errors.common_odds / errors.grain
        )
    return -np.log(density)


def row_terms(x, price, model, w, mean, covariance, t):
    """For weights w, and the posterior N(mean, t * covariance)."""
    seen, V, D = ~np.isnan(x), model.loadings.T * model.noise[:, None], t * model.noise**2
    R = (x - model.centre - V @ mean) ** 2 + t * np.diag(V @ covariance @ V.T) + model.jitter**2
    kept, w = (R / D + np.log(2 * np.pi * D))[seen] / 2, w[seen]
    cells = (
        w @ kept + (1 - w)[w < 1] @ price[seen][w < 1] + np.sum(xlogy(w, w) + xlogy(1 - w, 1 - w))
    )
    divergence = (
        mean @ mean / t + np.trace(covariance) - len(mean) - np.linalg.slogdet(covariance)[1]
    )
    return cells + divergence / 2 + model.freedom * (np.log(t) + 1 / t - 1) / 2


def exact_posterior(x, model, w):
    V, z = model.loadings.T.astype(float), np.nan_to_num((x - model.centre) / model.noise)
    covariance = np.linalg.inv(np.eye(model.rank) + (V.T * w) @ V)
    return covariance @ (V.T * w) @ z, covariance


def priors(seen):
    model, prior, columns = seen["step"].model.latent, seen["problem"].prior, seen["column_prior"]
    sizes = prior.share * np.linalg.svd(model.loadings.astype(float), compute_uv=False) ** 2
    d, logs = len(sizes), np.log(model.noise**2)
    total = prior.volume[:d] @ np.log1p(sizes) / 2
    total += prior.weight[:d] @ np.log1p((sizes / prior.knee[:d]) ** (prior.p / 2))
    if columns.strength:
        slope = np.clip(np.polyfit(columns.spreads, logs, 1)[0], 0, 2)
        total += columns.strength / 4 * len(logs) * np.var(logs - slope * columns.spreads)
        total += np.sum(((model.centre - columns.level) / columns.reach) ** 2) / 2
    return total


@pytest.mark.parametrize("outliers", ["many", "rare"])
def test_history_holds_the_objective_of_short_rows(monkeypatch, outliers):
    from schatten.model.judging import ShortPredictions

    X = planted(150, 10, 2, outliers=0.05, noise=0.1, missing=0.15).data
    fit, seen = last_pass(monkeypatch, X, outliers=outliers)
    model, total = seen["step"].model, priors(seen)
    found = ShortPredictions(model, X)  # only for the cells and the scales that it chose
    assert found.dropped.sum() > 30
    weights, scales = ~(found.dropped | np.isnan(X)) * 1.0, found.posterior.scale
    for x, price, w, t in zip(X, prices(model.errors, X), weights, scales, strict=True):
        total += row_terms(x, price, model.latent, w, *exact_posterior(x, model.latent, w), t)
    assert fit.history[-1].objective == pytest.approx(total, abs=1e-3)


@pytest.mark.parametrize(("inference", "missing"), [("shared", 0.05), ("own", 0.4)])
def test_history_holds_the_objective_of_long_rows(monkeypatch, inference, missing):
    X = planted(70, 60, 2, outliers=0.1, noise=0.1, missing=missing).data
    X[::3, ::4] = 7
    fit, seen = last_pass(monkeypatch, X)
    (model, move), rows, total = seen["step"][:2], seen["rows"], priors(seen)
    latent, V = model.latent, model.latent.loadings.T.astype(float)
    assert (latent.inference, model.errors.common.tolist()) == (inference, [7])
    tied = np.linalg.inv(np.eye(latent.rank) + (V.T * latent.kept) @ V)
    means, scales = rows.basis @ move.rotation, np.minimum(rows.scale * move.gauge, latent.cap)
    for x, price, mean, t in zip(X, prices(model.errors, X), means, scales, strict=True):
        square = ((x - latent.centre) / latent.noise - V @ mean) ** 2 + (
            latent.jitter / latent.noise
        ) ** 2
        kept = (square / t + np.diag(V @ tied @ V.T) + np.log(2 * np.pi * t * latent.noise**2)) / 2
        w = np.nan_to_num(1 / (1 + np.exp(np.minimum(kept - price, 700))))
        posterior = exact_posterior(x, latent, w) if inference == "own" else (mean, tied)
        total += row_terms(x, price, latent, w, *posterior, t)
    assert fit.history[-1].objective == pytest.approx(total, abs=0.05)


@pytest.mark.parametrize("job", [schatten.decompose, schatten.complete])
@pytest.mark.parametrize("name", MATRICES)
def test_the_objective_falls_within_an_epoch(name, job):
    history = pd.DataFrame(job(MATRICES[name]()).history).query("epoch > 0")
    for _, steps in history.groupby(["start", "epoch"]):
        assert steps.accepted.tolist() == (steps.objective == steps.objective.cummin()).tolist()
    falls = history[history.accepted].groupby(["start", "epoch"]).objective.diff() < 0
    assert falls.sum() > (~history.accepted).sum()


@pytest.mark.parametrize("name", MATRICES)
def test_the_answer_does_not_jump_with_seed_threads_or_order(name):
    X = MATRICES[name]()
    first = schatten.decompose(X, n_jobs=1).outliers
    second = schatten.decompose(X[::-1], n_jobs=2, random_state=1).outliers[::-1]
    assert (first & second).sum() > 0.95 * (first | second).sum()


def test_the_metro_table_has_one_answer(shared_data):
    X = spoiled(pd.read_csv(shared_data / "tables/hangzhou_metro.csv", index_col=0).to_numpy())
    count = schatten.decompose(X, n_jobs=1).n_outliers
    assert schatten.decompose(X, n_jobs=2).n_outliers == pytest.approx(count, rel=0.01)
    assert schatten.decompose(X, random_state=1).n_outliers == pytest.approx(count, rel=0.04)


@pytest.mark.parametrize("name", ["planted", "cancer"])
def test_running_out_of_passes_is_not_convergence(name):
    with pytest.warns(schatten.ConvergenceWarning):
        assert not schatten.decompose(MATRICES[name](), max_iter=3).converged
