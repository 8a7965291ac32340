"""Where schatten wins and where it loses, beside `IsolationForest`, `IterativeImputer` and STL."""

import json
import math
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.signal import lfilter
from sklearn import datasets
from sklearn.ensemble import ExtraTreesRegressor, IsolationForest
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.metrics import average_precision_score, roc_auc_score
from statsmodels.tsa.seasonal import STL

import schatten
from benchmarks.common import SHARED_DATA, print_table
from benchmarks.series import FOLDER, read, windows_hit
from benchmarks.tables import damaged, z_outliers

SEEDS = 3
ROWS, ODD = 1000, 20
SEASONAL_WINDOWS = 7, 15, 1001  # in cycles; the last holds the pattern fixed
TREND_WINDOWS = 1.5, 3, 8  # in cycles
POOLED_ROWS = 1, 5, 25  # a running median of STL's remainder, to favour what lasts


def odd_rows(seed: int) -> Iterator[tuple[str, NDArray]]:
    """Tables of ten columns, in which the first rows do not belong."""
    rng = np.random.default_rng(seed)
    normal = rng.standard_normal
    X = normal((ROWS, 3)) @ normal((3, 10)) + 0.2 * normal((ROWS, 10))
    X[:ODD, :2] = X[-ODD:, :2]
    yield "Related columns; two cells come from another row", X
    X = normal((ROWS, 10))
    X[:ODD] *= 2
    yield "Unrelated columns; twice the spread", X
    centres = 4 * normal((3, 10))
    X = centres[rng.integers(3, size=ROWS)] + normal((ROWS, 10))
    X[:ODD] = (centres[0] + centres[1]) / 2 + normal((ODD, 10))
    yield "Three clusters; rows midway between two", X


def made_table_rows() -> Iterator[list[object]]:
    found: dict[str, list] = {}
    for seed in range(SEEDS):
        for name, X in odd_rows(seed):
            forests = [IsolationForest(max_samples=n, random_state=0) for n in (256, ROWS)]
            scores = [-m.fit(X).score_samples(X) for m in (schatten.LowRankDetector(), *forests)]
            areas = [roc_auc_score(np.arange(ROWS) < ODD, each) for each in scores]
            found.setdefault(name, []).append(areas)
    for name, areas in found.items():
        ours, *theirs = np.mean(areas, axis=0)
        yield [name, round(ours, 2), round(max(theirs), 2)]


def labelled_table_rows() -> Iterator[list[object]]:
    for path in sorted((SHARED_DATA / "rows").glob("*.npz")):
        X, y = np.load(path)["X"].astype(float), np.load(path)["y"]
        models = schatten.LowRankDetector(), IsolationForest(random_state=0)
        yield [path.stem, *(round(roc_auc_score(y, -m.fit(X).score_samples(X)), 2) for m in models)]


def tables_to_fill() -> Iterator[tuple[str, NDArray]]:
    yield "Wine", datasets.load_wine().data
    yield "Diabetes", datasets.load_diabetes(scaled=False).data
    yield "Iris", datasets.load_iris().data
    rng = np.random.default_rng(0)
    waves = np.sin(rng.uniform(0, 6, (500, 1)) * np.arange(1, 7) / 2)
    yield "Made: six curves of one variable", waves + rng.normal(0, 0.05, waves.shape)


def imputed(Y: NDArray, trees: bool) -> Iterator[NDArray]:
    """On standardised columns, with and without the outliers of robust z-scores."""
    for seen in Y, np.where(z_outliers(Y), np.nan, Y):
        mean, unit = np.nanmean(seen, axis=0), np.nanstd(seen, axis=0)
        forest = ExtraTreesRegressor(30, min_samples_leaf=2, random_state=0)
        peer = IterativeImputer(forest, max_iter=4) if trees else IterativeImputer()
        yield mean + unit * peer.fit_transform((seen - mean) / unit)


def fill_rows() -> Iterator[list[object]]:
    for (name, X), spikes in product(tables_to_fill(), (0, 0.02)):
        Y, hidden, _ = damaged(X, spikes)
        ours = (schatten.decompose if spikes else schatten.complete)(Y).cleaned
        errors = (
            min(np.sqrt(np.mean(((each - X) / X.std(axis=0))[hidden] ** 2)) for each in fills)
            for fills in ([ours], imputed(Y, trees=False), imputed(Y, trees=True))
        )
        yield [name, f"{spikes:.0%}", *(round(error, 2) for error in errors)]


