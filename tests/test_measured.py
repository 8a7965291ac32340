"""Error bars, limits on either side, expected values and draws."""

import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.stats import t as student

import schatten
from benchmarks.common import planted


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def with_error_bars(m=200, n=60, shape=None, extra=0.0):
    rng = np.random.default_rng(0)
    V, errors = rng.normal(size=(3, n)), rng.lognormal(-0.7, 1, shape or (m, n))
    truth = rng.normal(size=(m, 3)) @ V
    return truth + np.hypot(errors, extra) * rng.normal(size=(m, n)), errors, truth, V


def clipped(m=300, n=24):
    truth = planted(m, n, 2, noise=0.3).data
    low, high = np.quantile(truth, [0.2, 0.8], axis=0)
    return np.clip(truth, low, high), {"below": truth < low, "above": truth > high}, truth


@pytest.mark.parametrize("job", [schatten.decompose, schatten.complete])
@pytest.mark.parametrize("extra", [0, 0.5])
def test_error_bars_come_near_weighted_least_squares_that_knows_the_rest(job, extra):
    X, errors, truth, V = with_error_bars(extra=extra)
    pairs = zip(X, np.hypot(errors, extra), strict=True)
    best = np.array([np.linalg.lstsq((V / e).T, x / e)[0] for x, e in pairs]) @ V
    fit = job(X, errors=errors)
    assert fit.rank == 3 and fit.n_outliers == 0
    assert rms(fit.low_rank - truth) < 1.3 * rms(best - truth)
    for cells in errors < 0.3, errors > 2:  # the scores allow for the bars, and for the rest
        assert fit.scores[cells].std() == pytest.approx(1, abs=0.12)


def test_a_cell_is_judged_by_its_own_error_bar():
    X, errors, truth, _ = with_error_bars()
    errors[5, :2], X[5, :2] = (0.1, 30), truth[5, :2] + (3, 50)
    fit = schatten.decompose(X, errors=errors)
    assert fit.outlier_table()[["row", "column"]].to_numpy().tolist() == [[5, 0]]
    assert fit.cleaned[5, 0] == pytest.approx(truth[5, 0], abs=0.4)
    assert not fit.outlying_rows[5 + 1 :].mean() > 0.03


def test_error_bars_by_row_add_no_components_and_go_by_label():
    X, errors, *_ = with_error_bars(shape=(200, 1))
    fit, frame = (
        schatten.decompose(X, errors=errors),
        pd.DataFrame(X, [f"r{k}" for k in range(200)]),
    )
    assert fit.rank == 3
    series = pd.Series(errors[:, 0], frame.index)[::-1]
    whole = pd.DataFrame(np.broadcast_to(errors, X.shape), frame.index).iloc[::-1, ::-1]
    for given in series, whole, errors[:, 0]:
        np.testing.assert_allclose(schatten.decompose(frame, errors=given).low_rank, fit.low_rank)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"errors": -1}, "holds -1"),
        ({"errors": [1, np.inf, 1]}, "holds inf"),
        ({"errors": [1, np.nan, 1]}, "holds nan"),
        ({"errors": np.ones((3, 4))}, "has shape"),
        ({"errors": "small"}, "real numbers"),
        ({"errors": 1, "solver": "pcp"}, "adaptive"),
        ({"above": 255}, "one saturation level"),
        ({"above": np.eye(4, 3), "below": np.eye(4, 3)}, "both below and above"),
        ({"above": np.eye(4, 3), "bounds": (None, -1)}, "over the upper bound"),
    ],
)
def test_bad_marks_are_explained(options, words):
    with pytest.raises(ValueError, match=words):
        schatten.decompose(np.arange(12.0).reshape(4, 3), **options)


def test_a_gap_needs_no_error_bar():
    X, errors, truth, _ = with_error_bars()
    X[3, 4] = errors[3, 4] = np.nan
    assert schatten.complete(X, errors=errors).cleaned[3, 4] == pytest.approx(truth[3, 4], abs=0.4)


@pytest.mark.parametrize("solver", ["adaptive", "admm"])
def test_limits_on_both_sides(solver):
    X, marks, truth = clipped()
    fit, cells = schatten.decompose(X, solver=solver, **marks), marks["below"] | marks["above"]
    assert (fit.cleaned < X)[marks["below"]].all() and (fit.cleaned > X)[marks["above"]].all()
    assert rms((fit.cleaned - truth)[cells]) < 0.4 and fit.n_missing == 0
    low, high = fit.interval(0.9)
    assert 0.85 < np.mean(((low < truth) & (truth < high))[cells]) < 0.95
    (copy,) = fit.draws(1)
    assert (copy <= X)[marks["below"]].all() and (copy >= X)[marks["above"]].all()


def test_a_false_limit_does_not_sway_its_row():
    X, marks, truth = clipped()
    j = np.argmax(truth[7])
    X[7, j], marks["below"][7, j], marks["above"][7, j] = -9, True, False
    fit = schatten.decompose(X, **marks)
    assert rms(fit.low_rank[7] - truth[7]) < 0.5 and not fit.outliers[7].any()


@pytest.mark.parametrize("kind", ["hdf5", "dask"])
def test_marks_work_on_disk_and_on_dask(kind, tmp_path):
    X, marks, _ = clipped(150, 12)
    marks["errors"] = np.random.default_rng(0).uniform(0.2, 0.3, X.shape)
    expected = schatten.decompose(X, **marks)
    with h5py.File(tmp_path / "x.h5", "w") as file:

        def stored(name, array):
            if kind == "hdf5":
                return file.create_dataset(name, data=array)
            return pytest.importorskip("dask.array").from_array(array, (75, 5))

        fit = schatten.decompose(stored("X", X), **{k: stored(k, v) for k, v in marks.items()})
        np.testing.assert_allclose(fit.cleaned, expected.cleaned, atol=0.03)
        assert rms(np.asarray(fit.draws(1)[0]) - expected.cleaned) < 0.3


