"""Robust PCA's own jobs, and the choice between the two priors for errors."""

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_wine

import schatten
from benchmarks.common import planted, rse


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def spectra(rng, pixels=800, bands=60):
    pure = np.exp(-(((np.linspace(0, 1, bands) - np.c_[[0.1, 0.35, 0.6, 0.9]]) / 0.2) ** 2))
    return rng.dirichlet(np.ones(4), pixels) @ (0.15 + 0.7 * pure)


def misjudged(flags, wrong):
    return (flags != wrong).sum() / wrong.sum()


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    ("damage", "most"), [("salt and pepper", 0.015), ("impulses", 0.015), ("dead lines", 0.012)]
)
def test_damaged_spectra(rng, damage, most, turned):
    truth = spectra(rng)
    X, chance = rng.normal(truth, 0.01), rng.random(truth.shape)
    if damage == "dead lines":
        X[:, ::3] *= chance[:, ::3] > 0.12
    else:
        wrong = rng.random(X.shape)
        X = np.where(chance < 0.2, wrong if damage == "impulses" else wrong.round(), X)
    fit = schatten.decompose(X.T if turned else X)
    assert fit.prior == "many"
    assert rse(fit.low_rank, truth.T if turned else truth) < most


def test_impulses_in_skewed_bands(rng):
    truth = spectra(rng) ** 2
    X = np.where(rng.random(truth.shape) < 0.15, rng.random(truth.shape), rng.normal(truth, 0.02))
    assert rse(schatten.decompose(X).low_rank, truth) < 0.06


def test_a_pixel_that_is_dark_in_most_images_keeps_its_lit_values(rng):
    normals, lights = rng.normal([0, 0, 1], 0.6, (600, 3)), rng.normal([0, 0, 0.6], 0.7, (64, 3))
    truth = 100 * np.maximum(lights @ normals.T, 0) + 4
    truth[:, :20][truth[:, :20] < np.quantile(truth[:, :20], 0.55, axis=0)] = 4
    X = rng.normal(truth).round()
    kept = schatten.decompose(X).low_rank / X.clip(1)
    assert min(np.median(kept[X[:, j] > 20, j]) for j in range(20)) > 0.7


@pytest.mark.parametrize("job", [schatten.decompose, schatten.complete])
@pytest.mark.parametrize("shape", [(200, 100), (1000, 50)])
def test_rows_of_unequal_noise_add_no_components(rng, job, shape):
    noise = rng.lognormal(-0.7, 0.7, (shape[0], 1)) * rng.normal(size=shape)
    assert job(planted(*shape, 3).data + noise).rank == 3


def test_nearly_empty_rows_get_wide_intervals(rng):
    truth = 15 + planted(200, 300, 5, noise=0.1).data
    X = np.where(rng.random(truth.shape) < 0.4, np.nan, truth)
    X[5::10, 3:] = np.nan
    low, high = (end[5::10, 3:] for end in schatten.complete(X).interval(0.9))
    assert 0.83 < np.mean((low <= truth[5::10, 3:]) & (truth[5::10, 3:] <= high)) < 0.97


def test_one_more_row_changes_no_verdict(rng):
    X, spikes = rng.normal(spectra(rng, 101, 50), 0.001), rng.random((101, 50)) < 0.01
    for m in range(98, 102):
        assert misjudged(schatten.decompose((X + spikes)[:m]).outliers, spikes[:m]) < 0.1


def test_a_stored_model_agrees_with_its_fit(rng):
    X = (rng.normal(size=(90, 30)) / np.arange(1, 31)) @ rng.normal(size=(30, 200))
    X += 0.05 * rng.standard_t(5, X.shape) + 8 * X.std(axis=0) * (rng.random(X.shape) < 0.01)
    fit, model = schatten.decompose(X).outliers, schatten.RobustPCA().fit(X).decompose(X).outliers
    assert (fit ^ model).sum() < 0.1 * (fit | model).sum()


