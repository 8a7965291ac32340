"""Time on planted matrices, warm, beside other tools."""

from collections.abc import Iterator
from functools import partial

import schatten
from benchmarks import racing
from benchmarks.common import planted, print_table, rse, timed
from benchmarks.peers import PEERS, accaltproj

NOISY = {"outliers": 0.2, "noise": 0.5}
SHAPES = (100, 100, 5), (300, 300, 10), (1000, 1000, 20), (5000, 5000, 50), (50000, 300, 5)


def against_rpca() -> Iterator[list[object]]:
    for m, n, rank in SHAPES:
        problem = planted(m, n, rank, **NOISY)
        race = racing.race(problem.data, rank)
        fits = race.fit.low_rank, accaltproj(problem.data, rank)
        yield [f"{m} x {n}", *race.row(), *(rse(each, problem.low_rank) for each in fits)]


def against_all() -> Iterator[list[object]]:
    """Each peer runs once with one BLAS thread and once with two, and keeps its better time."""
    problem = planted(1000, 1000, 20, **NOISY)

    def ours(solver: str) -> object:
        return schatten.decompose(problem.data, solver=solver).low_rank

    calls = {solver: partial(ours, solver) for solver in ("admm", "pcp")}
    calls |= {name: partial(peer, problem.data, 20) for name, peer in PEERS.items()}
    for name, call in calls.items():
        found = []
        runs = partial(racing.warm_seconds, lambda call=call, to=found: to.append(call()))
        seconds, default = min(map(runs, (1, 2))), timed(partial(ours, "adaptive"), 5)
        yield [name, seconds, rse(found[-1], problem.low_rank), seconds / default]


def main() -> None:
    header = "Matrix", *racing.HEADER, "RSE", "`rpca`'s"
    print_table("20% outliers, noise 0.5, float64, `low_rank` included", header, against_rpca())
    header = "Tool", "Seconds", "RSE", "Time over the default's"
    print_table("The same at 1000 x 1000", header, against_all())


if __name__ == "__main__":
    main()
