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
    load.sample(frac=1, random_state=0).to_csv("births.csv")
    assert "One column" in run("decompose births.csv -o other").err


def test_only_our_own_lists_are_cleared_away(run, no_report, load):
    load.to_csv("in.csv")
    run("decompose in.csv -o out")
    run("decompose in.csv -o out --period 24 --force")
    assert not Path("out/events.csv").exists()
    Path("out/events.csv").write_text("mine")
    run("decompose in.csv -o out --period 24 --force")
    assert Path("out/events.csv").read_text() == "mine"
