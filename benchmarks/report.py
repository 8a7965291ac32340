"""The time and size of the HTML report, beside the fit that it describes."""

from collections.abc import Iterator
from functools import partial

import schatten
from benchmarks.common import planted, print_table, timed
from schatten.report import render


def _rows() -> Iterator[list[object]]:
    render(schatten.decompose(planted(100, 20, 2, noise=0.1).data), title="warm-up")
    for m, n in (1000, 20), (1_000_000, 20), (3000, 3000):
        X = planted(m, n, 3, outliers=0.02, noise=0.1, missing=0.05).data
        page = partial(render, schatten.decompose(X), title="Benchmark")
        seconds = timed(partial(schatten.decompose, X)), timed(page)
        yield [f"{m} x {n}", *(round(s, 2) for s in seconds), len(page().encode()) // 1000]


def main() -> None:
    header = "Matrix", "Fit, s", "Report, s", "Page, kB"
    print_table("The report: rank 3, 2% outliers, 5% gaps", header, _rows())


if __name__ == "__main__":
    main()
