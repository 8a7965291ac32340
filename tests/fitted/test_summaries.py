import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.sparse import coo_array

import schatten
from benchmarks.common import planted
from benchmarks.scale import sparse_problem

SHAPES = [(1500, 12), (200, 400)]


def with_gaps(shape):
    truth = planted(*shape, 3, noise=0.3).data
    hidden = np.random.default_rng(1).random(shape) < 0.2
    return truth, hidden, np.where(hidden, np.nan, truth)


@pytest.mark.parametrize("shape", SHAPES)
def test_scores_are_standard_deviations(shape):
    _, hidden, X = with_gaps(shape)
    scores = schatten.decompose(X).scores
    assert np.array_equal(np.isnan(scores), hidden)
    assert np.nanstd(scores) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("level", [0.5, 0.9])
@pytest.mark.parametrize("job", [schatten.decompose, schatten.complete])
@pytest.mark.parametrize("shape", SHAPES)
def test_intervals_cover_their_share_of_the_gaps(shape, job, level):
    truth, hidden, X = with_gaps(shape)
    low, high = job(X).interval(level)
    assert np.mean(((low < truth) & (truth < high))[hidden]) == pytest.approx(level, abs=0.025)


def test_intervals_and_rows_allow_for_fills_from_neighbours():
    rng = np.random.default_rng(0)
    drifts = lfilter([0.3], [1, -0.97], rng.normal(size=(1500, 8)), axis=0)
    truth, hidden = planted(1500, 8, 2).data + drifts, rng.random(drifts.shape) < 0.2
    fit = schatten.decompose(np.where(hidden, np.nan, truth))
    low, high = fit.interval()
    assert np.mean(((low < truth) & (truth < high))[hidden]) == pytest.approx(0.9, abs=0.03)
    assert fit.outlying_rows.mean() < 0.01


@pytest.mark.parametrize("level", [0, 1, 90, "high"])
def test_a_level_is_a_probability(level):
    with pytest.raises(ValueError, match=r"between 0 and 1, such as 0\.9"):
        schatten.complete(np.ones((3, 3))).interval(level)


def test_a_frame_is_summed_up_by_its_labels():
    rng, table = np.random.default_rng(1), pd.DataFrame(planted(600, 6, 1, noise=0.05).data)
    table = table.set_axis(list("abcdef"), axis=1).set_axis(1000 + np.arange(600))
    table = table.assign(alone=rng.normal(0, 3, 600), flag=1.0 * (rng.random(600) < 0.3), same=7.0)
    table.loc[1005, "b"], table.loc[1009, "e"], table.loc[:1003, "a"] = 40, -80, np.nan
    fit = schatten.decompose(table)

    worst = fit.outlier_table().head(2)
    assert worst[["row", "column", "value"]].to_numpy().tolist() == [
        [1009, "e", -80],
        [1005, "b", 40],
    ]
    assert worst.score[0] == -fit.scores.loc[1009, "e"]
    columns = fit.columns
    assert columns.kind[-3:].tolist() == ["continuous", "two values", "constant"]
    assert (columns.gaps["a"], columns.outliers.sum()) == (4, fit.n_outliers)
    assert columns.predicted["alone"] < 0.02 and columns.predicted.max() > 0.98
    assert np.isnan(columns.predicted["same"])
    assert columns.noise["alone"] == pytest.approx(3, rel=0.1)
    low, high = fit.interval()
    assert (low.flag.min(), high.flag.max()) == (0, 1)


@pytest.mark.parametrize("kind", ["unstored", "dask", "admm"])
def test_other_fits_answer_alike(kind):
    _, hidden, X = with_gaps((300, 40))
    X[2, :], hidden[2] = planted(300, 40, 3, noise=0.3).data[2] + 30 * np.eye(40)[5], False
    if kind == "unstored":
        fit = schatten.decompose(coo_array((X[~hidden], np.nonzero(~hidden))), missing="unstored")
    elif kind == "dask":
        fit = schatten.decompose(pytest.importorskip("dask.array").from_array(X, (100, 40)))
    else:
        fit = schatten.decompose(X, solver="admm", rank=3)
    assert fit.outlier_table().loc[0, ["row", "column"]].tolist() == [2, 5]
    assert fit.columns.gaps.tolist() == hidden.sum(axis=0).tolist()
    low, high = fit.interval()
    assert np.median(np.asarray(high - low)) == pytest.approx(2 * 1.645 * 0.3, rel=0.2)


@pytest.mark.parametrize("shape", [(300, 8), (40, 600)])
def test_a_table_that_is_not_low_rank_says_so(shape):
    noise = np.random.default_rng(0).normal(5, 1, shape)
    with pytest.warns(schatten.NotLowRankWarning, match="next to nothing") as caught:
        schatten.decompose(noise)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        schatten.decompose(planted(*shape, 1, noise=1.5).data)
        schatten.decompose(np.full(shape, 7.0))


def test_stored_entries_give_one_answer_in_blocks_of_any_size(monkeypatch):
    X = sparse_problem(300, 200, 2, 0.3)[0]
    whole, cut = (schatten.decompose(X, missing="unstored") for _ in range(2))
    outliers, table, columns = whole.outliers, whole.outlier_table(), whole.columns
    monkeypatch.setattr("schatten.fitted.details._PART_ENTRIES", 1000)
    assert outliers.nnz > 500 and (cut.outliers != outliers).nnz == 0
    pd.testing.assert_frame_equal(cut.outlier_table(), table)
    pd.testing.assert_frame_equal(cut.columns, columns)
