import pickle

import numpy as np
import pytest
import xarray as xr

import schatten
from schatten.grids import store, survey, tiles
from schatten.grids.source import check_grid


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


@pytest.fixture(scope="module")
def filled(ocean):
    return schatten.complete(ocean[1])


def test_clouds_and_a_lost_day_are_filled_and_land_is_not(ocean, filled):
    truth, clouded = ocean
    gaps = (clouded.isnull() & truth.notnull()).to_numpy()
    xr.testing.assert_identical(filled.cleaned.where(~gaps), clouded)
    assert (filled.cleaned.isnull() == truth.isnull()).all()
    assert (filled.n_land, filled.n_missing) == (20 * 4 * 5, gaps.sum())
    errors = (filled.cleaned - truth).to_numpy()
    lines = (clouded.interpolate_na("time") - truth).to_numpy()
    assert rms(errors[gaps]) < 0.7 * rms(lines[gaps])
    assert rms(errors[7]) < rms(lines[7])
    low, high = filled.interval(0.9)
    assert 0.82 < ((low <= truth) & (truth <= high)).to_numpy()[gaps].mean() < 0.97


def test_attributes_go_only_where_they_are_true(filled):
    assert filled.low_rank.attrs == {"units": "degC", "long_name": "temperature"}
    for part in filled.scores, filled.sparse, filled.outliers:
        assert set(part.attrs) == {"long_name"} and part.dims == ("time", "lat", "lon")


def test_rows_are_steps_of_time_and_columns_are_places(ocean, filled):
    modes = (filled.U @ filled.V.T).reshape(filled.shape)
    assert filled.U.shape == (20, filled.rank)
    assert np.array_equal(np.isnan(modes), ocean[0].isnull())
    assert rms(modes - filled.cleaned.to_numpy()) < 0.2
    assert filled.row_scores.dims == ("time",) and len(filled.row_table()) == 20
    assert (filled.columns.kind == "land").sum() == 20
    assert filled.columns.gaps.sum() == filled.n_missing
    assert filled.predict([3, -1], 200).tolist() == filled.low_rank[[3, -1], 9, 2].values.tolist()
    assert "20 x 18 x 22" in repr(pickle.loads(pickle.dumps(filled)))


def test_time_may_be_any_axis_and_dask_stays_lazy(ocean, filled):
    turned = ocean[1].transpose("lat", "time", "lon")
    fit = schatten.complete(turned.chunk({"time": 6}))
    assert fit.cleaned.chunks and fit.shape == turned.shape
    xr.testing.assert_allclose(fit.cleaned.transpose("time", ...).compute(), filled.cleaned)


def test_spikes_are_listed_by_their_coordinates(ocean):
    truth, clouded = ocean
    rng = np.random.default_rng(1)
    spikes = (rng.random(truth.shape) < 0.02) & clouded.notnull()
    fit = schatten.decompose(clouded + spikes * rng.choice([-3, 3], truth.shape))
    assert (fit.outliers != spikes).sum() <= 0.05 * spikes.sum()
    assert rms((fit.cleaned - truth).where(spikes)) < 0.15
    table = fit.outlier_table()
    assert list(table) == ["time", "lat", "lon", "value", "expected", "score"]
    assert len(table) == fit.n_outliers and table.score.is_monotonic_decreasing
    worst = table.iloc[0]
    assert fit.sparse.sel(worst[:3].to_dict()) == pytest.approx(worst.value - worst.expected)


def test_lines_of_a_low_rank_array_of_four_unordered_axes():
    rng = np.random.default_rng(0)
    truth = np.einsum("ia,ja,ka,la", *(rng.normal(size=(n, 2)) for n in (12, 7, 6, 8)))
    hidden = np.broadcast_to(rng.random((12, 7, 6, 1)) < 0.15, truth.shape)
    fit = schatten.complete(truth.astype(np.float32), missing=hidden)
    assert fit.cleaned.dtype == np.float32 and rms(fit.cleaned - truth) < 0.01


def test_variables_of_unlike_sizes_are_each_filled(smooth):
    rng, sizes = np.random.default_rng(0), np.array([1e-4, 1, 1e3])
    truth = sizes * (50 + smooth(rng, (30, 16, 3), (2, 2, 0)))
    fit = schatten.complete(np.where(rng.random(truth.shape) < 0.3, np.nan, truth))
    assert np.all(np.sqrt(np.mean((fit.cleaned - truth) ** 2, axis=(0, 1))) < 0.1 * sizes)


