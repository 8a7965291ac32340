"""One round of judging: a probability for each cell, and the cells to hide in the next."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.tables.judging.belief import FOLDS, Belief, Cells
from schatten.tables.judging.evidence import Check, Findings, Inquiry, apply_formulas, wild
from schatten.tables.judging.mistakes import NAMED, OTHER_ROW, SHARES, SIGN, SLIP, SWAP, ZERO
from schatten.tables.judging.rivals import ease_pairs, find_rivals
from schatten.tables.judging.witnesses import borne_out
from schatten.tables.predicting.predictor import Forecast, Survey

FIRST_RATE = 0.01
_OWN_SHARES = 30  # errors, after which a table's own mix of mistakes counts for half
_LEAST_RATE = 2e-4
_UNMISTAKABLE, _UNVOUCHED = np.isin(range(len(SHARES)), [SLIP, SIGN, SWAP, ZERO]), 0.25
_SHOWING = 0.5  # of the mistakes, the share that changes a value enough to count
_MOST_REPEATED = 0.01  # of a column, that may be one and the same error
_EXAMINED, _EXAMINED_IF_MANY = 1.5, 3.0  # misses, in standard deviations


class Verdict(NamedTuple):
    probability: NDArray  # of every cell
    found: Findings
    implied: NDArray  # what a broken formula makes of each finding
    disputed: NDArray  # cells that share their blame with others
    misses: NDArray
    hidden: NDArray  # for the next round
    errors: NDArray  # their density at each cell


@dataclass(frozen=True)
class Judge:
    beliefs: dict[int, Belief]
    rates: NDArray  # of each way of going wrong
    exceptions: list[float]  # the share of the rows that break each formula, with no error


def _rates(ratios: NDArray, count: int, rates: NDArray) -> NDArray:
    """By EM, from the findings among so many cells."""
    for _ in range(20):
        blame = (ratios * rates / (1 + ratios @ rates)[:, None]).sum(axis=0)
        # Some digit can be blamed for any miss, so a long tail would pass for a crowd of errors.
        # Those ways count in full only as far as the unmistakable ones vouch for them.
        vouched = 2 * SHARES * blame[_UNMISTAKABLE].sum() / SHARES[_UNMISTAKABLE].sum()
        blame = np.where(_UNMISTAKABLE, blame, np.minimum(blame, vouched + _UNVOUCHED * blame))
        # A value from another row looks just like a valid stray, and says nothing of the rate.
        told = np.arange(len(SHARES)) != OTHER_ROW
        total = blame[told].sum() / SHARES[told].sum()
        shares = np.where(told, (blame + _OWN_SHARES * SHARES) / (total + _OWN_SHARES), SHARES)
        rates = shares * (max(total - 0.5, 0.3) / max(_SHOWING * count, 1) + _LEAST_RATE)
    return rates


def believed(values: NDArray, doubt: NDArray) -> NDArray:
    """Each cell's weight in its column's counts. Errors cannot account for a common value."""
    trust = 1.0 - doubt
    for x, own in zip(values.T, trust.T, strict=True):
        if len(rows := np.flatnonzero(own < 0.99)):
            ordered = np.sort(x[x == x])
            counts = np.searchsorted(ordered, x[rows], "right") - np.searchsorted(ordered, x[rows])
            common = counts > 3 + _MOST_REPEATED * len(ordered)
            own[rows[common]] = 1
    return trust


def first_judge(
    values: NDArray,
    survey: Survey,
    forecast: Forecast,
    trust: NDArray,
    last: tuple[Judge, Verdict] | None,
) -> Judge:
    """What the rows that are learnt from say of valid values. `trust` is each cell's weight."""
    beliefs = {}
    for j in survey.layout.judged:
        if len(rows := np.flatnonzero(~np.isnan(values[:, j]))):
            scale, x = survey.sheet.scales[j], values[rows, j]
            mean, spread = (each[rows, j].astype(float) for each in forecast[:2])
            cells = Cells(x, mean, spread, rows % FOLDS, trust[rows, j])
            errors = last[1].errors[rows, j] if last else FIRST_RATE * wild(scale.forward(x))
            beliefs[int(j)] = Belief.of(scale, cells, errors)
    rates = last[0].rates if last else FIRST_RATE * SHARES
    exceptions = []
    for formula in survey.predictor.formulas:
        _, holds, broken = Check.of(formula, values)
        tested, expected = holds.sum() + broken.sum() + 1, rates.sum() * len(formula.columns)
        exceptions.append(max(broken.sum() / tested - 1.5 * expected, expected**2, 0.3 / tested))
    return Judge(beliefs, rates, exceptions)


def _leading(odds: NDArray, survey: Survey) -> NDArray:
    """Where no cell beside it, in its row or in time, is likelier to be wrong."""
    leads = odds >= odds.max(axis=1, keepdims=True)
    for j in np.flatnonzero((odds > 1).any(axis=0)).tolist():
        for ordering in survey.predictor.structure.orderings[j][:1]:
            first, second = survey.timeline(ordering).pairs
            own = odds[:, j]
            first, second = (each[(own > 1)[first] & (own > 1)[second]] for each in (first, second))
            leads[np.where(own[first] < own[second], first, second), j] = False
    return leads


