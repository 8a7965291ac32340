import os
import pickle
import signal
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import polars as pl
import pytest
import threadpoolctl

import schatten
from benchmarks.common import planted, rse

solvers = pytest.mark.parametrize("solver", ["adaptive", "admm"])
jobs = pytest.mark.parametrize("job", [schatten.decompose, schatten.complete])


@pytest.fixture
def X():
    return planted(90, 60, 3, outliers=0.05, noise=0.1, missing=0.1).data


@solvers
@jobs
def test_the_parts_agree(job, solver, X):
    X.flags.writeable = False
    steps = []
    fit, gaps = job(X, solver=solver, callback=steps.append), np.isnan(X)
    np.testing.assert_array_equal(fit.low_rank, fit.U @ fit.V.T)
    np.testing.assert_array_equal(fit.low_rank, job(X, solver=solver).low_rank)
    assert not fit.sparse[gaps].any()
    assert not fit.outliers[gaps].any()
    assert fit.outliers.dtype == bool
    assert fit.outliers.any() == (job is schatten.decompose)
    np.testing.assert_allclose((fit.low_rank + fit.sparse)[fit.outliers], X[fit.outliers])
    np.testing.assert_allclose(fit.cleaned, np.where(gaps | fit.outliers, fit.low_rank, X))
    np.testing.assert_allclose(fit.predict([0, -1], [5, 2]), fit.low_rank[[0, -1], [5, 2]])
    assert (fit.n_missing, fit.n_outliers) == (gaps.sum(), fit.outliers.sum())
    assert steps == fit.history
    assert fit.n_iter == steps[-1].iteration
    assert "90 x 60, rank 3" in repr(pickle.loads(pickle.dumps(fit)))


@solvers
def test_three_ways_to_mark_gaps(solver, X):
    gaps, expected = np.isnan(X), schatten.decompose(X, solver=solver)
    junk = np.where(gaps, np.inf, X)
    masked = schatten.decompose(np.ma.masked_array(junk, gaps), solver=solver)
    for fit in masked, schatten.decompose(junk, missing=gaps, solver=solver):
        np.testing.assert_array_equal(fit.sparse, expected.sparse)


@solvers
@pytest.mark.parametrize("rank", [1, 3, 8, 60])
def test_rank_is_a_bound_and_the_width(solver, rank, X):
    fit = schatten.decompose(X, rank=rank, solver=solver)
    assert (fit.U.shape, fit.V.shape) == ((90, rank), (60, rank))
    assert fit.rank == np.linalg.matrix_rank(fit.low_rank) <= rank


@solvers
def test_float32_stays_float32(solver, X):
    single, double = (schatten.decompose(a, solver=solver) for a in (X.astype(np.float32), X))
    assert single.U.dtype == single.low_rank.dtype == single.sparse.dtype == np.float32
    assert rse(single.low_rank, double.low_rank) < 0.01


@pytest.mark.parametrize("dtype", [np.uint8, np.int64, np.float16, ">f8"])
def test_other_types_do_not_wrap(dtype):
    X = np.full((20, 10), 200).astype(dtype)
    X[3, 4] = 1
    assert schatten.decompose(X).sparse[3, 4] == pytest.approx(-199, abs=0.01)


def test_layout_and_threads_change_only_rounding():
    X = planted(700, 300, 4, outliers=0.1, noise=0.1).data
    expected = schatten.decompose(X, n_jobs=1).low_rank
    for same in np.asfortranarray(X), np.repeat(X, 2, axis=1)[:, ::2]:
        assert rse(schatten.decompose(same, n_jobs=3).low_rank, expected) < 1e-3


@solvers
@pytest.mark.parametrize("transpose", [False, True])
def test_a_single_two_among_ones(solver, transpose):
    X = np.ones((5, 10))
    X[2, 3] = 2
    X = X.T if transpose else X
    fit = schatten.decompose(X, solver=solver)
    np.testing.assert_array_equal(fit.outliers, X == 2)
    np.testing.assert_allclose(fit.low_rank, 1, atol=1e-4)


