"""Time series: labelled events (NAB: Lavin and Ahmad, 2015), planted ones, and filled gaps."""

import json
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.signal import lfilter

import schatten
from benchmarks.common import SHARED_DATA, print_table

FOLDER = SHARED_DATA / "series"
SEEDS = 10


class Made(NamedTuple):
    y: pd.Series
    noise: float  # the unit of what is planted in it
    periods: tuple[float, ...]


def made_series(seed: int) -> dict[str, Made]:
    """Series of many kinds, none with an outlier."""
    rng = np.random.default_rng(seed)
    normal = rng.standard_normal

    def smooth(n: int, memory: float) -> NDArray:
        return lfilter([np.sqrt(1 - memory**2)], [1, -memory], normal(n + 500))[500:]

    def wave(n: int, period: float) -> NDArray:
        return np.sin(2 * np.pi * np.arange(n) / period)

    def made(values: NDArray, step: str | None, noise: float, *periods: float) -> Made:
        times = step and pd.date_range("2021-02-01", periods=len(values), freq=step)
        return Made(pd.Series(values, times, float), noise, periods)

    hours = pd.date_range("2021-02-01", periods=2400, freq="h", tz="Europe/Berlin")
    office = 20 * ((hours.hour >= 8) & (hours.hour < 18)) * np.where(hours.day_of_week > 4, 0.3, 1)
    days, uneven = np.arange(1461), np.sort(rng.uniform(0, 30, 2000))
    sales = 100 + days / 50 + 15 * wave(1461, 365.25) + 10 * (days % 7 > 4) + 2 * smooth(1461, 0.5)
    visits = pd.Series(10 * np.sin(2 * np.pi * uneven) + normal(2000))
    visits.index = pd.Timestamp("2020") + pd.to_timedelta(uneven, "D")
    return {
        "office hours, clocks change": Made(pd.Series(office + normal(2400), hours), 1, (24, 168)),
        "the sun, clocks change": Made(
            pd.Series(30 * wave(2400, 24) + normal(2400), hours), 1, (24,)
        ),
        "monthly, trend": made(np.arange(180) + 10 * wave(180, 12) + normal(180), "ME", 1, 12),
        "daily, week and year": made(sales, "D", 2, 7, 365.2425),
        "working days": made(5 * (np.arange(600) % 5 == 0) + normal(600), "B", 1, 5),
        "uneven times": Made(visits, 1, (288,)),
        "tides": made(20 * wave(2000, 12.42) + normal(2000), "h", 1, 12.42),
        "no times, a job every 100": made(
            20 * (np.arange(3000) % 100 == 7) + normal(3000), None, 1, 100
        ),
        "counts": made(rng.poisson(4 + 3.5 * wave(2000, 24)), "h", 3, 24),
        "white noise": made(normal(1000), None, 1),
        "smooth noise": made(smooth(3000, 0.95), "h", 1),
        "random walk": made(normal(2000).cumsum(), "D", 3),
        "log-normal noise": made(np.exp(0.7 * normal(3000)), None, 6),
        "rain": made((rng.random(1500) < 0.3) * rng.gamma(0.8, 6, 1500).round(1), "D", 20),
    }


def plant(made: Made) -> tuple[pd.Series, int, slice]:
    """A spike of 8 times the noise, and a run of 5 times."""
    y, n = made.y.copy(), len(made.y)
    spike, run = n // 4, slice(2 * n // 3, 2 * n // 3 + int(n**0.5 / 2))
    y.iloc[spike] += 8 * made.noise
    y.iloc[run] += 5 * made.noise
    return y, spike, run


def same_periods(found: tuple[float, ...], true: tuple[float, ...]) -> bool:
    return len(found) == len(true) and np.allclose(found, true, rtol=0.002)


def made_rows() -> Iterator[list[object]]:
    figures: dict[str, list[list[float]]] = {}
    for seed in range(SEEDS):
        for name, made in made_series(seed).items():
            clean, (y, spike, run) = schatten.decompose_series(made.y), plant(made)
            flags = schatten.decompose_series(y).outliers.to_numpy()
            right = same_periods(clean.periods, made.periods)
            found = [right, clean.outliers.mean(), flags[spike], flags[run].mean()]
            figures.setdefault(name, []).append(found)
    for name, each in figures.items():
        yield [name, *(100 * np.mean(each, axis=0)).round(2).tolist()]


