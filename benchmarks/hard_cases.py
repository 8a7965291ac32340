"""Planted problems with the faults of real data, which the paper's generator lacks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

import schatten
from benchmarks.common import planted, print_table, rse


@dataclass
class Case:
    data: NDArray
    low_rank: NDArray
    rank: int

    def error(self, found: NDArray) -> float:
        """RSE with each column centred and scaled, so that no offset or unit hides an error."""
        centre, spread = self.low_rank.mean(axis=0), self.low_rank.std(axis=0)
        weight = 1 / np.maximum(spread, 1e-300) if np.ptp(np.log(spread)) > 8 else 1
        return rse((found - centre) * weight, (self.low_rank - centre) * weight)


def plain(m: int, n: int, rank: int, seed: int, **faults: float) -> Case:
    problem = planted(m, n, rank, seed=seed, **{"outliers": 0.05, "noise": 0.1, **faults})
    return Case(problem.data, problem.low_rank, rank)


def mixed_units(seed: int, m: int = 600, n: int = 60, missing: float = 0.1) -> Case:
    case, rng = plain(m, n, 4, seed, missing=missing), np.random.default_rng(seed + 1)
    units = 10 ** rng.uniform(-3, 3, n)
    offsets = units * 10 ** rng.uniform(0, 4, n)
    return Case(case.data * units + offsets, case.low_rank * units + offsets, 5)


def steep(seed: int, noise: float = 1e-4, missing: float = 0.0) -> Case:
    rng = np.random.default_rng(seed)
    low_rank = rng.normal(size=(400, 8)) * np.geomspace(1, 1e-3, 8) @ rng.normal(size=(8, 300))
    data = low_rank + noise * rng.normal(size=low_rank.shape)
    data += (rng.random(data.shape) < 0.1) * rng.uniform(-5, 5, data.shape)
    data[rng.random(data.shape) < missing] = np.nan
    return Case(data, low_rank, 8)


def block_gaps(seed: int) -> Case:
    case, rng = plain(400, 200, 6, seed), np.random.default_rng(seed + 1)
    case.data[:200, :100] = np.nan
    for top, left in zip(rng.integers(0, 340, 12), rng.integers(0, 170, 12), strict=True):
        case.data[top : top + 60, left : left + 30] = np.nan
    return case


def banded(seed: int) -> Case:
    """Each row sees a window of the columns, as with feature tracks."""
    case = plain(300, 120, 4, seed, outliers=0.02)
    distance = np.abs(np.arange(300)[:, None] * 0.4 - np.arange(120))
    case.data[distance > 30] = np.nan
    return case


def clumps(seed: int, size: float = 10.0) -> Case:
    case, rng = plain(300, 200, 5, seed, outliers=0.0), np.random.default_rng(seed + 1)
    for top, left in zip(rng.integers(0, 270, 8), rng.integers(0, 180, 8), strict=True):
        case.data[top : top + 30, left : left + 20] += size
    return case


def huge_outliers(seed: int) -> Case:
    case, rng = plain(300, 200, 5, seed, outliers=0.0), np.random.default_rng(seed + 1)
    case.data += (rng.random(case.data.shape) < 0.1) * rng.uniform(1e3, 3e3, case.data.shape)
    return case


def uneven_rows(seed: int) -> Case:
    case = plain(400, 100, 4, seed)
    levels = np.random.default_rng(seed + 1).lognormal(0, 1.5, (400, 1))
    return Case(case.data * levels, case.low_rank * levels, 4)


def broken_rows(seed: int) -> Case:
    """Five rows hold nothing but garbage. The best guess for them is the centre."""
    case = plain(300, 100, 4, seed)
    case.data[:5], case.low_rank[:5] = np.random.default_rng(seed).normal(0, 1e3, (5, 100)), 0
    return case


def groups(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    low_rank = np.repeat(rng.normal(size=(500, 10)), 20, axis=1) * rng.uniform(0.5, 1.5, 200)
    errors = rng.normal(0, 0.1, low_rank.shape) + 8 * (rng.random(low_rank.shape) < 0.03)
    return Case(low_rank + errors, low_rank, 10)


def _with_errors(low_rank: NDArray, rank: int, rng: np.random.Generator) -> Case:
    low_rank, shape = low_rank / low_rank.std(), low_rank.shape
    errors = rng.normal(0, 0.02, shape) + (rng.random(shape) < 0.03) * rng.uniform(-5, 5, shape)
    return Case(low_rank + errors, low_rank, rank)


def subgroups(seed: int, m: int = 200, n: int = 200) -> Case:
    """Two valid patterns, each on an eighth of the rows and two fifths of the columns."""
    rng = np.random.default_rng(seed)
    U, V = rng.normal(size=(m, 5)), rng.normal(size=(n, 5))
    U[:, 3:] = (3 + U[:, 3:]) * (rng.random((m, 2)) < 1 / 8)
    V[:, 3:] *= rng.random((n, 2)) < 0.4
    return _with_errors(U @ V.T, 5, rng)


def rare_peaks(seed: int) -> Case:
    """Spectra of five compounds, two of which are in few samples."""
    rng = np.random.default_rng(seed)
    places, widths = rng.random((3, 5, 1)), rng.uniform(0.03, 0.15, (3, 5, 1))
    spectra = np.exp(-(((np.linspace(0, 1, 300) - places) / widths) ** 2)).sum(axis=0)
    amounts = rng.lognormal(0, 0.7, (400, 5))
    amounts[:, 3:] *= rng.random((400, 2)) < 0.15
    return _with_errors(amounts @ spectra, 5, rng)


CASES: dict[str, Callable[[int], Case]] = {
    "mixed units, large offsets": mixed_units,
    "the same, wide": lambda seed: mixed_units(seed, 60, 600),
    "condition number 1000": steep,
    "the same, no noise": lambda seed: steep(seed, noise=0.0),
    "the same, half missing": lambda seed: steep(seed, missing=0.5),
    "gaps in blocks": block_gaps,
    "gaps outside a band": banded,
    "clumps of outliers": clumps,
    "faint clumps": lambda seed: clumps(seed, 3.0),
    "outliers 1000 times the signal": huge_outliers,
    "rows of uneven level": uneven_rows,
    "groups of columns with a factor each": groups,
    "groups of rows with a pattern each": subgroups,
    "the same, 1000 x 30": lambda seed: subgroups(seed, 1000, 30),
    "spectra with rare peaks": rare_peaks,
    "rows of garbage": broken_rows,
    "tall, 5000 x 20": lambda seed: plain(5000, 20, 3, seed),
    "tall, no noise": lambda seed: plain(2000, 20, 2, seed, noise=0.0),
    "narrow, 1000 x 8": lambda seed: plain(1000, 8, 2, seed, outliers=0.02),
    "wide, 20 x 3000": lambda seed: plain(20, 3000, 3, seed),
    "small, 30 x 20": lambda seed: plain(30, 20, 2, seed),
    "small, no noise": lambda seed: plain(30, 20, 2, seed, noise=0.0),
    "tiny, 12 x 8": lambda seed: plain(12, 8, 1, seed, noise=0.0, outliers=0.03),
    "rank 120 of 600": lambda seed: plain(600, 600, 120, seed),
}


def _row(name: str, seeds: int) -> list[object]:
    cases = [CASES[name](seed) for seed in range(seeds)]
    fits = [schatten.decompose(case.data) for case in cases]
    errors = [case.error(fit.low_rank) for case, fit in zip(cases, fits, strict=True)]
    ranks = ", ".join(str(fit.rank) for fit in fits)
    return [name, cases[0].rank, ranks, float(np.median(errors)), max(errors)]


def main() -> None:
    header = "Case", "Rank", "Ranks found", "Median RSE", "Worst RSE"
    print_table("Hard cases, 5 seeds", header, (_row(name, 5) for name in CASES))


if __name__ == "__main__":
    main()
