"""Each kernel against its plain form, on the arguments that real fits give it."""

import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import datasets

import schatten
from benchmarks.common import planted
from benchmarks.hard_cases import CASES
from schatten.engine.compute import jit
from schatten.model import kinds


def spoiled(X):
    rng = np.random.default_rng(0)
    X = X + (rng.random(X.shape) < 0.03) * 6 * X.std(axis=0)
    return np.where(rng.random(X.shape) < 0.15, np.nan, X)


def arrays(thing):
    if isinstance(thing, tuple):
        return [array for part in thing for array in arrays(part)]
    return [] if thing is None else [np.asarray(thing, float)]


# The arguments that are scratch space, and differ.
SCRATCH = {"solve": [5], "solve_packed": [0, 3], "_solve_rows": [4]}


@pytest.fixture
def compared(monkeypatch):
    """Runs both forms at every call. Gathers, by kernel, the largest share that disagreed."""
    worst, call = {}, jit.Kernel.__call__

    def both(kernel, *arguments):
        if not kernel.plain:
            return call(kernel, *arguments)
        name, twins = kernel.name.split(".")[-1], copy.deepcopy(arguments)
        results = call(kernel, *arguments), kernel.compiled(*twins)
        kept = [k for k in range(len(twins)) if k not in SCRATCH.get(name, [])]
        ours = arrays((results[0], *(arguments[k] for k in kept)))
        for a, b in zip(ours, arrays((results[1], *(twins[k] for k in kept))), strict=True):
            size = np.median(np.abs(a[np.isfinite(a)])) if np.isfinite(a).any() else 0
            apart = ~np.isclose(a, b, 1e-3, 1e-3 * size + 1e-4, equal_nan=True)
            worst[name] = max(worst.get(name, 0), apart.sum() / max(a.size, 1))
        return results[0]

    monkeypatch.setattr(jit.Kernel, "__call__", both)
    return worst


def test_short_rows(compared):
    for load in datasets.load_breast_cancer, datasets.load_digits, datasets.load_iris:
        schatten.decompose(spoiled(load().data[:600]))
    assert set(compared) >= {"scan", "_read", "whiten", "solve", "_count", "_add_trends"}
    assert max(compared.values()) < 0.005, compared


def test_long_rows(compared):
    X = planted(150, 200, 4, outliers=0.1, noise=0.2, missing=0.1).data
    schatten.RobustPCA().fit(X).transform(X)
    schatten.decompose(CASES["gaps outside a band"](0).data)
    assert set(compared) >= {"dense_residual", "diagonal_step", "solve_packed", "_solve_rows"}
    assert set(compared) >= {"measure", "rescale"}
    assert max(compared.values()) < 0.02, compared


@given(st.lists(st.integers(-2, 12) | st.floats(-1e6, 1e6) | st.just(0), min_size=1, max_size=80))
def test_kinds_of_column(values):
    sample = np.array(values, float).round(3)[:, None]
    extremes = sample.min(axis=0), sample.max(axis=0)
    with jit.plainly():
        plain = kinds.describe(sample, *extremes)[0]
    np.testing.assert_allclose(plain, kinds.describe(sample, *extremes)[0], 1e-6, 1e-9)


@pytest.mark.parametrize("shape", [(400, 12), (150, 200)])
def test_both_forms_give_one_answer(shape, monkeypatch):
    X = planted(*shape, 3, outliers=0.05, noise=0.2, missing=0.1).data
    plain = schatten.decompose(X)
    low_rank, outliers = plain.low_rank, plain.outliers
    monkeypatch.setattr(jit, "SMALL", 0)
    compiled = schatten.decompose(X)
    np.testing.assert_allclose(compiled.low_rank, low_rank, atol=0.02)
    assert np.sum(compiled.outliers != outliers) <= 2
