"""Filling hidden entries of real traffic tables, collected by Xinyu Chen (transdim)."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray
from sklearn.impute import KNNImputer

import schatten
from benchmarks.common import SHARED_DATA, print_table

SEEDS = 3


def soft_impute_path(X: NDArray) -> Iterator[NDArray]:
    """SoftImpute (Mazumder, Hastie and Tibshirani, 2010) on centred columns, for falling lambda."""
    observed, means = ~np.isnan(X), np.nanmean(X, axis=0)
    centred, fit = np.where(observed, X - means, 0), np.zeros(X.shape)
    for lam in np.linalg.norm(centred, 2) * np.geomspace(0.5, 0.002, 16):
        for _ in range(25):
            fit = schatten.penalties.svt(np.where(observed, centred, fit), lam)
        yield fit + means


def damaged(truth: NDArray, spikes: bool, seed: int) -> tuple[NDArray, NDArray, Generator]:
    """The table with gaps, where those are, and the generator for further draws."""
    rng = np.random.default_rng(seed)
    hidden, X = rng.random(truth.shape) < 0.3, truth.copy()
    if spikes:
        sizes = rng.choice([-1, 1], X.shape) * rng.uniform(3, 8, X.shape) * truth.std(axis=0)
        X += (rng.random(X.shape) < 0.05) * sizes
    X[hidden] = np.nan
    return X, hidden, rng


def errors(truth: NDArray, spikes: bool, seed: int) -> list[float]:
    """Each peer's settings are chosen on the hidden entries themselves, which flatters it."""
    X, hidden, rng = damaged(truth, spikes, seed)

    def rmse(filled: NDArray) -> float:
        return float(np.sqrt(np.mean((filled - truth)[hidden] ** 2)))

    knn = min(rmse(KNNImputer(n_neighbors=k, weights="distance").fit_transform(X)) for k in (5, 15))
    ours = [rmse(job(X).low_rank) for job in (schatten.complete, schatten.decompose)]
    rows, columns = rng.permutation(X.shape[0]), rng.permutation(X.shape[1])
    shuffled = np.empty(X.shape)
    job = schatten.decompose if spikes else schatten.complete
    shuffled[np.ix_(rows, columns)] = job(X[np.ix_(rows, columns)]).low_rank
    return [knn, min(map(rmse, soft_impute_path(X))), *ours, rmse(shuffled)]


def rows() -> Iterator[list[object]]:
    folder = SHARED_DATA / "tables"
    tables = {
        "Hangzhou": pd.read_csv(folder / "hangzhou_metro.csv", index_col=0).to_numpy(float),
        "Seattle": np.load(folder / "seattle_speed.npy").astype(float),
    }
    for name, truth in tables.items():
        for spikes in False, True:
            means = np.mean([errors(truth, spikes, seed) for seed in range(SEEDS)], axis=0).tolist()
            ratios = [ours / min(means[:2]) for ours in means[2:4]]
            yield [name, "5%" if spikes else "none", *means, *ratios]


def main() -> None:
    if not SHARED_DATA.is_dir():
        print(f"\nSkipped the real tables: there is no {SHARED_DATA}.")
        return
    methods = "KNNImputer", "SoftImpute", "complete", "decompose", "ours, order shuffled"
    header = "Table", "Spikes", *methods, "complete / best peer", "decompose / best peer"
    print_table(f"RMSE on the 30% hidden, {SEEDS} seeds", header, rows())


if __name__ == "__main__":
    main()
