import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

pytest.importorskip("cv2")

from scipy.linalg import expm

from schatten.penalties import get_penalty
from schatten.vision import robust, warps

SEEDS = st.integers(0, 2**32 - 1)


@given(SEEDS, st.integers(1, 5), st.integers(1, 40))
def test_without_a_cutoff_it_is_weighted_ridge_regression(seed, size, count):
    rng = np.random.default_rng(seed)
    factors, values = (rng.standard_normal((30, n), np.float32) for n in (size, count))
    trust, ridge = rng.random(values.shape, np.float32), rng.random((size, 1))
    found = robust.regress(factors, values, trust, np.inf, get_penalty("1/2"), ridge)
    for x, y, weights in zip(found.T, values.T, trust.T, strict=True):
        gram = factors.T * weights @ factors + np.diag(ridge[:, 0])
        np.testing.assert_allclose(x, np.linalg.solve(gram, factors.T * weights @ y), atol=1e-4)


@given(st.floats(-3.9, 3.9).filter(lambda r: abs(r) > 1.05), st.sampled_from(["1/2", "2/3"]))
def test_a_weight_is_the_share_that_thresholding_leaves(residual, name):
    penalty = get_penalty(name)
    left = 1 - penalty.threshold(residual, 1.0) / residual
    assert robust.weights(np.array([residual]), 1.0, penalty)[0] == pytest.approx(left, rel=0.08)


@given(SEEDS)
def test_nanmedian_agrees_with_numpy(seed):
    rng = np.random.default_rng(seed)
    stack = rng.random((7, 20))
    stack[1:][rng.random((6, 20)) < 0.5] = np.nan
    np.testing.assert_allclose(robust.nanmedian(stack), np.nanmedian(stack, axis=0))


@given(SEEDS, st.sampled_from(["translation", "euclidean", "similarity", "affine"]))
def test_the_mean_transform_is_the_mean_of_the_logarithms(seed, family):
    generators = warps.generators(family, (60, 80))
    steps = np.random.default_rng(seed).uniform(-8, 8, (5, len(generators)))
    logarithms = np.tensordot(steps, generators, 1)
    mean = warps.mean_transform(expm(logarithms))
    np.testing.assert_allclose(mean, expm(logarithms.mean(axis=0)), atol=1e-6)
    np.testing.assert_allclose(
        warps.small_exp(logarithms[0] / 8), expm(logarithms[0] / 8), atol=1e-7
    )
