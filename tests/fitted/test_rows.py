import numpy as np
import pandas as pd
import pytest
from scipy.linalg import subspace_angles
from scipy.sparse import coo_array, csr_array

import schatten
from benchmarks.anomalies import contaminated
from benchmarks.common import planted


@pytest.mark.parametrize(
    ("shape", "rank", "gaps"), [((800, 20), 1, 0), ((800, 20), 3, 0.3), ((50, 120), 3, 0)]
)
def test_clean_rows_are_left_alone(shape, rank, gaps):
    m, n = shape
    X = planted(m + 600, n, rank, noise=0.3, missing=gaps).data
    fit = schatten.decompose(X[:m])
    assert fit.outlying_rows.sum() <= max(0.01 * m, 1)
    assert np.median(fit.row_scores) == pytest.approx(1, abs=0.15)
    assert np.mean(schatten.LowRankDetector().fit(X[:m]).predict(X[m:]) == -1) <= 0.01


@pytest.mark.parametrize("kind", ["shifted far", "shifted a little", "another subspace"])
def test_a_fifth_of_the_rows_may_go_wrong_together(kind):
    X, axes, wrong = contaminated(400, 30, kind, 0.2)
    detector = schatten.LowRankDetector()
    for found in detector.fit_predict(X) == -1, schatten.decompose(X).outlying_rows:
        assert found[wrong].mean() > 0.95 and found[~wrong].mean() < 0.02
    assert detector.n_components_ == 3
    assert np.degrees(subspace_angles(detector.components_.T, axes.T).max()) < 5


def test_given_components_are_not_spent_on_the_wrong_rows():
    X, axes, _ = contaminated(400, 30, "shifted far", 0.2)
    components = schatten.LowRankDetector(3).fit(X).components_
    assert np.degrees(subspace_angles(components.T, axes.T).max()) < 5


def test_the_detector_does_not_eat_into_a_long_tail():
    rng = np.random.default_rng(0)
    X = planted(500, 20, 3, noise=0.3).data * rng.lognormal(0, 0.3, (500, 1)) ** rng.exponential(
        1.5, (500, 1)
    )
    found = [
        model.fit(X).decompose(X).outlying_rows.mean()
        for model in (schatten.RobustPCA(), schatten.LowRankDetector())
    ]
    assert found[1] < found[0] + 0.04


def two_odd_rows():
    """Row 3 is far along a pattern of columns 0 and 1. Row 7 breaks the pattern in column 5."""
    rng = np.random.default_rng(0)
    V = np.array([[3, 2] + [0.3] * 10, [0, 0] + [1] * 10])
    U = rng.normal(size=(300, 2))
    U[3], U[7] = (9, 0), (0.5, 0.5)
    X = U @ V + rng.normal(0, 0.2, (300, 12))
    X[7, 5] += 6
    return X


def test_the_table_says_how_a_row_is_odd():
    frame = pd.DataFrame(two_odd_rows(), 100 + np.arange(300), list("abcdefghijkl"))
    fit = schatten.decompose(frame)
    table = fit.row_table().set_index("row")
    assert set(table.index[:2]) == {103, 107} and table.score.is_monotonic_decreasing
    assert table.distance_within[103] > 5 > 2 > table.distance_from[103]
    assert table.distance_from[107] > 5 > 2 > table.distance_within[107]
    assert table.loc[107, "column_1":].tolist() == ["f", None, None]
    assert set(table.loc[103, "column_1":]) == {"a", "b", None}
    pd.testing.assert_series_equal(fit.row_scores, table.score[frame.index], check_names=False)
    assert fit.outlying_rows[[103, 107]].all()


@pytest.mark.parametrize("kind", ["unstored", "sparse", "dask", "admm", "polars", "xarray", "tiny"])
def test_other_input_names_the_same_rows(kind):
    X, options = two_odd_rows(), {}
    if kind == "unstored":
        seen = np.random.default_rng(0).random(X.shape) < 0.9
        seen[[3, 7]] = True
        X, options = coo_array((X[seen], np.nonzero(seen))), {"missing": "unstored"}
    elif kind == "dask":
        X = pytest.importorskip("dask.array").from_array(X, (150, 12))
    elif kind == "admm":
        options = {"solver": "admm", "rank": 2}
    elif kind == "polars":
        X = pytest.importorskip("polars").from_numpy(X, [str(k) for k in range(12)])
    elif kind == "xarray":
        X = pytest.importorskip("xarray").DataArray(X)
    else:
        X = csr_array(X) if kind == "sparse" else X * 1e-150
    fit = schatten.decompose(X, **options)
    assert set(np.argsort(np.asarray(fit.row_scores))[-2:]) == {3, 7}
    assert int(fit.row_table().set_index("row").column_1[7]) == 5


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "X",
    [
        np.zeros((9, 4)),
        np.ones((1, 5)),
        np.arange(9.0)[:, None],
        np.eye(2),
        planted(60, 8, 2).data,
        np.vstack([planted(30, 5, 1, noise=0.1).data, np.full(5, np.nan)]),
    ],
)
def test_degenerate_tables_have_no_outlying_rows(X):
    fit = schatten.decompose(X)
    assert np.isfinite(fit.row_scores).all() and fit.row_table().outlying.sum() <= len(X) // 50
    assert np.isfinite(schatten.LowRankDetector().fit(X).decision_function(X)).all()


def test_new_rows_are_compared_with_the_training_rows():
    X, _, wrong = contaminated(400, 30, "shifted far", 0.2)
    model = schatten.RobustPCA().fit(X[~wrong])
    fit = model.decompose(X[wrong])
    assert fit.outlying_rows.all()
    np.testing.assert_array_equal(model.score_samples(X[wrong]), -fit.row_scores)
    assert model.partial_fit(X[-5:]).decompose(X[wrong]).outlying_rows.all()


def test_the_detector_reads_a_file_as_it_does_an_array(tmp_path):
    X, _, _ = contaminated(300, 12, "shifted far", 0.1)
    with pytest.importorskip("h5py").File(tmp_path / "x.h5", "w") as file:
        model = schatten.LowRankDetector().fit(file.create_dataset("x", data=X))
    expected = schatten.LowRankDetector().fit(X).score_samples(X)
    np.testing.assert_allclose(model.score_samples(X), expected, rtol=1e-6)


@pytest.mark.parametrize("share", [0, 0.6, "high", None])
def test_contamination_is_a_share(share):
    with pytest.raises(ValueError, match='contamination must be "auto", or a share'):
        schatten.LowRankDetector(contamination=share).fit(np.eye(3))
