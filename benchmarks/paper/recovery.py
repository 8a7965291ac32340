"""How well planted matrices are recovered: the paper's sections 6.1 and 6.2."""

import time
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

import schatten
from benchmarks.common import Planted, f_measure, planted, print_table, rse
from benchmarks.paper.figures import panels, save, show_sweep
from benchmarks.paper.methods import (
    BASELINES,
    FACTORED,
    OURS,
    TABLE_3,
    Effort,
    best_f_measure,
    fit,
    low_rank,
)

# RSE, F-measure and seconds, as the paper's Table 3 prints them.
_PUBLISHED = {
    (500, "RPCA"): (0.1265, 0.8145, 6.87),
    (500, "PSVT"): (0.1157, 0.8298, 2.46),
    (500, "WNNM"): (0.0581, 0.8419, 30.59),
    (500, "Unifying"): (0.0570, 0.8427, 1.96),
    (500, "LpSq"): (0.1173, 0.8213, 245.81),
    (500, "admm 1/2"): (0.0469, 0.8469, 1.70),
    (500, "admm 2/3"): (0.0453, 0.8474, 1.35),
    (1000, "RPCA"): (0.1138, 0.8240, 35.29),
    (1000, "PSVT"): (0.1107, 0.8325, 16.91),
    (1000, "WNNM"): (0.0448, 0.8461, 203.52),
    (1000, "Unifying"): (0.0443, 0.8462, 6.93),
    (1000, "LpSq"): (0.1107, 0.8305, 985.69),
    (1000, "admm 1/2"): (0.0335, 0.8495, 6.65),
    (1000, "admm 2/3"): (0.0318, 0.8498, 5.89),
}
# Exact recovery rewards a slower schedule than noisy data does, and LpSq a smaller lambda.
_NOISELESS = {name: {"rho": 1.2} for name in BASELINES} | {"LpSq": {"rho": 1.2, "weight": 1.0}}


def problems(effort: Effort, n: int, rank: int, **damage: float) -> list[Planted]:
    return [planted(n, n, rank, seed=seed, **damage) for seed in range(effort.seeds)]


