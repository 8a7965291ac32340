"""Sibling sensors: faults planted in real records, the same records untouched, and speed."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import schatten
from benchmarks.common import SHARED_DATA, print_table

AIRPORTS = SHARED_DATA / "frames" / "known" / "airports.csv"
LASTING = "stuck", "dead", "offset", "drift"
TRIALS = 10


def airports(variable: str) -> pd.DataFrame:
    table = pd.read_csv(AIRPORTS, parse_dates=["time_hour"])
    return table.pivot_table(index="time_hour", columns="origin", values=variable)


def planted(
    frame: pd.DataFrame, kind: str, rng: np.random.Generator
) -> tuple[pd.DataFrame, int, slice, float]:
    """One fault in one series. An offset is half of the series' standard deviation, and a drift
    grows to a whole one by the end of the record."""
    (m, n), y = frame.shape, frame.to_numpy(float, copy=True)
    k, length = int(rng.integers(n)), int(m * rng.uniform(0.03, 0.15))
    start = m - 2 * length if kind == "drift" else int(rng.integers(m // 10, m - length))
    rows = slice(start, m if kind == "drift" else start + length)
    size = np.nanstd(y[:, k]) * rng.choice([-1, 1]) / (1 if kind == "drift" else 2)
    own = y[rows, k]
    if kind in ("stuck", "dead"):
        own[own == own] = own[own == own][0] * (kind == "stuck")
    else:
        own += size * (np.linspace(0, 1, len(own)) if kind == "drift" else 1)
    return pd.DataFrame(y, frame.index, frame.columns), k, rows, size


def trial(frame: pd.DataFrame, kind: str, seed: int) -> tuple[bool, float, float, float]:
    """Whether the fault is named, the error of its size, the share of its error that is left in
    `cleaned`, and the share of the other readings that is changed."""
    faulty, k, rows, size = planted(frame, kind, np.random.default_rng(seed))
    fit, times = schatten.decompose_series(faulty), frame.index[rows]
    events = fit.events[(fit.events.series == frame.columns[k]) & (fit.events.kind == kind)]
    covered = [
        np.mean((times >= event.start) & (times <= event.end)) for event in events.itertuples()
    ]
    named = max(covered, default=0) > 0.5
    sized = named and kind in ("offset", "drift")
    off = abs(events["size"].iloc[np.argmax(covered)] / size - 1) if sized else np.nan
    after, before = ((each - frame).iloc[rows, k].pow(2).mean() for each in (fit.cleaned, faulty))
    changed = fit.outliers.to_numpy(copy=True)
    changed[rows, k] = False
    return named, off, (after / before) ** 0.5, changed.sum() / frame.count().sum()


def record_row(name: str, frame: pd.DataFrame, trials: int = TRIALS) -> list[object]:
    untouched = schatten.decompose_series(frame).outliers.sum().sum() / frame.count().sum()
    found = np.array([[trial(frame, kind, seed) for seed in range(trials)] for kind in LASTING])
    named, sizes = found[..., 0].sum(axis=1).astype(int), found[..., 1][found[..., 1] >= 0]
    shares = (
        untouched,
        np.median(sizes) if len(sizes) else np.nan,
        *found[..., 2:].mean(axis=(0, 1)),
    )
    return [name, *named.tolist(), *(round(100 * float(share), 2) for share in shares)]


def minutes(count: int, n: int) -> pd.DataFrame:
    """Like sensors with a day, a year and weather in common, and gaps, spikes and faults."""
    rng, days = np.random.default_rng(0), np.arange(count) / 1440
    weather = lfilter([0.045], [1, -0.999], rng.normal(size=(3, count)))
    shared = 15 + 4 * np.sin(2 * np.pi * days) + 8 * np.sin(2 * np.pi * days / 365) + 2 * weather[0]
    y = np.outer(rng.uniform(0.9, 1.1, n), shared) + rng.normal(0, 0.3, (n, 2)) @ weather[1:]
    for own in y:
        own += rng.normal(0, 0.1, count)
        own[rng.integers(count, size=count // 5000)] += 10
        own[rng.integers(count, size=count // 100)] = np.nan
    y[0, count // 2 : count // 2 + 3000] += 3
    y[1, -count // 4 :] += np.linspace(0, 4, -(-count // 4))
    y[2, 5000:5600] = 14.2
    times = pd.date_range("2023-01-01", periods=count, freq="min", name="time")
    return pd.DataFrame(y.T.round(2), times).add_prefix("sensor ")


def speed_rows(n: int = 100) -> Iterator[list[object]]:
    import pyarrow as pa
    from pyarrow import csv

    for count in 52_560, 525_600:
        with tempfile.TemporaryDirectory() as folder:
            table = pa.Table.from_pandas(minutes(count, n).reset_index())
            times = table["time"].cast(pa.timestamp("s"))
            csv.write_csv(table.set_column(0, "time", times), path := Path(folder, "in.csv"))
            del table
            start = time.process_time()
            frame = pd.read_csv(path, index_col=0, parse_dates=True)
            reading = time.process_time() - start
        start = time.process_time()
        schatten.decompose_series(frame)
        fitting = time.process_time() - start
        yield [count, round(reading, 1), round(fitting, 1), round(fitting / reading, 1)]


def main() -> None:
    print_table(
        "100 sensors, seconds of one core", ["Rows", "pandas", "Fit", "Ratio"], speed_rows()
    )
    if not AIRPORTS.exists():
        print(f"\nSkipped the real records: {AIRPORTS} is absent.")
        return
    shares = "Untouched, changed", "Error of sizes", "Error left", "Others changed"
    rows = (record_row(name, airports(name)) for name in ("temp", "dewp", "pressure"))
    print_table(f"Faults named, of {TRIALS}; and %", ["Record", *LASTING, *shares], rows)


if __name__ == "__main__":
    main()
