"""Columns that follow from others, to within rounding: sums, products, shares and other units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from schatten.tables.columns.scales import Scale

_MOST_PARTS, _MOST_ROWS, _FEWEST_ROWS = 14, 400, 12
_WELL_PREDICTED = 0.45  # the standard deviation that the rest of the row leaves, of the column's
_EXACT = 0.02  # and that a formula may leave
_HOLDS = 0.95  # in a row, for each of its columns: errors break it elsewhere
_FLOAT_NOISE = 2e-7  # of columns that were once held in single precision


@dataclass(frozen=True)
class Formula:
    """`sum(weights * terms) + constant` is zero. A term is a column, or its logarithm."""

    columns: NDArray  # the derived one is first, with the weight -1
    logged: NDArray
    weights: NDArray
    constant: float
    scales: Sequence[Scale]
    slack: float = np.inf  # the residual that the rows show, if less than rounding allows

    @property
    def derived(self) -> int:
        return int(self.columns[0])

    def terms(self, values: NDArray) -> NDArray:
        """From its own columns. They are NaN where there is no logarithm."""
        if not self.logged.any():
            return values
        return np.where(self.logged, np.log(np.where(values > 0, values, np.nan)), values)

    def slopes(self, values: NDArray) -> NDArray:
        """Of the residual against each column, without their signs."""
        return np.abs(self.weights / np.where(self.logged & (values != 0), values, 1))

    def residual(self, values: NDArray) -> NDArray:
        return self.terms(values) @ self.weights + self.constant

    def tolerance(self, values: NDArray) -> NDArray:
        values = np.nan_to_num(values)
        steps = [scale.precision.steps(x) for scale, x in zip(self.scales, values.T, strict=True)]
        slopes = self.slopes(values)
        rounding = np.minimum((slopes * np.transpose(steps)).sum(axis=1) * 0.55, self.slack)
        return rounding + _FLOAT_NOISE * (slopes * np.abs(values)).sum(axis=1)

    def solved(self, values: NDArray, k: int) -> NDArray:
        """What the others make of its column k."""
        others = np.arange(len(self.columns)) != k
        term = self.terms(values)[:, others] @ self.weights[others] + self.constant
        term /= -self.weights[k]
        return np.exp(np.minimum(term, 700)) if self.logged[k] else term


def solve_gaps(values: NDArray, formulas: Sequence[Formula]) -> NDArray:
    """A copy of a table, with each gap filled that is the only one in a formula."""
    values = values.copy(order="F")
    for formula in [*formulas, *formulas[-2::-1]]:
        gaps = np.isnan(values[:, formula.columns])
        rows = np.flatnonzero(gaps.sum(axis=1) == 1)
        own = values[np.ix_(rows, formula.columns)]
        for k, j in enumerate(formula.columns):
            if (here := gaps[rows, k]).any():
                values[rows[here], j] = formula.solved(own[here], k)
    return values


def _regress(terms: NDArray) -> tuple[NDArray, float, float, NDArray]:
    """The first on the others, through the rows that agree best.

    Returns the weights, the constant, the typical residual, and how much each term is needed.
    """
    centre = np.sort(terms, axis=0)[len(terms) // 2]
    unit = np.abs(terms - centre).mean(axis=0) + 1e-300
    y, A = (terms[:, 0] - centre[0]) / unit[0], (terms - centre) / unit
    A[:, 0] = 1
    trust = base = 1 / (1 + np.einsum("ij,ij->i", A, A) / A.shape[1] + y * y)
    ridge, last = 1e-13 * np.eye(A.shape[1]), np.inf
    for step in range(14):
        weighted = A.T * (trust / trust.sum())
        inverse = np.linalg.inv(weighted @ A + ridge)
        solution = inverse @ (weighted @ y)
        misses = np.abs(y - A @ solution)
        typical = np.partition(misses, len(y) * 6 // 10)[len(y) * 6 // 10] + 1e-12
        if step > 1 and typical > (0.8 if typical > _EXACT else 0.97) * last:
            break
        trust, last = base / (1 + (misses / typical) ** 2 / 2) ** 2, typical
    weights = solution[1:] * unit[0] / unit[1:]
    constant = centre[0] + solution[0] * unit[0] - weights @ centre[1:]
    need = np.abs(solution[1:]) / np.sqrt(np.abs(inverse.diagonal()[1:])) / max(typical, 1e-6)
    return weights, float(constant), float(typical), need


def _usable(table: NDArray, columns: NDArray, logged: NDArray) -> NDArray:
    """The rows that could show a formula. Zeros that add up to zero show nothing."""
    own = table[:, columns]
    own = own[(np.where(logged, own > 0, own == own)).all(axis=1) & (own[:, 0] != 0)]
    return own[:: len(own) // _MOST_ROWS + 1]


def _attempt(
    table: NDArray, columns: NDArray, logged: NDArray, scales: Sequence[Scale]
) -> Formula | None:
    for _ in range(4):
        own = _usable(table, columns, logged)
        if len(own) < max(_FEWEST_ROWS, 3 * len(columns)):
            return None
        formula = Formula(columns, logged, np.zeros(0), 0.0, [scales[j] for j in columns])
        weights, constant, typical, need = _regress(formula.terms(own))
        needed = np.append(True, need > 1.5)
        if typical > 3 * _EXACT or needed.sum() < 2:
            return None
        if needed.all():
            break
        columns, logged = columns[needed], logged[needed]
    else:
        return None
    if typical > _EXACT or np.unique(own[:, 0], return_counts=True)[1].max() > len(own) / 2:
        return None
    formula = replace(formula, weights=np.append(-1, weights), constant=constant)
    return _confirmed(_simplified(formula, own), own)


def _simplified(formula: Formula, own: NDArray) -> Formula:
    """With whole weights and no constant, where the rows allow it."""
    near = np.abs(formula.weights - formula.weights.round()) < 0.01 * np.abs(formula.weights)
    whole = replace(formula, weights=np.where(near, formula.weights.round(), formula.weights))
    whole = replace(whole, constant=whole.constant - float(np.median(whole.residual(own))))
    options = replace(whole, constant=0.0), whole, formula
    noise = 1e-9 * np.median(np.abs(formula.terms(own)[:, 0]))
    misses = np.array([np.median(np.abs(each.residual(own))) for each in options])
    return options[int(np.argmax(misses <= 1.2 * misses.min() + noise))]


def _confirmed(formula: Formula, own: NDArray) -> Formula | None:
    misses = np.abs(formula.residual(own))
    holds = misses <= formula.tolerance(own)
    if holds.mean() < max(_HOLDS ** len(formula.columns), 0.6):
        return None
    # Whole numbers that add up exactly were never rounded.
    exact = np.mean(misses[holds] <= replace(formula, slack=0.0).tolerance(own[holds])) > 0.97
    return replace(formula, slack=0.0) if exact else formula


def _oriented(formula: Formula, taken: set[int]) -> Formula | None:
    """With the total in front, if it has one, and otherwise the last of its columns."""
    signs = np.sign(formula.weights)
    alone = (signs[:, None] == signs).sum(axis=1) == 1
    if formula.logged.all():  # a ratio is derived more often than a product
        alone[:] = False
    free = [k for k, j in enumerate(formula.columns) if j not in taken]
    if not free:
        return None
    k = max(free, key=lambda k: (alone[k], formula.columns[k]))
    order = [k, *(other for other in np.argsort(formula.columns) if other != k)]
    lead = -formula.weights[k]
    parts = formula.columns[order], formula.logged[order], formula.weights[order] / lead
    scales = [formula.scales[other] for other in order]
    return Formula(*parts, formula.constant / lead, scales, formula.slack)


def find_formulas(
    table: NDArray, measured: NDArray, scales: Sequence[Scale], covariance: NDArray
) -> list[Formula]:
    """Among the `measured` columns, whose standardised `covariance` says where to look."""
    formulas: list[Formula] = []
    free, positive = np.ones(len(measured), bool), ~((table <= 0).mean(axis=0) > 0.5)
    precision = np.linalg.inv(covariance + 1e-4 * np.eye(len(covariance)))
    for k in np.argsort(-precision.diagonal()):
        if not free[k] or precision[k, k] < _WELL_PREDICTED**-2:
            continue
        say = np.abs(precision[k]) / np.sqrt(np.abs(precision.diagonal()) + 1e-300) * free
        say[k] = 0
        ranked = measured[np.argsort(-say)[: min(_MOST_PARTS, free.sum() - 1)]]
        closest = np.where(free & (np.arange(len(free)) != k), np.abs(covariance[k]), -1).argmax()
        found = _search(table, measured[k], ranked, measured[closest], positive, scales)
        # A part of an earlier formula stays a part, so that they can be worked out in order.
        taken = {int(j) for formula in formulas for j in formula.columns}
        if formula := found and (_oriented(found, taken) or _oriented(found, set())):
            formulas.append(formula)
            free[gone := int(np.searchsorted(measured, formula.derived))] = False
            precision -= np.outer(precision[gone], precision[gone]) / precision[gone, gone]
    return formulas[::-1]


def _search(
    table: NDArray,
    j: int,
    ranked: NDArray,
    closest: int,
    positive: NDArray,
    scales: Sequence[Scale],
) -> Formula | None:
    if not len(ranked):
        return None
    # As many parts as the gaps leave enough whole rows for.
    whole = np.logical_and.accumulate(~np.isnan(table[:, [j, *ranked]]), axis=1).sum(axis=0)
    ranked = ranked[: max(np.count_nonzero(whole >= 4 * np.arange(1, len(whole) + 1)) - 1, 1)]
    trials: list[tuple[list[int], bool | list[bool]]]
    trials = [([j, *ranked], False), ([j, *ranked[positive[ranked]][:4]], True)]
    trials += [([j, closest], [True, False]), ([j, closest], [False, True])]
    trials += [([j, *ranked[:3]], False)] * (len(ranked) > 5)
    for columns, logs in trials:
        logged = np.broadcast_to(logs, len(columns))
        if len(columns) > 1 and positive[columns][logged].all():  # noqa: SIM102
            if found := _attempt(table, np.array(columns), logged, scales):
                return found
    return None
