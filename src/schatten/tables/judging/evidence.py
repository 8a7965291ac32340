"""The odds that a cell is wrong: how well mistakes explain it, against how well validity does."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.tables.columns import digits
from schatten.tables.columns.formulas import Formula
from schatten.tables.columns.scales import Scale
from schatten.tables.judging import mistakes
from schatten.tables.judging.belief import Belief, Cells
from schatten.tables.judging.mistakes import ANYTHING, OTHER_ROW, SWAP, ZERO, Explanation
from schatten.tables.predicting.predictor import Forecast

_MATERIAL = 0.5  # standard deviations of the column: a smaller change is the less worth making
_CARRIED = 0.03  # of the errors in a formula's parts, the share that it was worked out from
_SWAP_REACH = 12  # columns


class Findings(NamedTuple):
    """Some cells, each with its ways of being wrong. They are over the chance that it is valid."""

    rows: NDArray
    columns: NDArray
    ways: Explanation


def wild(z: NDArray) -> NDArray:
    """The density of a value that could be anything, of any size."""
    return 0.25 / np.hypot(1, z) / (1 + np.abs(np.arcsinh(z)) / 2) ** 2


def _material(change: NDArray) -> NDArray:
    return np.minimum((change / _MATERIAL) ** 2, 1)


def _unnamed(found: Explanation, x: NDArray, chances: Sequence[NDArray], scale: Scale) -> None:
    """Add the ways that do not tell what was meant."""
    _, anywhere, width = chances
    # What comes from elsewhere need not be written as the column is.
    first, z = digits.first_place(x), scale.forward(x)
    last = np.minimum(first - digits.count_digits(x, first) + 1, scale.precision.places(x))
    width = np.maximum(width, 0.1 * digits.power(last) * scale.slope(x))
    found.total[:, ZERO] = x == 0
    found.total[:, OTHER_ROW], found.total[:, ANYTHING] = anywhere, wild(z) * width


def _scaled(found: Explanation, factor: NDArray) -> Explanation:
    factor = factor[:, None]
    return found._replace(total=found.total * factor, best=found.best * factor)


def weigh(belief: Belief, cells: Cells) -> tuple[Explanation, NDArray]:
    """Also returns the chance of each value, if it is valid."""
    scale, x = belief.scale, cells.values
    chances, z = belief.chances(x, cells), scale.forward(x)
    reach = np.maximum(np.abs(z - cells.mean), 3 * cells.spread)
    window = scale.back(cells.mean - reach), scale.back(cells.mean + reach)

    def plausibility(rows: NDArray, meant: NDArray) -> NDArray:
        change = scale.forward(meant) - z[rows]
        return belief.chances(meant, cells.at(rows)).here * _material(change)

    widths, far = chances.width / scale.slope(x), np.maximum(window[1] - x, x - window[0]) / 2
    found = mistakes.explain(x, far, widths, scale, window, plausibility)
    _unnamed(found, x, chances, scale)
    found.total[:, ZERO:] *= _material(np.hypot(z - cells.mean, cells.spread))[:, None]
    found.mean[:, ZERO:] = scale.mean(cells.mean, cells.spread)[:, None]
    return _scaled(found, 1 / chances.here), chances.here


@dataclass(frozen=True)
class Inquiry:
    """A table's cells beside their forecast. Those that are not to be judged are NaN."""

    values: NDArray
    forecast: Forecast
    beliefs: Mapping[int, Belief]
    fold: NDArray
    own: NDArray

    def cells(self, rows: NDArray, j: int) -> Cells:
        mean, spread = (each[rows, j].astype(float) for each in self.forecast[:2])
        return Cells(self.values[rows, j], mean, spread, self.fold[rows], self.own[rows, j])

    def misses(self) -> NDArray:
        """Their sizes, in standard deviations; 0 in the gaps."""
        found = np.zeros(self.values.shape, np.float32, "F")
        for j, belief in self.beliefs.items():
            cells = Cells(
                self.values[:, j],
                self.forecast.mean[:, j],
                self.forecast.spread[:, j],
                self.fold,
                self.own[:, j],
            )
            found[:, j] = np.fmax(np.abs(belief.misses(cells.values, cells)), 0)
        return found

    def unusual(self) -> NDArray:
        """The values that are odd for their column, whatever is predicted."""
        found = np.zeros(self.values.shape, bool, "F")
        for j, belief in self.beliefs.items():
            x, scale = self.values[:, j], belief.scale
            units = x / 10.0**scale.precision.place
            finer = (np.abs(units - np.rint(units)) > 1e-3) & (np.abs(units) < 1e9)
            beyond = (x < scale.values[0]) | (x > scale.values[-1]) | (x == 0)
            if scale.closed or belief.novelty < 0.1:
                beyond |= x == x
            at = np.flatnonzero(beyond)
            found[at, j] = belief.times_seen(x[at]) < np.where(x[at] == 0, 20, 2.5)
            found[:, j] |= finer
        return found

    def _exchange(self, rows: NDArray, columns: NDArray, others: NDArray) -> NDArray:
        """How much likelier each cell is with the value of another in its row."""
        ratios = np.zeros(len(rows))
        for j in np.unique(columns):
            belief, at = self.beliefs[j], np.flatnonzero(columns == j)
            cells, given = self.cells(rows[at], j), self.values[rows[at], others[at]]
            near = np.abs(belief.misses(given, cells)) < 6
            # A lagged copy holds this column's own values, which is no sign that they belong here.
            if len(belief.seen) > 0.8 * belief.counts.sum():
                for k in np.unique(others[at]):
                    if np.mean(belief.times_seen(self.beliefs[k].seen) > 0) > 0.8:
                        near &= others[at] != k
            cells, given, at = cells.at(near), given[near], at[near]
            change = belief.scale.forward(given) - belief.scale.forward(cells.values)
            gain = belief.chances(given, cells).here / belief.chances(cells.values, cells).here
            ratios[at] = np.minimum(gain, 1e100) * _material(change)
        return ratios

    def swaps(self, surprising: NDArray, columns: NDArray) -> tuple[NDArray, ...]:
        """Rows, two of these columns, and the likelihood ratio of their having been swapped."""
        rows, first = np.nonzero(surprising[:, columns])
        n = len(columns)
        steps = (
            np.arange(1, n) if n <= 2 * _SWAP_REACH else np.r_[1:_SWAP_REACH, n - _SWAP_REACH : n]
        )
        second = (first[:, None] + steps) % max(n, 1)
        prior = np.broadcast_to(
            np.where((steps == 1) | (steps == n - 1), 0.4, 0.2 / max(n, 1)), second.shape
        )
        rows, a, b = (
            np.repeat(rows, len(steps)),
            np.repeat(columns[first], len(steps)),
            columns[second.ravel()],
        )
        once = ~np.isnan(self.values[rows, b]) & ((a < b) | ~surprising[rows, b])
        rows, a, b, ratio = rows[once], a[once], b[once], prior.ravel()[once]
        for turn in range(2):
            ratio = ratio * self._exchange(rows, *((b, a) if turn else (a, b)))
            rows, a, b, ratio = (each[ratio > 1e-3] for each in (rows, a, b, ratio))
        return rows, a, b, ratio

    def examine(self, chosen: NDArray, swaps: tuple[NDArray, ...], rates: NDArray) -> Findings:
        rows, a, b, ratio = swaps
        chosen[rows, a] = chosen[rows, b] = True
        columns, listed = np.nonzero(chosen.T)
        found = Findings(listed, columns, Explanation.empty(len(listed)))
        for j in np.unique(columns):
            span = slice(*np.searchsorted(columns, [j, j + 1]))
            for whole, part in zip(
                found.ways, weigh(self.beliefs[j], self.cells(listed[span], j))[0], strict=True
            ):
                whole[span] = part
        alone, order = found.ways.total @ rates, np.argsort(ratio)
        for own, other in (a[order], b[order]), (b[order], a[order]):
            at, partner = (self.places(found, rows[order], each) for each in (own, other))
            weight = ratio[order] / (1 + alone[partner])
            np.add.at(found.ways.total[:, SWAP], at, weight)
            better = weight > found.ways.best[at, SWAP]
            at, given = at[better], self.values[rows[order], other][better]
            found.ways.best[at, SWAP] = weight[better]
            found.ways.meant[at, SWAP] = found.ways.mean[at, SWAP] = given
        return found

    def places(self, found: Findings, rows: NDArray, columns: NDArray | int) -> NDArray:
        m = len(self.values)
        return np.searchsorted(found.columns * m + found.rows, columns * m + rows)


