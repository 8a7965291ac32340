import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from schatten.io import gaps
from schatten.io.reading import read

VALUES = np.random.default_rng(0).normal(30, 3, (64, 4)).round(2)
VALUES[:, 3] *= 30
VALUES[10:, 1], VALUES[5, 2], VALUES[7, 3] = np.nan, np.nan, 999


def test_a_table_says_so_and_the_option_keeps_them(load):
    text = pd.DataFrame(VALUES, columns=list("abcd")).to_csv(index=False, na_rep="999")
    data = load(text)
    assert_array_equal(data.values, VALUES)
    assert "999 as a gap in columns 'b', 'c' (55 times); --keep-sentinels" in data.notes[0]
    assert_array_equal(load(text, keep_sentinels=True).values, np.nan_to_num(VALUES, nan=999))


def test_a_column_of_nothing_else_is_left_as_it_is(load):
    values = load(
        pd.DataFrame(VALUES).add_prefix("s").assign(dead=np.nan).to_csv(na_rep="-200")
    ).values
    assert_array_equal(values, np.column_stack([VALUES, [-200] * 64]))


def test_what_is_in_doubt_stays_and_is_mentioned(load):
    with pytest.warns(UserWarning, match="99.99 in column 'price' may .* --na-values 99.99"):
        data = load("price,n\n4.99,1\n9.99,7\n99.99,2\n99.99,5\n")
    assert data.values[-1, 0] == 99.99


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_an_array_on_disk(tmp_path, monkeypatch, dtype):
    expected = VALUES.round()
    expected[::2, 0] = np.nan
    expected[:, 1:3] = 5 + np.arange(128).reshape(64, 2) % 7
    np.save(tmp_path / "x.npy", np.nan_to_num(expected, nan=999).astype(dtype))
    monkeypatch.setattr(gaps, "_SAMPLE_ENTRIES", 200)
    values = pickle.loads(pickle.dumps(read(tmp_path / "x.npy").values))
    assert_array_equal(values[:], expected)
    assert_array_equal(values[:, 3:], expected[:, 3:])


def test_too_wide_an_array_gets_only_a_warning(tmp_path, monkeypatch):
    np.save(tmp_path / "x.npy", np.nan_to_num(VALUES, nan=-9999)[6:14].repeat(4, axis=1))
    monkeypatch.setattr(gaps, "_SAMPLE_ENTRIES", 64)
    with pytest.warns(UserWarning, match="--na-values -9999"):
        assert not np.isnan(read(tmp_path / "x.npy").values[:]).any()


def test_a_list_of_entries(load):
    lines = [f"u{i},f{j},{np.nan_to_num(x, nan=-9999)}" for (i, j), x in np.ndenumerate(VALUES)]
    values = load("\n".join(lines)).values
    assert values.nnz == 256 - 55 and values.data.min() > 0