def test_longitude_wraps_round(smooth, monkeypatch):
    truth = smooth(np.random.default_rng(0), (12, 10, 36), (0, 2, 3), "wrap")
    X = truth.copy()
    X[::3, :, :3] = np.nan
    wrapped = rms(schatten.complete(X).cleaned - truth)
    assert survey.survey(check_grid(X[..., :24], None)).wraps == [False] * 3
    monkeypatch.setattr(survey, "_FEWEST_TO_WRAP", 99)
    assert wrapped < 0.6 * rms(schatten.complete(X).cleaned - truth)


def test_intervals_widen_in_an_outage_among_clouds(ocean):
    truth, X = ocean[0], ocean[1].copy()
    X[5:9] = np.nan
    low, high = schatten.complete(X).interval(0.9)
    assert ((low <= truth) & (truth <= high)).where(truth.notnull())[5:9].mean() > 0.75


def test_the_figure_has_north_at_the_top(filled):
    before = filled.plot().axes[0]
    assert [label.get_text() for label in before.get_yticklabels()] == ["39.25", "35"]
    assert not np.ma.getmaskarray(before.images[1].get_array())[-4:, :5].any()  # the land


def test_a_large_grid_goes_by_tiles_and_by_disk(ocean, filled, monkeypatch, tmp_path):
    truth, clouded = ocean
    monkeypatch.setattr(tiles, "_MOST_CELLS", 5000)
    monkeypatch.setattr(tiles, "_SLAB_CELLS", 1000)
    monkeypatch.setattr(store, "_MOST_BYTES", 0)
    clouded.to_netcdf(tmp_path / "sst.nc")
    with xr.open_dataarray(tmp_path / "sst.nc") as stored:
        fit = schatten.complete(stored)
        assert not stored.variable._in_memory
    assert (fit.cleaned.isnull() == truth.isnull()).all()
    assert rms(fit.cleaned - truth) < 1.5 * rms(filled.cleaned - truth)


def test_land_is_filled_on_request_and_bounds_hold(ocean):
    fit = schatten.complete(ocean[1][:8], fill_empty=True, bounds=(None, 16))
    assert fit.n_land == 0 and fit.cleaned.min() > 10 and fit.cleaned.max(skipna=False) == 16
    assert fit.n_outliers == (ocean[1][:8] > 16).sum()


def test_a_matrix_keeps_its_empty_lines_on_request(recwarn):
    X = np.outer(np.arange(1.0, 21), np.arange(1.0, 7))
    X[3] = X[:, 2] = X[5, 0] = np.nan
    fit = schatten.complete(X, fill_empty=False)
    assert not recwarn.list and (fit.n_land, fit.n_missing) == (25, 1)
    assert np.isnan(fit.cleaned).sum() == 25 and fit.cleaned[5, 0] == pytest.approx(6, 0.01)


@pytest.mark.parametrize("shape", [(1, 1, 2), (2, 2, 2), (5, 1, 4), (3, 2, 2, 1, 3)])
@pytest.mark.parametrize("spread", [0, 1e-30, 1e30])
def test_tiny_and_constant_grids(shape, spread):
    X = spread * np.random.default_rng(0).normal(size=shape)
    X.flat[0] = np.nan
    fit = schatten.decompose(X, fill_empty=True)
    assert np.all(np.abs(fit.cleaned) <= 10 * spread)
    assert np.isfinite(fit.interval(0.9)).all()


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (np.ones(5), {}, "is 1-D.*decompose_series"),
        (np.ones((2,) * 6), {}, "at most 5"),
        (np.full((3, 3, 3), np.nan), {}, "nothing observed"),
        (np.where(np.arange(8).reshape(2, 2, 2) == 5, np.inf, 1), {}, r"infinity, at \(1, 0, 1\)"),
        (np.ones((3, 0, 3)), {}, "is empty"),
        (np.ones((3, 3, 3)), {"missing": np.ones((3, 3), bool)}, "must match"),
        (np.ones((3, 3, 3)), {"bounds": ([0, 1, 2], None)}, "two numbers"),
        (np.ones((3, 3, 3)), {"fill_empty": "yes"}, "True, False or None"),
    ],
)
def test_bad_input(X, options, message):
    with pytest.raises(ValueError, match=message):
        schatten.complete(X, **options)
