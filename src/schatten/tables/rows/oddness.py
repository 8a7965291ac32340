"""How odd each row is as a whole: far from a few rows, from its cluster, or from the bulk."""

import numpy as np
from numpy.typing import NDArray
from sklearn.ensemble import IsolationForest

from schatten.tables.layout import MEASURED, evenly
from schatten.tables.table import Table

_MOST_ROWS, _MOST_LEVELS, _AT_ONCE = 2000, 12, 2**14
_FEW, _CLUSTER, _BULK = 0.004, 0.025, 0.25  # shares of the rows, as numbers of neighbours
_TREES = 150


def _features(table: Table, sample: Table) -> NDArray:
    """Numbers about their medians, and indicators of categories. A gap is ordinary."""
    layout, values, known = sample.layout, table.rows().values, sample.rows().values
    found = []
    for j in layout.of_kind(*MEASURED, "binary", "category"):
        x, usual = values[:, j], known[~np.isnan(known[:, j]), j]
        levels, counts = np.unique(usual, return_counts=True)
        if len(levels) < 2:
            continue
        if layout.kinds[j] == "category":
            common = levels[np.argsort(-counts, kind="stable")[:_MOST_LEVELS]]
            found += [(x == level) * 1.0 for level in common[1:]]
        else:
            found.append(
                np.nan_to_num((x / 2 - np.median(usual) / 2) / np.ptp(levels / 2)).clip(-1e6, 1e6)
            )
    return np.array(found, np.float32).reshape(len(found), len(values)).T


def _distances(points: NDArray, known: NDArray, shares: list[float]) -> list[NDArray]:
    """To the row that is nearest, after each of these shares of the `known` ones."""
    ranks = [min(max(round(share * len(known)), 2), len(known) - 1) for share in shares]
    lengths, found = np.einsum("ij,ij->i", known, known), []
    for some in np.array_split(points, len(points) // 512 + 1):
        squares = np.sort(lengths - 2 * some @ known.T, axis=1)[:, ranks]
        found.append(squares + np.einsum("ij,ij->i", some, some)[:, None])
    return list(np.sqrt(np.concatenate(found).clip(0)).T)


def row_scores(table: Table, sample: Table) -> NDArray:
    """Each row is compared with the `sample`, in which the median score is 1."""
    own = _features(sample, sample)
    if not own.shape[1] or not len(table):
        return np.ones(len(table))
    known, units = (
        own[evenly(np.arange(len(own)), _MOST_ROWS)],
        3 * np.abs(own).mean(axis=0) + 1e-20,
    )
    forest = IsolationForest(n_estimators=_TREES, random_state=0).fit(own)

    def measures(points: NDArray) -> NDArray:
        # In the second view a long tail counts for less, and a column that seldom moves for more.
        tamed = _distances(np.arcsinh(points / units), np.arcsinh(known / units), [_FEW, _BULK])
        far = *_distances(points, known, [_CLUSTER]), *tamed
        return np.array([-forest.score_samples(points), *far])

    usual = measures(own)
    floors = 0.1 * usual.mean(axis=1, keepdims=True) + 1e-12

    def bent(found: NDArray) -> NDArray:
        return np.vstack([found[:1], np.log(found + floors)[1:]])

    centres, spreads = np.median(bent(usual), axis=1), bent(usual).std(axis=1) + 1e-9

    def joined(found: NDArray) -> NDArray:
        """A soft maximum, since a row need be odd in one way only."""
        return np.exp(((bent(found).T - centres) / spreads).clip(max=50)).mean(axis=1) ** (1 / 3)

    scores = typical = joined(usual)
    if table is not sample:
        blocks = np.array_split(np.arange(len(table)), len(table) // _AT_ONCE + 1)
        scores = np.concatenate(
            [joined(measures(_features(table.take(rows), sample))) for rows in blocks]
        )
    return scores / np.median(typical)
