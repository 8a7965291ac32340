"""Lists of entries with more than two labels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

VALUES = np.random.default_rng(0).uniform(1, 9, (6, 5)).round(2)
ROW, YEAR = np.indices(VALUES.shape).reshape(2, -1)
LAND, ITEM = np.array(list("AAABBB"))[ROW], np.array(list("pqrpqr"))[ROW]
NAME, CODE = np.array(list("abcdef"))[ROW], np.array(["", *"BCDEF"])[ROW]


def listed(flag=None, **labels):
    table = pd.DataFrame({**labels, "amount": VALUES.ravel()})
    return (table if flag is None else table.assign(flag=flag)).to_csv(index=False)


@pytest.mark.parametrize(
    ("text", "labels", "first"),
    [
        (listed(Entity=NAME, Year=YEAR + 2000), ["Entity"], "a"),
        (listed(Entity=NAME, Code=CODE, Year=YEAR + 2000), ["Entity", "Code"], "a"),
        (listed(Year=YEAR + 2000, land=LAND, item=ITEM), ["land", "item"], "A p"),
        (
            listed(freq="A", land=LAND, item=ITEM, TIME_PERIOD=YEAR + 2000, flag=["p", ""] * 15),
            ["land", "item", "freq"],
            "A p",
        ),
    ],
    ids=["three", "code", "two keys", "office"],
)
def test_time_runs_across_and_the_other_labels_name_the_rows(load, text, labels, first):
    data = load(text)
    assert_array_equal(data.values.toarray(), VALUES)
    assert data.column_names == [str(year) for year in range(2000, 2005)]
    assert [column.title for column in data.keys.row_labels] == labels
    assert data.row_names[0] == first and ("flag" in text) == ("Left out flag" in data.notes[0])
    zeros = load(text, unstored="zero")
    assert [column.title for column in zeros.labels] == labels


def test_the_option_names_any_number_of_keys(load):
    text = listed(Year=YEAR + 2000, land=LAND, item=ITEM)
    data = load(text, layout="long", columns=("Year,land,item,amount",))
    assert data.values.shape == (10, 3) and data.row_names[1] == "2001 A"


@pytest.mark.parametrize(
    "text",
    [
        listed(year=LAND.view("i4") + 1950, month=ROW % 3 + 1, day=YEAR + 1),
        listed(land=LAND, item=ITEM, kind=ITEM),
        listed(name=NAME, Year=YEAR + 2000, other=VALUES.ravel()[::-1]),
    ],
    ids=["one series", "repeats", "two variables"],
)
def test_other_tables_stay_wide(load, text):
    assert load(text).keys is None
