"""`clean` on whole tables, with their words and identifiers, and with mistakes as people make them.

Each table is cleaned as it is, with 15% of its cells hidden, and with 2% of its numbers wrong.
Every third table was kept aside while the method was made, and is reported apart.
"""

import io
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor, IsolationForest
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from sklearn.metrics import average_precision_score, roc_auc_score

import schatten
from benchmarks.common import SHARED_DATA, f_measure, print_table
from benchmarks.tables import fill_error

HIDDEN, WRONG = 0.15, 0.02
MISTAKES = "slip", "transposition", "sign", "swap", "zero", "other row", "digit", "digit", "digit"


def columns_of(table: pd.DataFrame) -> tuple[list[str], list[str]]:
    """The numbers, and the words that come often enough to be categories."""
    numbers, most = list(table.select_dtypes("number")), min(200, len(table) // 5)
    return numbers, [k for k in table if k not in numbers and table[k].nunique() <= most]


def _significant(value: float) -> tuple[list[str], list[int]]:
    text = f"{value:.10g}"
    start = next((k for k, c in enumerate(text) if c in "123456789"), len(text))
    return list(text), [k for k in range(start, len(text)) if text[k].isdigit() and "e" not in text]


def transposed(value: float) -> float:
    text, places = _significant(value)
    if len(places) < 2:
        return value
    text[places[0]], text[places[1]] = text[places[1]], text[places[0]]
    return float("".join(text))


def mistyped(value: float, rng: np.random.Generator) -> float:
    text, places = _significant(value)
    if not places:
        return value
    place = rng.choice(places)
    text[place] = str(rng.integers(int(place == places[0]), 10))
    return float("".join(text))


def spoilt(X: NDArray, varied: NDArray) -> tuple[NDArray, NDArray]:
    """With mistakes of at least half a standard deviation; and each cell's mistake, or ""."""
    rng, least = np.random.default_rng(1), np.nanstd(X, axis=0) / 2
    Y, names, left = X.copy(), np.full(X.shape, "", object), WRONG * np.isfinite(X[:, varied]).sum()
    while left > 0:
        i, place, name = (rng.integers(len(each)) for each in (X, varied, MISTAKES))
        name = MISTAKES[name]
        own = varied[[place, place - 1] if name == "swap" else [place]]
        x, other, factor = X[i, own[0]], X[rng.integers(len(X)), own[0]], rng.choice([10, 0.1])
        ways = {"slip": x * factor, "transposition": transposed(x), "sign": -x, "zero": 0}
        ways |= {"swap": X[i, own[::-1]], "other row": other, "digit": mistyped(x, rng)}
        new = np.atleast_1d(ways[name])
        if (np.abs(new - X[i, own]) >= least[own]).all() and not names[i, own].any():
            Y[i, own], names[i, own], left = (
                [float(f"{y:.10g}") for y in new],
                name,
                left - len(own),
            )
    return Y, names


def _features(table: pd.DataFrame, numbers: list[str], categories: list[str]) -> NDArray:
    found = [(table[k] - table[k].mean()) / (table[k].std() or 1) for k in numbers]
    for k in categories:
        codes = table[k].astype("category").cat.codes
        marks = [table[k] == level for level in table[k].value_counts().index[:20]]
        marks += [codes / codes.max()] if codes.max() >= 20 else []
        found += [each.where(table[k].notna()) for each in marks]
    return np.array(found, float).T


def forest_fill(table: pd.DataFrame, numbers: list[str], categories: list[str]) -> pd.DataFrame:
    """missForest, with extra trees."""
    filled = table.fillna(
        {k: table[k].median() if k in numbers else table[k].mode()[0] for k in numbers + categories}
    )
    for k in 3 * [k for k in numbers + categories if table[k].isna().any()]:
        X = _features(filled, *([c for c in each if c != k] for each in (numbers, categories)))
        gaps, kind = (
            table[k].isna().to_numpy(),
            ExtraTreesRegressor if k in numbers else ExtraTreesClassifier,
        )
        trees = kind(30, min_samples_leaf=2, max_features=0.5, random_state=0)
        filled.loc[gaps, k] = trees.fit(X[~gaps], table[k][~gaps]).predict(X[gaps])
    return filled


def cpu_timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return call(), time.process_time() - start


def fills(table: pd.DataFrame) -> dict[str, float]:
    numbers, categories = columns_of(table)
    hidden = table.notna() & (np.random.default_rng(0).random(table.shape) < HIDDEN)
    gapped = table.mask(hidden := hidden & table.columns.isin(numbers + categories))
    result, seconds = cpu_timed(lambda: schatten.clean(gapped, repair=False))
    forest, forest_seconds = cpu_timed(lambda: forest_fill(gapped, numbers, categories))
    filled = [each[numbers].to_numpy(float) for each in (result.expected, forest)]
    for peer in KNNImputer(), IterativeImputer(max_iter=4, n_nearest_features=30, random_state=0):
        Z = peer.fit_transform(_features(gapped, numbers, categories))[:, : len(numbers)]
        filled.append(Z * gapped[numbers].std().to_numpy() + gapped[numbers].mean().to_numpy())
    ours, *peers = (
        fill_error(each, table[numbers].to_numpy(float), hidden[numbers].to_numpy())
        for each in filled
    )
    asked = hidden[categories].to_numpy(bool)
    right = [
        (each[categories] == table[categories]).to_numpy()[asked].mean()
        for each in (result.cleaned, forest)
    ]
    found = {"fills": ours / min(peers), "seconds": seconds, "forest seconds": forest_seconds}
    return found | {"Categories right": right[0], "The forest's": right[1]}


def repairs(table: pd.DataFrame) -> dict[str, float]:
    numbers, untouched = columns_of(table)[0], schatten.clean(table)
    X, varied = table[numbers].to_numpy(float), (table[numbers].nunique() > 10).to_numpy()
    Y, names = spoilt(X, np.flatnonzero(varied))
    result, wrong, seen = (
        schatten.clean(table.assign(**dict(zip(numbers, Y.T, strict=True)))),
        names != "",
        X == X,
    )
    flags, cleaned = result.outliers[numbers].to_numpy(), result.cleaned[numbers].to_numpy(float)
    before, after = (
        np.nan_to_num(np.abs(each - X) / np.nanstd(X, axis=0), nan=3) * seen
        for each in (Y, cleaned)
    )
    was, exact = Y[flags], after < 1e-6
    undone = [was * 10, was / 10, -was, [transposed(x) for x in was]]
    named = (was != 0) & np.isclose(cleaned[flags], undone, atol=0).any(axis=0)
    return {
        "Average precision": average_precision_score(
            wrong[seen & varied], result.probability[numbers].to_numpy()[seen & varied]
        ),
        "F": f_measure(flags, wrong),
        "Wrong digits found": flags[names == "digit"].mean(),
        "Damage mended": 1 - after.clip(max=3).sum() / before.clip(max=3).sum(),
        "Slips put back exactly": exact[np.isin(names, MISTAKES[:4])].mean(),
        "Named repairs that are right": exact[flags][named].mean(),
        "changed": untouched.outliers[numbers].sum().sum() / seen.sum(),
        "listed": untouched.suspects[numbers].sum().sum() / seen.sum(),
    }


def summary(scores: pd.DataFrame) -> pd.Series:
    own = {
        "Fills, error over the best peer's": np.exp(np.log(scores.fills).mean()),
        "Tables filled over 10% worse": (scores.fills > 1.1).mean(),
        "Times as fast as the forest": scores["forest seconds"].sum() / scores.seconds.sum(),
        "Untouched, % changed (median)": 100 * scores.changed.median(),
        "Untouched, % listed (median)": 100 * scores.listed.median(),
    }
    return pd.concat([pd.Series(own), scores.filter(regex="^[A-Z]").mean()])


def odd_rows(path: Any) -> dict[str, float]:
    X, y = (np.load(path)[name] for name in "Xy")
    ours = schatten.clean(pd.DataFrame(X.astype(float)), repair=False).row_scores
    scores = {"": ours, "The forest's ": -IsolationForest(random_state=0).fit(X).score_samples(X)}
    measures = {"AUC": roc_auc_score, "AP": average_precision_score}
    return {
        who + name: measure(y, own)
        for name, measure in measures.items()
        for who, own in scores.items()
    }


def shops(m: int) -> pd.DataFrame:
    """20 mixed columns, with 3% gaps in most, and a slip in every 500 amounts."""
    rng = np.random.default_rng(0)
    shop = rng.integers(m // 50, size=m)
    U = rng.normal(size=(m, 3)) + rng.normal(size=(m // 50, 3))[shop]
    X = rng.normal(U @ rng.normal(size=(3, 15)), 0.5)
    amounts = np.column_stack([50 + 5 * X[:, :8], np.exp(3 + X[:, 8:12] / 3)]).round(1)
    table = (
        pd.DataFrame(amounts * np.where(rng.random(amounts.shape) < 0.002, 10, 1))
        .round(1)
        .add_prefix("x")
    )
    table["answer"], table["region"] = (
        (3 + X[:, 14] / 2).round().clip(1, 5),
        np.array([*"NSEW"])[shop % 4],
    )
    table["size"] = np.array([*"SML"])[np.digitize(U[:, 1], [-0.5, 0.5])]
    table = table.mask(rng.random(table.shape) < 0.03)
    table[["visits", "sales"]] = rng.poisson(np.exp(2 + X[:, 12:14] / 6))
    table["total"], table["open"] = (
        amounts[:, :2].sum(axis=1).round(1),
        np.where(U[:, 0] > 0, "yes", "no"),
    )
    return table.assign(shop=pd.Series(shop).map("S{}".format))


def cost(m: int) -> tuple[int, float, float]:
    text = shops(m).to_csv(index=False).encode()
    table, reading = cpu_timed(lambda: pd.read_csv(io.BytesIO(text)))
    _, seconds = cpu_timed(lambda: schatten.clean(table).cleaned)
    return m, seconds, seconds / reading


def _apart(
    title: str, scores: list[dict[str, float]], sum_up: Callable[[pd.DataFrame], pd.Series]
) -> None:
    frame = pd.DataFrame(scores)
    aside = frame.index % 3 == 2
    found = pd.concat([sum_up(each) for each in (frame, frame[~aside], frame[aside])], axis=1)
    print_table(title, ["", "All", "Used in making it", "Kept aside"], found.itertuples())


def main() -> None:
    warnings.simplefilter("ignore")
    if SHARED_DATA.is_dir():
        tables = map(pd.read_csv, sorted((SHARED_DATA / "frames" / "mixed").glob("*.csv")))
        _apart("Whole tables", [fills(table) | repairs(table) for table in tables], summary)
        labelled = sorted((SHARED_DATA / "rows").glob("*.npz"))
        _apart("Odd rows", list(map(odd_rows, labelled)), pd.DataFrame.mean)
    print_table("Cost", ["Rows", "CPU seconds", "Over read_csv's"], map(cost, (100_000, 1_000_000)))


if __name__ == "__main__":
    main()
