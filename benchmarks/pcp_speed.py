"""`solver="pcp"` beside `pyrpca`: distance from the optimum, time at equal distance, and memory.

With `--cpu`, times are the process's, on one thread, which suits a busy machine.
"""

import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

import schatten
from benchmarks import classic
from benchmarks.common import planted, print_table, rse

_GROWTHS = 1.5, 1.2, 1.1, 1.05, 1.03  # of the peer's mu: slower ends nearer the optimum
_TOLERANCES = 1e-6, 1e-5, 1e-4, 1e-3


def matrices() -> Iterator[tuple[str, NDArray]]:
    if classic.FOLDER.is_dir():
        for name, X in classic.clean_matrices().items():
            yield name, classic.impulses(X, np.random.default_rng(0))
        yield "bunny", classic.bunny()[0]
        yield "voice", classic.song()[0]
    yield "planted", planted(1000, 1000, 20, outliers=0.1).data
    yield "planted, noisy", planted(1000, 1000, 20, outliers=0.2, noise=0.5).data


def study_peer(X: NDArray, ours: NDArray) -> dict[str, float]:
    """Its fastest settings that end as near the optimum as we do, or else its most exact."""
    optimum = schatten.decompose(X, solver="pcp", tol=1e-8, max_iter=3000).low_rank
    found = {"ours": rse(ours, optimum), "usual": rse(classic.peer(X), optimum)}
    tolerances = [tol for tol in _TOLERANCES if tol > found["ours"] / 100]
    for rho in _GROWTHS:
        for tol in tolerances:
            L = classic.peer(X, rho=rho, tol=tol)
            reached = rse(L, optimum) <= found["ours"]
            if reached or tol == tolerances[0]:
                found |= {"rho": rho, "tol": tol, "tuned": rse(L, optimum), "apart": rse(ours, L)}
            if not reached:
                break
        if found["tuned"] <= found["ours"]:
            break
    return found


def _seconds(call: Callable[[], object], cpu: bool, threads: tuple[int, ...]) -> float:
    """The least, over runs with so many threads of BLAS."""
    clock, seconds = time.process_time if cpu else time.perf_counter, []
    for count in threads:
        with threadpool_limits(count):
            start = clock()
            call()
            seconds.append(clock() - start)
    return min(seconds)


def _memory(call: Callable[[], object]) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def races(cpu: bool) -> Iterator[list[object]]:
    for name, X in matrices():

        def ours(X: NDArray = X) -> NDArray:
            return schatten.decompose(X, solver="pcp", n_jobs=1 if cpu else None).low_rank

        L, threads = ours(), (1,) if cpu else (1, 2)
        # Named by our answer too, so that a change to the solver renews the study.
        found = classic.remembered(f"race-{rse(L, X):.5g}", X, partial(study_peer, X, L))
        seconds = _seconds(ours, cpu, (1, 1))
        tuned = partial(classic.peer, X, rho=found["rho"], tol=found["tol"])
        ratios = (_seconds(f, cpu, threads) / seconds for f in (tuned, partial(classic.peer, X)))
        distances = (f"{found[key]:.1e}" for key in ("ours", "usual", "tuned", "apart"))
        shape = "{} x {}".format(*X.shape)
        yield [name, shape, *distances, found["rho"], seconds, *ratios, _memory(ours) / X.nbytes]


def main(cpu: bool) -> None:
    header = (
        "Matrix", "Shape", "Ours from the optimum", "pyrpca's defaults", "pyrpca tuned",
        "Ours from tuned", "Its rho", "Seconds", "Times as fast as tuned", "as its defaults",
        "Memory over the data's",
    )  # fmt: skip
    print_table("PCP", header, races(cpu))


if __name__ == "__main__":
    main("--cpu" in sys.argv)
