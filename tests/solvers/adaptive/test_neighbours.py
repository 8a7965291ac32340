import dask.array as da
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import schatten


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_intervals_widen_in_runs_of_gaps():
    rng = np.random.default_rng(0)
    truth = gaussian_filter1d(rng.normal(size=(600, 8)), 8, axis=0) + rng.normal(0, 0.01, (600, 8))
    runs, singles = np.repeat(rng.random((60, 8)) < 0.15, 10, axis=0), rng.random((600, 8)) < 0.03
    low, high = schatten.complete(np.where(runs | singles, np.nan, truth)).interval(0.9)
    assert 0.8 < ((low <= truth) & (truth <= high))[runs].mean() < 0.97
    assert np.median((high - low)[singles]) < 0.5 * np.median((high - low)[runs])


@pytest.mark.filterwarnings("ignore:Nothing is observed")
@pytest.mark.parametrize("solve", [schatten.complete, schatten.decompose])
def test_thin_and_empty_rows_follow_their_neighbours_only_if_in_order(solve):
    rng = np.random.default_rng(0)
    truth = gaussian_filter1d(rng.normal(size=(120, 3)), 4, axis=0) @ rng.normal(size=(3, 80))
    X = truth + rng.normal(0, 0.02, truth.shape)
    X[5::10, 1:] = X[50] = np.nan
    assert rms((solve(X).cleaned - truth)[[*range(5, 120, 10), 50]]) < 0.1 * truth.std()
    order = rng.permutation(120)
    assert rms(solve(X[order]).cleaned[order == 50] - truth.mean(axis=0)) < 0.15 * truth.std()


def test_thin_rows_on_dask():
    rng = np.random.default_rng(0)
    truth = np.sin(np.arange(80) / 6)[:, None] * rng.normal(size=40)
    X = truth + rng.normal(0, 0.02, truth.shape)
    X[10, 1:] = np.nan
    fit = schatten.complete(da.from_array(X, (40, 40)))
    assert rms(fit.cleaned[10].compute() - truth[10]) < 0.05
