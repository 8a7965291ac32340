"""Memory, growth, files on disk, sparse observations and Dask. Linux only; needs 20 GB."""

import multiprocessing
import os
import pickle
import re
import resource
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

import schatten
from benchmarks.common import SHARED_DATA, planted, print_table, timed

MB = 1e6


class Tall:
    """The paper's generator in float32, made a block of rows at a time."""

    BLOCK = 1000

    def __init__(self, m: int, n: int, rank: int, outliers: float = 0.05, noise: float = 0.1):
        rng = np.random.default_rng(0)
        self.P, self.Q = (rng.standard_normal((k, rank), np.float32) for k in (m, n))
        self.shape, self.outliers, self.noise = (m, n), outliers, noise

    def fill(self, out: Any = None) -> Any:
        out = np.empty(self.shape, np.float32) if out is None else out
        rng = np.random.default_rng(1)
        for top in range(0, self.shape[0], self.BLOCK):
            block = self.P[top : top + self.BLOCK] @ self.Q.T
            block += self.noise * rng.standard_normal(block.shape, np.float32)
            draw = rng.random(block.shape, np.float32) / self.outliers
            out[top : top + self.BLOCK] = block + (draw < 1) * (10 * draw - 5)
        return out


def factor_rse(fit: schatten.Decomposition, P: NDArray, Q: NDArray) -> float:
    """The RSE against `P @ Q.T`, without forming either matrix."""

    def gram(A: NDArray, B: NDArray) -> NDArray:
        tops = range(0, len(A), 10_000)
        parts = (np.hstack([A[k : k + 10_000], B[k : k + 10_000]], dtype=float) for k in tops)
        return sum(part.T @ part for part in parts)

    products, rank = gram(np.asarray(fit.U), P) * gram(np.asarray(fit.V), -Q), P.shape[1]
    return float(np.sqrt(products.sum() / products[-rank:, -rank:].sum()))


def sparse_problem(m: int, n: int, rank: int, share: float) -> tuple[Any, NDArray, NDArray]:
    """The paper's generator at a random `share` of the entries: 5% outliers, noise 0.1."""
    rng = np.random.default_rng(0)
    P, Q = rng.standard_normal((m, rank)), rng.standard_normal((n, rank))
    rows, columns = np.divmod(np.unique(rng.integers(0, m * n, int(share * m * n))), n)
    values = rng.normal(0, 0.1, len(rows))
    for k in range(rank):
        values += P[rows, k] * Q[columns, k]
    values += (rng.random(len(rows)) < 0.05) * rng.uniform(-5, 5, len(rows))
    return sparse.csr_array((values, (rows, columns)), (m, n)), P, Q