def stl_fits(y: pd.Series, period: int) -> Iterator[pd.Series]:
    """Trend plus season, for each setting. STL takes no gaps, so lines bridge them."""
    for seasonal, cycles in product(SEASONAL_WINDOWS, TREND_WINDOWS):
        trend = int(cycles * period) | 1
        jumps = {"trend_jump": math.ceil(trend / 10), "low_pass_jump": math.ceil(period / 10)}
        degree = int(seasonal != SEASONAL_WINDOWS[-1])
        model = STL(y.interpolate(), period, seasonal, trend, None, degree, robust=True, **jumps)
        fit = model.fit()
        yield fit.trend + fit.seasonal


def stl_scores(remainder: pd.Series) -> Iterator[NDArray]:
    for rows in POOLED_ROWS:
        yield remainder.rolling(rows, min_periods=1, center=True).median().abs().to_numpy()


def hourly_series(seed: int) -> Iterator[tuple[str, NDArray, NDArray]]:
    """Sixty days: a name, the true curve, and noise with a standard deviation of 1."""
    rng, days = np.random.default_rng(seed), np.arange(60 * 24) / 24
    white, day = rng.standard_normal(len(days)), 10 * np.sin(2 * np.pi * days)
    yield "A steady cycle on a trend", day + days / 5, white
    yield "The same, with smooth noise", day + days / 5, lfilter([0.6], [1, -0.8], white)
    yield "A cycle that shifts by six hours", 10 * np.sin(2 * np.pi * (days + days / 240)), white
    yield "A level that swings within a week", day + 5 * np.sin(2 * np.pi * days**1.2 / 11), white
    yield "A level that jumps once", day + 10 * (days > 25), white


def curve_and_events(curve: NDArray, hit: NDArray, expected: pd.Series, score: ArrayLike) -> tuple:
    return np.sqrt(np.mean((expected - curve) ** 2)), average_precision_score(hit, score)


def made_series_rows() -> Iterator[list[object]]:
    ours: dict[str, list] = {}
    theirs: dict[str, list] = {}
    for seed in range(SEEDS):
        for name, curve, noise in hourly_series(seed):
            events = np.zeros(len(curve))
            events[100::300], events[850:868] = 8, 5
            hours = pd.date_range("2021-02-01", periods=len(curve), freq="h")
            y = pd.Series(curve + noise + events, hours)
            figures = partial(curve_and_events, curve, events > 0)
            fit = schatten.decompose_series(y)
            ours.setdefault(name, []).append(figures(fit.expected, fit.scores.abs()))
            each = [figures(at, score) for at in stl_fits(y, 24) for score in stl_scores(y - at)]
            theirs.setdefault(name, []).append(each)
    for name in ours:
        (error, precision), settings = np.mean(ours[name], axis=0), np.mean(theirs[name], axis=0)
        yield [name, *np.round([error, settings[:, 0].min(), precision, settings[:, 1].max()], 2)]


def labelled_series_row() -> list[object]:
    """As in `benchmarks.series`, each series may name as many events as it has windows."""
    windows, ours, theirs = 0, 0, []
    for name, spans in json.loads((FOLDER / "windows.json").read_text()).items():
        y = read(name)
        window = np.zeros(len(y), int)
        for number, (start, end) in enumerate(spans, 1):
            window[(y.index >= start) & (y.index <= end)] = number
        windows += len(spans)
        ours += windows_hit(schatten.decompose_series(y).scores.to_numpy(), window)
        step = y.index.to_series().diff().median()
        even, day = y.resample(step).mean(), round(pd.Timedelta("1D") / step)
        remainders = [
            y - fit.reindex(y.index, method="ffill").to_numpy()
            for period in (day, 7 * day if len(even) > 21 * day else day)
            for fit in stl_fits(even, period)
        ]
        theirs.append([windows_hit(s, window) for each in remainders for s in stl_scores(each)])
    totals = np.sum(theirs, axis=0)
    return [windows, ours, np.median(totals), totals.max(), np.max(theirs, axis=1).sum()]


def main() -> None:
    warnings.simplefilter("ignore")
    header = ["Table", "`LowRankDetector`", "`IsolationForest`"]
    print_table("Odd rows in made tables, ROC-AUC", header, made_table_rows())
    if SHARED_DATA.is_dir():
        print_table("Odd rows in labelled tables, ROC-AUC", header, labelled_table_rows())
    header = ["Table", "Spikes", "schatten", "`IterativeImputer`", "With trees"]
    print_table("Fills, RMSE in standard deviations", header, fill_rows())
    header = ["Series", "Error of the curve", "STL's", "Average precision", "STL's"]
    print_table("Made series", header, made_series_rows())
    if not SHARED_DATA.is_dir():
        print(f"\nSkipped the labelled tables and series: there is no {SHARED_DATA}.")
        return
    header = ["Windows", "Hits", "STL: median setting", "Best setting", "Best for each series"]
    print_table("Labelled events", header, [labelled_series_row()])


if __name__ == "__main__":
    main()
