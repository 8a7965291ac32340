from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

HOURS = pd.date_range("2024-01-01", periods=60, freq="h")


def page():
    return unescape(Path("out/report.html").read_text("utf-8"))


def test_a_series_gets_the_page_on_its_events(run):
    y = np.random.default_rng(0).normal(size=60)
    y[24] = 30
    pd.Series(y, HOURS.rename("time"), name="load").to_csv("in.csv")
    run("decompose in.csv -o out")
    assert "The worst starts at 2024-01-02 00:00." in page() and "Times: time" in page()


@pytest.mark.parametrize(
    ("options", "columns"),
    [("", ["s0"]), ("--period 5", ["date", "s0"]), ("--period auto", ["day", "s0"])],
)
def test_all_that_the_command_says_of_the_file_is_on_the_page(run, sample, options, columns):
    frame = sample.frame.assign(day=HOURS.date).drop(index=30)
    frame[columns].to_csv("in.csv", index=False)
    printed = run(f"decompose in.csv -o out {options}")
    assert printed.err
    for line in [*printed.err.splitlines(), *printed.out.splitlines()[:-2]]:
        assert line.removeprefix("Warning: ") in page()


@pytest.mark.parametrize(
    ("labels", "name"),
    [
        ({"time": HOURS.shift(-7)}, "2024-01-01 00:00"),
        (
            {"year": 2024, "month": 1 + np.arange(60) // 30, "day": 1 + np.arange(60) % 30},
            "year 2024 month 1 day 8",
        ),
        ({"site": list("ab") * 30}, "b (row 7)"),
    ],
)
def test_the_labels_tell_a_row_from_the_others(run, sample, labels, name):
    pd.DataFrame(labels).join(sample.frame[sample.names]).to_csv("in.csv", index=False)
    run("decompose in.csv -o out")
    assert f"row {name}, column s3" in page()