def in_new_process(function: Callable[..., Any], *arguments: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def status(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def warm_up() -> None:
    schatten.decompose(planted(600, 400, 3, outliers=0.05, noise=0.1).data.astype(np.float32))


def fit_planted(m: int, n: int, rank: int) -> list[object]:
    return fit_in_memory(f"{m} x {n}, rank {rank}", Tall(m, n, rank).fill())


def fit_resampled(name: str, m: int) -> list[object]:
    """Rows of a real table, drawn with replacement. All but discrete columns are jittered."""
    import pandas as pd  # not at the top, where it would count in every process's memory

    table = pd.read_csv(SHARED_DATA / "tables" / name).select_dtypes("number")
    rng, jitter = np.random.default_rng(0), 0.02 * table.std() * (table.nunique() > 10)
    X = table.to_numpy(float)[rng.integers(len(table), size=m)]
    X += rng.standard_normal(X.shape) * jitter.to_numpy()
    return fit_in_memory(f"{Path(name).stem}, {m} x {X.shape[1]}", X)


def fit_in_memory(name: str, X: NDArray) -> list[object]:
    schatten.decompose(X[: 2**18 // X.shape[1]])  # loads its kernels
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = status("VmRSS")
    passes = schatten.decompose(X).n_iter
    extra = status("VmHWM") - before
    seconds = timed(lambda: schatten.decompose(X), 2)
    return [name, seconds, passes, extra / MB, extra / X.nbytes]


def saved(path: Path, problem: Tall) -> NDArray:
    return problem.fill(np.lib.format.open_memmap(path, "w+", np.float32, problem.shape))


def opened(path: Path) -> Any:
    if path.suffix == ".npy":
        return np.load(path, mmap_mode="r")
    if path.suffix == ".h5":
        import h5py

        return h5py.File(path)["x"]
    import zarr

    return zarr.open_array(path, mode="r")


def fit_under_cap(path: Path, problem: Tall, cap: int | None) -> tuple[float, int, float]:
    """With no cap, read the whole array first. The cap is on the process's private memory."""
    X = opened(path) if cap else np.array(opened(path))
    if cap:
        resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    warm_up()
    fits = []
    seconds = min(timed(lambda: fits.append(schatten.decompose(X))) for _ in range(2))
    return seconds, fits[0].n_iter, factor_rse(fits[0], problem.P, problem.Q)


def reading_seconds(path: Path) -> float:
    """For the whole array, in slabs of the best of a few heights."""
    X = opened(path)

    def read(height: int) -> None:
        for top in range(0, X.shape[0], height):
            X[top : top + height]

    return min(timed(partial(read, height)) for height in (1000, 4000, 16_000))


def on_disk(folder: Path, problem: Tall) -> Iterator[list[object]]:
    import h5py
    import zarr

    X = saved(folder / "x.npy", problem)
    base, _, error = in_new_process(fit_under_cap, folder / "x.npy", problem, None)
    yield ["in memory", base, 1.0, error]
    layout = {"shape": X.shape, "dtype": X.dtype, "chunks": (1000, X.shape[1])}
    for name in "x.npy", "x.h5", "plain.zarr", "zstd.zarr":
        if name == "x.h5":
            with h5py.File(folder / name, "w") as file:
                file["x"] = X
        elif name != "x.npy":
            codec = "auto" if name == "zstd.zarr" else None
            zarr.create_array(folder / name, compressors=codec, **layout)[:] = X
        os.sync()
        cap = X.nbytes // 4
        seconds, passes, error = in_new_process(fit_under_cap, folder / name, problem, cap)
        reading = (passes + 1) * in_new_process(reading_seconds, folder / name)
        yield [
            f"{name} (reading alone: {reading:.1f})",
            seconds,
            seconds / max(base, reading),
            error,
        ]


def read_rows(path: Path, top: int, height: int) -> NDArray:
    return np.array(opened(path)[top : top + height])


def on_dask(folder: Path, problem: Tall) -> Iterator[list[object]]:
    import dask
    import dask.array as da
    from distributed import Client, LocalCluster, wait

    (m, n), path, height = problem.shape, folder / "x.npy", 20_000
    saved(path, problem)
    os.sync()
    base, _, error = in_new_process(fit_under_cap, path, problem, None)
    yield ["two threads", base, 1.0, error]
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        reads = [dask.delayed(read_rows)(path, top, height) for top in range(0, m, height)]
        X = da.concatenate([da.from_delayed(rows, (height, n), np.float32) for rows in reads])
        wait(X := X.persist())
        error = factor_rse(schatten.decompose(X), problem.P, problem.Q)
        seconds = timed(lambda: schatten.decompose(X), 3)
        yield ["two one-thread workers", seconds, seconds / base, error]


def traffic(n: int, rank: int) -> list[object]:
    """The pickled size of what one block receives and returns in the last iteration."""
    from schatten.engine.blocks import ThreadedBlocks

    sizes, run = [], ThreadedBlocks.run

    def weighed(blocks: ThreadedBlocks, function: Callable[..., Any], *shared: Any) -> Any:
        sums = run(blocks, function, *shared)
        if function.__name__ == "sweep":
            sizes.append([len(pickle.dumps(message)) / 1e3 for message in (shared, sums)])
        return sums

    ThreadedBlocks.run = weighed
    schatten.decompose(Tall(20_000, n, rank).fill(), n_jobs=1)
    return [n, rank, *sizes[-1]]


def fit_sparse() -> list[object]:
    schatten.decompose(sparse_problem(500, 400, 2, 0.2)[0], missing="unstored")
    X, P, Q = sparse_problem(50_000, 20_000, 5, 0.005)
    start = time.perf_counter()
    fit = schatten.decompose(X, missing="unstored")
    seconds, _ = time.perf_counter() - start, fit.outliers
    return [seconds, fit.n_iter, fit.rank, factor_rse(fit, P, Q), status("VmHWM") / MB]


def papers_sizes() -> Iterator[list[object]]:
    for size, published in (5000, 0.0145), (10_000, 0.0104):
        problem = Tall(size, size, 50, outliers=0.2, noise=0.5)
        X = problem.fill()
        for solver, penalty in ("adaptive", "1/2"), ("admm", "2/3"):
            start = time.perf_counter()
            fit = schatten.decompose(X, solver=solver, penalty=penalty)
            found = time.perf_counter() - start, fit.rank, factor_rse(fit, problem.P, problem.Q)
            yield [size, f"{solver}, {penalty}", *found, published]


def main() -> None:
    warm_up()
    header = "Matrix", "Seconds", "Passes", "MB beside the data", "Share of the data"
    shapes = (40_000, 1000, 10), (400_000, 1000, 10), (40_000, 1000, 20)
    print_table("Growth, float32", header, (in_new_process(fit_planted, *s) for s in shapes))
    if SHARED_DATA.is_dir():
        tables = product(("hangzhou_metro.csv", "science/college.csv"), (100_000, 1_000_000))
        print_table("Growth, real", header, (in_new_process(fit_resampled, *t) for t in tables))
    header = "Size", "Solver", "Seconds", "Rank", "RSE", "Paper's best RSE"
    print_table("Rank 50, 20% outliers, noise 0.5, float32", header, papers_sizes())
    header = "Seconds", "Passes", "Rank", "RSE", "Peak MB of the process"
    print_table("50000 x 20000, rank 5, 0.5% observed", header, [in_new_process(fit_sparse)])
    for title, rows, problem in (
        ("3.2 GB on disk, under a cap of 800 MB", on_disk, Tall(400_000, 2000, 10)),
        ("2 GB on Dask", on_dask, Tall(500_000, 1000, 10)),
    ):
        with tempfile.TemporaryDirectory() as name:
            print_table(title, ("Source", "Seconds", "Ratio", "RSE"), rows(Path(name), problem))
    header = "Columns", "Rank", "kB to a block", "kB from a block"
    print_table("Traffic of one pass", header, [in_new_process(traffic, 1000, 10)])


if __name__ == "__main__":
    main()