@pytest.mark.parametrize("factor", [0, 2.2046])
@pytest.mark.parametrize("share", [0.04, 0.2])
def test_a_share_of_one_column_is_wrong(rng, factor, share):
    X = 70 + 4 * planted(500, 20, 3, noise=0.3).data
    X[wrong := rng.random(500) < share, 7] *= factor
    assert misjudged(schatten.decompose(X).outliers[:, 7], wrong) < 0.05


def test_exact_prices_with_dropouts(rng):
    prices = rng.uniform(10, 60, (4, 50))[rng.integers(4, size=400)]
    dropped = rng.random(prices.shape) < 0.04
    assert misjudged(schatten.decompose(np.where(dropped, 0, prices)).outliers, dropped) < 0.02


def test_the_result_says_which_prior_it_used(rng):
    wine = load_wine().data
    assert (schatten.decompose(wine).prior, schatten.decompose(spectra(rng)).prior) == (
        "rare",
        "many",
    )
    assert "under 16" in schatten.decompose(wine).prior_reason
    assert "size" in schatten.decompose(spectra(rng) * np.geomspace(1, 1e5, 60)).prior_reason
    asked = schatten.decompose(wine, outliers="many")
    assert (asked.prior, asked.prior_reason) == ("many", "it was asked for")
    assert schatten.decompose(wine, solver="pcp").prior is None


def test_a_crowd_of_errors_under_the_rare_prior_names_the_cure():
    problem = planted(1000, 12, 2, outliers=0.2, noise=0.1)
    with pytest.warns(UserWarning, match='use outliers="many"'):
        schatten.decompose(problem.data)
    assert rse(schatten.decompose(problem.data, outliers="many").low_rank, problem.low_rank) < 0.2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"outliers": "few"}, '"many" or "rare"'),
        ({"outliers": "many", "solver": "pcp"}, "adaptive"),
    ],
)
def test_a_wrong_prior_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        schatten.decompose(np.eye(3), **options)


@pytest.mark.parametrize("solver", ["adaptive", "admm"])
def test_one_vast_value(solver):
    problem = planted(60, 8, 2, noise=0.1)
    problem.data[3, 4] = 1e300
    assert schatten.decompose(problem.data, solver=solver).outliers[3, 4]
    if solver == "adaptive":
        with pytest.raises(ValueError, match="1e\\+300, in column 4"):
            schatten.complete(problem.data)


def test_a_valid_value_is_never_moved_to_the_edge_of_its_range(shared_data):
    table = pd.read_csv(shared_data / "frames/known/diamonds.csv").select_dtypes("number")
    cleaned = schatten.decompose(table).cleaned
    assert cleaned.carat.min() > 0 and cleaned.price.min() > 0


def test_a_busy_stretch_of_road_is_no_part_of_the_background():
    rng = np.random.default_rng(0)
    light = 1 + 0.03 * np.sin(np.arange(200) / 20)[:, None]
    background = light * rng.uniform(80, 160, 1500)
    busy = rng.random((200, 1500)) < np.where(np.arange(1500) < 100, 0.35, 0.03)
    frames = np.where(busy, rng.uniform(0, 255, busy.shape), rng.normal(background, 2)).round()
    fit = schatten.decompose(frames)
    assert fit.prior == "many"
    assert np.abs(fit.low_rank - background)[:, :100].mean() < 0.6


def test_a_vast_value_is_flagged_where_its_prediction_just_leaves_the_range():
    rng = np.random.default_rng(0)
    X = np.abs(rng.uniform(0, 1, (300, 1)) * [1, 2, 3, 4, 5] + rng.normal(0, 0.02, (300, 5)))
    X[:, 0] = np.abs(1 - X[:, 1] / 2 + rng.normal(0, 0.02, 300)) + 1e-3
    X[7] = 5000, *(1.02 * np.array([2, 3, 4, 5]))
    fit = schatten.decompose(X)
    assert fit.low_rank[7, 0] < 0 and fit.outliers[7, 0]
