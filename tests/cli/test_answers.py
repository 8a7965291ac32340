"""Bounds, intervals, rows and detection limits."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import schatten
from benchmarks.common import planted

pytestmark = pytest.mark.usefixtures("no_report")


def numbers(path, sample):
    return pd.read_csv(path)[sample.names].to_numpy()


def test_rows_and_intervals_are_the_librarys(run, sample):
    sample.frame.to_csv("in.csv", index=False)
    run("decompose in.csv -o out --intervals --level 0.8 --save-model model")
    fit = schatten.decompose(sample.frame[sample.names])
    for name, end in zip(("low", "high"), fit.interval(0.8), strict=True):
        assert_allclose(numbers(f"out/interval_{name}.csv", sample), end, atol=1e-3)
    rows, wanted = pd.read_csv("out/rows.csv"), fit.row_table()
    assert list(rows) == ["date", "id", *wanted]
    assert list(rows.loc[0, ["date", "row", "outlying", "column_1"]]) == [
        "2024-01-08",
        7,
        True,
        "s3",
    ]
    assert_allclose(rows.score, wanted.score, rtol=0.01)
    run("apply model in.csv -o new --intervals --min -1")
    assert numbers("new/interval_low.csv", sample).min() == -1


def test_complete_writes_intervals_beside_its_file(run, sample):
    pd.DataFrame(np.where(np.isnan(sample.data), np.nan, sample.truth)).to_csv("in.csv")
    run("complete in.csv -o out.npy --intervals")
    low, filled, high = (
        np.load(f"out{end}.npy")[np.isnan(sample.data)] for end in ("_low", "", "_high")
    )
    assert ((low <= filled) & (filled <= high) & (low < high)).all()


@pytest.mark.parametrize("period", ["", "--period 2"])
def test_bounds(run, sample, period):
    sample.frame.to_csv("in.csv", index=False)
    run(f"decompose in.csv -o out --min -1,S2=0 --max s0=0.5 {period}")
    cleaned = numbers("out/cleaned.csv", sample)
    assert cleaned.min(axis=0)[:3].tolist() == [-1, -1, 0]
    assert cleaned[:, 0].max() == 0.5 < cleaned[:, 1].max()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--min low", "takes a number"),
        ("--min 0,5", "two values"),
        ("--max date=1", "names 'date'"),
        ("--min 2 --max s1=1", "over --max 1 for 's1'"),
    ],
)
def test_bad_bounds(run, sample, options, words):
    sample.frame.to_csv("in.csv", index=False)
    assert words in run(f"decompose in.csv -o out {options}", 1).err


def test_detection_limits_are_filled_under_them(run):
    truth = 5 + planted(60, 6, 1, noise=0.05).data
    below = truth < 4.5
    cells = pd.DataFrame(np.where(below, "<4.5", truth.round(3).astype(str))).add_prefix("s")
    cells.to_csv("in.csv", index=False)
    assert "detection limit 4.5" in run("decompose in.csv -o out").out
    cleaned = pd.read_csv("out/cleaned.csv").to_numpy()
    assert (cleaned[below] < 4.5).all() and np.median(np.abs(cleaned - truth)[below]) < 0.2
    assert "--na-values" in run("decompose in.csv -o other --period auto", 1).err


def test_a_table_without_pattern_is_called_so(run):
    warnings.simplefilter("default", schatten.NotLowRankWarning)
    np.save("in.npy", np.random.default_rng(0).normal(size=(300, 5)))
    assert "Warning: The columns of the matrix say" in run("decompose in.npy -o out").err
