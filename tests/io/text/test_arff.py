import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from schatten.io.reading import read

ARFF = """% made up
@RELATION weather
@attribute temp numeric
@attribute 'rel hum' REAL
@attribute "the site" string
@attribute when date "yyyy-MM-dd"
@attribute class {0, 1}

@data
20.5, 52, 'Rome, it\\'s', 2024-01-01, 0
% a remark
?,67,"Oslo",2024-01-02,1 % another
18.1,58,Bath,?,1,{5}
"""


def test_names_types_and_quotes(load):
    data = load(ARFF, "weather.txt")
    assert_array_equal(data.values, [[20.5, 52], [np.nan, 67], [18.1, 58]])
    assert data.column_names == ["temp", "rel hum"]
    assert [column.title for column in data.labels] == ["the site", "when", "class"]
    assert data.labels[0].cells.to_pylist() == ["Rome, it's", "Oslo", "Bath"]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,2", "Line 14 has 2 fields"),
        ("oops,2,a,?,1", "Line 14, column 'temp' holds 'oops'"),
        ("{0 1.5, 4 1}", "sparse ARFF"),
    ],
)
def test_refusals(load, row, message):
    with pytest.raises(ValueError, match=message):
        load(ARFF + row, "x.arff")


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(st.text("01.,?'\"% a{\n", max_size=30))
def test_any_data_is_read_or_refused_in_our_own_words(tmp_path_factory, text):
    path = tmp_path_factory.mktemp("any") / "x.arff"
    path.write_text("@relation r\n@attribute a real\n@attribute b real\n@data\n" + text)
    try:
        assert read(path).values.size
    except ValueError as error:
        assert "damaged" not in str(error)
