"""Data as people have it. Nothing here is an error unless the test plants one."""

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy.sparse import coo_array

import schatten


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def rms(a):
    return np.sqrt(np.mean(np.square(a)))


def plain(rng, m=500, n=15):
    return rng.normal(size=(m, 3)) @ rng.normal(size=(3, n)) + rng.normal(0, 0.3, (m, n))


def test_yes_or_no_columns_have_no_outliers_and_are_filled_from_0_to_1(rng):
    X = np.c_[plain(rng), rng.random(500) < 0.2, np.eye(4)[rng.integers(4, size=500)]]
    assert not schatten.decompose(X).outliers[:, 15:].any()
    X[rng.random(X.shape) < 0.2] = np.nan
    filled = schatten.decompose(X).cleaned[:, 15:]
    assert (filled.min(), filled.max()) == (0, 1)


def test_exact_totals_leave_the_other_columns_their_noise(rng):
    parts = plain(rng, 120, 6)
    X = np.c_[parts, parts[:, :2].sum(axis=1), parts[:, :2].sum(axis=1), parts[:, :4].sum(axis=1)]
    assert schatten.decompose(X).n_outliers == 0
    X[7, 5] += 6
    assert np.argwhere(schatten.decompose(X).outliers).tolist() == [[7, 5]]


@pytest.mark.parametrize("zeros", [0.3, 0.48, 0.5, 0.52, 0.8])
def test_shares_with_zeros_and_traces(rng, zeros):
    amounts = rng.gamma(0.3, size=(300, 8)) * (rng.random((300, 8)) > zeros)
    amounts[:, 0] += amounts.sum(axis=1) == 0
    shares = (100 * amounts / amounts.sum(axis=1, keepdims=True)).round(3)
    assert schatten.decompose(shares).outliers.mean() < 0.01


def test_a_median_just_above_zero_does_not_set_the_scale(rng):
    column = np.r_[np.zeros(148), np.full(3, 0.001), rng.uniform(1, 100, 149)]
    assert schatten.decompose(np.c_[plain(rng, 300, 6), column]).outliers[:, 6].sum() == 0


def test_counts_of_very_different_sizes(rng):
    X = rng.poisson(np.outer(rng.lognormal(2, 2, 600), rng.uniform(0.7, 1.4, 6)))
    assert schatten.decompose(X).outliers.mean() < 0.01


def test_low_counts(rng):
    channel = np.arange(300)
    spectra = np.exp(-((channel - np.c_[[50, 130, 220]]) ** 2) / 50) + 0.05 * np.exp(-channel / 200)
    X = rng.poisson(10 * rng.dirichlet([0.5] * 3, 2000) @ spectra)
    assert schatten.decompose(X).outliers.mean() < 0.001


def test_wet_days_are_no_errors(rng):
    rain = (rng.gamma(0.8, 6, 300) * (rng.random(300) < 0.25)).round(1)
    assert schatten.decompose(np.c_[plain(rng, 300, 6), rain]).outliers[:, 6].sum() <= 1


def test_a_rows_only_value_is_kept_if_it_is_ordinary(rng):
    X = np.outer(rng.uniform(1, 3, 60), rng.uniform(1, 2, 20)) + rng.normal(0, 0.01, (60, 20))
    X[row := X[:, 0].argmax(), 1:] = np.nan
    assert not schatten.decompose(X).outliers[row].any()


def test_large_amounts_of_a_narrow_component_are_kept(rng):
    peaks = 1000 * np.exp(-((np.arange(400) - np.linspace(30, 370, 8)[:, None]) ** 2) / 200)
    for truth in [rng.lognormal(0, 0.7, (200, 8)) @ peaks + 40 for _ in range(6)]:
        assert rms(schatten.decompose(rng.normal(truth, 5)).cleaned - truth) < 5.5


def test_twin_sensors_do_not_reject_each_other(rng):
    pairs = np.repeat(rng.normal(size=(2000, 5)), 2, axis=1) + rng.normal(0, 0.05, (2000, 10))
    X = np.c_[pairs, rng.normal(size=(2000, 20))]
    assert schatten.RobustPCA().fit(X[:1000]).decompose(X[1000:]).outliers.any(axis=1).mean() < 0.01


