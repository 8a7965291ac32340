"""The rows that are most like a row, in the other columns that bear on one column."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

COUNT = 24
MOST_ROWS = 2048  # that are searched; a row's place among them must fit in `_PLACE`
_PLACE, _HEATS, _AT_ONCE = 2047, 64, 96
_MOST_FEATURES = 14


def relevance(covariance: NDArray, columns: NDArray, n: int) -> NDArray:
    """How much each of the core's columns counts in the distance for each of the table's."""
    precision = np.linalg.inv(covariance + 0.02 * np.eye(len(covariance)))
    units = np.sqrt(precision.diagonal())
    says = np.abs(covariance) + np.abs(precision / units / units[:, None])
    weights = np.zeros((n, len(columns)))
    np.maximum.at(weights, columns, says)
    weights = (weights + 0.02) * (columns != np.arange(n)[:, None])
    if len(columns) > _MOST_FEATURES:
        weights *= weights >= np.sort(weights, axis=1)[:, -_MOST_FEATURES, None]
    return weights


class Targets(NamedTuple):
    """The rows among which to search, in order."""

    rows: NDArray
    points: NDArray
    guessed: NDArray  # for their gaps


def nearest_rows(
    asked: NDArray, points: NDArray, among: Targets, weights: NDArray
) -> tuple[NDArray, NDArray]:
    """For the `asked` rows, the nearest others in order, and their squared distances.

    A gap in an asked row does not count. The targets run in heats whose winners are ranked, so a
    few of the further ones are passed over.
    """
    roots = np.sqrt(weights).astype(np.float32)
    known, gaps = among.rows, np.isnan(among.points)
    targets = np.where(gaps, among.guessed, among.points).astype(np.float32) * roots
    width = -(-len(known) // _HEATS) * _HEATS
    d = len(roots)
    right = np.zeros((2 * d + 1, width), np.float32)
    right[:d, : len(known)] = -2 * targets.T
    right[d:-1, : len(known)] = (targets * targets + 0.5 * weights * gaps).T
    right[-1], right[d:-1, len(known) :] = 1, 1e30

    sources = points.astype(np.float32) * roots
    seen = sources == sources
    sources[~seen] = 0
    lengths = np.einsum("ij,ij->i", sources, sources)
    left = np.column_stack([sources, seen, lengths * 1.00001 + 1e-4])  # positive despite rounding
    itself = np.searchsorted(known, asked).clip(max=len(known) - 1)
    itself, places = np.where(known[itself] == asked, itself, -1), np.arange(width, dtype=np.int32)
    winners = np.empty((len(asked), _HEATS), np.int32)
    for top in range(0, len(asked), _AT_ONCE):
        some = slice(top, top + _AT_ONCE)
        distances = left[some] @ right
        distances[:, len(known) :] = 1e30
        both = np.flatnonzero(itself[some] >= 0)
        distances[both, itself[some][both]] = 1e30
        # Positive floats sort as their bits do, and the last bits can carry the row.
        packed = distances.view(np.int32)
        packed &= ~_PLACE
        packed |= places
        packed.reshape(len(packed), -1, _HEATS).min(axis=1, out=winners[some])
    winners.sort(axis=1)
    winners = np.ascontiguousarray(winners[:, : min(COUNT, len(known) - 1)])
    return known[winners & _PLACE], winners.view(np.float32)
