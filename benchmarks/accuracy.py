"""Accuracy on the paper's generator, with the rank not given."""

import itertools
from collections.abc import Iterator

import numpy as np

import schatten
from benchmarks.common import f_measure, planted, print_table, rse

SEEDS = 5
NOISY = {"outliers": 0.2, "noise": 0.5}
PUBLISHED = {
    (500, "1/2"): 0.0469,
    (500, "2/3"): 0.0453,
    (1000, "1/2"): 0.0335,
    (1000, "2/3"): 0.0318,
}


def scores(size: int, rank: int, faults: dict, seeds: int = SEEDS, **options: str) -> list[object]:
    """Mean RSE and F-measure, the ranks found, and the mean number of passes."""
    rows = []
    for seed in range(seeds):
        problem = planted(size, size, rank, seed=seed, **faults)
        fit = schatten.decompose(problem.data, **options)
        found = rse(fit.low_rank, problem.low_rank), f_measure(fit.outliers, problem.outliers)
        rows.append([*found, fit.n_iter, fit.rank])
    error, f, passes, _ = np.mean(rows, axis=0).tolist()
    return [error, f, ", ".join(str(rank) for rank in sorted({row[3] for row in rows})), passes]


def table_3() -> Iterator[list[object]]:
    for size, solver, penalty in itertools.product(
        (500, 1000), ("adaptive", "admm"), ("1/2", "2/3")
    ):
        found = scores(size, size // 50, NOISY, solver=solver, penalty=penalty)
        yield [size, solver, penalty, PUBLISHED[size, penalty], *found]


def other_cases() -> Iterator[list[object]]:
    yield ["1000, rank 20, 10% outliers, no noise", *scores(1000, 20, {"outliers": 0.1})]
    for missing in 0.8, 0.9:
        faults = {"outliers": 0.05, "noise": 0.2, "missing": missing}
        name = f"1000, rank 10, 5% outliers, noise 0.2, {missing:.0%} missing"
        yield [name, *scores(1000, 10, faults)]


def cells_recovered(penalty: str) -> int:
    cells = itertools.product(range(5, 51, 5), range(0, 36, 5))
    problems = (
        planted(200, 200, rank, outliers=share / 100, seed=seed)
        for seed, (rank, share) in enumerate(cells)
    )
    return sum(
        rse(schatten.decompose(p.data, penalty=penalty).low_rank, p.low_rank) < 0.01
        for p in problems
    )


def main() -> None:
    measures = "RSE", "F-measure", "Ranks found", "Passes"
    header = "Size", "Solver", "Penalty", "Paper's RSE", *measures
    print_table(f"Rank size / 50, 20% outliers, noise 0.5, {SEEDS} seeds", header, table_3())
    print_table(f"The default, {SEEDS} seeds", ("Case", *measures), other_cases())
    rows = ([penalty, cells_recovered(penalty)] for penalty in ("1/2", "2/3"))
    print_table("Phase diagram, 200 x 200", ("Penalty", "Cells of 80 under RSE 0.01"), rows)


if __name__ == "__main__":
    main()
