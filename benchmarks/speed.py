"""Time against peers on planted matrices, and the cost of a pass."""

import itertools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

import schatten
from benchmarks.common import planted, print_table, rse, timed
from benchmarks.peers import PEERS

NOISY = {"outliers": 0.2, "noise": 0.5}
ROUNDS = 9
SHAPES = (100, 100, 5), (1000, 1000, 20), (5000, 5000, 50), (50000, 300, 5)


def one_timing(solve: Callable[[], NDArray], threads: int | None) -> tuple[float, NDArray]:
    """A quick call is repeated, so that it is timed warm."""
    time.sleep(0.2)  # BLAS threads spin for a while after the last call
    with threadpool_limits(threads):
        start = time.perf_counter()
        found = solve()
        seconds = time.perf_counter() - start
        return timed(solve, 5) if seconds < 0.25 else seconds, found


def against_peers(m: int, n: int, rank: int) -> Iterator[list[object]]:
    """Tools take turns, so that a machine whose speed drifts treats them alike.

    Each peer runs with one BLAS thread and with all, and keeps its better time.
    """
    problem, compared = planted(m, n, rank, **NOISY), (m, n) == (1000, 1000)

    def ours(solver: str) -> NDArray:
        return schatten.decompose(problem.data, solver=solver).low_rank

    solvers, peers = (("adaptive", "admm"), PEERS) if compared else (("adaptive",), ["rpca"])
    calls = {(solver, None): partial(ours, solver) for solver in solvers}
    for call in calls.values():
        call()
    for name, threads in itertools.product(peers, (1, None)):
        calls[name, threads] = partial(PEERS[name], problem.data, rank)
    times, errors = {key: [] for key in calls}, {}
    for _ in range(ROUNDS):
        for (name, threads), call in calls.items():
            if sum(times[name, threads]) < 8:  # a slow tool's one run spans the drift
                seconds, found = one_timing(call, threads)
                times[name, threads].append(seconds)
                errors[name] = rse(found, problem.low_rank)
    best = {name: min(np.median(times[key]) for key in times if key[0] == name) for name in errors}
    for name, seconds in best.items():
        ratios = seconds / best["adaptive"], seconds / best["admm"] if compared else ""
        yield [f"{m} x {n}, rank {rank}", name, seconds, errors[name], *ratios]


def pass_seconds(X: NDArray, n_jobs: int) -> float:
    """The median time between two iterations, once the rank is found."""
    stamps = []
    schatten.decompose(
        X, n_jobs=n_jobs, callback=lambda step: stamps.append((step.rank, time.perf_counter()))
    )
    return float(np.median(np.diff([stamp for rank, stamp in stamps if rank == stamps[-1][0]][1:])))


def products_seconds(X: NDArray, d: int, n_jobs: int) -> float:
    """A pass's three products alone, at their best over tile heights. Four columns are probes."""
    n, real = X.shape[1], np.float32
    Vt, directions = np.ones((d, n), real), np.ones((n, d + 4), real)

    def run(height: int) -> None:
        U, basis = np.ones((height, d), real), np.ones((height, d + 5), real)
        E, pull = np.empty((height, n), real), np.empty((d + 5, n), real)
        for _ in range(len(X) // n_jobs // height):
            np.matmul(U, Vt, out=E) @ directions
            np.matmul(basis.T, E, out=pull)

    with threadpool_limits(1), ThreadPoolExecutor(n_jobs) as pool:
        return min(timed(lambda h=h: list(pool.map(run, [h] * n_jobs)), 3) for h in (125, 250, 500))


def passes() -> Iterator[list[object]]:
    X, alone = planted(5000, 5000, 100, **NOISY).data.astype(np.float32), 0.0
    schatten.decompose(X[:200, :200])
    for n_jobs in 1, 2:
        seconds, products = (
            min(pass_seconds(X, n_jobs) for _ in range(2)),
            products_seconds(X, 100, n_jobs),
        )
        alone = alone or seconds
        yield [n_jobs, seconds, products, seconds / products, alone / seconds]


def main() -> None:
    header = "Matrix", "Tool", "Seconds", "RSE", "Time / adaptive's", "Time / admm's"
    rows = (row for shape in SHAPES for row in against_peers(*shape))
    print_table("20% outliers, noise 0.5, float64, `low_rank` included", header, rows)
    header = "Threads", "Pass, s", "Its products, s", "Ratio", "Speed-up"
    print_table("One pass at 5000 x 5000, d = 100, float32", header, passes())


if __name__ == "__main__":
    main()
