"""Types, options and refusals."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import schatten


def test_pandas_types_labels_and_input_are_kept(people):
    kinds = {
        "sex": "category",
        "height": "float32",
        "weight": "Float64",
        "shoe": "Int8",
        "shirt": object,
    }
    table = people(60).astype(kinds).set_axis([f"p{k // 2}" for k in range(60)])
    table["tall"] = (table.height > 170).astype("boolean")
    table["fee"] = [Decimal(k % 17) / 4 for k in range(60)]
    table["day"] = pd.date_range("2024-01-01", periods=60, tz="Europe/Paris")
    table["serial"], table["tags"] = 2**60 + np.arange(60), [[k] for k in range(60)]
    for k in 1, 2, 3, 5, 6, 7, 8, 9:
        table.iloc[k, k] = None
    before = table.copy()
    cleaned = schatten.clean(table, repair=False).cleaned
    assert table.equals(before) and cleaned.dtypes.equals(table.dtypes)
    assert cleaned.isna().sum()[lambda count: count > 0].to_dict() == {"day": 1}
    assert cleaned.iloc[10:].equals(table.iloc[10:]) and isinstance(cleaned.fee.iloc[8], Decimal)


def test_polars_comes_back_as_polars(people):
    table = pl.from_pandas(people(80)).cast(
        {"shirt": pl.Enum(["S", "M", "L"]), "shoe": pl.UInt8, "sex": pl.Categorical}
    )
    true = table[3, "height"]
    table = table.with_columns(
        pl.when(pl.col("id") != 9).then(pl.col("sex", "shoe", "shirt", "span"))
    )
    table[3, "height"] = 10 * true
    result = schatten.clean(table)
    assert (
        result.cleaned.schema == table.schema
        and result.cleaned.null_count().sum_horizontal()[0] == 0
    )
    assert result.cleaned[3, "height"] == true and result.outliers["height"].sum() == 1
    assert isinstance(result.expected, pl.DataFrame) and isinstance(
        result.interval()[0], pl.DataFrame
    )


def test_without_repair_only_gaps_change(spoilt):
    table = spoilt[0]
    result = schatten.clean(table, repair=False)
    assert result.cleaned.notna().all(axis=None) and result.cleaned.mask(table.isna()).equals(table)
    assert result.changes().empty


@pytest.mark.parametrize(
    "trusted", ["height", [(10, "height")], {"height": [10]}, pd.DataFrame({"height": {10: True}})]
)
def test_what_is_trusted_stays(spoilt, trusted):
    table = spoilt[0].loc[:25, ["height", "weight"]]
    result = schatten.clean(table, trusted=trusted)
    assert result.cleaned.height.equals(table.height) and not result.suspects.height[10]
    assert result.outliers.weight[20]


def test_valid_sets_and_named_context_are_obeyed(panel):
    table = panel.rename(columns={"year": "k"}).assign(side=np.where(panel.life > 60, "a", "b"))
    table.loc[5, "side"], table.loc[7, "life"] = "??", np.inf
    result = schatten.clean(
        table,
        repair=False,
        valid={"side": {"a", "b"}},
        groups="country",
        time="k",
        kinds={"gdp": "text"},
    )
    assert result.cleaned.side[5] == "ba"[int(panel.life[5] > 60)]
    assert abs(result.cleaned.life[7] - panel.life[7]) < 2
    assert list(result.changes().reason) == ["outside the valid range", "impossible value"]
    assert result.columns.kind.gdp == "text" and "country" in result.columns.context.life


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kinds": {"hieght": "amount"}}, "kinds= names 'hieght'.*Did you mean 'height'"),
        ({"kinds": {"height": "real"}}, "'real' for 'height'. Choose from: amount"),
        ({"kinds": {"sex": "count"}}, "'sex'.*does not hold numbers"),
        ({"groups": ["zzz"]}, "groups= names 'zzz'.*Choose from: id, sex"),
        ({"time": "shirt"}, "'shirt', which holds neither dates nor numbers"),
        ({"valid": {"height": (9, 1)}}, "'height'. Put the low end first"),
        ({"valid": {"height": (0, 3)}}, "rules out every value of 'height'"),
        ({"valid": (0, 1)}, "must be a dict"),
        ({"trusted": [(999, "span")]}, "row 999 of 'span'"),
    ],
)
def test_a_bad_option_names_the_column_and_the_cure(people, options, message):
    with pytest.raises(ValueError, match=message):
        schatten.clean(people(20), **options)


def test_what_is_no_table_to_model_is_refused():
    with pytest.raises(
        ValueError, match=r"nothing to model.*'name' \(identifier\), 'k' \(constant\)"
    ):
        schatten.clean(pd.DataFrame({"name": list("abcdef"), "k": 1}))
    with pytest.raises(ValueError, match=r"called 'a'. Rename"):
        schatten.clean(pd.DataFrame(np.eye(2), columns=["a", "a"]))
    with pytest.raises(TypeError, match="pandas or Polars"):
        schatten.clean(np.eye(3))


def test_a_column_of_mixed_types_is_named_and_left(people):
    table = people(30).astype({"span": object})
    table.loc[3, "span"], table.loc[4, "span"] = "n/a", None
    with pytest.warns(
        UserWarning, match=r"'span' holds numbers and words, such as 'n/a'.*to_numeric"
    ):
        result = schatten.clean(table, repair=False)
    assert result.cleaned.equals(table) and "n/a" in result.columns.note.span


CELLS = (
    st.sampled_from([np.nan, 0, 1, 2, -3.5, 1e-30, 7e40, 1000]),
    st.sampled_from(["a", "b", "c", None]),
)


@settings(max_examples=6)
@given(st.lists(st.tuples(CELLS[0], CELLS[0], CELLS[1]), min_size=1, max_size=14))
def test_any_small_table_changes_only_where_it_says(rows):
    table = pd.DataFrame([(5.0, 1.0, "a"), (6.0, 4.0, "b"), *rows], columns=list("xyz"))
    result = schatten.clean(table)
    assert ((result.cleaned != table) & table.notna()).equals(result.outliers)
    assert not (result.outliers & result.suspects).any(axis=None)
    assert result.probability.stack().dropna().between(0, 1).all()