class Check(NamedTuple):
    """A formula's verdict on each row. Where it lacks a value, it has none."""

    formula: Formula
    holds: NDArray
    broken: NDArray

    @classmethod
    def of(cls, formula: Formula, values: NDArray) -> "Check":
        own = values[:, formula.columns]
        residual, tolerance = np.abs(formula.residual(own)), formula.tolerance(own)
        # A single value that has no logarithm breaks a product. Several are a product of zero.
        lost = (formula.logged & (own <= 0)).sum(axis=1) == 1
        # Decimals that add up exactly in most rows may still have been rounded in some.
        whole = all(scale.precision.place >= 0 for scale in formula.scales)
        loose = (
            tolerance
            if whole or formula.slack
            else replace(formula, slack=np.inf).tolerance(own) / 2
        )
        broken = (residual > 2 * loose) | (lost & ~np.isnan(own).any(axis=1))
        return cls(formula, residual <= tolerance, broken)


def _blamed(inquiry: Inquiry, formula: Formula, rows: NDArray, k: int) -> Explanation:
    """The ways in which column k alone could have broken the formula, as densities of the total."""
    own, j = inquiry.values[np.ix_(rows, formula.columns)], formula.columns[k]
    belief, cells, x = inquiry.beliefs[j], inquiry.cells(rows, j), own[:, k].copy()
    scale, solved = belief.scale, formula.solved(own, k)
    own[:, k] = solved = np.where(possible := np.isfinite(solved), solved, x)
    slope = formula.slopes(own)[:, k]
    slack, chances = formula.tolerance(own) / slope, belief.chances(x, cells)
    share = np.minimum(scale.precision.steps(solved) / (2 * slack + 1e-300), 1)
    widths, window = chances.width / scale.slope(x), (solved - slack, solved + slack)
    found = mistakes.explain(x, np.abs(x - solved), widths, scale, window, lambda at, _: share[at])
    _unnamed(found, x, chances, scale)
    # The value that the formula asks for may stand in another cell of the row.
    others = np.delete(inquiry.values[rows], j, axis=1)
    nearest = others[
        np.arange(len(rows)),
        np.nan_to_num(np.abs(others - solved[:, None]), nan=np.inf).argmin(axis=1),
    ]
    there = (np.abs(nearest - solved) <= slack) * share * np.minimum(chances.anywhere * 100, 0.3)
    found.total[:, SWAP] = found.best[:, SWAP] = there
    found.meant[:, SWAP] = np.nan_to_num(nearest)
    found.mean[:] = (solved := scale.precision.round(solved))[:, None]
    beyond = scale.values[[0, -1]] + np.array([-0.5, 0.5]) * np.ptp(scale.values)
    possible &= (solved >= (beyond[0] if scale.values[0] < 0 else 0)) & (solved <= beyond[1])
    # The value that the formula asks for must be a likely one, and so the one that stands there.
    meant = belief.chances(solved, cells)
    factor = meant.here / meant.width * scale.slope(solved) / chances.here / slope
    if k == 0:  # a derived value needs no other support
        factor = 1 / widths / formula.slopes(inquiry.values[np.ix_(rows, formula.columns)])[:, 0]
    return _scaled(found, np.minimum(factor, 1e150) * possible)


