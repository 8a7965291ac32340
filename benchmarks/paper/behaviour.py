"""How the solvers get there, and what their parameters do: the paper's Fig. 7 and appendix H."""

import time
import warnings
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

import schatten
from benchmarks.common import Planted, planted, print_table, rse
from benchmarks.paper.figures import draw_lines, panels, save, show_sweep
from benchmarks.paper.methods import BASELINES, FACTORED, OURS, Effort, best_f_measure, fit
from benchmarks.paper.recovery import mean_scores, paper_rank, problems

_STOPS = 12


def _trace(name: str, case: Planted, d: int) -> Iterator[tuple[int, float, NDArray]]:
    """Iterations done, seconds taken and L, along one run. Scoring is off the clock."""
    if name in BASELINES:
        seconds, start = 0.0, time.perf_counter()
        for count, L in enumerate(BASELINES[name](case.data, d), 1):
            seconds += time.perf_counter() - start
            yield count, seconds, L
            start = time.perf_counter()
        return
    # Ours do not hand out their iterates, so each point is a whole call that is stopped early.
    total = fit(name, case.data, d).n_iter
    for count in np.unique(np.linspace(1, total, _STOPS).round().astype(int)).tolist():
        with warnings.catch_warnings(action="ignore", category=schatten.ConvergenceWarning):
            start = time.perf_counter()
            L = fit(name, case.data, d, max_iter=count).low_rank
        yield count, time.perf_counter() - start, L


def error_against_time(effort: Effort) -> None:
    n = effort.size(1000)
    case, errors, found, rows = planted(n, n, 10, outliers=0.2, noise=0.2), {}, {}, []
    for name in (*FACTORED, "LpSq", *OURS):
        seconds, error, f = np.transpose(
            [
                (seconds, rse(L, case.low_rank), best_f_measure(case.data - L, case.outliers))
                for _, seconds, L in _trace(name, case, 12)
            ]
        )
        errors[name], found[name] = (seconds, error), (seconds, f)
        rows.append([name, error.min(), error[-1], f[-1], seconds[-1]])
    title = f"Error against time: {n} x {n}, rank 10, d = 12, 20% outliers, noise 0.2"
    print_table(title, ["Method", "Least RSE", "Last RSE", "Last F", "Seconds"], rows)
    figure, ((left, right),) = panels(1, 2, (6, 4.2))
    draw_lines(left, errors, xlabel="seconds", ylabel="RSE", xscale="log", yscale="log")
    draw_lines(right, found, xlabel="seconds", ylabel="F-measure", xscale="log")
    save(figure, "time", title)


def convergence(effort: Effort) -> None:
    n, (figure, grid), rows = effort.size(1000), panels(2, 3, (4.2, 3.2)), []
    for (top, bottom), rank in zip(grid.T, (5, 10, 20), strict=True):
        case, errors, criteria = planted(n, n, rank, outliers=0.05), {}, {}
        for name in OURS:
            trace = [(count, rse(L, case.low_rank)) for count, _, L in _trace(name, case, rank)]
            errors[name] = np.transpose(trace)
            history = fit(name, case.data, rank).history
            criteria[name] = np.transpose([(step.iteration, step.change) for step in history])
        draw_lines(top, errors, title=f"rank {rank}", ylabel="RSE", yscale="log")
        draw_lines(bottom, criteria, xlabel="iteration", ylabel="stopping criterion", yscale="log")
        rows.append([rank, *(f"{x[-1]:.0f} ({y[-1]:.0e})" for x, y in errors.values())])
    title = f"Convergence: {n} x {n}, 5% outliers, no noise"
    print_table(f"{title}. Iterations (last RSE)", ["Rank", *OURS], rows)
    save(figure, "convergence", title)


def sensitivity(effort: Effort) -> None:
    n = effort.size(500)
    rank, (figure, ((left, right),)) = paper_rank(n), panels(1, 2, (6, 4.2))
    cases = problems(effort, n, rank, outliers=0.1, noise=0.2)

    bounds = [int(rank * k) for k in ((1, 2, 4) if effort.quick else (1, 1.25, 1.5, 2, 3, 4))]
    errors = {"LpSq": [mean_scores("LpSq", cases, rank)[0]] * len(bounds)}  # it has no d
    errors |= {
        name: [mean_scores(name, cases, d)[0] for d in bounds] for name in ("PSVT", "Unifying")
    }
    errors |= {name: [mean_scores(name, cases, d, rank=d)[0] for d in bounds] for name in OURS}
    show_sweep(left, "RSE against d", "d", bounds, errors)

    factors = [1e-4, 1e-3, 1e-2, 0.1, 0.5, 1, 2, 10, 100]
    errors = {}
    for name, options in OURS.items():
        # The adaptive solver's lam is already a multiple. Far below 1 it admits all the noise.
        usual, bound = (np.sqrt(n), {}) if options["solver"] == "admm" else (1, {"rank": 4 * rank})
        errors[name] = [mean_scores(name, cases, None, lam=k * usual, **bound)[0] for k in factors]
    show_sweep(
        right, "RSE against lambda", "lambda / default", factors, errors, xscale="log", yscale="log"
    )
    save(figure, "sensitivity", f"Sensitivity: {n} x {n}, rank {rank}, 10% outliers, noise 0.2")
