import numpy as np
import pandas as pd
import pytest

import schatten
from schatten.tables.rows import blocks

MEASURES = ["life", "pop", "gdp"]


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def test_a_panel_is_filled_along_its_time_in_any_order(panel, rng):
    gaps = rng.random((len(panel), 3)) < 0.15
    table = panel.assign(**panel[MEASURES].mask(gaps))
    line = table.groupby("country")[MEASURES].transform(
        lambda x: x.interpolate(limit_direction="both")
    )
    result = schatten.clean(table.sample(frac=1, random_state=0), repair=False)
    ours, theirs = (
        rms((each[MEASURES] / panel[MEASURES] - 1).to_numpy()[gaps])
        for each in (result.cleaned.sort_index(), line)
    )
    assert ours < theirs
    assert "along year within country" in result.columns.context["pop"]


def test_repeated_measures_are_filled_from_their_subject(rng):
    truth = np.tile(rng.normal([70, 120], 10, (60, 2)), (4, 1)) + rng.normal(size=(240, 2))
    gaps = rng.random(truth.shape) < 0.1
    table = pd.DataFrame(truth).mask(gaps).assign(subject=[f"S{i % 60}" for i in range(240)])
    means = table.groupby("subject").transform("mean")
    filled = schatten.clean(table, repair=False).cleaned[[0, 1]]
    assert rms((filled - truth).to_numpy()[gaps]) < 1.1 * rms((means - truth).to_numpy()[gaps])


def test_the_nearest_rows_follow_a_curve(rng):
    x = rng.uniform(-3, 3, 300)
    table = pd.DataFrame({"x": x, "y": np.where(np.arange(300) < 40, np.nan, np.cos(2 * x))})
    assert rms(schatten.clean(table, repair=False).cleaned.y - np.cos(2 * x)) < 0.05


def test_fills_are_possible_values_and_expected_keeps_the_mean(people, rng):
    truth = people(300).assign(
        region_code=rng.choice([11, 24, 53], 300), smoker=rng.integers(2, size=300)
    )
    table = truth.mask(gaps := rng.random(truth.shape) < 0.15)
    result = schatten.clean(table, repair=False)
    for name in "sex", "shoe", "shirt", "region_code", "smoker":
        assert result.cleaned[name].isin(truth[name]).all()
    assert (result.cleaned.shirt == truth.shirt)[table.shirt.isna()].mean() > 0.8
    assert result.cleaned.height.equals(result.cleaned.height.round(1))
    assert result.cleaned.id.equals(table.id)
    assert (result.expected.shoe[table.shoe.isna()] % 1 != 0).mean() > 0.8
    kinds = "identifier binary amount amount amount scale category category binary"
    assert list(result.columns.kind) == kinds.split()

    low, high = result.interval(0.8)
    inside = (
        (low.iloc[:, 2:5] <= truth.iloc[:, 2:5]) & (truth.iloc[:, 2:5] <= high.iloc[:, 2:5])
    ).to_numpy()
    assert 0.7 < inside[gaps[:, 2:5]].mean() < 0.9
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.interval(90)


def test_a_question_that_was_not_asked_stays_empty(rng):
    smoker, age = rng.random(300) < 0.3, rng.uniform(20, 70, 300).round()
    table = pd.DataFrame({"age": age, "smoker": np.where(smoker, "yes", "no")})
    table["a_day"] = np.where(smoker & (rng.random(300) < 0.9), rng.poisson(age / 4) + 1, np.nan)
    result = schatten.clean(table, repair=False)
    assert (result.cleaned.a_day.notna() == smoker).all()
    assert "where smoker is no" in result.columns.note.a_day


def test_what_is_recorded_only_in_a_gale_is_filled_only_on_request(rng):
    wind = rng.gamma(5, 2, 300)
    table = pd.DataFrame(
        {"wind": wind, "gust": np.where(wind > 13, rng.normal(1.4 * wind), np.nan)}
    ).round(1)
    assert schatten.clean(table, repair=False).cleaned.equals(table)
    assert schatten.clean(table, repair=False, kinds={"gust": "amount"}).cleaned.gust.notna().all()


def test_like_columns_get_the_answer_of_decompose(rng):
    truth = rng.normal(size=(80, 2)) @ rng.normal(size=(2, 20)) + rng.normal(50, 0.1, (80, 20))
    table = pd.DataFrame(truth.round(2)).mask(rng.random(truth.shape) < 0.05)
    table.iloc[3, 4] = 10 * truth[3, 4].round(2)
    result, fit = (
        schatten.clean(table.assign(name=[f"n{k}" for k in range(80)])),
        schatten.decompose(table),
    )
    assert np.array_equal(result.outliers[table.columns], fit.outliers)
    assert result.cleaned.iloc[3, 4] == truth[3, 4].round(2)
    assert np.allclose(result.cleaned[table.columns], fit.cleaned, atol=0.5)
    assert (
        result.probability.iloc[3, 4] > 0.99
        and (result.interval()[0].iloc[:, 0] < result.expected[0]).all()
    )


def test_a_table_larger_than_its_sample_keeps_each_entity_together(monkeypatch, rng):
    monkeypatch.setattr(blocks, "SAMPLE_ROWS", 400)
    monkeypatch.setattr(blocks, "_BLOCK_CELLS", 1)
    shops = rng.permutation(1500) % 150
    truth = pd.DataFrame(rng.normal(rng.normal(500, 80, (150, 2))[shops], 2).round(1)).assign(
        shop=[f"S{k}" for k in shops]
    )
    table = truth.copy()
    table.loc[::50, 0], table.loc[1234, 1] = np.nan, 10 * truth.loc[1234, 1]
    result = schatten.clean(table)
    assert result.cleaned[1].equals(truth[1])
    assert rms((result.cleaned[0] - truth[0])[::50]) < 4


def test_a_missing_tick_means_no(people):
    table = people(40).assign(paid=[None, "x"] * 20)
    assert schatten.clean(table, repair=False).cleaned.equals(table)
