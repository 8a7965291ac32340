import os
import signal

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from distributed.utils import get_mp_context

import schatten
from benchmarks.common import f_measure, planted, rse
from schatten.engine.cluster import DaskBlocks
from schatten.solvers.survey import survey

# Importing the libraries in each worker, and watching the workers, would cost more than the fits.
THRIFTY = {
    "distributed.worker.multiprocessing-method": "forkserver",
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
}


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with dask.config.set(THRIFTY):
        get_mp_context().set_forkserver_preload(["distributed", "schatten.engine.cluster"])
        with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as started:
            yield started


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        yield connected


@pytest.fixture(scope="module")
def problem():
    return planted(1200, 100, 4, outliers=0.05, noise=0.1, missing=0.1)


def assert_same(fit, X, **options):
    expected = schatten.decompose(X, **options)
    assert all(isinstance(part, da.Array) for part in (fit.low_rank, fit.sparse, fit.outliers))
    assert fit.rank == expected.rank
    assert rse(fit.low_rank.compute(), expected.low_rank) < 2e-3
    assert f_measure(fit.outliers.compute(), expected.outliers) > 0.99


@pytest.mark.parametrize("solver", ["adaptive", "admm"])
def test_on_worker_processes(client, problem, solver):
    fit = schatten.decompose(da.from_array(problem.data, (250, 30)), solver=solver)
    assert_same(fit, problem.data, solver=solver)


@pytest.mark.parametrize("chunks", [-1, (7, 1200), (100, 333)])
def test_wide_and_however_chunked_on_the_default_scheduler(problem, chunks):
    X = problem.data.T
    fit = schatten.decompose(da.from_array(np.nan_to_num(X), chunks), missing=np.isnan(X))
    assert_same(fit, X)
    np.testing.assert_allclose(
        fit.predict([3, 1], [5, 900]), fit.low_rank.compute()[[3, 1], [5, 900]]
    )


def test_rank_zero_and_empty_rows():
    X = np.random.default_rng(0).normal(size=(200, 30))
    X[150] = np.nan
    with pytest.warns(UserWarning, match="row 150"):
        fit = schatten.decompose(da.from_array(X, 50))
    assert fit.rank == 0
    assert not fit.low_rank.compute().any()


def test_estimators_take_dask_arrays(problem):
    X = da.from_array(problem.data, 300)
    model = schatten.RobustPCA().fit(X)
    scores = np.asarray(model.transform(X))
    by_chunk = np.vstack([model.transform(rows) for rows in np.split(problem.data, 4)])
    np.testing.assert_allclose(scores, by_chunk)
    # The loadings are float32, and how their products round depends on the size of the batch.
    rounding = 10 * np.finfo(np.float32).eps * np.abs(scores).max()
    np.testing.assert_allclose(scores, model.transform(problem.data), atol=rounding)
    assert rse(model.decompose(X).low_rank.compute(), problem.low_rank) < 0.02


def test_the_graph_does_not_grow(client, problem):
    blocks, sizes = DaskBlocks(da.from_array(problem.data, 300)), []
    for _ in range(3):
        survey(blocks, np.random.default_rng(0))
        sizes.append(len(blocks._outcomes[0].dask))
    assert sizes == [1, 1, 1]


@pytest.mark.parametrize(
    "options", [{}, {"solver": "admm", "rho": 2, "tol": 1e-3}], ids=["adaptive", "admm"]
)
def test_a_killed_worker_costs_only_time(client, problem, options):
    client.wait_for_workers(2)
    killed = []

    def kill(step):
        if step.iteration == 3:
            holder = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
            killed.append(client.run(os.getpid, workers=[holder])[holder])
            os.kill(killed[0], signal.SIGKILL)

    fit = schatten.decompose(da.from_array(problem.data, 600), callback=kill, **options)
    assert killed
    assert_same(fit, problem.data, **options)
