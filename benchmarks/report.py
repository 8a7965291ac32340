"""The HTML report: the time to make it, its size, and how soon it answers a filter."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import schatten
from benchmarks.common import planted, print_table
from manual.browser import CHROMIUM, Browser
from schatten.report import render

_TYPED = "1", "12.5", "too low", "no such thing"
_TYPING = """(() => {
  const box = document.querySelector("[data-packed] input"), start = performance.now();
  box.value = "%s";
  box.dispatchEvent(new Event("input"));
  return document.body.offsetHeight && performance.now() - start;
})()"""


def _cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return round(time.process_time() - start, 2)


def _slowest_filter(html: str) -> object:
    """In milliseconds, from the key to the list laid out anew."""
    if not CHROMIUM:
        return "no browser"
    with TemporaryDirectory() as folder, closing(Browser(Path(folder))) as browser:
        browser.open(html)
        return round(
            max(median(browser.value(_TYPING % text) for _ in range(3)) for text in _TYPED)
        )


def _measured(name: str, fit: Any, changes: int) -> list[object]:
    page = partial(render, fit, title="Benchmark")
    html = page()  # which also scores the rows, once for a fit
    seconds = median(_cpu_seconds(page) for _ in range(3))
    return [name, changes, seconds, round(len(html.encode()) / 1e6, 1), _slowest_filter(html)]


def _series(count: int) -> pd.Series:
    rng = np.random.default_rng(0)
    y = 9 * np.sin(np.arange(count) / 144 * np.pi) + rng.normal(size=count)
    y[rng.choice(count, 100)] += 20
    return pd.Series(y, pd.date_range("2015-01-01", periods=count, freq="5min"))


def _table(count: int) -> pd.DataFrame:
    """Named rows, with one decimal point in twenty slipped."""
    rng = np.random.default_rng(0)
    values = (rng.normal(50, 8, (count, 1)) + rng.normal(0, 1, (count, 5))).round(1)
    table = pd.DataFrame(np.where(rng.random(values.shape) < 0.05, 10 * values, values))
    return table.add_prefix("gauge ").assign(
        id=[f"{k:012x}" for k in rng.integers(2**48, size=count)]
    )


def _rows() -> Iterator[list[object]]:
    for m, n in (1000, 20), (290_000, 20), (3000, 3000):
        fit = schatten.decompose(planted(m, n, 3, outliers=0.02, noise=0.1, missing=0.05).data)
        yield _measured(f"{m} x {n}", fit, fit.n_outliers)
    cleaning = schatten.clean(_table(560_000))
    yield _measured("A table of 560000 x 6", cleaning, len(cleaning.changes()))
    series = schatten.decompose_series(_series(1_000_000))
    yield _measured("A series of 1000000", series, int(series.outliers.sum()))


def main() -> None:
    header = "Data", "Replaced", "Making it, s of CPU", "Page, MB", "Filter, ms"
    with threadpool_limits(1):  # threads that spin after a fit would count as the report's time
        print_table("The report", header, _rows())


if __name__ == "__main__":
    main()