def read(name: str) -> pd.Series:
    return pd.read_csv(FOLDER / name, index_col=0, parse_dates=True).iloc[:, 0]


def windows_hit(score: NDArray, window: NDArray) -> int:
    """Take the highest score, blank its window (or as wide a stretch), and repeat."""
    score, count, hits = np.nan_to_num(np.abs(score)), window.max(), 0
    half = int((window > 0).sum() / count / 2)
    for _ in range(count):
        at = score.argmax()
        near = (abs(np.arange(len(score)) - at) <= half) & (window == 0)
        hits += window[at] > 0
        score[window == window[at] if window[at] else near] = -1
    return int(hits)


def labelled_rows() -> Iterator[list[object]]:
    """Each series may name as many events as it has labelled windows."""
    totals = []
    for name, spans in json.loads((FOLDER / "windows.json").read_text()).items():
        y = read(name)
        window = np.zeros(len(y), int)
        for number, (start, end) in enumerate(spans, 1):
            window[(y.index >= start) & (y.index <= end)] = number
        fit = schatten.decompose_series(y)
        usual = y.groupby(y.index.floor("5min").time).transform("median")
        hits = [windows_hit(score.to_numpy(), window) for score in (y - usual, fit.scores)]
        totals.append([len(spans), *hits, len({*window[fit.outliers]} - {0}), fit.outliers.mean()])
        yield [name.removesuffix(".csv"), *totals[-1][:4], round(100 * totals[-1][4], 1)]
    sums = np.sum(totals, axis=0)
    yield ["All", *sums[:4].astype(int), round(100 * sums[4] / len(totals), 1)]


def fill_error(y: pd.Series, masks: list[NDArray]) -> float:
    """The RMSE of the fills, over that of a straight line across each gap."""
    ours, lines, ordinary = [], [], ~schatten.decompose_series(y).outliers
    for mask in (ordinary & mask for mask in masks):  # a fill is not meant to repeat an event
        ours.append((schatten.decompose_series(y.mask(mask)).cleaned - y)[mask])
        lines.append((y.mask(mask).interpolate(limit_direction="both") - y)[mask])
    return float(np.sqrt((pd.concat(ours) ** 2).mean() / (pd.concat(lines) ** 2).mean()))


def gap_rows() -> Iterator[list[object]]:
    rng = np.random.default_rng(0)
    for name, period in ("co2_monthly", 12), ("air", 12), ("co2_weekly", 52), ("nyc_taxi", 336):
        rows = np.arange(len(y := read(f"{name}.csv")))
        starts = rng.integers(period, len(y) - 2 * period, SEEDS)
        cycles = [(rows - start) // period == 0 for start in starts]
        scattered = [rng.random(len(y)) < 0.1 for _ in starts]
        yield [name, *(round(fill_error(y, masks), 2) for masks in (cycles, scattered))]


def speed_rows() -> Iterator[list[object]]:
    for n in 10**4, 10**5, 10**6:
        values = np.sin(2 * np.pi * np.arange(n) / 1440) + np.random.default_rng(0).normal(size=n)
        y = pd.Series(values, pd.date_range("2020", periods=n, freq="min"))
        start = time.process_time()
        schatten.decompose_series(y)
        yield [n, round(time.process_time() - start, 2)]


def main() -> None:
    header = ["Series", "Periods right", "Clean rows flagged", "Spikes found", "Rows of runs found"]
    print_table("Made series, %", header, made_rows())
    print_table("Speed", ["Rows", "Seconds of one core"], speed_rows())
    if not FOLDER.exists():
        print(f"\nSkipped the real series: {FOLDER} is absent.")
        return
    header = ["Series", "Windows", "Median day hits", "Hits", "With a flag", "Flagged, %"]
    print_table("Labelled events", header, labelled_rows())
    print_table("Fills, over a line's error", ["Series", "A cycle", "10% scattered"], gap_rows())


if __name__ == "__main__":
    main()
