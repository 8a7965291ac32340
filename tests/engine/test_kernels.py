import os
import re
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from schatten.engine.compute import kernels
from schatten.engine.compute.jit import plainly
from schatten.engine.tiles import Columns, DenseTile, Rows, Scratch, Whitening
from schatten.solvers.linalg import outer_products, row_products, solve_each, times


def assert_residual_is_right():
    rng = np.random.default_rng(0)
    data = rng.normal(0, 4, (9, 131))
    data[rng.random(data.shape) < 0.2] = np.nan
    U, V = rng.normal(size=(9, 2)).astype(np.float32), rng.normal(size=(131, 2)).astype(np.float32)
    ramp = np.repeat(np.float32([[9], [25], [0.8], [0.1], [1], [0]]), 131, axis=1)
    stacked = Scratch().stacked("V", [V.T], V.dtype)
    columns = Columns(stacked, 2, Whitening(np.zeros(131), np.ones(131), ramp), Scratch())
    rows = np.zeros((9, 5), np.float32)
    tile, gain = DenseTile(data, Scratch()), np.ones(9, np.float32)
    E, W = tile.residual(U, V, columns, gain, rows)
    z, growth = data - U @ V.T, np.maximum(1 + 0.1 * U @ V.T, 0.25)
    weights = np.nan_to_num(np.clip(0.5 + (1 - z**2 / np.where(z > 0, 25, 9) / growth) / 0.8, 0, 1))
    np.testing.assert_allclose(W, weights, atol=1e-5)
    np.testing.assert_allclose(E, np.nan_to_num(weights * z), atol=1e-4)
    np.testing.assert_allclose(rows[:, kernels.ENERGY], np.nansum(E * z, axis=1), rtol=1e-4)
    np.testing.assert_allclose(columns.stats[kernels.WEIGHT], W.sum(axis=0), rtol=1e-5)
    lost = ((1 - weights) * growth * (z > 0)).sum(axis=0)
    np.testing.assert_allclose(columns.stats[kernels.LOST_ABOVE], lost, atol=1e-4)


def assert_step_is_right(m, n, d, probes, simple, stored=np.float64, real=np.float32):
    rng = np.random.default_rng(m * n)
    data = np.where(rng.random((m, n)) < 0.2, np.nan, rng.normal(1, 3, (m, n))).astype(stored)
    ramp = rng.uniform(0.5, 1.5, (6, n)) * [[5], [9], [0.8], [0.1 * (not simple)], [1], [0]]
    ramp[kernels.TAIL] = 0.16 * (not simple)
    centre, gain = rng.uniform(0.5, 1.5, (2, n)).astype(stored)
    directions, U = rng.normal(0, 0.3, (d + probes, n)).astype(real), rng.normal(size=(m, d))
    curvature = np.full(d, n, real), np.ones(d, real), real(0.5 / n), real(0.5)
    row_gain, outcomes = rng.uniform(0.5, 2, m).astype(real), []
    for plain in True, False:
        blank = np.ones((m, 5), real), np.ones((m, 1 + d + probes), real)
        rows = Rows(U.astype(real), row_gain, *blank)
        stacked = Scratch().stacked("V", [directions], real)
        columns = Columns(stacked, d, Whitening(centre, gain, ramp.astype(real)), Scratch())
        with plainly(plain):
            DenseTile(data, Scratch()).step(rows, columns, curvature)
        outcomes.append([*rows, columns.pull, columns.stats])
    for expected, found in zip(*outcomes, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max(initial=1))


@pytest.mark.parametrize("types", [(float, "f4"), ("f4", "f4"), (float, float)], ids=str)
@given(
    m=st.integers(1, 9) | st.integers(125, 135),
    n=st.integers(1, 70) | st.integers(1020, 1100),
    d=st.integers(0, 6),
    probes=st.integers(0, 5),
    simple=st.booleans(),
)
def test_the_fused_step_matches_its_plain_form(types, m, n, d, probes, simple):
    assert_step_is_right(m, n, d, probes, simple, *(np.dtype(kind).type for kind in types))


def test_residuals_are_weighed_by_the_ramp():
    assert_residual_is_right()


@given(d=st.integers(1, 12), count=st.integers(1, 150), seed=st.integers(0, 1000))
def test_small_systems_are_solved(d, count, seed):
    rng = np.random.default_rng(seed)
    V, W = rng.normal(size=(20, d)), rng.random((count, 20))
    ridge, sides = rng.random(d) + 0.1, rng.normal(size=(count, d))
    grams = np.einsum("ij,ja,jb->iab", W, V, V) + np.diag(ridge)
    expected = np.linalg.solve(grams, sides[..., None])[..., 0]
    np.testing.assert_allclose(
        solve_each(outer_products(V) @ W.T, ridge, sides), expected, atol=1e-9
    )


@given(k=st.integers(0, 9), d=st.integers(0, 9), n=st.integers(4090, 4300), spare=st.integers(0, 1))
def test_products_of_very_long_rows(k, d, n, spare):
    rng = np.random.default_rng(n)
    small, large = rng.normal(size=(k, d)), rng.standard_normal((d, n + spare), np.float32)[:, :n]
    product = times(small, large)
    np.testing.assert_allclose(product, small @ large, atol=1e-4)
    np.testing.assert_allclose(row_products(product, large), product @ large.T, atol=0.05)


def check_on_this_target():
    assert_residual_is_right()
    for simple in True, False:
        assert_step_is_right(35, 131, 3, 2, simple)
    for compiled in (kernels.dense_residual,):
        (assembly,) = compiled.dispatcher.inspect_asm().values()
        assert re.search(r"vdivp[sd].*%ymm", assembly), "the loop is not vectorised"
        assert "%zmm" not in assembly


def test_kernels_are_vectorised_and_right_without_avx512(tmp_path):
    from llvmlite.binding import get_host_cpu_features

    if not get_host_cpu_features().get("avx2"):
        pytest.skip("needs an x86 processor with AVX2")
    target = {
        "NUMBA_CPU_NAME": "haswell",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    code = f"import runpy; runpy.run_path({__file__!r})['check_on_this_target']()"
    subprocess.run([sys.executable, "-c", code], env=os.environ | target, check=True)
