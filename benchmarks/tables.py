"""The defaults on real tables, beside scikit-learn's imputers and robust z-scores.

Each table is fitted as it is, with a fifth of its cells hidden, and with spikes as well.
"""

import sys
import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

import schatten
from benchmarks.common import SHARED_DATA, f_measure, print_table

HIDDEN, SPIKED = 0.2, 0.02
ERROR_FLOOR = 0.05  # so that exact relations do not decide a geometric mean
FOLDERS = "everyday", "science"


def is_varied(X: NDArray) -> NDArray:
    return pd.DataFrame(X).nunique().to_numpy() > 10


def damaged(X: NDArray, spikes: float) -> tuple[NDArray, NDArray, NDArray]:
    """The table with gaps and spikes of 3 to 8 standard deviations, and where those are."""
    rng, known = np.random.default_rng(0), ~np.isnan(X)
    hidden = known & (rng.random(X.shape) < HIDDEN)
    hit = known & ~hidden & is_varied(X) & (rng.random(X.shape) < spikes)
    jumps = np.nanstd(X, axis=0) * rng.uniform(3, 8, X.shape) * rng.choice([-1, 1], X.shape)
    return np.where(hidden, np.nan, X + hit * jumps), hidden, hit


def fill_error(filled: NDArray, X: NDArray, hidden: NDArray) -> float:
    misses = ((filled - X) / np.nanstd(X, axis=0))[hidden]
    return ERROR_FLOOR + float(np.sqrt(np.mean(misses**2)))


def z_outliers(X: NDArray) -> NDArray:
    distances = np.abs(X - np.nanmedian(X, axis=0))
    scale = 1.4826 * np.nanmedian(distances, axis=0)
    return distances > 3.5 * np.where(scale > 0, scale, np.nanstd(X, axis=0))


def iterative_imputer(n: int) -> IterativeImputer:
    limits = {"max_iter": 3, "n_nearest_features": 40} if n > 60 else {}
    return IterativeImputer(random_state=0, keep_empty_features=True, **limits)


def peers_fills(X: NDArray) -> Iterator[NDArray]:
    """Both imputers on standardised columns, with and without the z-scores' outliers."""
    for seen in X, np.where(z_outliers(X), np.nan, X):
        mean, unit = (np.nan_to_num(moment(seen, axis=0)) for moment in (np.nanmean, np.nanstd))
        unit[unit == 0] = 1
        for peer in KNNImputer(keep_empty_features=True), iterative_imputer(X.shape[1]):
            yield mean + unit * peer.fit_transform((seen - mean) / unit)


def measure(X: NDArray) -> dict[str, float]:
    fit, known = schatten.decompose(X), ~np.isnan(X)
    flags, others = fit.outliers, schatten.decompose(X[::-1], random_state=1).outliers[::-1]
    found = {
        "flagged": flags.sum() / known.sum(),
        "column": np.max(flags.sum(axis=0) / known.sum(axis=0)),
        "overlap": (np.sum(flags & others) + 10) / (np.sum(flags | others) + 10),
        "passes": fit.n_iter,
    }
    Y, hidden, _ = damaged(X, 0)
    best = min(fill_error(filled, X, hidden) for filled in peers_fills(Y))
    start = time.perf_counter()
    iterative_imputer(X.shape[1]).fit_transform(Y)
    between = time.perf_counter()
    filled = schatten.complete(Y).cleaned
    found |= {"peer's time": between - start, "time": time.perf_counter() - between}
    found["complete"] = fill_error(filled, X, hidden) / best
    fit = schatten.decompose(Y)
    found["decompose"], (low, high) = fill_error(fit.cleaned, X, hidden) / best, fit.interval(0.9)
    if (varied := hidden & is_varied(X)).any():
        found["covered"] = np.mean(((low <= X) & (high >= X))[varied])

    Y, hidden, hit = damaged(X, SPIKED)
    fit, best = schatten.decompose(Y), min(fill_error(each, X, hidden) for each in peers_fills(Y))
    found["spiked"] = fill_error(fit.cleaned, X, hidden) / best
    if hit.any():
        found |= {"F": f_measure(fit.outliers, hit), "F of z": f_measure(z_outliers(Y), hit)}
    return found


def tables_in(folder: str) -> Iterator[NDArray]:
    for path in sorted((SHARED_DATA / "tables" / folder).glob("*.csv")):
        yield pd.read_csv(path).to_numpy(float)


def tables_set_aside() -> Iterator[NDArray]:
    """The numbers in whole tables, which the solver was not developed on."""
    for path in sorted((SHARED_DATA / "frames/mixed").glob("*.csv")):
        numbers = pd.read_csv(path).select_dtypes("number")
        numbers = numbers.loc[:, numbers.std() > 0].dropna(how="all")
        if numbers.shape[1] >= 5 and not (SHARED_DATA / "tables/everyday" / path.name).exists():
            yield numbers.to_numpy(float)


def squarish_tables() -> Iterator[NDArray]:
    """The tables of 50 to 200 columns, cut to half again as many rows, so that those are long."""
    rows = (np.load(path)["X"] for path in sorted((SHARED_DATA / "rows").glob("*.npz")))
    metro = pd.read_csv(SHARED_DATA / "tables/hangzhou_metro.csv", index_col=0).to_numpy()
    for X in *tables_in("science"), *rows, metro:
        if 50 <= (n := X.shape[1]) <= 200:
            X = np.random.default_rng(0).permutation(X)[: 3 * n // 2].astype(float)
            yield X[:, np.nanstd(X, axis=0) > 0]


def summarise(tables: Iterator[NDArray]) -> dict[str, float]:
    each = pd.DataFrame(map(measure, tables))
    errors = np.exp(np.log(each[["complete", "decompose", "spiked"]]).mean())
    return {
        "Untouched: median % of cells flagged": 100 * each.flagged.median(),
        "% of tables with over 3% flagged": 100 * np.mean(each.flagged > 0.03),
        "% of tables with over 20% of a column flagged": 100 * np.mean(each.column > 0.2),
        "% of tables whose flags overlap under 0.9": 100 * np.mean(each.overlap < 0.9),
        "Median passes": each.passes.median(),
        "Error of `complete` / the best peer's": errors["complete"],
        "Error of `decompose` / the best peer's": errors["decompose"],
        "The same with spikes": errors["spiked"],
        "F-measure for the spikes": each.F.mean(),
        "F-measure of robust z-scores": each["F of z"].mean(),
        "% of hidden cells in their 90% interval: the median": 100 * each.covered.median(),
        "% of tables where that is 85 to 95": 100
        * each.covered.dropna().between(0.85, 0.95).mean(),
        "Time of `complete` / `IterativeImputer`'s": each.time.sum() / each["peer's time"].sum(),
    }


def main() -> None:
    if not SHARED_DATA.is_dir():
        print(f"\nSkipped the tables: there is no {SHARED_DATA}.")
        return
    warnings.simplefilter("ignore")
    kinds = {name: tables_in(name) for name in FOLDERS} | {"squarish": squarish_tables()}
    kinds["aside"] = tables_set_aside()
    kinds = {name: kinds[name] for name in sys.argv[1:] or kinds}
    table = pd.DataFrame({name: summarise(tables) for name, tables in kinds.items()})
    print_table("Real tables", ("Measure", *kinds), table.itertuples(name=None))


if __name__ == "__main__":
    main()
