import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import schatten
from benchmarks.common import planted
from schatten.engine import ahead
from schatten.fitted import details


@given(st.integers(0, 60), st.integers(1, 5))
def test_results_come_in_order_and_calls_are_drawn_just_ahead(count, n_jobs):
    drawn = []
    calls = (drawn.append(threading.get_ident()) or (k, 2) for k in range(count))
    found = []
    for result in ahead.starmap(pow, calls, count, n_jobs):
        found.append(result)
        assert len(drawn) <= len(found) + n_jobs
    assert found == [k * k for k in range(count)]
    assert set(drawn) <= {threading.get_ident()}


def test_an_error_reaches_the_caller_and_leaves_no_thread():
    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError):
        list(ahead.starmap(divmod, ((1, 9 - k) for k in range(40)), 40, 2))
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize("shape", [(900, 12), (200, 150)])
def test_parts_are_the_same_on_threads(shape, monkeypatch):
    X = planted(*shape, 3, outliers=0.03, noise=0.1, missing=0.1).data
    whole, pieces = schatten.decompose(X, n_jobs=1), schatten.decompose(X, n_jobs=3)
    cleaned, count, table = whole.cleaned, whole.n_outliers, whole.row_table()
    monkeypatch.setattr(details, "_PART_ENTRIES", 2000)
    np.testing.assert_allclose(pieces.cleaned, cleaned, atol=1e-12)
    assert pieces.n_outliers == len(pieces.outlier_table()) == count
    np.testing.assert_allclose(pieces.row_table().score, table.score, rtol=1e-6)
    assert pieces.row_table().column_1.equals(table.column_1)
