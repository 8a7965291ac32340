import tracemalloc

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import schatten
from benchmarks.common import planted
from schatten import result
from schatten.report.table.digest import LISTED, MAP_SHAPE, _largest, _one_from_each, digest


@given(st.lists(st.integers(0, 20), max_size=60))
def test_largest_is_the_head_of_a_stable_sort(sizes):
    sizes = np.array(sizes, float)
    assert _largest(sizes).tolist() == np.argsort(-sizes, kind="stable")[:LISTED].tolist()


@given(st.integers(1, 10**7), st.integers(1, 300))
def test_each_pick_lies_in_its_own_pixel(length, bins):
    bins = min(bins, length)
    assert (_one_from_each(length, bins) * bins // length == np.arange(bins)).all()


def stored_entries(X):
    seen = ~np.isnan(X)
    return sparse.csr_array((X[seen], np.nonzero(seen)), X.shape)


@pytest.mark.parametrize("kind", ["array", "on disk", "dask", "unstored", "wide"])
def test_one_sweep_agrees_with_the_whole_result(kind, tmp_path, monkeypatch):
    monkeypatch.setattr("schatten.fitted.details._PART_ENTRIES", 4000)
    X = planted(600, 40, 2, outliers=0.03, noise=0.05, missing=0.1).data
    X = X.T.copy() if kind == "wide" else X
    np.save(tmp_path / "x.npy", X)
    given = {
        "on disk": np.load(tmp_path / "x.npy", mmap_mode="r"),
        "dask": da.from_array(X, chunks=(300, 40)),
        "unstored": stored_entries(X),
    }.get(kind, X)
    fit = schatten.decompose(given, missing="unstored" if kind == "unstored" else None)
    found = digest(result.details_of(fit))
    outliers = fit.outliers.toarray() if kind == "unstored" else np.asarray(fit.outliers)
    scores = result.details_of(fit).parts(0, len(X)).score

    assert found.n_flagged == outliers.sum() > 300
    assert found.cells["score"] == pytest.approx(scores[found.cells["row"], found.cells["column"]])
    assert abs(found.cells["score"]) == pytest.approx(np.sort(abs(scores[outliers]))[::-1][:LISTED])
    for lines, axis in (found.rows, 1), (found.columns, 0):
        counts = outliers.sum(axis)
        assert (lines["flagged"] == counts[lines["position"]]).all()
        assert (lines["gaps"] == np.isnan(X).sum(axis)[lines["position"]]).all()
    kept = np.where(outliers, np.nan, X)
    np.testing.assert_array_equal(found.extent.low, np.nanmin(kept, axis=0))
    np.testing.assert_array_equal(found.extent.high, np.nanmax(kept, axis=0))
    assert (found.tallies[0] == ((abs(scores) > 5) & ~outliers).sum(axis=0)).all()
    assert found.reasons.sum() == outliers.sum()
    assert found.rows["flagged"].tolist() == np.sort(outliers.sum(1))[::-1][:LISTED].tolist()
    peaks = np.where(outliers, abs(scores), 0).max(axis=0)
    assert abs(found.column_peaks["score"]) == pytest.approx(peaks)
    where = found.shown["row"], found.shown["column"]
    np.testing.assert_array_equal(found.shown["value"], X[where])
    np.testing.assert_allclose(found.shown["expected"], np.asarray(fit.low_rank)[where], atol=1e-9)


def test_one_outlier_in_many_rows_shows_in_the_maps_and_memory_stays_small(monkeypatch):
    X = planted(200_000, 20, 2, noise=0.1).data.astype(np.float32)
    X[123_457, 7] += 50
    fit = schatten.decompose(X, n_jobs=2)  # each thread has a block in hand
    monkeypatch.setattr("schatten.fitted.details._PART_ENTRIES", 2**16)
    tracemalloc.start()
    found = digest(result.details_of(fit))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    pixel = 123_457 * MAP_SHAPE[0] // len(X), 7
    assert found.peaks[pixel] == found.peaks.max() > 50
    assert found.shown["value"][pixel] == X[123_457, 7]
    assert peak < X.nbytes / 4


def test_stored_entries_are_never_made_dense(monkeypatch):
    X = stored_entries(planted(300, 300, 1, noise=0.01, missing=0.9).data)
    fit = schatten.complete(X, missing="unstored")
    monkeypatch.delattr(result.Details, "parts")
    found = digest(result.details_of(fit))
    assert found.rows["gaps"][0] == 300 - np.diff(X.indptr).min()
    assert np.isfinite(found.shown["value"]).mean() > 0.15
