import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import schatten
from schatten.complexes import embedding


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def spiked(m=120, n=40, rank=2, noise=0.1, mean=0):
    rng = np.random.default_rng(0)
    truth, hit = normal(rng, m, rank) @ normal(rng, rank, n) + mean, rng.random((m, n)) < 0.08
    spikes = hit * rng.uniform(2, 6, (m, n)) * np.exp(2j * np.pi * rng.random((m, n)))
    return truth + noise * normal(rng, m, n) + spikes, truth, hit


@given(m=st.integers(1, 5), n=st.integers(1, 5), seed=st.integers(0, 99))
def test_rows_with_their_twins_have_each_singular_value_twice(m, n, seed):
    X = normal(np.random.default_rng(seed), m, n)
    values = np.linalg.svd(embedding.with_twins(embedding.in_pairs(X)))[1]
    np.testing.assert_allclose(values, np.repeat(np.linalg.svd(X)[1], 2))


@pytest.mark.parametrize(("solver", "error"), [("adaptive", 0.032), ("admm", 0.05), ("pcp", 0.065)])
def test_spikes_in_any_direction(solver, error):
    X, truth, hit = spiked()
    fit = schatten.decompose(X, solver=solver)
    assert rms(fit.low_rank - truth) < error and (solver == "pcp" or fit.rank == 2)
    np.testing.assert_allclose(fit.U @ fit.V.T, fit.low_rank, atol=1e-12)
    assert fit.outliers[hit].all() and fit.n_outliers == fit.outliers.sum() < 1.05 * hit.sum()
    np.testing.assert_array_equal(fit.cleaned, np.where(fit.outliers, fit.expected, X))


def test_pcp_reaches_the_complex_optimum():
    X, lam = spiked(30, 20)[0], 0.2
    L, S, Y = np.zeros((3, *X.shape), complex)
    for _ in range(1500):
        left, values, right = np.linalg.svd(X - S + Y, full_matrices=False)
        L = left * np.maximum(values - 1, 0) @ right
        S = (rest := X - L + Y) * np.maximum(1 - lam / np.abs(rest), 0)
        Y += X - L - S
    assert rms(schatten.decompose(X, solver="pcp", lam=lam, tol=1e-7).low_rank - L) < 2e-3


def test_an_outlier_is_judged_by_its_modulus():
    _, truth, _ = spiked()
    X = truth + 0.1 * normal(np.random.default_rng(1), *truth.shape)
    turns = np.exp(1j * np.linspace(0, np.pi, 9))
    X[:9, 3], X[9:18, 3] = truth[:9, 3] + 0.6 * turns, truth[9:18, 3] + 0.2 * turns
    fit = schatten.decompose(X)
    assert fit.outliers[:9, 3].all() and fit.n_outliers == 9
    np.testing.assert_allclose(np.abs(fit.scores[:9, 3]), 6, rtol=0.15)
    assert fit.noise == pytest.approx(0.1, rel=0.05)


def test_most_of_it_missing():
    rng = np.random.default_rng(0)
    truth, gaps = normal(rng, 60, 4) @ normal(rng, 4, 60) / 2, rng.random((60, 60)) < 0.7
    fit = schatten.complete(truth + 0.1 * normal(rng, 60, 60), missing=gaps)
    assert rms((fit.cleaned - truth)[gaps]) < 0.12 and fit.n_missing == gaps.sum()


def test_a_frame_keeps_its_labels_and_its_precision():
    X, _, hit = spiked(mean=2 - 1j)
    X[:, 5], hit[:, 5] = np.nan, False
    frame = pd.DataFrame(X.astype(np.complex64)).add_prefix("c")
    with pytest.warns(UserWarning, match="in column 'c5'\\."):
        fit = pickle.loads(pickle.dumps(schatten.decompose(frame)))
    table = fit.outlier_table()
    assert fit.cleaned.dtypes.eq(np.complex64).all() and fit.rank == 3 and len(table) == hit.sum()
    assert table.value[0] == frame.loc[table.row[0], table.column[0]]
    assert table.expected[0] == fit.cleaned.loc[table.row[0], table.column[0]]
    assert fit.columns.outliers.tolist() == hit.sum(axis=0).tolist()
    assert fit.row_table().column_1.dropna().isin(frame.columns).all()
    assert fit.predict([3], [4]) == pytest.approx(fit.low_rank.c4[3], rel=1e-5)
    assert fit.draws(1)[0].shape == fit.interval()[0].shape == X.shape
    assert len(fit.plot().axes) == 4


@pytest.mark.parametrize("kind", ["hdf5", "dask"])
def test_on_disk_and_on_dask(kind, tmp_path):
    X, truth, hit = spiked()
    with h5py.File(tmp_path / "x.h5", "w") as file:
        given = file.create_dataset("X", data=X, chunks=(7, 40))
        if kind == "dask":
            given = pytest.importorskip("dask.array").from_array(X, (60, 15))
        fit = schatten.decompose(given, errors=0.1)
        assert rms(np.asarray(fit.low_rank) - truth) < 0.032 and np.asarray(fit.outliers)[hit].all()
        np.testing.assert_allclose(fit.U @ fit.V.T, fit.low_rank, atol=1e-12)


def test_robust_pca(tmp_path):
    X, truth, hit = spiked(160, mean=2 - 1j)
    schatten.RobustPCA().fit(X[:120]).save(tmp_path / "model")
    model = schatten.load(tmp_path / "model")
    variances = np.linalg.eigvalsh(np.cov(truth[:120].T))[:-3:-1]
    np.testing.assert_allclose(model.explained_variance_, variances, rtol=0.02)
    np.testing.assert_allclose(model.components_ @ model.components_.conj().T, np.eye(2), atol=1e-9)
    assert rms(model.inverse_transform(model.transform(X[120:])) - truth[120:]) < 0.04
    new = model.decompose(X[120:])
    np.testing.assert_array_equal(new.outliers, hit[120:])
    np.testing.assert_allclose(new.U @ new.V.T, new.low_rank, atol=1e-9)
    assert schatten.RobustPCA(1).fit_transform(X).shape == (160, 1)
    with pytest.raises(ValueError, match="fitted to complex"):
        model.transform(X.real)


def test_limits_are_refused():
    with pytest.raises(ValueError, match="no order"):
        schatten.decompose(np.ones((3, 3), complex), below=np.eye(3))


@pytest.mark.filterwarnings("ignore:Nothing is observed")
def test_one_row_with_a_gap_comes_back():
    X = np.array([[1 + 2j, np.nan, -3j]])
    np.testing.assert_array_equal(schatten.decompose(X).cleaned[0, ::2], X[0, ::2])