def paper_rank(n: int) -> int:
    """The paper plants rank 10 at 500 and rank 20 at 1000."""
    return max(n // 50, 2)


def estimated_rank(problem: Planted) -> int:
    return schatten.estimate_rank(problem.data, solver="admm")


def mean_scores(name: str, cases: Sequence[Planted], d: int | None, **options: Any) -> NDArray:
    """RSE, F-measure and seconds. Without d, the paper's estimate is used, off the clock."""
    scores = []
    for case in cases:
        bound = d or estimated_rank(case)
        start = time.perf_counter()
        L = low_rank(name, case.data, bound, **options)
        seconds = time.perf_counter() - start
        found = best_f_measure(case.data - L, case.outliers)
        scores.append((rse(L, case.low_rank), found, seconds))
    return np.mean(scores, axis=0)


def _sweep(
    names: Sequence[str], effort: Effort, n: int, rank: int, d: int | None, damages: list[dict]
) -> tuple[dict[str, NDArray], dict[str, NDArray]]:
    """Each method's RSE and F-measure, under each kind of damage."""
    points = (problems(effort, n, rank, **damage) for damage in damages)
    scores = np.array([[mean_scores(name, cases, d) for name in names] for cases in points])
    return tuple(dict(zip(names, scores[..., k].T, strict=True)) for k in (0, 1))


def rank_estimation(effort: Effort) -> None:
    estimators = {
        "the paper's rule": estimated_rank,
        "adaptive 1/2": lambda case: fit("adaptive 1/2", case.data, 0).rank,
        "adaptive 2/3": lambda case: fit("adaptive 2/3", case.data, 0).rank,
    }
    damages = list(product(np.linspace(0, 0.25, 6), np.linspace(0, 0.5, 6)))
    damages = damages[:: 5 if effort.quick else 1]
    settings = list(product(effort.sizes(500, 1000), (0, 0.5)))
    (figure, grid), rows = panels(1, len(settings), (4, 3.2)), []
    for axes, (n, missing) in zip(grid.flat, settings, strict=True):
        rank, found = paper_rank(n), []
        for seed, (share, noise) in enumerate(damages * effort.seeds):
            case = planted(n, n, rank, outliers=share, noise=noise, missing=missing, seed=seed)
            found.append([estimate(case) for estimate in estimators.values()])
        ranks = np.array(found)
        exact = (f"{count} of {len(ranks)}" for count in (ranks == rank).sum(axis=0))
        rows.append([n, rank, f"{missing:.0%}", *exact])
        bins = np.arange(min(ranks.min(), rank - 2), max(ranks.max(), rank + 2) + 2) - 0.5
        axes.hist(ranks, bins, density=True, label=list(estimators))
        title = f"{n} x {n}, rank {rank}, {missing:.0%} missing"
        axes.set(title=title, xlabel="estimated rank", ylabel="share of matrices")
        axes.locator_params(axis="x", integer=True)
        axes.legend(fontsize=7.5)
    print_table("Ranks estimated exactly", ["Size", "Rank", "Missing", *estimators], rows)
    save(figure, "rank", "Rank estimation, with 0 to 25% outliers and noise 0 to 0.5")


def phase_diagrams(effort: Effort) -> None:
    ranks, shares = np.arange(5, 51, 5), np.arange(8) * 0.05
    if effort.quick:
        ranks, shares = ranks[1::2], shares[1::2]
    sizes, rows = effort.sizes(200) if effort.quick else effort.sizes(200, 500), []
    figure, grid = panels(len(sizes), len(TABLE_3), (1.9, 2.3))
    for line, n in zip(grid, sizes, strict=True):
        success = np.zeros((len(TABLE_3), len(shares), len(ranks)))
        for (i, share), (j, rank) in product(enumerate(shares), enumerate(ranks.tolist())):
            for case in problems(effort, n, rank, outliers=share):
                D, d = case.data, int(1.25 * rank)
                found = (low_rank(name, D, d, **_NOISELESS.get(name, {})) for name in TABLE_3)
                success[:, i, j] += [(rse(L, case.low_rank) < 0.01) / effort.seeds for L in found]
        for axes, name, cells in zip(line, TABLE_3, success, strict=True):
            axes.pcolormesh(ranks, shares, cells, cmap="RdBu_r", vmin=0, vmax=1)
            axes.set(title=f"{name}: {cells.sum():.3g}", xlabel="rank")
            axes.tick_params(labelleft=axes is line[0])
        line[0].set_ylabel(f"share of outliers, {n} x {n}")
        rows.append([n, *success.sum(axis=(1, 2)).tolist()])
    title = f"Cells recovered (RSE under 0.01) of {len(ranks) * len(shares)}"
    print_table(title, ["Size", *TABLE_3], rows)
    save(figure, "phase", f"{title}, in red")


def table_3(effort: Effort) -> None:
    for n in effort.sizes(500, 1000):
        cases, rows = problems(effort, n, paper_rank(n), outliers=0.2, noise=0.5), []
        for name in TABLE_3:
            scores = mean_scores(name, cases, None).tolist()
            pairs = zip(_PUBLISHED.get((n, name), "---"), scores, strict=True)
            rows.append([name, *(value for pair in pairs for value in pair)])
        ceiling = np.mean([best_f_measure(c.data - c.low_rank, c.outliers) for c in cases])
        rows.append(["the true L", "-", 0, "-", float(ceiling), "-", "-"])
        header = ["Method", "RSE, paper", "RSE", "F, paper", "F", "Seconds, paper", "Seconds"]
        print_table(f"Table 3: {n} x {n}, 20% outliers, noise 0.5", header, rows)
        own = [
            np.mean(
                [
                    f_measure(fit(name, c.data, estimated_rank(c)).outliers, c.outliers)
                    for c in cases
                ]
            )
            for name in OURS
        ]
        print_table("F-measure of `fit.outliers`, with no threshold chosen", list(OURS), [own])


def noise_sweep(effort: Effort) -> None:
    noises, sizes = np.linspace(0.1, 0.5, 3 if effort.quick else 5), effort.sizes(500, 1000)
    damages = [{"outliers": 0.15, "noise": noise} for noise in noises]
    figure, grid = panels(1, len(sizes))
    for axes, n in zip(grid.flat, sizes, strict=True):
        errors, _ = _sweep(("WNNM", "Unifying", *OURS), effort, n, paper_rank(n), None, damages)
        show_sweep(axes, f"RSE, {n} x {n}", "noise", noises, errors)
    save(figure, "noise", "Noise, with 15% outliers")


def outlier_sweep(effort: Effort) -> None:
    shares, n = [0.05, 0.1, 0.2, 0.3, 0.4, 0.5], effort.size(1000)
    damages = [{"outliers": share, "noise": 0.2} for share in shares]
    errors, found = _sweep((*FACTORED, *OURS), effort, n, 10, 12, damages)
    figure, ((left, right),) = panels(1, 2)
    show_sweep(left, "RSE", "share of outliers", shares, errors)
    show_sweep(right, "F-measure", "share of outliers", shares, found)
    save(figure, "outliers", f"Outliers: {n} x {n}, rank 10, d = 12, noise 0.2")


def missing_sweep(effort: Effort) -> None:
    shares = [0.2, 0.5, 0.8] if effort.quick else [0.1, 0.3, 0.5, 0.7, 0.8, 0.9]
    damages, n = [{"outliers": 0.05, "noise": 0.2, "missing": s} for s in shares], effort.size(1000)
    errors, _ = _sweep((*FACTORED, "LpSq", *OURS), effort, n, 10, 12, damages)
    figure, grid = panels(1, 1, (7, 4.5))
    show_sweep(grid[0, 0], "RSE", "share missing", shares, errors, yscale="log")
    save(figure, "missing", f"Gaps: {n} x {n}, rank 10, d = 12, 5% outliers, noise 0.2")
