"""Error bars, limits and complex values, beside plain fits; and draws, pooled by Rubin's rules."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.stats import t as student

import schatten
from benchmarks.common import planted, print_table, timed

SHAPES = (250, 12, 2), (1000, 30, 3), (500, 120, 5), (1000, 1000, 20)
NOISE, CENSORED, PROBLEMS, DRAWS = 0.5, 0.4, 200, 20


def costs() -> Iterator[list[object]]:
    for m, n, rank in SHAPES:
        rng, problem = np.random.default_rng(1), planted(m, n, rank, noise=NOISE)
        X, errors = problem.data, rng.lognormal(-1, 0.7, (m, n))
        limits = np.quantile(X, CENSORED, axis=0)
        left, right, noise = (
            rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((m, rank), (rank, n), (m, n))
        )
        fit = schatten.decompose
        calls = (
            partial(fit, X),
            partial(fit, rng.normal(problem.low_rank, errors), errors=errors),
            partial(fit, np.maximum(X, limits), below=(below := limits > X)),
            partial(fit, left @ right + NOISE * noise),
        )
        low, high = calls[2]().interval(0.9)
        seconds = np.median([[timed(call) for call in calls] for _ in range(7)], axis=0)
        held = 100 * np.mean(((low <= X) & (high >= X))[below])
        yield [f"{m} x {n}", *(seconds[1:] / seconds[0]), held]


def slope(X: NDArray) -> tuple[float, float]:
    """Of the first column on the second, and its squared standard error."""
    (estimate, _), covariance = np.polyfit(X[:, 1], X[:, 0], 1, cov=True)
    return estimate, covariance[0, 0]


def holds_the_slope(seed: int, m: int, n: int, rank: int, hidden: float) -> bool:
    rng = np.random.default_rng(seed)
    V = rng.normal(size=(rank, n))
    X = rng.normal(size=(m, rank)) @ V + rng.normal(size=(m, n))
    X[rng.random(X.shape) < hidden] = np.nan
    estimates, variances = np.transpose(list(map(slope, schatten.complete(X).draws(DRAWS))))
    between = (1 + 1 / DRAWS) * estimates.var(ddof=1)
    freedom = (DRAWS - 1) * (1 + variances.mean() / between) ** 2
    reach = student.ppf(0.975, freedom) * np.sqrt(variances.mean() + between)
    return bool(abs(estimates.mean() - V[:, 0] @ V[:, 1] / (V[:, 1] @ V[:, 1] + 1)) < reach)


def pooled() -> Iterator[list[object]]:
    for case in (300, 6, 1, 0.25), (300, 10, 2, 0.4), (100, 60, 3, 0.3):
        held = np.mean([holds_the_slope(seed, *case) for seed in range(PROBLEMS)])
        yield ["{} x {}, rank {}, {:.0%} hidden".format(*case), 100 * held]


def main() -> None:
    header = "Matrix", "`errors`", "Limits", "Complex", "% of the limits' cells in `interval(0.9)`"
    print_table("Time over that of a plain fit", header, costs())
    print_table("95% intervals for a slope", ("Problems", "% that hold it"), pooled())


if __name__ == "__main__":
    main()
