"""Frames that go with X are matched to it by their labels."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import schatten
from benchmarks.common import planted
from schatten.inputs import check_data
from schatten.limits.checks import check_bounds, with_known

VALUES = planted(30, 4, 1, noise=0.01).data
FRAME = pd.DataFrame(VALUES, pd.date_range("2025", periods=30), list("abcd"))
MASK = FRAME > 0.5
NAMES = {
    "integers": [400, 410, 420, 430],
    "positions": range(4),
    "levels": pd.MultiIndex.from_product([["open", "close"], [1, 2]]),
}


def as_missing(X, mask):
    return np.isnan(check_data(X, mask).source.read(0, len(X)))


def as_below(X, mask):
    return with_known(check_data(X, None), None, mask, None).source.known.below


def in_xarray(frame):
    return xarray.DataArray(frame, dims=("time", "site"))


@pytest.fixture(params=[as_missing, as_below])
def read(request):
    return request.param


@pytest.mark.filterwarnings("error")
def test_a_mask_goes_by_its_labels(read):
    mixed = MASK.iloc[::-1, [2, 0, 3, 1]]
    for X in FRAME, in_xarray(FRAME):
        for mask in mixed, in_xarray(mixed), mixed.astype(int), pd.DataFrame(MASK.to_numpy()):
            assert_array_equal(read(X, mask), MASK)
    assert_array_equal(read(in_xarray(FRAME), in_xarray(mixed).T), MASK)
    assert_array_equal(read(FRAME[5:], mixed), MASK[5:])
    for X in FRAME, pl.from_pandas(FRAME):
        assert_array_equal(read(X, pl.from_pandas(MASK[list("dcba")])), MASK)


@pytest.mark.parametrize("names", NAMES.values(), ids=NAMES)
def test_labels_need_not_be_text(read, names):
    X = pd.DataFrame(VALUES, columns=names)
    assert_array_equal(read(X, (X > 0.5).iloc[::-1, ::-1]), MASK)


def test_labels_that_cannot_be_matched(read):
    with pytest.raises(ValueError, match="lacks the column 'd' of X"):
        read(FRAME, MASK.rename(columns={"d": "e"}))
    with pytest.raises(ValueError, match="repeats the row 'q'"):
        read(FRAME.set_axis([*"pq"] * 15), MASK.set_axis([*"qp"] * 15))
    with pytest.warns(UserWarning, match="goes by position"):
        assert_array_equal(read(FRAME, MASK.add_suffix("_flag")), MASK)
    with pytest.warns(UserWarning, match="goes by position"):
        assert_array_equal(read(FRAME.set_axis([*range(15)] * 2), MASK.set_axis(range(30))), MASK)


def test_a_null_in_a_mask_is_no_flag():
    X = pd.DataFrame({"a": [1, None, -9], "b": [4, 5, 6]}, dtype="Float64")
    assert as_missing(X, X == -9)[:, 0].tolist() == [False, True, True]
    assert as_below(X, X == -9)[:, 0].tolist() == [False, False, True]
    X = pl.DataFrame({"a": [1.0, None, np.nan], "b": [4.0, 5.0, 6.0]})
    for mask in None, X.select(pl.all().is_nan()), X.select(pl.all() == -9):
        assert as_missing(X, mask).tolist() == [[False, False], [True, False], [True, False]]


def test_bounds_go_by_their_labels():
    low = pd.Series([4, None, 2, 1], list("dcba"), "Float64")
    for side in low, xarray.DataArray(low.astype(float)):
        assert check_bounds((side, None), check_data(FRAME, None))[0].tolist() == [1, 2, -np.inf, 4]


def test_times_go_by_their_labels():
    frame = pd.DataFrame({"t": pd.date_range("2025", periods=30), "y": VALUES[:, 0]})
    fit = schatten.decompose_series(frame.y, None, times=frame.t[::-1])
    assert_array_equal(fit.times, frame.t)


@pytest.mark.parametrize("names", [*NAMES.values(), None], ids=[*NAMES, "xarray"])
def test_new_rows_in_another_order_are_refused(names, tmp_path):
    X = in_xarray(FRAME) if names is None else pd.DataFrame(VALUES, columns=names)
    swapped = X[:, ::-1] if names is None else X.iloc[:, ::-1]
    (fitted := schatten.LowRankImputer().fit(X)).save(tmp_path / "model")
    for model in fitted, schatten.load(tmp_path / "model"):
        assert_array_equal(model.transform(X), model.transform(VALUES))
        for method in model.transform, model.decompose, model.partial_fit:
            with pytest.raises(ValueError, match="columns in another order than the model"):
                method(swapped)


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_a_frames_model_knows_a_data_arrays_names():
    model = schatten.RobustPCA(2).set_output(transform="pandas").fit(FRAME)
    with pytest.raises(ValueError, match="'d' stands in the place of 'a'"):
        model.decompose(in_xarray(FRAME)[:, ::-1])
    scores = model.transform(FRAME)
    assert_allclose(model.inverse_transform(scores.iloc[:, ::-1]), model.inverse_transform(scores))