def test_a_stored_model_takes_marks_on_new_rows(tmp_path):
    X, errors, truth, _ = with_error_bars(260)
    schatten.RobustPCA().fit(X[:200], errors=errors[:200]).save(tmp_path / "model")
    model, new = schatten.load(tmp_path / "model"), slice(200, None)
    misses = (model.decompose(X[new], errors=e).low_rank - truth[new] for e in (errors[new], None))
    assert rms(next(misses)) < 0.5 * rms(next(misses))
    X, marks, truth = clipped()
    imputer = pickle.loads(pickle.dumps(schatten.LowRankImputer().fit(truth[:200])))
    filled = imputer.transform(X[new], **{name: each[new] for name, each in marks.items()})
    assert rms(filled - truth[new]) < 0.4 * rms(X[new] - truth[new])


@pytest.mark.parametrize("shape", [(200, 8), (40, 120)])
def test_expected_is_the_one_number(shape):
    X = planted(*shape, 2, noise=0.1, outliers=0.02, missing=0.05).data
    fit = schatten.decompose(X, bounds=(-4, None))
    changed, table = fit.outliers | np.isnan(X), fit.outlier_table()
    np.testing.assert_array_equal(fit.expected[changed], fit.cleaned[changed])
    np.testing.assert_array_equal(fit.expected[table.row, table.column], table.expected)
    assert fit.expected.min() == -4
    # A cell has no say in its own expected value, as it has in `low_rank`.
    assert rms((X - fit.expected)[~changed]) > 1.05 * rms((X - fit.low_rank)[~changed])


def test_draws_keep_the_data_and_its_correlations():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(3000, 1)) + rng.normal(0, 0.8, (3000, 6))
    gaps = rng.random(truth.shape) < 0.25
    fit = schatten.complete(pd.DataFrame(np.where(gaps, np.nan, truth)))
    copies = fit.draws(5)
    assert all(np.array_equal(copy.to_numpy()[~gaps], truth[~gaps]) for copy in copies)
    wanted, found = np.cov(truth.T), np.mean([copy.cov() for copy in copies], axis=0)
    np.testing.assert_allclose(found, wanted, atol=0.05)
    assert fit.draws(1)[0].equals(copies[0]) and not copies[0].equals(copies[1])
    with pytest.raises(ValueError, match="at least 1"):
        fit.draws(0)


def test_draws_carry_the_uncertainty_of_the_model():
    """Of a column with 20 values, the mean is known to one over the root of 20, and no better."""
    X = np.random.default_rng(0).normal(size=(1000, 1)) * [1, 1, 1, 0]
    X += np.random.default_rng(1).normal(size=X.shape)
    X[20:, 3] = np.nan
    means = [copy[:, 3].mean() for copy in schatten.complete(X).draws(60)]
    assert np.std(means) == pytest.approx(np.nanstd(X[:, 3]) * student.std(18) / 20**0.5, rel=0.3)


def test_the_imputers_options_survive_saving(tmp_path):
    frame = pd.DataFrame(planted(150, 4, 1, noise=0.3).data, columns=list("abcd"))
    frame.loc[::2, "b"] = np.nan
    options = {"sample_posterior": True, "add_indicator": True, "bounds": ({"b": 0}, None)}
    imputer = schatten.LowRankImputer(**options).fit(frame)
    imputer.save(tmp_path / "model")
    filled = schatten.load(tmp_path / "model").set_output(transform="pandas").transform(frame)
    np.testing.assert_allclose(filled, imputer.transform(frame), atol=1e-9)
    assert filled.missingindicator_b.eq(frame.b.isna()).all() and filled.shape[1] == 5
    assert filled.b[::2].min() == 0 and filled.b[1::2].equals(frame.b[1::2])
    assert (imputer.set_params(random_state=1).transform(frame)[:, 1] != filled.b).any()


@pytest.mark.parametrize("kind", [schatten.RobustPCA, schatten.LowRankDetector])
def test_sample_weights_act_as_repeats_do_in_pca(kind):
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(400, 2)) * np.repeat([[1.5, 1], [1, 1.5]], 200, axis=0)
    X = scores @ np.linalg.qr(rng.normal(size=(12, 2)))[0].T + rng.normal(0, 0.02, (400, 12))
    weights = np.repeat([1, 9], 200)
    X[:9], weights[:9] = 99 * rng.normal(size=(9, 12)), 0
    model, repeated = kind(1).fit(X, sample_weight=weights), np.repeat(X, weights, axis=0)
    variances, axes = np.linalg.eigh(np.cov(repeated.T))
    assert abs(model.components_[0] @ axes[:, -1]) > 0.995 and model.n_samples_seen_ <= 391
    assert model.explained_variance_[0] == pytest.approx(variances[-1], rel=0.1)
    np.testing.assert_allclose(model.mean_, repeated.mean(axis=0), atol=0.03)


def test_explained_variance_ratio_is_pcas_without_the_outliers():
    problem = planted(500, 40, 3, noise=0.5)
    variances, X = np.linalg.eigvalsh(np.cov(problem.data.T))[::-1], problem.data.copy()
    X[::7, 3] += 100
    for count, tolerance in (3, 0.005), (2, 0.04):  # cut short, it is a factor analysis
        ratios = schatten.RobustPCA(count).fit(X).explained_variance_ratio_
        np.testing.assert_allclose(ratios, variances[:count] / variances.sum(), atol=tolerance)
