from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.special import log_ndtr

from schatten.model.rows.typical import _surprise


@given(st.floats(-50, 1e6))
def test_surprise_is_the_log_of_the_gaussian_tail(z):
    assert _surprise(z) == approx(-log_ndtr(-z), rel=2e-6, abs=2e-6)
