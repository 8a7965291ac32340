"""Outlying rows, on planted and on labelled data; and cells under a detection limit."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg import subspace_angles
from sklearn.covariance import EmpiricalCovariance
from sklearn.ensemble import IsolationForest
from sklearn.metrics import average_precision_score, roc_auc_score

import schatten
from benchmarks.common import SHARED_DATA, planted, print_table
from schatten import LowRankDetector, RobustPCA

Scorer = Callable[[NDArray], NDArray]

FAULT_START, N_FAULTS = 160, 21
MEASUREMENTS = "airquality", "wine_red", "glass", "chemproc", "concrete", "abalone", "sonar"
# Rows, columns, rank and the share of gaps.
CLEAN = (
    (50, 5, 1, 0), (300, 2, 1, 0), (100, 30, 10, 0), (500, 10, 0, 0), (1000, 20, 1, 0),
    (1000, 20, 3, 0.3), (2000, 50, 5, 0), (60, 500, 3, 0), (400, 400, 20, 0.1),
)  # fmt: skip


def scorers(X: NDArray) -> Iterator[tuple[str, Scorer]]:
    for model in RobustPCA(), LowRankDetector(), IsolationForest(random_state=0):
        model.fit(X)
        yield f"`{type(model).__name__}`", lambda rows, model=model: -model.score_samples(rows)
    yield "Mahalanobis distance", EmpiricalCovariance().fit(X).mahalanobis


def labelled_tables() -> dict[str, NDArray]:
    """Each method's mean ROC-AUC and average precision, on the rows that it was fitted to."""
    found: dict[str, list] = {}
    for path in sorted((SHARED_DATA / "rows").glob("*.npz")):
        X, y = np.load(path)["X"].astype(float), np.load(path)["y"]
        for name, score in scorers(X):
            scores = score(X)
            figures = roc_auc_score(y, scores), average_precision_score(y, scores)
            found.setdefault(name, []).append(figures)
    return {name: np.mean(figures, axis=0) for name, figures in found.items()}


def plant_faults() -> dict[str, float]:
    """The share of faulty samples detected, at 1% false alarms on the normal test run."""
    stored, found = np.load(SHARED_DATA / "process" / "tennessee_eastman.npz"), {}
    runs = {name: run.astype(float) for name, run in stored.items()}
    for name, score in scorers(runs["train"]):
        faulty = [score(runs[f"test{k + 1}"])[FAULT_START:] for k in range(N_FAULTS)]
        found[name] = float(np.mean(faulty > np.quantile(score(runs["test0"]), 0.99)))
    return found


def false_alarms(m: int, n: int, rank: int, gaps: float) -> NDArray:
    """Percentages: of a fit's own rows, of the detector's, and of new ones."""
    found = []
    for seed in range(max(3000 // m, 3)):
        X = planted(2 * m, n, rank, noise=0.3, missing=gaps, seed=seed).data
        outliers = LowRankDetector().fit(X[:m]).predict(X) < 0
        found.append([schatten.decompose(X[:m]).outlying_rows, outliers[:m], outliers[m:]])
    return 100 * np.mean(found, axis=(0, 2))


def contaminated(
    m: int, n: int, kind: str, share: float, seed: int = 0
) -> tuple[NDArray, NDArray, NDArray]:
    """Rows of rank 3, the first of which went wrong together; their axes; and which those are."""
    rng, count = np.random.default_rng(seed), int(share * m)
    axes = rng.standard_normal((3, n))
    X = rng.standard_normal((m, 3)) @ axes
    if kind == "another subspace":
        X[:count] = 2 * rng.standard_normal((count, 3)) @ rng.standard_normal((3, n))
    else:
        X[:count] += {"shifted far": 5, "shifted a little": 1}[kind] * rng.standard_normal(n)
    return X + rng.normal(0, 0.3, X.shape), axes, np.arange(m) < count


def wrong_together(m: int, n: int, kind: str) -> list[float]:
    """The worst of 10 and 20% and three seeds."""
    found = []
    for share, seed in ((share, seed) for share in (0.1, 0.2) for seed in range(3)):
        X, axes, wrong = contaminated(m, n, kind, share, seed)
        models = RobustPCA().fit(X), LowRankDetector().fit(X)
        angles = [subspace_angles(model.components_[:3].T, axes.T).max() for model in models]
        verdicts = models[1].predict(X) < 0, schatten.decompose(X).outlying_rows
        found.append([*np.degrees(angles), *(100 * np.mean(~each[wrong]) for each in verdicts)])
    return np.max(found, axis=0).round(1).tolist()


def detection_limits(name: str) -> list[float]:
    """With each column's lowest quarter censored, in units of the columns' deviations."""
    X = pd.read_csv(SHARED_DATA / "tables" / "science" / f"{name}.csv").to_numpy(float)[:1000]
    limits = np.broadcast_to(np.nanquantile(X, 0.25, axis=0), X.shape)
    below = limits > X
    fit = schatten.decompose(np.where(below, limits, X), below=below)
    unit, (low, high) = np.broadcast_to(np.nanstd(X, axis=0), X.shape)[below], fit.interval(0.9)
    own, *others = (
        np.linalg.norm((Y - X)[below] / unit) for Y in (fit.cleaned, limits / 2, limits)
    )
    return [*(own / np.array(others)), 100 * np.mean(((low <= X) & (high >= X))[below])]


def main() -> None:
    warnings.simplefilter("ignore")
    print_table(
        "% of clean Gaussian rows called outlying",
        ("Rows, columns, rank, gaps", "`decompose`", "`LowRankDetector`", "New rows"),
        ([case, *false_alarms(*case).round(2).tolist()] for case in CLEAN),
    )
    kinds = "shifted far", "shifted a little", "another subspace"
    shapes = (200, 10), (1000, 30), (150, 400)
    print_table(
        "10 to 20% of the rows wrong together, at worst",
        ("Shape", "Rows", "`RobustPCA`'s angle", "Detector's", "% it misses", "`decompose` misses"),
        ([shape, kind, *wrong_together(*shape, kind)] for shape in shapes for kind in kinds),
    )
    if not SHARED_DATA.is_dir():
        print(f"\nSkipped the real data: there is no {SHARED_DATA}.")
        return
    faults = plant_faults()
    print_table(
        "Labelled rows",
        ("Method", "ROC-AUC", "Average precision", "Tennessee Eastman"),
        ([name, *figures, faults[name]] for name, figures in labelled_tables().items()),
    )
    print_table(
        "A quarter of the cells under a detection limit",
        ("Table", "Error / half the limit's", "Error / the limit's", "% in the 90% interval"),
        ([name, *detection_limits(name)] for name in MEASUREMENTS),
    )


if __name__ == "__main__":
    main()
