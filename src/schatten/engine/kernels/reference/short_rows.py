"""Rows that are solved through the precision matrix that they all share.

With the precision P in units of the noise and `y = P z`, the rest of a row predicts cell j with the
miss `y_j / P_jj` and the variance `1 / P_jj`. A row pays only for the cells that it leaves out.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.kernels import layout as at
from schatten.engine.kernels.layout import Rules, Whitening
from schatten.engine.kernels.reference.cells import NEVER, best_scale, prices, row_cost, whiten

_VAST = 1e9  # in units of the noise: a larger value would swamp the rest of its row in rounding
_LEAST_PIVOT = 1e-15
_WORTHWHILE = 1e-4  # nats
# Of cells that betray each other, as a sum and its parts do, the likeliest error takes the blame.
# A long tail counts against that only up to this price.
_BLAME = 8.0
_ENTRIES = 2**22  # of the rows' own matrices at a time


class _Solved(NamedTuple):
    miss: NDArray  # of each cell's prediction from the other cells that its row keeps
    variance: NDArray
    completed: NDArray
    misfit: NDArray
    log_determinant: NDArray  # of the precision of the cells left out
    order: NDArray  # their columns, padded
    covariance: NDArray  # and theirs


def _solve(z: NDArray, out: NDArray, precision: NDArray, jitter: NDArray) -> _Solved:
    counts = out.sum(axis=1)
    order = np.argsort(~out, axis=1, kind="stable")[:, : counts.max()]
    used, known = np.arange(order.shape[1]) < counts[:, None], np.where(out, 0, z)
    lines, both = precision[order] * used[..., None], used[:, None] & used[..., None]
    block = np.where(both, np.take_along_axis(lines, order[:, None], 2), np.eye(order.shape[1]))
    block += _LEAST_PIVOT * np.eye(order.shape[1])
    covariance = np.linalg.inv(block) * both
    y, slopes = known @ precision, covariance @ lines
    unexpected = np.einsum("ikj,ij->ik", slopes, known)
    y -= np.einsum("ik,ikj->ij", unexpected, lines)
    pivots = precision.diagonal() - np.einsum("ikj,ikj->ij", lines, slopes)
    variance = 1 / np.maximum(pivots, _LEAST_PIVOT)
    miss = y * variance
    miss[out] = np.nan_to_num(z[out]) + unexpected[used]
    variance[out] = np.maximum(np.einsum("ikk->ik", covariance)[used], _LEAST_PIVOT)
    misfit = np.maximum(np.einsum("ij,ij->i", y, known) + ~out @ jitter, 0)
    known[out] = -unexpected[used]
    return _Solved(miss, variance, known, misfit, np.linalg.slogdet(block)[1], order, covariance)


class _Search:
    """For the cells that each row keeps. A step flips one cell in each of some rows."""

    def __init__(
        self, z: NDArray, out: NDArray, precision: NDArray, terms: NDArray, rules: Rules
    ) -> None:
        self.z, self.out, self.rules = z, out, rules
        self.precision, self.jitter = precision, terms[at.JITTER]
        self.prices, self.common = prices(np.nan_to_num(z), terms)

    def _best(self, rows: NDArray, side: int) -> tuple[NDArray, NDArray, NDArray]:
        """Of the kept cells (side 1) or the dropped ones (-1): the one with most to gain, that
        gain, and whether it would be dropped from a row of usual scale when this one's is more."""
        z, out, each = self.z[rows], self.out[rows], np.arange(len(rows))
        found, count = _solve(z, out, self.precision, self.jitter), (~out).sum(axis=1)
        scale = best_scale(found.misfit, count, self.rules)[:, None]
        squares = found.miss**2 / found.variance + self.jitter
        rest, paid = np.log(found.variance) / 2 - self.prices[rows], squares / (2 * scale)
        gains = side * (paid + np.log(scale) / 2 + rest)
        gains = np.where((side > 0) & (gains > 0), np.maximum(gains, paid - _BLAME), gains)
        gains[(out == (side > 0)) | np.isnan(z)] = -NEVER
        best = each, gains.argmax(axis=1)
        after = np.maximum(found.misfit - side * squares[best], 0), np.maximum(count - side, 0)
        gain = row_cost(found.misfit, count, self.rules) - row_cost(*after, self.rules)
        any_left, odd = gains[best] > -NEVER / 2, squares[best] / 2 + rest[best] > 0
        gain = np.where(any_left, gain + side * rest[best], -np.inf)
        return best[1], gain, any_left & odd & (scale[:, 0] > 1)

    def drop(self, patience: int) -> None:
        """Errors hide each other by raising the scale, so a loud row goes on at a loss a while."""
        rows, lowest = np.arange(len(self.z)), self.out.copy()
        owed, tried = np.zeros(len(rows)), np.zeros(len(rows), int)
        while len(rows):
            cells, gain, odd = self._best(rows, 1)
            rows, cells, gain = (each[(gain > 0) | odd] for each in (rows, cells, gain))
            self.out[rows, cells] = True
            owed[rows] -= gain
            tried[rows] += 1
            repaid = rows[owed[rows] < 0]
            owed[repaid], tried[repaid], lowest[repaid] = 0, 0, self.out[repaid]
            rows = rows[tried[rows] < patience]
        self.out[:] = lowest

    def _improve(self, rows: NDArray, side: int) -> NDArray:
        cells, gain, _ = self._best(rows, side)
        self.out[rows[gain > _WORTHWHILE], cells[gain > _WORTHWHILE]] = side > 0
        return gain > _WORTHWHILE

    def settle(self) -> None:
        rows = np.arange(len(self.z))
        for _ in range(2 * self.z.shape[1]):
            if not len(rows := rows[(self.out[rows] & ~np.isnan(self.z[rows])).any(axis=1)]):
                break
            if not (moved := self._improve(rows, -1)).all():
                moved[~moved] = self._improve(rows[~moved], 1)
            rows = rows[moved]


