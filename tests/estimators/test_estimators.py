import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_wine
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import schatten
from benchmarks.common import f_measure, planted, rse
from schatten import LowRankDetector, LowRankImputer, RobustPCA
from schatten.estimators import stream


def departures(estimator):
    reason = (
        "Weights steer the mean and the components; a repeated row would also count as evidence."
    )
    found = {
        f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in ("dense", "sparse")
    }
    return found | (
        {"check_complex_data": "It takes them."} if isinstance(estimator, RobustPCA) else {}
    )


@estimator_checks.parametrize_with_checks(
    [RobustPCA(), LowRankImputer(), LowRankDetector()], expected_failed_checks=departures
)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize("estimator", [RobustPCA(2), LowRankImputer()])
@pytest.mark.parametrize(
    "check",
    [
        "check_dataframe_column_names_consistency",
        "check_set_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_transformer_get_feature_names_out_pandas",
    ],
)
def test_frames_and_feature_names(estimator, check):
    getattr(estimator_checks, check)(type(estimator).__name__, estimator)


@pytest.mark.parametrize("solver", ["adaptive", "admm"])
def test_new_rows_are_solved_robustly(solver):
    problem = planted(700, 500, 25, outliers=0.05, missing=0.1)
    model, new = RobustPCA(solver=solver).fit(problem.data[:500]), problem.data[500:]
    assert model.n_components_ == 25
    assert rse(model.inverse_transform(model.transform(new)), problem.low_rank[500:]) < 1e-4
    assert f_measure(model.decompose(new).outliers, problem.outliers[500:]) > 0.99


@pytest.mark.parametrize("shape", [(800, 60), (50, 400)])
def test_attributes_are_those_of_pca_on_the_clean_data(shape):
    problem = planted(*shape, 3, outliers=0.1, noise=0.05)
    offsets = np.linspace(-50, 50, shape[1])
    model, clean = RobustPCA().fit(problem.data + offsets), PCA(3).fit(problem.low_rank + offsets)
    np.testing.assert_allclose(model.mean_, clean.mean_, atol=0.05)
    np.testing.assert_allclose(model.explained_variance_, clean.explained_variance_, rtol=0.01)
    np.testing.assert_allclose(
        np.abs(model.components_ @ clean.components_.T), np.eye(3), atol=0.02
    )


@pytest.mark.parametrize("count", [1, 3, 6, 20])
def test_n_components_is_exact(count):
    X = planted(300, 20, 3, noise=0.1).data + 4
    model = RobustPCA(count).fit(X)
    np.testing.assert_allclose(model.components_ @ model.components_.T, np.eye(count), atol=1e-8)
    assert model.transform(X).std(axis=0).min() > 0
    assert model.decompose(X).outliers.mean() < 0.02