def judge_cells(
    judge: Judge,
    values: NDArray,
    hidden: NDArray,
    survey: Survey,
    forecast: Forecast,
    trust: NDArray | None,
) -> tuple[Judge, Verdict]:
    """With the `trust` that the judge was learnt with, the rates are learnt too."""
    learning, m = trust is not None, len(values)
    fold = np.arange(m) % FOLDS if learning else np.full(m, FOLDS)
    own = trust if trust is not None else np.broadcast_to(0.0, values.shape)
    inquiry, rates = Inquiry(values, forecast, judge.beliefs, fold, own), judge.rates
    judged = ~np.isnan(values)
    judged[:, np.setdiff1d(range(values.shape[1]), list(judge.beliefs))] = False
    misses = inquiry.misses()
    checks = [Check.of(formula, values) for formula in survey.predictor.formulas]
    broken = np.zeros(values.shape, bool, "F")
    for check in checks:
        broken[:, check.formula.columns] |= check.broken[:, None]
    chosen = (misses > (_EXAMINED if learning else _EXAMINED_IF_MANY)) | hidden | broken
    varied = np.intersect1d(survey.layout.of_kind("amount", "count"), list(judge.beliefs)).astype(
        int
    )
    numbered = np.intersect1d(
        survey.layout.of_kind("amount", "count", "identifier"), list(judge.beliefs)
    )
    unusual = inquiry.unusual()
    swaps = inquiry.swaps((misses > (2.5 if learning else 3.5)) | unusual, numbered.astype(int))
    found = inquiry.examine((chosen | unusual) & judged, swaps, rates)
    implied = apply_formulas(inquiry, found, checks, rates, judge.exceptions)
    at, ratios = (found.rows, found.columns), np.minimum(found.ways.total, 1e30)

    # The other cells are so near their predictions that they only need an order.
    odds = (0.02 * rates.sum() * (1 + np.minimum(misses, 3) ** 2) * judged).astype(float)
    odds[at] = np.maximum(ratios @ rates, 1e-3 * odds[at])
    ease_pairs(inquiry, survey, hidden & ~broken, odds)
    witnessed = borne_out(inquiry, survey, hidden) & ~broken
    odds[witnessed] = np.minimum(odds[witnessed], 0.1)
    rows, columns = np.nonzero((hidden & (odds > 0.2) & ~broken).T)[::-1]
    rivals = find_rivals(inquiry, survey, rows, columns, rates)
    rivals.odds[broken[rows[rivals.accused], rivals.columns]] = 0
    against = np.ones(values.shape, order="F")
    against[rows, columns] += np.bincount(rivals.accused, rivals.odds, len(rows))
    # Cells that are not hidden spoil each other's predictions, so one error may accuse several.
    open_odds = np.where(hidden | broken, 0, odds)
    against += np.where(open_odds > 0, open_odds.sum(axis=1, keepdims=True) - open_odds, 0).clip(0)
    probability = odds / (odds + against)
    others = rows[rivals.accused], rivals.columns
    shares = rivals.odds / (odds + against)[rows, columns][rivals.accused]
    np.maximum.at(probability, others, shares)

    following = (odds > 1) & (hidden | broken | _leading(open_odds, survey))
    outdone = (odds > 1) & ~following  # its neighbour may be all that is wrong
    probability[outdone] = np.minimum(probability[outdone], 0.45)
    stronger = rivals.odds > np.maximum(odds[rows, columns][rivals.accused], 1)
    stronger &= shares > 0.5
    following[rows[rivals.accused[stronger]], columns[rivals.accused[stronger]]] = False
    following[others[0][stronger], others[1][stronger]] = True
    disputed = broken | ((against > 2) & (odds > 1))
    disputed[others[0][shares > 0.1], others[1][shares > 0.1]] = True

    errors = np.zeros(values.shape if learning else (0, 0), order="F")
    if learning:
        for j, belief in judge.beliefs.items():
            seen = np.flatnonzero(judged[:, j])
            errors[seen, j] = np.minimum(odds[seen, j], 1e12) * belief.density(
                inquiry.cells(seen, j)
            )
        counted = np.isin(found.columns, varied)
        fair = (ratios / against[at][:, None])[counted]
        rates = _rates(fair, int(judged[:, varied].sum()), rates)
    verdict = Verdict(probability, found, implied, disputed, misses, following, errors)
    return Judge(judge.beliefs, rates, judge.exceptions), verdict


def replacements(verdict: Verdict, rates: NDArray, chosen: NDArray) -> tuple[NDArray, ...]:
    """For these findings: the likeliest value, the way that gives it, its chance, and the mean."""
    total, best, meant, mean = (each[chosen] for each in verdict.found.ways)
    whole = (total @ rates)[:, None] + 1e-300
    best, each = (best * rates / whole)[:, :NAMED], np.arange(len(total))
    way = best.argmax(axis=1)
    value = meant[each, way]
    chance = (best * (meant[:, :NAMED] == value[:, None])).sum(axis=1)
    return value, way, chance, (total * rates / whole * mean).sum(axis=1)