@solvers
@jobs
@pytest.mark.parametrize("factor", [1e-12, 255, 1e12, 1e-200, 1e200])
def test_scale_changes_nothing_else(job, solver, factor, X):
    plain, scaled = job(X, solver=solver), job(X * factor, solver=solver)
    assert rse(scaled.low_rank / factor, plain.low_rank) < 1e-5
    assert scaled.noise / factor == pytest.approx(plain.noise, rel=1e-3)
    assert (scaled.rank, scaled.n_iter) == (plain.rank, plain.n_iter)
    np.testing.assert_array_equal(scaled.outliers, plain.outliers)


@solvers
@jobs
@pytest.mark.parametrize(
    ("X", "rank"),
    [
        (np.zeros((6, 5)), 0),
        (np.zeros((3, 40)), 0),
        (np.full((6, 5), 3.0), 1),
        (np.full((3, 40), -7.0), 1),
        ([[2.0]], 1),
        ([[1, 2, 3]], 1),
        (np.arange(9.0)[None], 1),
        ([[1, 2], [2, 4]], 1),
    ],
)
def test_degenerate_matrices(job, solver, X, rank):
    fit = job(X, solver=solver)
    assert (fit.rank, fit.n_outliers) == (rank, 0)
    np.testing.assert_allclose(fit.low_rank, X, atol=1e-3)


def test_one_column_is_its_centre_and_its_outliers():
    column = np.random.default_rng(0).normal(10, 1, (50, 1))
    column[7] = 100
    fit = schatten.decompose(column)
    np.testing.assert_allclose(fit.low_rank, 10, atol=0.5)
    assert np.flatnonzero(fit.outliers).tolist() == [7]


@jobs
@pytest.mark.parametrize("shape", [(100, 60), (10, 300), (1000, 5)])
def test_pure_noise_has_rank_zero(job, shape):
    fit = job(np.random.default_rng(0).normal(size=shape))
    assert fit.rank == 0
    assert not fit.low_rank.any()
    assert fit.noise == pytest.approx(1, rel=0.1)


@solvers
@pytest.mark.parametrize("shape", [(60, 40), (20, 200)])
def test_empty_rows_and_columns_are_named(solver, shape):
    X = planted(*shape, 2, noise=0.01).data + 5
    X[4], X[:, 7] = np.nan, np.nan
    with pytest.warns(UserWarning, match="Nothing is observed") as caught:
        fit = schatten.decompose(X, solver=solver, rank=3)
    assert sorted(str(w.message).split(".")[0][23:] for w in caught) == ["column 7", "row 4"]
    assert {w.filename for w in caught} == {__file__}
    assert not fit.low_rank[:, 7].any()
    np.testing.assert_allclose(fit.low_rank[4], np.delete(fit.low_rank, 4, 0).mean(axis=0))


