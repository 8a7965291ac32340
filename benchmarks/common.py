"""What every benchmark shares: planted problems, scores, timing and printed tables."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
RESULTS = Path(__file__).resolve().parent / "results"


@dataclass
class Planted:
    data: NDArray
    low_rank: NDArray
    outliers: NDArray


def planted(
    m: int,
    n: int,
    rank: int,
    *,
    outliers: float = 0.0,
    noise: float = 0.0,
    missing: float = 0.0,
    seed: int = 0,
) -> Planted:
    """The generator of the paper's section 6.2, with NaN for gaps."""
    rng = np.random.default_rng(seed)
    low_rank = rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n))
    data = low_rank + noise * rng.standard_normal((m, n))
    hit = rng.random((m, n)) < outliers
    data[hit] += rng.uniform(-5, 5, np.count_nonzero(hit))
    if missing:
        gaps = rng.random((m, n)) < missing
        data[gaps], hit[gaps] = np.nan, False
    return Planted(data, low_rank, hit)


def rse(found: NDArray, truth: NDArray) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def f_measure(found: NDArray, truth: NDArray) -> float:
    flagged = np.count_nonzero(found) + np.count_nonzero(truth)
    return float(2 * np.count_nonzero(found & truth) / flagged) if flagged else 1.0


def timed(call: Callable[[], object], repeats: int = 1) -> float:
    """Median seconds of a call. Warm it up first."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds))


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, a row at a time, ready for the docs."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)
    for row in rows:
        cells = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