def apply_formulas(
    inquiry: Inquiry,
    found: Findings,
    checks: Sequence[Check],
    rates: NDArray,
    exceptions: Sequence[float],
) -> NDArray:
    """Weigh the findings anew. Returns what a broken formula makes of each, if anything."""
    ways, implied = found.ways, np.full(len(found.rows), np.nan)
    support = np.ones(len(found.rows))
    for formula, holds, _ in checks:
        inside = np.isin(found.columns, formula.columns) & holds[found.rows]
        support[inside] *= np.where(found.columns[inside] == formula.derived, 1e-9, _CARRIED)
    unswapped = np.arange(len(rates)) != SWAP  # a sum holds also if two of its parts change places
    for field in ways.total, ways.best:
        field[:, unswapped] *= support[:, None]
    plain = np.minimum(ways.total @ rates, 1e20)
    for (formula, _, broken), exception in zip(checks, exceptions, strict=True):
        if not len(rows := np.flatnonzero(broken)):
            continue
        places = np.array([inquiry.places(found, rows, j) for j in formula.columns])
        own = inquiry.values[np.ix_(rows, formula.columns)]
        # Or the formula has an exception here, which may be of any size.
        residual = np.abs(formula.residual(own))
        excepted = np.where(residual == residual, exception * 0.1 / residual, 1e-6 * exception)
        blamed = [
            _scaled(_blamed(inquiry, formula, rows, k), np.maximum(support[at], 1e-3) / excepted)
            for k, at in enumerate(places)
        ]
        odds, alone = np.array([each.total @ rates for each in blamed]), plain[places]
        alone[0] = (
            ways.total[places[0], SWAP] * rates[SWAP]
        )  # a derived value is as odd as its parts
        for k, at in enumerate(places):
            others = np.arange(len(places)) != k
            unrelated = np.exp(np.log1p(alone[others]).sum(axis=0).clip(max=300))
            against = odds[others].sum(axis=0) + unrelated
            mine = odds[k] > alone[k] * unrelated
            factor = np.where(mine, 1, unrelated) / against
            better = ~(implied[at] == implied[at]) | (
                mine & (odds[k] * factor > ways.total[at] @ rates)
            )
            chosen = Explanation(
                *(
                    np.where(mine[:, None], new, old[at])
                    for new, old in zip(blamed[k], ways, strict=True)
                )
            )
            for whole, part in zip(ways, _scaled(chosen, factor), strict=True):
                whole[at[better]] = part[better]
            implied[at[better & mine]] = blamed[k].mean[better & mine, 0]
    return implied