def short_rows(
    values: NDArray,
    whitening: Whitening,
    rules: Rules,
    precision: NDArray,
    patience: int,
    completed: NDArray,
    cells: tuple[NDArray, NDArray, NDArray, NDArray] | None,
    row_sums: NDArray,
    column_sums: NDArray,
    uncertainty: NDArray,
) -> None:
    """Choose each row's kept cells and scale. `uncertainty` adds up the others' covariances.

    `cells` takes each one's prediction from the others that its row keeps; the deviation of that;
    its variance over the row's scale; and whether the cell was left out.
    """
    (m, n), (centre, gain, terms) = values.shape, whitening
    predicted, deviation, variance, left_out = cells or (
        *np.empty((3, m, n)),
        np.empty((m, n), bool),
    )
    for top in range(0, m, height := max(_ENTRIES // n**2, 1)):
        some, robust = slice(top, top + height), rules.loss != at.SQUARED
        z, out = whiten(values[some], centre, gain, float), left_out[some]
        out[:] = np.isnan(z) | (robust & (np.abs(z) > _VAST))
        search = _Search(z, out, precision[:, :n], terms[:, :n], rules)
        if robust:
            search.drop(patience)
            search.settle()
        found, sums = _solve(z, out, search.precision, search.jitter), row_sums[some]
        dropped, count, miss = out & (z == z), (~out).sum(axis=1), np.where(out, 0, found.miss)
        variance[some], completed[some] = found.variance, found.completed
        # A kept cell has no say in the scale that it is judged by, either.
        misfit = np.maximum(found.misfit[:, None] - miss**2 / found.variance, 0)
        deviation[some] = np.sqrt(found.variance * best_scale(misfit, count[:, None] - ~out, rules))
        predicted[some] = found.completed - miss
        sums[:, at.COST] = row_cost(found.misfit, count, rules) + found.log_determinant / 2
        sums[:, at.COST] += np.sum(search.prices, axis=1, where=dropped)
        sums[:, at.MISFIT], sums[:, at.KEPT], sums[:, at.ENERGY] = found.misfit, count, 0
        sums[:, at.SEEN] = count + dropped.sum(axis=1)
        column_sums[at.WEIGHT, :n] += (~out).sum(axis=0)
        column_sums[at.SQUARES, :n] += (1 / best_scale(found.misfit, count, rules)) @ ~out
        column_sums[at.DROPPED_COMMON, :n] += (dropped & search.common).sum(axis=0)
        pairs = found.order[:, :, None] * n + found.order[:, None, :]
        uncertainty += np.bincount(pairs.ravel(), found.covariance.ravel(), n * n).reshape(n, n)
