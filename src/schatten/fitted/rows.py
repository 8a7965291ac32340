"""What a fit says of each row: how odd it is, in what way, and in which columns."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine import spill
from schatten.engine.blocks import serial_blas_for
from schatten.fitted.details import Details, Result, entries
from schatten.fitted.parts import Parts
from schatten.fitted.sampling import random_rows
from schatten.fitted.summaries import named
from schatten.model.rows.typical import LIMIT, Typical

if TYPE_CHECKING:
    from pandas import DataFrame

_PRIOR_CELLS = 1.0  # of usual size, which steady the mean of a few squared residuals
_VAST = 1e100  # standard deviations, whose squares can still be added up
_ROWS_AT_ONCE = 2**12
_N_BLAMED = 3
_SHARE_OF_BLAME = 0.25  # of the worst column's square, under which a column is not named


class RowVerdicts(NamedTuple):
    """Scores and distances are about 1 for a typical row."""

    scores: NDArray
    distances: NDArray  # a column for within the pattern, and one for from it
    by_misfit: NDArray  # whether the second is the more surprising
    typical: Typical

    @property
    def outlying(self) -> NDArray:
        return self.scores > LIMIT


def _pattern(details: Details) -> tuple[NDArray, NDArray, NDArray]:
    """U and V without what came from neighbouring rows, and the columns' noise."""
    rule = details.rule
    if rule.model and rule.whole_rows and rule.n_judging is not None:  # U may have been mixed
        latent = rule.model.latent
        U = spill.coefficients((details.data.shape[0], latent.rank + 1), details.U.dtype)
        for rows, parts in details.blocks("coefficients"):
            U[rows, :-1], U[rows, -1] = parts.coefficients, 1
        V = np.column_stack([(latent.loadings * latent.noise).T, latent.centre])
    else:
        U, V = np.asarray(details.U), np.asarray(details.V[:, : rule.n_judging], float)
    noise = np.asarray(rule.column_scale, float)
    if not rule.new_rows:  # whose verdicts must not depend on the others in their batch
        noise = noise * np.median(np.asarray(rule.row_scale))
    d = np.flatnonzero(V.any(axis=0)).max(initial=-1) + 1  # a `rank` pads them
    return U[:, :d], V[:, :d], np.maximum(noise, np.finfo(float).tiny)


def _each(
    details: Details, U: NDArray, V: NDArray, function: Callable[..., Result]
) -> list[Result]:
    """A function of some rows at a time, and of their cells' columns, values and fitted values."""
    if details.data.unstored:
        return [function(*cells) for cells in _packed(details.data.source.array, U, V)]
    columns = np.arange(len(V))

    def of_rows(rows: slice, parts: Parts) -> Result:
        values, fitted = parts.data, U[rows] @ V.T
        if parts.known:  # a miss counts in the cell's own error bar
            values = fitted + (values - fitted) * np.sqrt(parts.precision)
        return function(rows, columns, values, fitted)

    return list(details.each(of_rows))


def _packed(stored: Any, U: NDArray, V: NDArray) -> Iterator[tuple]:
    """Rows of stored entries are packed to the left, and padded with gaps."""
    height = max(2**20 // int(np.diff(stored.indptr).max(initial=1)), 1)
    for top in range(0, stored.shape[0], height):
        some = stored[top : top + height]
        counts = np.diff(some.indptr)
        used = np.arange(counts.max(initial=1)) < counts[:, None]
        columns, (values, fitted) = np.zeros(used.shape, int), np.full((2, *used.shape), np.nan)
        columns[used], values[used] = some.indices, some.data
        fitted[used] = entries(U, V, top + np.nonzero(used)[0], some.indices)
        yield slice(top, top + len(counts)), columns, values, fitted


def _squares(differences: NDArray, unit: NDArray) -> NDArray:
    """In place, and zero in the gaps."""
    sizes = np.abs(differences, out=differences)
    with np.errstate(over="ignore"):
        sizes /= unit
    np.fmax(np.minimum(sizes, _VAST, out=sizes), 0, out=sizes)
    return np.square(sizes, out=sizes)


def verdicts(details: Details) -> RowVerdicts:
    """Against the fit's own rows, unless it came from a model that was fitted to others."""
    U, V, noise = _pattern(details)

    def sums(rows: slice, columns: NDArray, values: NDArray, fitted: NDArray) -> NDArray:
        squares = _squares(values - fitted, noise[columns]).sum(axis=1)
        return np.array([squares, np.count_nonzero(values == values, axis=1)])

    squares, counts = np.hstack(_each(details, U, V, sums))
    typical = details.typical() if details.typical else None
    d = typical.points.shape[1] if typical else np.count_nonzero(np.ptp(U, axis=0))
    freedom = np.maximum(counts - d, 0) + _PRIOR_CELLS
    misfit = (squares + _PRIOR_CELLS) / freedom
    if typical is None:
        some = np.flatnonzero(counts)
        some = some[random_rows(len(some), U.shape[1])]
        with serial_blas_for((len(some), U.shape[1])):
            typical = Typical.of(U[some].astype(float), V, noise, misfit[some], freedom[some])
    pieces = [slice(top, top + _ROWS_AT_ONCE) for top in range(0, len(U), _ROWS_AT_ONCE)]
    calls = ((U[rows], V, misfit[rows], freedom[rows]) for rows in pieces)
    judged = zip(*details.starmap(typical.judge, calls, len(pieces)), strict=True)
    scores, distances, by_misfit = map(np.concatenate, judged)
    return RowVerdicts(scores, distances, by_misfit, typical)


def blamed(details: Details, found: RowVerdicts) -> NDArray:
    """For each row, the positions of the columns most to blame, worst first; then -1."""
    (U, V, noise), typical = _pattern(details), found.typical

    def worst_columns(rows: slice, columns: NDArray, values: NDArray, fitted: NDArray) -> NDArray:
        positions = np.empty((len(values), _N_BLAMED), np.int32)
        off = found.by_misfit[rows, None]
        squares = _squares(
            values - np.where(off, fitted, typical.centre[columns]),
            np.where(off, noise[columns], typical.spread[columns]),
        )
        each, least = np.arange(len(values)), _SHARE_OF_BLAME * squares.max(axis=1)
        for place in range(_N_BLAMED):
            worst = each, squares.argmax(axis=1)
            names = np.broadcast_to(columns, values.shape)[worst]
            positions[:, place], squares[worst] = np.where(squares[worst] > least, names, -1), 0
        return positions

    return np.concatenate(_each(details, U, V, worst_columns))


def row_table(details: Details, found: RowVerdicts) -> DataFrame:
    from pandas import DataFrame, Series

    order, labels = np.argsort(-found.scores, kind="stable"), details.data.labels
    within, off = found.distances[order].T
    facts = {
        "row": named(order, labels and labels.index),
        "score": found.scores[order],
        "outlying": found.outlying[order],
        "distance_within": within,
        "distance_from": off,
    }
    names = np.full(details.data.shape[1] + 1, None)  # the last is for -1
    for k, name in enumerate(named(np.arange(len(names) - 1), labels and labels.columns).tolist()):
        names[k] = name
    for place, positions in enumerate(blamed(details, found)[order].T, 1):
        facts[f"column_{place}"] = Series(names[positions], dtype=object)
    return DataFrame(facts)
