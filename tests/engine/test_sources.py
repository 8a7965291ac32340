import h5py
import numpy as np
import pytest
import zarr
from scipy import sparse

import schatten
from benchmarks.common import f_measure, planted, rse
from benchmarks.scale import sparse_problem
from schatten.engine import sources
from schatten.result import details_of


@pytest.fixture(params=["memmap", "hdf5", "zarr"])
def store(request, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_SLAB_BYTES", 2**16)

    def write(values):
        if request.param == "zarr":
            return zarr.create_array(tmp_path / "x.zarr", data=values, chunks=(300, 300))
        if request.param == "hdf5":
            file = h5py.File(tmp_path / "x.h5", "w")
            request.addfinalizer(file.close)
            return file.create_dataset("x", data=values, chunks=(37, 29))
        np.save(tmp_path / "x.npy", values)
        return np.load(tmp_path / "x.npy", mmap_mode="r")

    return write


@pytest.mark.parametrize(("shape", "dtype"), [((2500, 60), np.float32), ((60, 2500), np.int16)])
def test_arrays_on_disk_give_the_answer_in_memory(store, shape, dtype):
    X = (100 * planted(*shape, 3, outliers=0.05, noise=0.1).data).astype(dtype)
    stored, expected = store(X), schatten.decompose(X)
    fit = schatten.decompose(stored)
    source = details_of(fit).data.source.array
    assert source is stored or source.base is stored  # so it was never read whole
    assert rse(fit.low_rank, expected.low_rank) < 1e-3
    assert f_measure(fit.outliers, expected.outliers) > 0.99
    model = schatten.RobustPCA().fit(stored)
    np.testing.assert_allclose(model.transform(stored), model.transform(X))


@pytest.mark.parametrize("solver", ["adaptive", "admm"])
@pytest.mark.parametrize("kind", [sparse.coo_array, sparse.csc_matrix])
def test_unstored_entries_as_gaps(solver, kind):
    problem = planted(300, 200, 3, outliers=0.05, noise=0.1, missing=0.7)
    problem.data[0, :5] = 0
    where = np.nonzero(~np.isnan(problem.data))
    X = kind((problem.data[where], where), problem.data.shape)
    fit = schatten.decompose(X, missing="unstored", solver=solver)
    dense = schatten.decompose(problem.data, solver=solver)
    assert fit.n_missing == dense.n_missing  # so the stored zeros count as observed
    assert rse(fit.low_rank, dense.low_rank) < 0.01
    assert sparse.isspmatrix(fit.sparse) == sparse.isspmatrix(X)
    assert f_measure(fit.outliers.toarray(), dense.outliers) > 0.97
    assert rse(fit.sparse.toarray(), dense.sparse) < 0.05


def test_unstored_entries_are_zeros_by_default():
    X = np.outer(np.arange(40) % 3, np.arange(30) % 4).astype(float)
    X[5, 5] = 50
    fit = schatten.decompose(sparse.csr_array(X))
    assert (fit.n_missing, fit.sparse.nnz) == (0, 1)
    assert fit.sparse[5, 5] == pytest.approx(48)
    with pytest.raises(ValueError, match='missing="unstored"'):
        schatten.complete(sparse.csr_array(X))


def test_many_sparse_tiles():
    X, P, Q = sparse_problem(12000, 5000, 3, 0.01)
    fit = schatten.decompose(X, missing="unstored")
    assert fit.rank == 3
    assert rse(fit.U[:100] @ fit.V.T, P[:100] @ Q.T) < 0.03


def test_what_cannot_fit_is_refused_beforehand():
    X = sparse.csr_array(([1.0, 2.0], ([0, 1], [0, 1])), (400_000, 250_000))
    with pytest.raises(MemoryError, match=r"1\.2 TB.*adaptive"):
        schatten.decompose(X, missing="unstored", solver="admm")
    with pytest.warns(UserWarning, match="more|max_iter"):
        fit = schatten.complete(X, missing="unstored", max_iter=1)
    with pytest.raises(MemoryError, match=r"800 GB.*predict"):
        _ = fit.low_rank
