"""What is replaced, what is only listed, and what is left alone."""

import numpy as np
import pandas as pd
import pytest

import schatten


@pytest.mark.parametrize(
    ("row", "column", "reason"),
    [
        (10, "height", "slipped point"),
        (20, "weight", "wrong sign"),
        (30, "span", "transposed digits"),
        (40, "height", "wrong digit"),
        (50, "height", "swapped cells"),
        (50, "weight", "swapped cells"),
    ],
)
def test_a_named_mistake_is_put_back_exactly(spoilt, row, column, reason):
    _, truth, result = spoilt
    change = result.changes().set_index(["row", "column"]).loc[row, column]
    assert (change.reason, change.repair) == (reason, "exact")
    assert result.cleaned.loc[row, column] == change.replacement == truth.loc[row, column]


def test_zeros_and_codes_get_estimates_and_nothing_else_is_touched(spoilt):
    table, truth, result = spoilt
    estimates = result.changes().query("repair == 'estimate'")
    assert list(estimates.reason) == ["zero for not measured", *["code for not measured"] * 2]
    assert np.allclose(estimates.replacement, [truth.weight[60], *truth.span[70:72]], atol=7)
    assert result.outliers.equals((table != truth) & table.notna())
    assert (result.probability[result.outliers].stack().dropna() > 0.9).all()


def test_several_zeros_in_a_row_do_not_bear_each_other_out(rng):
    size = rng.uniform(4, 8, 400)
    stones = pd.DataFrame(
        {"carat": 0.0037 * size**3, "price": 12 * size**3, "x": size, "y": size, "z": 0.6 * size}
    )
    truth = (stones * rng.normal(1, [0.02, 0.1, 0.01, 0.01, 0.02], stones.shape)).round(2)
    table = truth.copy()
    table.loc[[5, 100], ["x", "y", "z"]] = table.loc[200, ["y", "z"]] = 0
    result = schatten.clean(table)
    assert result.outliers.equals(table == 0)
    assert np.allclose(result.cleaned, truth, rtol=0.08)


def test_common_zeros_are_listed_if_they_lie_apart_and_nothing_tells_them(rng):
    mass, garage = rng.normal(32, 5, 250), rng.random(250) < 0.9
    table = pd.DataFrame({"mass": mass.round(1), "births": rng.poisson(2, 250), "garage": garage})
    table["skin"] = rng.normal(mass, 5).round() * (rng.random(250) < 0.7)
    table["area"] = rng.normal(450, 80, 250).round() * garage
    result = schatten.clean(table)
    assert result.cleaned.equals(table)
    assert result.suspects.skin.equals(table.skin == 0)
    assert not result.suspects[["births", "area"]].any(axis=None)
    assert "may be a code" in result.columns.note.skin

    ruled = schatten.clean(table, repair=False, valid={"skin": (1, None)})
    assert abs(ruled.cleaned.skin[table.skin == 0].mean() - 32) < 2
    assert set(ruled.changes().reason) == {"outside the valid range"}


def test_elephants_are_no_errors(rng):
    body = np.exp(np.append(rng.normal(1, 2.6, 60), [8.8, 7.8]))
    mammals = pd.DataFrame(
        {"body": body, "brain": 8 * body**0.75 * rng.lognormal(0, 0.6, 62)}
    ).round(3)
    result = schatten.clean(mammals)
    assert result.cleaned.equals(mammals)
    assert list(result.columns.scale) == ["log", "log"]


def test_in_a_panel_slips_are_repaired(panel):
    table = panel.copy()
    table.loc[[17, 100], "pop"] *= 10
    table.loc[[55, 203], "gdp"] /= 10
    assert schatten.clean(table.sample(frac=1, random_state=0)).cleaned.sort_index().equals(panel)


def test_a_war_is_listed_and_left(panel):
    table = panel.copy()
    table.loc[66, ["life", "pop", "gdp"]] = (
        (table.loc[66, ["life", "pop", "gdp"]] * [0.78, 0.9, 0.7]).astype(float).round()
    )
    result = schatten.clean(table)
    assert result.cleaned.equals(table)
    assert result.suspects.life[66]


def test_a_storm_that_all_stations_see_stays_and_a_broken_sensor_goes(rng):
    hours = pd.date_range("2024-01-01", periods=100, freq="h")
    pressure = 1015 + rng.normal(0, 1, 100).cumsum() - 30 * (np.arange(100) == 50)
    table = pd.DataFrame({"station": np.repeat(list("ABC"), 100), "hour": np.tile(hours, 3)})
    table["pressure"] = rng.normal(np.tile(pressure, 3), 0.3).round(1)
    table["wind"] = rng.gamma(6, 2, 300).round(1)
    table.loc[7, "wind"] = 1048.4
    assert schatten.clean(table).changes()[["row", "column"]].values.tolist() == [[7, "wind"]]


@pytest.mark.parametrize("formula", ["a + b + c", "2.54 * a"])
def test_a_slip_is_found_whether_or_not_a_formula_carries_it(rng, formula):
    parts = pd.DataFrame(
        rng.normal([10, 20, 30], [1, 3, 3], (150, 3)).round(2), columns=list("abc")
    )
    truth = parts.eval(f"derived = {formula}").round(4)
    parts.loc[5, "a"] *= 10
    table = parts.eval(f"derived = {formula}").round(4)
    table.loc[9, "a"] /= 10
    table.loc[20, "a"] = None
    result = schatten.clean(table)
    assert np.allclose(result.cleaned, truth)
    assert result.columns.formula.derived == formula
    assert list(result.changes().reason) == [
        "slipped point",
        "derived from a wrong value",
        "slipped point",
    ]


def test_a_total_that_no_one_part_explains_is_left(rng):
    table = pd.DataFrame(rng.integers(100, 900, (100, 3)), columns=list("abc")).eval(
        "total = a + b + c"
    )
    table.loc[3, "total"] += 37
    result = schatten.clean(table)
    assert result.cleaned.equals(table)
    assert result.suspects.loc[3].any() and not result.suspects.drop(3).any(axis=None)


def test_a_copied_record_is_listed(people):
    table = people()
    table.iloc[90, 1:] = table.iloc[12, 1:]
    table["pulse"] = table.height.map(lambda x: hash(x) % 5000 / 100 + 50)
    listed = schatten.clean(table).suspect_table()
    assert set(zip(listed.row, listed.reason, strict=True)) == {
        (90, "record looks copied from another")
    }


def test_an_odd_row_scores_highest(people):
    table = people()
    table.loc[33, ["height", "weight", "span"]] = 205.0, 101.0, 206.0
    scores = schatten.clean(table, repair=False).row_scores
    assert scores.idxmax() == 33 and scores.median() == pytest.approx(1)


def test_a_long_tail_is_no_crowd_of_wrong_digits(rng):
    price = 1400 + 300 * rng.standard_t(3, 600).clip(-3) ** 2 / 2
    loans = pd.DataFrame({"price": price, "loan": price * rng.uniform(0.5, 0.9, 600)}).round()
    loans["engines"] = np.where(np.arange(600) == 5, 4, rng.integers(1, 3, 600))
    assert schatten.clean(loans).changes().empty


def test_lagged_copies_are_not_swapped_cells(rng):
    returns = pd.Series(rng.normal(0, 2, 154).round(3))
    table = pd.DataFrame({f"lag{k}": returns.shift(k) for k in range(4)}).dropna()
    assert schatten.clean(table).changes().empty
