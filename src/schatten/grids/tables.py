"""What the fit of a grid says of its outliers, its places and its steps of time."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.grids.parts import Fitted
from schatten.result import Decomposition

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_CELLS, _FEWEST_PLACES = 2**22, 64  # of the matrix that the modes are found from


def outlier_table(fitted: Fitted) -> DataFrame:
    from pandas import DataFrame

    found = []
    for parts in fitted.slabs():
        steps, *places = where = np.nonzero(parts.outliers)
        facts = parts.data[where], parts.low_rank[where], np.abs(parts.score[where]).astype(float)
        found.append((steps + parts.box[0].start, *places, *facts))
    order = np.argsort(-np.concatenate([each[-1] for each in found]), kind="stable")
    *positions, values, expected, scores = (
        np.concatenate(field)[order] for field in zip(*found, strict=True)
    )
    frame, columns = fitted.frame, {"value": values, "expected": expected, "score": scores}
    axes = {
        f"{name}_" if name in columns else name: frame.labels(k)[positions[frame.order.index(k)]]
        for k, name in enumerate(frame.names)
    }
    return DataFrame(axes | columns)


def place_table(fitted: Fitted) -> DataFrame:
    from pandas import DataFrame, MultiIndex

    sums, first = np.zeros((5, *fitted.shape[1:])), np.nan_to_num(fitted.scenes(0, 1).low_rank)
    for parts in fitted.slabs():
        kept = ~(np.isnan(parts.data) | parts.outliers)
        values, misses = (np.where(kept, parts.data - fit, 0) for fit in (first, parts.low_rank))
        terms = parts.outliers, kept, values, np.square(values, dtype=float), np.square(misses)
        sums += [term.sum(axis=0, dtype=float) for term in terms]
    outliers, count, total, squares, missed = sums.reshape(5, -1)
    count = np.where(count > 0, count, np.nan)
    variance = squares / count - (total / count) ** 2
    facts = {
        "kind": np.where(fitted.counts.ravel() > 0, "continuous", "land"),
        "noise": np.sqrt(missed / count),
        "gaps": np.where(fitted.sea, fitted.shape[0] - fitted.counts, 0).ravel(),
        "outliers": outliers.astype(int),
        "predicted": 1 - np.minimum(missed / count / np.where(variance > 0, variance, np.nan), 1),
    }
    frame = fitted.frame
    return DataFrame(facts, MultiIndex.from_product([frame.labels(k) for k in frame.order[1:]]))


class Modes(NamedTuple):
    """The core's fit of the filled grid, with a row for each step of time."""

    fit: Decomposition
    places: NDArray  # its columns: all those at sea, or a sample if they are very many

    @classmethod
    def of(cls, fitted: Fitted, solve: Callable[..., Decomposition]) -> Modes:
        from pandas import DataFrame

        places, n_steps = np.flatnonzero(fitted.sea), fitted.shape[0]
        count = max(_MOST_CELLS // n_steps, _FEWEST_PLACES)
        places = np.sort(np.random.default_rng(0).permutation(places)[:count])
        rows = [p.filled.reshape(len(p.data), -1)[:, places] for p in fitted.slabs()]
        matrix = DataFrame(np.concatenate(rows), fitted.frame.labels(fitted.frame.time), places)
        return cls(solve(matrix, robust=fitted.votes is not None, rough=False), places)

    def patterns(self, fitted: Fitted) -> NDArray:
        """V for all the places, and NaN on land. Those outside the sample are regressed on U."""
        U = self.fit.U
        V = np.zeros((fitted.sea.size, U.shape[1]), U.dtype)
        if len(self.places) < np.count_nonzero(fitted.sea):
            inverse = np.linalg.pinv(U)
            for parts in fitted.slabs():
                V += parts.cleaned.reshape(len(parts.data), -1).T @ inverse[:, parts.box[0]].T
        V[self.places], V[~fitted.sea.ravel()] = self.fit.V, np.nan
        return V