def test_repeated_rows_and_a_small_group_with_a_pattern_of_its_own(rng):
    X = plain(rng)
    X[:150] = X[0]
    X[-40:] += np.outer(rng.uniform(1, 2, 40), rng.normal(size=15))
    assert schatten.decompose(X).outliers.mean() < 0.001


def test_a_series_that_starts_late(rng):
    t = np.arange(200)
    for _ in range(10):
        factors = np.c_[np.cumsum(rng.normal(size=200)), np.sin(t / 3)]
        truth = rng.normal(50, 10, 30) + t[:, None] / 10 + factors @ rng.normal(size=(2, 30))
        X = rng.normal(truth, 0.5)
        X[:80, 0] = np.nan
        assert rms((schatten.complete(X).cleaned - truth)[:80, 0]) < 1


def test_a_garbage_row_in_a_wide_table(rng):
    X = rng.normal(8, 2, 500) + np.outer(rng.normal(size=60), rng.normal(0, 0.5, 500))
    X = rng.normal(X, 0.3)
    X[3] += rng.normal(0, 300, 500)
    assert schatten.decompose(X).outliers[3].mean() > 0.9


def test_uneven_ratings_beat_shrunken_means(rng):
    m, n = 900, 1600
    truth = 3.5 + rng.normal(0, 0.45, (m, 1)) + rng.normal(0, 0.45, n)
    truth = truth + rng.normal(0, 0.45, (m, 3)) @ rng.normal(0, 0.45, (3, n))
    chance = np.outer(rng.lognormal(0, 1, m), rng.lognormal(0, 1.3, n))
    users, items = np.nonzero(rng.random((m, n)) < 0.07 * chance / chance.mean())
    values, new = rng.normal(truth[users, items], 0.85), rng.random(len(users)) < 0.2
    u, i, v = users[~new], items[~new], values[~new]
    by_user = np.zeros(m)
    for _ in range(10):
        by_item = np.bincount(i, v - v.mean() - by_user[u], n) / (4 + np.bincount(i, None, n))
        by_user = np.bincount(u, v - v.mean() - by_item[i], m) / (4 + np.bincount(u, None, m))
    fit = schatten.complete(coo_array((v, (u, i)), (m, n)), missing="unstored")
    means = v.mean() + by_user[users] + by_item[items]
    assert rms((fit.predict(users, items) - values)[new]) < rms((means - values)[new])


def test_a_tiny_exact_table():
    X = np.outer([1.0, 3, 4], [2, 5, 7])
    X[0, 1] = np.nan
    assert schatten.complete(X).cleaned[0, 1] == pytest.approx(5, abs=0.05)


def test_spikes_in_few_cycles(rng):
    t, found = np.arange(96), 0
    for _ in range(20):
        y = rng.normal(100 + 30 * np.sin(2 * np.pi * t / 24) + 60 * t / 96, 1)
        y[spikes := rng.choice(96, 2, replace=False)] += 15
        found += schatten.decompose(y.reshape(4, 24)).outliers.ravel()[spikes].sum()
    assert found >= 34


def test_positive_quantities_are_never_filled_below_zero(rng):
    logs = rng.normal(size=(400, 2)) @ rng.normal(0, 0.7, (2, 15)) + rng.normal(0, 0.2, (400, 15))
    fit = schatten.complete(np.where(rng.random(logs.shape) < 0.15, np.nan, np.exp(logs)))
    assert fit.cleaned.min() >= 0
    np.testing.assert_allclose(fit.low_rank, fit.U @ fit.V.T)


def test_a_lower_lam_does_not_flood_the_fit(rng):
    assert schatten.decompose(plain(rng, 500, 40), lam=0.7).rank <= 6


