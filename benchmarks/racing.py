"""The default solver against `rpca`, by turns, and against the products that it cannot avoid."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

import schatten
from benchmarks.common import timed
from benchmarks.peers import accaltproj

ROUNDS, THREADS = 5, 2
HEADER = "Rank", "Passes", "Seconds", "Times as fast as `rpca`", "Range", "Time over its floor"


class Race(NamedTuple):
    fit: schatten.Decomposition
    seconds: float
    ratios: NDArray  # one for each round
    floor: float

    @property
    def ratio(self) -> float:
        return float(np.median(self.ratios))

    def row(self) -> list[object]:
        spread = f"{self.ratios.min():.3g} to {self.ratios.max():.3g}"
        facts = self.seconds, self.ratio, spread, self.seconds / self.floor
        return [self.fit.rank, self.fit.n_iter, *facts]


def warm_seconds(call: Callable[[], object], threads: int | None = None) -> float:
    """A quick call is repeated."""
    time.sleep(0.2)  # BLAS threads spin for a while after the last call
    with threadpool_limits(threads):
        seconds = timed(call)
        return timed(call, 5) if seconds < 0.25 else seconds


@cache
def products_seconds(m: int, n: int, d: int, n_jobs: int) -> float:
    """A pass's three products alone, at their best over tile heights. Four columns are probes."""
    Vt, directions = np.ones((d, n), "f4"), np.ones((n, d + 4), "f4")
    rows = max(m // n_jobs, 1)

    def run(height: int) -> float:
        U, basis = np.ones((height, d), "f4"), np.ones((height, d + 5), "f4")
        E, pull = np.ones((height, n), "f4"), np.ones((d + 5, n), "f4")
        start = time.perf_counter()
        for _ in range(rows // height):
            np.matmul(U, Vt, out=E) @ directions
            np.matmul(basis.T, E, out=pull)
        return (time.perf_counter() - start) * rows / (rows - rows % height)

    heights = {min(height, rows) for height in (125, 250, 500)}
    with threadpool_limits(1), ThreadPoolExecutor(n_jobs) as pool:
        return min(max(pool.map(run, [height] * n_jobs)) for height in heights for _ in range(2))


def race(X: NDArray, rank: int | None = None) -> Race:
    """The peer is given `rank`, or else ours, and the better of one BLAS thread and two."""
    fit = schatten.decompose(X)
    peer = partial(accaltproj, X, rank or max(fit.rank, 1))
    threads = min((1, THREADS), key=partial(warm_seconds, peer))
    turns = (
        partial(warm_seconds, lambda: schatten.decompose(X).low_rank),
        partial(warm_seconds, peer, threads),
    )
    ours, theirs = np.transpose([[turn() for turn in turns] for _ in range(ROUNDS)])
    floor = sum(products_seconds(*X.shape, max(step.rank, 1), THREADS) for step in fit.history)
    return Race(fit, float(np.median(ours)), theirs / ours, floor)
