"""The time and size of the HTML report."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import schatten
from benchmarks.common import planted, print_table
from schatten.report import render


def _cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return round(time.process_time() - start, 2)


def _page(fit: schatten.Decomposition | schatten.SeriesDecomposition) -> list[object]:
    page = partial(render, fit, title="Benchmark")
    return [median(_cpu_seconds(page) for _ in range(3)), len(page().encode()) // 1000]


def _series(count: int) -> pd.Series:
    rng = np.random.default_rng(0)
    y = 9 * np.sin(np.arange(count) / 144 * np.pi) + rng.normal(size=count)
    y[rng.choice(count, 100)] += 20
    return pd.Series(y, pd.date_range("2015-01-01", periods=count, freq="5min"))


def _rows() -> Iterator[list[object]]:
    render(schatten.decompose(planted(100, 20, 2, noise=0.1).data), title="warm-up")
    for m, n in (1000, 20), (2700, 80), (1_000_000, 20), (3000, 3000):
        fit = schatten.decompose(planted(m, n, 3, outliers=0.02, noise=0.1, missing=0.05).data)
        yield [f"{m} x {n}", _cpu_seconds(partial(getattr, fit, "row_scores")), *_page(fit)]
    for count in 10_000, 1_000_000:
        yield [f"A series of {count}", "", *_page(schatten.decompose_series(_series(count)))]


def main() -> None:
    header = "Data", "Row scores, s", "Report, s", "Page, kB"
    with threadpool_limits(1):  # threads that spin after a fit would count as the report's time
        print_table("The report, in seconds of CPU", header, _rows())


if __name__ == "__main__":
    main()