@pytest.mark.parametrize(
    ("X", "options", "cause"),
    [
        ([[1, np.inf], [2, 3]], {}, "infinity, in column 1"),
        ([[1j, 2], [3, 4]], {"bounds": (0, 9)}, "no order"),
        ([["a", "b"]], {}, "text"),
        (np.array([[1, "x"]], object), {}, "text"),
        (pd.DataFrame({"a": [1.0], "name": ["x"]}), {}, "not real numbers.*name"),
        (pl.DataFrame({"a": [1.0], "name": ["x"]}), {}, "not real numbers.*name"),
        (np.zeros((0, 3)), {}, "empty"),
        (np.zeros((2,) * 6), {}, "6 axes"),
        ([1, 2, 3], {}, "1-D"),
        ([[1, 2], [3]], {}, "different lengths"),
        (np.full((3, 3), np.nan), {}, "nothing observed"),
        (np.eye(3), {"missing": np.zeros((3, 2), bool)}, r"shape \(3, 2\)"),
        (np.eye(3), {"missing": -9999}, "X == value"),
        (np.eye(3), {"missing": 5 * np.eye(3)}, "boolean"),
        (np.eye(3), {"rank": 4}, "at most 3"),
        (np.eye(3), {"rank": 1.5}, "whole number"),
        (np.eye(3), {"solver": "svd"}, "adaptive"),
        (np.eye(3), {"lam": -1}, "lam must be"),
        (np.eye(3), {"rho": 1.0, "solver": "admm"}, "above 1"),
        (np.eye(3), {"mu": 1.0}, "admm"),
        (np.eye(3), {"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_input_names_its_cause(X, options, cause):
    with pytest.raises(ValueError, match=cause):
        schatten.decompose(X, **options)


@solvers
def test_running_out_of_iterations(solver, X):
    with pytest.warns(schatten.ConvergenceWarning, match="max_iter") as caught:
        fit = schatten.decompose(X, solver=solver, max_iter=2)
    assert (fit.converged, fit.n_iter, caught[0].filename) == (False, 2, __file__)


def test_pandas_labels_and_nullable_types_come_back(X):
    frame = pd.DataFrame(X, pd.date_range("2024", periods=90), [f"c{j}" for j in range(60)])
    frame = frame.astype({"c1": "Float64", "c2": "float64[pyarrow]", "c3": object})
    fit = schatten.decompose(frame)
    assert fit.low_rank.index.equals(frame.index)
    assert fit.outliers.columns.equals(frame.columns)
    assert (fit.cleaned["c1"].dtype, fit.outliers["c1"].dtype) == ("Float64", "boolean")
    np.testing.assert_allclose(fit.low_rank.to_numpy(float), schatten.decompose(X).low_rank)
    with pytest.warns(UserWarning, match="column 'c1'"):
        schatten.complete(frame.assign(c1=pd.array([None] * 90, "Int64")))


def test_polars_labels_and_nulls(X):
    frame = pl.from_numpy(X).fill_nan(None)
    fit = schatten.decompose(frame)
    assert fit.outliers.schema == dict.fromkeys(frame.columns, pl.Boolean)
    np.testing.assert_allclose(fit.low_rank.to_numpy(), schatten.decompose(X).low_rank)


def test_progress_goes_to_standard_error(X, capsys):
    schatten.decompose(X, progress=True)
    out, err = capsys.readouterr()
    assert (out, "rank 3" in err) == ("", True)


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
def test_ctrl_c_stops_every_thread_in_the_middle_of_a_pass():
    reads = []

    class Endless:
        shape, dtype, chunks = (10**6, 10**4), np.dtype(np.float32), None

        def __getitem__(self, rows):
            reads.append(rows)
            if len(reads) == 4:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            return np.ones((rows.stop - rows.start, 10**4), np.float32)

    with threadpoolctl.threadpool_limits(2, "blas"):  # on one thread, a leftover limit would hide
        before = threadpoolctl.threadpool_info()
        with pytest.raises(KeyboardInterrupt):
            schatten.decompose(Endless(), n_jobs=2)
        for thread in threading.enumerate():
            if thread.name.startswith("schatten"):
                thread.join()
        assert threadpoolctl.threadpool_info()[: len(before)] == before
    assert len(reads) < 2000  # of the 7800 in a pass


def test_import_is_light():
    code = "import schatten, sys; print({'numba', 'sklearn', 'scipy', 'pandas'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_first_fits_load_no_compiler_and_leave_the_host_its_threads():
    """A BLAS that loads on one of our threads would count only that thread's cores."""
    code = """if True:
        import sys, numpy as np, schatten, threadpoolctl
        rng, (numpys,) = np.random.default_rng(0), threadpoolctl.threadpool_info()
        for m, n in (12000, 12), (400, 400):
            X = rng.normal(rng.normal(size=(m, 2)) @ rng.normal(size=(2, n)), 0.001)
            X[3, 4], X[5, :3] = 50, np.nan
            for solver in "adaptive", "admm":
                assert schatten.decompose(X, solver=solver, n_jobs=2).outliers[3, 4]
        import scipy.linalg
        counts = {each["num_threads"] for each in threadpoolctl.threadpool_info()}
        print(counts == {numpys["num_threads"]}, "numba" in sys.modules)
    """
    env = {name: value for name, value in os.environ.items() if "_NUM_THREADS" not in name}
    printed = subprocess.check_output([sys.executable, "-c", code], env=env, text=True)
    assert printed == "True False\n"
