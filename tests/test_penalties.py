import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from schatten.penalties import get_penalty, svt

both = pytest.mark.parametrize("penalty", [get_penalty("1/2"), get_penalty("2/3")], ids=["h", "t"])
seeds = st.integers(0, 2**32 - 1)


@both
@given(a=st.floats(-50, 50), gamma=st.floats(1e-3, 100))
def test_thresholding_is_no_worse_than_brute_force(penalty, a, gamma):
    def cost(x):
        return (x - a) ** 2 + gamma * np.abs(x) ** penalty.p

    found = penalty.threshold(a, penalty.cutoff(gamma))
    assert cost(found) <= cost(np.linspace(0, a, 100_001)).min() + 1e-10


def test_cutoffs_are_the_papers():
    assert get_penalty("1/2").cutoff(3.0) == pytest.approx((54 * 3.0**2) ** (1 / 3) / 4)
    assert get_penalty("2/3").cutoff(3.0) == pytest.approx(2 / 3 * (3 * 3.0**3) ** 0.25)


@both
def test_slope_is_the_shrinkage(penalty):
    a = np.array([2.0001, 3, 50, 1e4])
    x = penalty.threshold(a, 2.0)
    np.testing.assert_allclose(penalty.slope(x, 2.0), a - x, rtol=1e-7)


@both
def test_a_zero_cutoff_changes_nothing(penalty):
    a = np.array([-1e300, -1.0, 0.0, 1e-300])
    np.testing.assert_allclose(penalty.threshold(a, 0.0), a)


@both
@given(seed=seeds)
def test_least_factor_value_is_the_schatten_quasi_norm(penalty, seed):
    rng = np.random.default_rng(seed)
    U, V = rng.normal(size=(9, 3)), rng.normal(size=(7, 3))
    left, values, right = np.linalg.svd(U @ V.T)
    schatten = penalty.value(values[:3])
    u_norms, v_norms = penalty.balance(values[:3])
    best_U, best_V = left[:, :3] * u_norms, right[:3].T * v_norms
    np.testing.assert_allclose(best_U @ best_V.T, U @ V.T, atol=1e-10)
    assert penalty.factor_value(best_U, best_V) == pytest.approx(schatten)
    near = np.eye(3) + 0.05 * rng.normal(size=(3, 3))
    assert penalty.factor_value(best_U @ near, best_V @ np.linalg.inv(near).T) >= schatten
    assert penalty.factor_value(U, V) >= schatten


@given(seed=seeds, tau=st.floats(0.01, 8))
def test_svt_matches_the_full_svd(seed, tau):
    A = np.random.default_rng(seed).normal(size=(20, 5))
    left, values, right = np.linalg.svd(A, full_matrices=False)
    np.testing.assert_allclose(svt(A, tau), left * np.maximum(values - tau, 0) @ right, atol=1e-10)


def test_unknown_penalty_names_the_choices():
    with pytest.raises(ValueError, match='"1/2" or "2/3"'):
        get_penalty(0.5)
