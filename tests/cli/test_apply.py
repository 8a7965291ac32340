from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import schatten
from benchmarks.common import rse

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture
def trained(run, sample, no_report):
    sample.frame[10:].to_csv("old.csv", index=False)
    run("decompose old.csv -o fit --save-model fit/model")
    return sample


def test_columns_are_matched_by_name(run, trained):
    assert list(schatten.load("fit/model").feature_names_in_) == trained.names
    new = trained.frame[:10].iloc[:, ::-1].assign(extra=1.5, s9=np.nan).rename(columns={"s1": "S1"})
    new.to_csv("new.csv", index=False)
    assert not run("apply fit/model new.csv -o out").err
    found = pd.read_csv("out/cleaned.csv")
    assert list(found) == list(new) and (found.extra == 1.5).all()
    assert rse(found.rename(columns=str.lower)[trained.names].to_numpy(), trained.truth[:10]) < 0.03
    assert pd.read_csv("out/outliers.csv").loc[0, ["date", "column"]].tolist() == [
        "2024-01-08",
        "s3",
    ]


def test_one_row_and_a_list_of_entries(run, trained):
    trained.frame[7:8].to_csv("row.csv", index=False)
    trained.frame[:10].melt("date", trained.names[::-1]).dropna().to_csv("list.csv", index=False)
    for name in "row", "list":
        run(f"apply fit/model {name}.csv -o {name}")
        worst = pd.read_csv(f"{name}/outliers.csv").iloc[0]
        assert worst.date == "2024-01-08"
        assert worst.expected == pytest.approx(trained.truth[7, 3], abs=0.05)


def test_an_array_is_matched_by_position(run, trained):
    np.save("new.npy", trained.data[:10])
    assert "by position" in run("apply fit/model new.npy -o out").err
    assert rse(np.load("out/low_rank.npy"), trained.truth[:10]) < 0.03
    np.save("new.npy", trained.data[:10, :5])
    assert (
        "5 columns of numbers, and the model has 12" in run("apply fit/model new.npy -o o", 1).err
    )


def test_refusals(run, trained):
    trained.frame.drop(columns="s4").to_csv("new.csv", index=False)
    assert "lacks 1 column of the model: s4" in run("apply fit/model new.csv -o out", 1).err
    assert "damaged" in run("apply old.csv new.csv -o out", 1).err
    assert "--force" in run("decompose old.csv -o out --save-model fit/model", 1).err
    assert "results go" in run("decompose old.csv -o out --save-model out/summary.json", 1).err
    assert not Path("out").exists()


def test_a_model_remembers_its_period(run):
    steps = np.arange(227)
    truth = np.array([5, 6, 7, 6, 9, 2, 1.0])[steps % 7] * (1 + steps // 7 / 30)
    series = pd.DataFrame({"sales": truth + np.random.default_rng(0).normal(0, 0.01, 227)})
    series.loc[220, "sales"] = 70
    series[:217].to_csv("old.csv", index=False)
    series[217:].to_csv("new.csv", index=False)
    run("decompose old.csv -o fit --period 7 --save-model model")
    run("apply model new.csv -o out")
    assert rse(pd.read_csv("out/cleaned.csv").sales.to_numpy(), truth[217:]) < 0.02


def test_an_unnamed_index_is_not_taken_for_the_column_named_0(run, sample):
    pd.DataFrame(sample.data).to_csv("in.csv")
    run("decompose in.csv -o fit --save-model model")
    run("apply model in.csv -o out")
    assert rse(pd.read_csv("out/low_rank.csv", index_col=0).to_numpy(), sample.truth) < 0.02