def test_errors_in_one_large_row_do_not_hide_each_other(rng):
    X = np.outer(rng.lognormal(0, 0.8, 2000), rng.uniform(50, 100, 60))
    X = rng.normal(X, np.sqrt(X))
    row = np.argsort(X[:, 0])[-20]
    X[row, :5] += 4 * X[:, :5].std(axis=0)
    outliers = schatten.decompose(X).outliers[row]
    assert outliers[:5].all()
    assert outliers[5:].sum() <= 1


def test_the_abalone_that_is_too_high(shared_data):
    table = pd.read_csv(shared_data / "tables/science/abalone.csv")
    fit = schatten.decompose(table)
    assert fit.outliers.height[table.height == 1.13].tolist() == [True]
    assert fit.n_outliers < 20


def test_the_war_years(shared_data):
    fit = schatten.decompose(pd.read_csv(shared_data / "tables/science/mortality.csv"))
    wars = {1871, *range(1914, 1919), 1940, 1943, 1944}
    assert wars <= (odd := set(1816 + np.flatnonzero(fit.outlying_rows))) and len(odd) < 16
    years = {1816 + row for row in np.flatnonzero(fit.outliers.any(axis=1))}
    assert {1914, 1915, 1916} <= years <= {1871, *range(1914, 1920), *range(1940, 1946)}


def test_a_video_gives_its_moving_objects_either_way_round(shared_data):
    def stack(part):
        paths = sorted((shared_data / "video/highway" / part).glob("*.??g"))[470::12]
        return np.array([np.array(Image.open(p).convert("L"))[::5, ::5].ravel() for p in paths])

    frames, truth = stack("input"), stack("groundtruth")
    moving, scored = truth == 255, (truth <= 50) | (truth == 255)
    for found in schatten.decompose(frames).outliers, schatten.decompose(frames.T).outliers.T:
        assert 2 * (found & moving).sum() / ((found & scored).sum() + moving.sum()) > 0.7


def _spectra(rng):
    """Smooth curves with a steep spectrum and long tails, about as many as they have points."""
    waves = np.cos(np.outer(np.arange(12), np.linspace(0, np.pi, 90)))
    return (rng.standard_t(3, (100, 12)) * 0.45 ** np.arange(12)) @ waves


def test_the_scales_of_rows_and_columns_settle_under_long_tails(rng):
    truth = _spectra(rng)
    hidden = rng.random(truth.shape) < 0.2
    noisy = truth + 1e-4 * rng.standard_t(3, truth.shape)
    fit = schatten.complete(np.where(hidden, np.nan, noisy))
    assert rms((fit.low_rank - truth)[hidden]) < 2e-4


def test_a_small_wide_table_does_not_depend_on_the_seed(rng):
    X = (rng.normal(size=(40, 30)) / np.arange(1, 31)) @ rng.normal(size=(30, 150))
    X += 0.3 * rng.standard_t(4, X.shape) + 6 * (rng.random(X.shape) < 0.01)
    first, second = (schatten.decompose(X, random_state=seed) for seed in (0, 1))
    assert first.n_outliers > 30 and np.array_equal(first.outliers, second.outliers)
    np.testing.assert_allclose(first.low_rank, second.low_rank, atol=0.02)


def test_sparse_amounts_in_no_order_borrow_nothing_from_neighbours(rng):
    X = rng.lognormal(size=(90, 50)) * (rng.random((90, 50)) < rng.uniform(0.02, 0.5, 50))
    X *= rng.lognormal(0, 2, 50) * rng.lognormal(0, 0.7, (90, 1))
    X[:, 7], X[rng.random(X.shape) < 0.2] = 0, np.nan
    fit = schatten.decompose(X)
    assert fit.rank <= 2 and np.abs(fit.cleaned[:, 7]).max() < 1e-6


@pytest.mark.parametrize("share", [0.02, 0.08, 0.15])
def test_rare_amounts_among_zeros_are_kept_and_a_vast_one_is_not(rng, share):
    amounts = rng.lognormal(0, 0.6, 1000) * (rng.random(1000) < share)
    amounts[5] = 500
    flagged = schatten.decompose(np.c_[plain(rng, 1000), amounts]).outliers[:, -1]
    assert flagged[5] and flagged.sum() <= 1 + 0.05 * np.count_nonzero(amounts)
