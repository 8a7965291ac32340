import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from schatten.io.reading import read

RECORDS = [
    {"site": "Zürich", "a": 1.234, "wind": {"speed": 2}, "tags": ["x"]},
    {"a": "3.5", "site": "Oslo", "wind": {"speed": None}},
    {"site": "Rome", "wind": {"speed": 4.5}},
]
FORMS = {
    "list": json.dumps(RECORDS, indent=1),
    "lines": "\r\n".join(map(json.dumps, RECORDS)) + "\n\n",
    "wrapped": json.dumps({"status": "ok", "data": RECORDS}),
    "marked": "\ufeff" + json.dumps(RECORDS, ensure_ascii=False),
}


@pytest.mark.parametrize("name", ["x.json", "x.txt"])
@pytest.mark.parametrize("text", FORMS.values(), ids=FORMS)
def test_records(load, text, name):
    data = load(text, name)
    assert_array_equal(data.values, [[1.234, 2], [3.5, np.nan], [np.nan, 4.5]])
    assert data.column_names == ["a", "wind.speed"] and data.labels[0].cells[0].as_py() == "Zürich"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a": 1}\n{"a": 2,}', "not valid JSON.*line 2"),
        ('{"a": {"0": 1, "1": 2}, "b": {"0": 3, "1": 4}}', 'orient="records"'),
        ("[[1, 2], [3, 4]]", "no records"),
        ('[{"a": 1, "a": 2}]', "'a' twice"),
        ('{"p": [{"a": 1}], "q": [{"a": 2}]}', "several lists: p, q"),
        ('[{"a": 1}, {"a": 2}, {"a": "oops"}]', "Record 3, column 'a' holds 'oops'"),
    ],
)
def test_refusals(load, text, message):
    with pytest.raises(ValueError, match=message):
        load(text, "x.json")


SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text("1.a ", max_size=3)
FIELDS = SCALARS | st.lists(SCALARS, max_size=2) | st.dictionaries(st.just("a"), SCALARS)


@given(st.lists(st.dictionaries(st.sampled_from("abc"), FIELDS), max_size=4))
def test_any_records_are_read_or_refused_in_our_own_words(tmp_path_factory, records):
    (path := tmp_path_factory.mktemp("any") / "x.json").write_text(json.dumps(records))
    try:
        assert len(read(path).values) == len(records)
    except ValueError as error:
        assert "damaged" not in str(error)
