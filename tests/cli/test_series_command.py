import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

HOURS = pd.date_range("2024-03-20", periods=480, freq="h", tz="Europe/Berlin", name="time")
TRUTH = 20 + 5 * np.sin(HOURS.hour.to_numpy() * np.pi / 12)


@pytest.fixture
def load():
    values = TRUTH + np.random.default_rng(0).normal(0, 0.2, len(HOURS))
    values[100:106], values[300:330] = 2, np.nan
    return pd.Series(values, HOURS, name="load")


def test_one_series_with_times_needs_no_option(run, load):
    load.drop(HOURS[50:60]).to_csv("in.csv")
    printed = run("decompose in.csv -o out")
    assert "Period 24 (steps of 1 hour). 1 event, 6 outliers and 30 gaps" in printed.out
    assert not printed.err
    (event,) = pd.read_csv("out/events.csv").itertuples()
    assert event[1:4] == (str(HOURS[100]), str(HOURS[105]), "load") and event.direction == "down"
    assert sorted(pd.read_csv("out/outliers.csv").row) == [*range(90, 96)]
    assert_allclose(pd.read_csv("out/cleaned.csv").load, np.delete(TRUTH, range(50, 60)), atol=0.8)
    assert json.loads(Path("out/summary.json").read_text())["period"] == 24
    assert "2024-03-24 04:00" in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize("kind", ["parquet", "npy"])
def test_several_series(run, no_report, load, kind):
    frame = pd.DataFrame({"calm": TRUTH, "load": load})
    frame.to_parquet("in.parquet") if kind == "parquet" else np.save("in.npy", frame)
    run(f"decompose in.{kind} -o out --period auto --max 24")
    if kind == "parquet":
        worst = pd.read_parquet("out/events.parquet").iloc[0]
        assert (worst.start, worst.series) == (HOURS[100], "load")
        assert pd.read_parquet("out/cleaned.parquet").max(axis=None) == 24
    else:
        assert pd.read_csv("out/events.csv").iloc[0, :3].tolist() == [100, 105, 1]


def test_complete_fills_a_series_and_trusts_the_rest(run, load):
    load.to_csv("in.csv")
    assert "Filled 30 gaps" in run("complete in.csv -o out.csv").out
    filled = pd.read_csv("out.csv").load.to_numpy()
    assert_allclose(filled, load.fillna(pd.Series(TRUTH, HOURS)), atol=0.5)


def test_a_tables_options_keep_it_a_table(run, no_report, load):
    load.to_csv("in.csv")
    assert "--rank does not go" in run("decompose in.csv -o out --period auto --rank 1", 1).err
    assert "neither auto" in run("decompose in.csv -o out --period day", 2).err
    assert "--period auto" in run("decompose in.csv -o out --save-model model").err
    load.sample(frac=0.3, random_state=0).to_csv("births.csv")
    assert "One column" in run("decompose births.csv -o other").err


def test_only_our_own_lists_are_cleared_away(run, no_report, load):
    load.to_csv("in.csv")
    run("decompose in.csv -o out")
    run("decompose in.csv -o out --period 24 --force")
    assert not Path("out/events.csv").exists()
    Path("out/events.csv").write_text("mine")
    run("decompose in.csv -o out --period 24 --force")
    assert Path("out/events.csv").read_text() == "mine"


def stamped(load, form="%Y-%m-%d %H:%M%z"):
    return pd.DataFrame({"time": load.index.strftime(form), "load": load.to_numpy()})


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M %Z", "%d.%m.%Y %H:%M %Z"])
def test_shuffled_rows_and_names_of_zones_are_a_series(run, no_report, load, form):
    stamped(load, form).sample(frac=1, random_state=0).to_csv("in.csv", index=False)
    assert "1 event, 6 outliers" in run("decompose in.csv -o out").out
    assert pd.read_csv("out/events.csv").start.tolist() == [HOURS[100].strftime(form)]


def test_rows_with_no_time_are_named_and_left_alone(run, load):
    table = stamped(load)
    table.loc[[0, 20, 40], "time"] = "", "2024-03-2O 20:00+0100", "2042-03-21 16:00+0100"
    table.loc[20, "load"] = 99
    table.to_csv("in.csv", index=False)
    printed = run("decompose in.csv -o out")
    assert "1 event, 6 outliers" in printed.out
    assert all(
        words in " ".join(printed.err.split()) for words in ("rows 1 (", "21 ('2024", "41 (")
    )
    assert pd.read_csv("out/cleaned.csv").load[20] == 99
    assert pd.read_csv("out/events.csv").start.tolist() == [table.time[100]]


def test_times_that_cannot_be_ordered_are_refused(run, load):
    table = stamped(load)
    table.loc[1::3, "time"] = "n.d."
    table.to_csv("in.csv", index=False)
    assert "row 2 of" in run("decompose in.csv -o out --period auto", 1).err


def test_intervals_hold_the_hidden_values(run, no_report):
    rng = np.random.default_rng(0)
    truth = pd.Series(TRUTH + np.convolve(rng.normal(size=489), np.ones(10), "valid") / 5, HOURS)
    hidden = (rng.random(480) < 0.2) | (np.arange(480) % 160 > 145)
    truth.mask(hidden).rename("load").to_csv("in.csv")
    run("complete in.csv -o out.csv --period auto --intervals --level 0.8")
    low, high = (pd.read_csv(f"out_{end}.csv").load.to_numpy() for end in ("low", "high"))
    assert 0.68 < ((low <= truth) & (truth <= high))[hidden].mean() < 0.92
    assert (high - low)[153] > (high - low)[146]
    run("decompose in.csv -o out --period auto --intervals")
    assert (pd.read_csv("out/interval_low.csv").load < pd.read_csv("out/low_rank.csv").load).all()


def test_a_row_of_units_under_one_series(run, no_report, load):
    header, rows = stamped(load).to_csv(index=False).split("\n", 1)
    Path("in.csv").write_text(f"{header}\nlocal,kW\n{rows}")
    assert "1 event, 6 outliers" in run("decompose in.csv -o out").out