@pytest.mark.parametrize("outliers", ["many", "rare"])
@pytest.mark.parametrize("shape", [(340, 10), (140, 200)])
def test_a_row_gets_one_answer_in_any_batch(shape, outliers):
    X = planted(*shape, 3, outliers=0.03, noise=0.1).data
    model, new = RobustPCA(outliers=outliers).fit(X[:-12]), X[-12:]
    new[1, ::2], new[2], new[3] = np.nan, new[2, ::-1], 5 * new[3]
    for method in model.transform, model.score_samples, lambda X: model.decompose(X).outliers:
        alone = np.concatenate([method(row[None]) for row in new])
        np.testing.assert_allclose(method(new), alone, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kind", [RobustPCA, LowRankImputer, schatten.LowRankDetector])
def test_outliers_chooses_the_prior(kind):
    wide, narrow = (planted(60, n, 2, outliers=0.03, noise=0.1).data for n in (30, 8))
    assert (kind().fit(wide).prior_, kind().fit(narrow).prior_) == ("many", "rare")
    assert kind(outliers="rare").fit(wide).prior_ == "rare"
    assert kind(outliers="many").fit(narrow).prior_ == "many"
    with pytest.raises(ValueError, match=r"outliers.*many.*rare"):
        kind(outliers="few").fit(wide)


def test_abnormal_rows_score_lowest():
    X = planted(400, 50, 3, noise=0.1).data
    model, new = RobustPCA().fit(X[:300]), X[300:]
    new[0, 7] += 3
    new[1] = np.random.default_rng(0).normal(0, 5, 50)
    new[2] *= 20
    scores = model.score_samples(new)
    assert set(np.argsort(scores)[:3]) == {0, 1, 2}
    assert np.median(scores) == pytest.approx(-1, abs=0.1)
    assert model.decompose(new).outliers[1].mean() > 0.6


@pytest.mark.parametrize("head_start", [0, 1000])
def test_a_stream_ends_where_one_fit_does(head_start, monkeypatch):
    monkeypatch.setattr(stream, "_MOST_ROWS", 300)
    problem = planted(3000, 40, 5, outliers=0.05, noise=0.3, missing=0.1)
    X, model, sizes = problem.data + 7, RobustPCA(), []
    if head_start:
        model.fit(X[:head_start])
    for batch in np.array_split(X[head_start:], 10):
        sizes.append(len(pickle.dumps(model.partial_fit(batch))))
    errors = [
        rse(m.decompose(X).low_rank - 7, problem.low_rank) for m in (model, RobustPCA().fit(X))
    ]
    assert errors[0] < 1.02 * errors[1]
    assert model.n_samples_seen_ == 3000
    assert sizes[-1] < 1.05 * sizes[3]


def test_a_stream_learns_a_component_that_starts_late(monkeypatch):
    monkeypatch.setattr(stream, "_MOST_ROWS", 500)
    rng, model = np.random.default_rng(0), RobustPCA()
    V = rng.normal(size=(3, 40))
    for rank in [2] * 5 + [3] * 10:
        truth = rng.normal(size=(200, rank)) @ V[:rank]
        model.partial_fit(truth + rng.normal(0, 0.1, truth.shape))
    assert rse(model.decompose(truth).low_rank, truth) < 0.02


def test_the_imputer_keeps_what_was_observed():
    problem = planted(400, 40, 3, outliers=0.05, noise=0.01, missing=0.2)
    imputer, new = LowRankImputer().fit(problem.data[:300]), problem.data[300:]
    filled, gaps = imputer.transform(new), np.isnan(new)
    np.testing.assert_array_equal(filled[~gaps], new[~gaps])
    assert rse(filled[gaps], problem.low_rank[300:][gaps]) < 0.01
    repaired = imputer.set_params(replace_outliers=True).transform(new)
    assert rse(repaired, problem.low_rank[300:]) < 0.01
    np.testing.assert_allclose(imputer.transform(np.full((1, 40), np.nan))[0], imputer.mean_)


def test_in_a_pipeline_and_a_grid_search():
    X, y = load_wine(return_X_y=True, as_frame=True)
    X = X.mask(np.random.default_rng(0).random(X.shape) < 0.1)
    steps = make_pipeline(LowRankImputer(), StandardScaler(), RobustPCA(), LogisticRegression())
    search = GridSearchCV(steps, {"robustpca__n_components": [1, 4]}, cv=3).fit(X, y)
    assert search.best_score_ > 0.9
    alone = GridSearchCV(RobustPCA(), {"n_components": [1, 3, 12]}, cv=2)
    assert alone.fit(planted(200, 30, 3, noise=0.2).data).best_params_ == {"n_components": 3}


def test_new_frames_keep_their_labels_and_infinity_is_refused():
    frame = pd.DataFrame(planted(50, 6, 1, noise=0.1).data, columns=list("abcdef"))
    model = schatten.RobustPCA().fit(frame)
    assert model.decompose(frame[10:]).outliers.index.equals(frame.index[10:])
    with pytest.raises(ValueError, match="infinity"):
        model.transform(frame.assign(a=np.inf))
