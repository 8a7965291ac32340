"""From a model's reading of some rows to what is done: fills, repairs and suspects."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.tables.columns.formulas import Formula
from schatten.tables.columns.kinds import calendar_rank
from schatten.tables.judging import mistakes
from schatten.tables.judging.evidence import Check
from schatten.tables.judging.judge import Verdict, replacements
from schatten.tables.layout import MEASURED
from schatten.tables.model import Reading, TableModel, marked_codes

REASONS = [
    "",
    *list(mistakes.WAYS)[: mistakes.ZERO + 1],
    "code for not measured",
    "impossible value",
    "outside the valid range",
    "far from what is expected",
    "breaks a formula",
    "derived from a wrong value",
    "surprising, but borne out",
    "may be wrong",
    "cannot be blamed on one cell",
    "may be a code for not measured",
    "record looks copied from another",
]
ZERO = mistakes.ZERO + 1
CODE, IMPOSSIBLE, INVALID, FAR, BREAKS, DERIVED = range(ZERO + 1, ZERO + 7)
BORNE_OUT, DOUBTFUL, DISPUTED, MAY_BE_CODE, COPIED = range(DERIVED + 1, len(REASONS))

_REPLACED, _NAMED, _SUSPECTED = 0.5, 0.85, 0.2  # probabilities
_CONTESTED, _CERTAIN = 0.75, 0.9
_RARELY = 0.02  # a formula that is broken more often is only a rule of thumb
_FAR = 3.5  # standard deviations of a miss
_CLEAN_AND_DIRTY = 0.0015, 0.007  # shares of errors in a table
_SURPRISING, _SLIGHT = 6.0, 0.4  # standard deviations of a miss, and of a column
_MANY_LEVELS = 200  # among which the likeliest is named only if it is likelier than not


def is_replaced(reason: NDArray) -> NDArray:
    return (reason > 0) & (reason < BORNE_OUT)


class Outcome(NamedTuple):
    """Arrays of the table's shape."""

    cleaned: NDArray
    expected: NDArray
    mean: NDArray  # on the column's scale
    spread: NDArray  # in a category's gap, the chance that its fill is wrong
    probability: NDArray
    reason: NDArray  # a place in `REASONS`; from `BORNE_OUT` on, the cell is only a suspect
    exact: NDArray


def _possible(model: TableModel, j: int, x: NDArray, limits: NDArray) -> NDArray:
    """The nearest values that the column could hold."""
    scale, x = model.scales[j], x.clip(*limits[:, j])
    written = scale.precision.round(x)
    if model.layout.kinds[j] in ("scale", "binary"):
        return scale.nearest(x)
    if scale.closed:
        held = scale.nearest(x)
        written = np.where(np.abs(scale.forward(held) - scale.forward(x)) < 0.15, held, written)
    return written.clip(*limits[:, j])


def _suspect(model: TableModel, reading: Reading, verdict: Verdict, out: Outcome) -> None:
    for j in model.layout.of_kind("amount", "count"):
        # Beside the column's usual miss too: a row that is odd throughout is given wide spreads.
        spread = np.sqrt(out.spread[:, j] * np.median(out.spread[:: len(out.spread) // 500 + 1, j]))
        miss = np.abs(reading.survey.sheet.z[:, j] - out.mean[:, j])
        out.reason[(miss > 1) & (miss > _SURPRISING * spread) & (verdict.misses[:, j] > 3), j] = (
            BORNE_OUT
        )
    out.reason[verdict.probability > _SUSPECTED] = DOUBTFUL
    out.reason[verdict.disputed & (verdict.probability > _SUSPECTED / 2)] = DISPUTED


def _needed(model: TableModel, verdict: Verdict, values: NDArray, rates: NDArray) -> NDArray:
    """For each finding, the probability from which it is replaced."""
    at = verdict.found.rows, verdict.found.columns
    # Where errors are all but absent, what looks like one is more often a flaw of the model.
    needed = np.interp(np.log(rates.sum()), np.log(_CLEAN_AND_DIRTY), [_CERTAIN, _REPLACED])
    needed = np.where(verdict.disputed[at], max(_CONTESTED, needed), needed)
    for j in model.layout.of_kind("amount", "count"):
        # That doubt is not due to a value that is far out, and not even written like the others.
        own = np.flatnonzero(
            (at[1] == j) & (verdict.misses[at] > _SURPRISING) & ~verdict.disputed[at]
        )
        x = values[at[0][own], j]
        needed[own[model.scales[j].precision.round(x) != x]] = _REPLACED
    for j in model.layout.of_kind("scale"):  # its last points are rare by nature
        scale, x = model.scales[j], values[at[0], j]
        low, high = scale.values[[0, -1]]
        reach = max(high - low, 2 * float(scale.precision.steps(high)))
        possible = (
            (x >= min(low - reach, 0) * (low < 0))
            & (x <= high + reach)
            & (scale.precision.round(x) == x)
        )
        needed = np.where(at[1] == j, np.where(possible, np.inf, _CERTAIN), needed)
    return needed


def _repair(
    model: TableModel, verdict: Verdict, values: NDArray, free: NDArray, out: Outcome
) -> None:
    """`free` are the cells that may be replaced."""
    assert model.judge
    at = verdict.found.rows, verdict.found.columns
    chosen = np.flatnonzero(
        (verdict.probability[at] > _needed(model, verdict, values, model.judge.rates)) & free[at]
    )
    value, way, chance, mean = replacements(verdict, model.judge.rates, chosen)
    rows, columns, implied = at[0][chosen], at[1][chosen], verdict.implied[chosen]
    x, named, solved = values[rows, columns], chance > _NAMED, implied == implied
    formulas = model.predictor.formulas
    rounded = np.isin(columns, [j for each in formulas if each.slack for j in each.columns])
    least, change = np.zeros(len(x)), np.zeros(len(x))
    for j in np.unique(columns):
        scale, own = model.scales[j], columns == j
        # A mistake explains nothing if what was meant would itself be a surprise, and a record.
        centre, spread = out.mean[rows[own], j], out.spread[rows[own], j]
        odd = (
            named[own]
            & ~solved[own]
            & (np.abs(scale.forward(value[own]) - centre) > 3 * spread + _SLIGHT)
        )
        odd &= (value[own] < scale.values[0]) | (value[own] > scale.values[-1])
        named[own], mean[own] = (
            named[own] & ~odd,
            np.where(odd, scale.mean(centre, spread), mean[own]),
        )
        least[own], change[own] = scale.values[0], scale.forward(mean[own]) - scale.forward(x[own])
    exact = (named & (way != mistakes.UNIT)) | (solved & ~rounded)
    # An identifier or a day of the month is not to be estimated. Only a sure repair will do.
    quantities = [j for j in model.layout.measured if calendar_rank(model.layout.names[j]) is None]
    done = np.isin(columns, quantities) | (
        exact & (chance * verdict.probability[rows, columns] > _CERTAIN)
    )
    # With no mistake to name, a miss that one valid value in a thousand has is not enough.
    clear = (verdict.misses[rows, columns] > _FAR) | (verdict.probability[rows, columns] > _CERTAIN)
    done &= named | solved | (x <= 0) | clear
    # Neither an estimate nor a formula that holds only roughly justifies a slight change.
    slight = (rounded | ~exact) & (np.abs(change) < _SLIGHT)
    reason = np.select(
        [named, x == 0, (x < 0) & (least >= 0), solved], [way + 1, ZERO, IMPOSSIBLE, BREAKS], FAR
    )
    replaced = np.zeros(values.shape, bool, "F")
    replaced[rows, columns] = True
    for formula in (each for each in formulas if each.logged.all()):  # a share of nothing is 0
        own = np.ix_(rows, formula.columns)
        done &= ~(
            (x == 0)
            & np.isin(columns, formula.columns)
            & ((values[own] == 0) & ~replaced[own]).any(axis=1)
        )
    new = np.where(named, value, implied)
    at = rows[done := done & ~slight], columns[done]
    out.reason[at], out.exact[at], out.cleaned[at] = reason[done], exact[done], new[done]
    out.expected[at] = np.where(new == new, new, mean)[done]


def _reconcile(model: TableModel, formula: Formula, unknown: NDArray, out: Outcome) -> None:
    """Share out what the estimates in a row lack to satisfy a formula, by their variances."""
    rows = np.flatnonzero(unknown[:, formula.columns].sum(axis=1) > 1)
    at = np.ix_(rows, formula.columns)
    own = np.where(unknown[at], out.expected[at], out.cleaned[at])
    slopes = np.transpose(
        [model.scales[j].slope(x) for j, x in zip(formula.columns, own.T, strict=True)]
    )
    variances = (out.spread[at] * formula.slopes(own) / slopes) ** 2 * unknown[
        at
    ] + 1e-300 * unknown[at]
    variances[unknown[at][:, 0], 1:] = 0  # a total that is unknown just follows
    shares = variances / variances.sum(axis=1, keepdims=True)
    terms = formula.terms(own) - shares * formula.residual(own)[:, None] / formula.weights
    moved = np.where(formula.logged, np.exp(np.minimum(terms, 700)), terms)
    out.expected[at] = np.where(unknown[at] & np.isfinite(moved), moved, out.expected[at])


def _estimate(model: TableModel, unknown: NDArray, valid: NDArray, out: Outcome) -> None:
    """Give the `unknown` numbers possible values that satisfy the formulas."""
    formulas = model.predictor.formulas
    limits = np.array([np.fmin.reduce(out.cleaned), np.fmax.reduce(out.cleaned)])
    limits = np.where(limits == limits, limits, valid)
    out.expected[:] = out.expected.clip(*limits)
    unknown = unknown.copy()

    def solve_single_gaps() -> None:
        for formula in [*formulas, *formulas[-2::-1]]:
            single = unknown[:, formula.columns].sum(axis=1) == 1
            for k, j in enumerate(formula.columns):
                rows = np.flatnonzero(single & unknown[:, j])
                solved = formula.solved(out.cleaned[np.ix_(rows, formula.columns)], k)
                least = max(valid[0, j], 0 if limits[0, j] >= 0 else -np.inf)
                # If another value in the formula is wrong too, what it gives is absurd.
                miss = np.abs(model.scales[j].forward(solved) - out.mean[rows, j])
                likely = miss < (1 + _SURPRISING * out.spread[rows, j] if k else np.inf)
                rows, solved = rows[likely], solved[likely].clip(least, valid[1, j])
                out.expected[rows, j], unknown[rows, j] = solved, False
                out.cleaned[rows, j] = model.scales[j].precision.round(solved)

    known_before = ~unknown
    solve_single_gaps()
    worked_out = ~unknown & ~known_before
    out.spread[worked_out] = 0
    for formula in formulas:
        _reconcile(model, formula, unknown, out)
    out.expected[:] = np.where(unknown, out.expected.clip(*limits), out.expected)
    derived = [formula.derived for formula in formulas]
    involved = {j for formula in formulas for j in formula.columns}
    for j in sorted(model.layout.numbers, key=lambda j: j in derived):
        if len(rows := np.flatnonzero(unknown[:, j])):
            out.cleaned[rows, j] = _possible(model, j, out.expected[rows, j], limits)
            unknown[rows, j] = False
            if j in involved:
                means = out.expected.copy()
                solve_single_gaps()
                out.expected[:] = means


def _fill_categories(model: TableModel, reading: Reading, gaps: NDArray, out: Outcome) -> None:
    for j in model.layout.categories:
        if len(rows := np.flatnonzero(gaps[:, j])):
            choice = reading.survey.category(j, rows)
            sure = (choice.chance > 0.5) | (len(model.scales[j].values) <= _MANY_LEVELS)
            out.cleaned[rows, j] = np.where(sure, choice.level, np.nan)
            out.spread[rows, j] = 1 - choice.chance
            out.expected[rows, j] = choice.mean if model.layout.in_numbers[j] else choice.level


def decide(
    model: TableModel,
    reading: Reading,
    values: NDArray,
    trusted: NDArray,
    valid: NDArray,
    asked: NDArray,
) -> Outcome:
    """For the rows that are `asked` about. `valid` holds each column's least and greatest value."""
    layout, (mean, spread) = model.layout, reading.forecast[:2]
    blank = (np.zeros(values.shape, kind, "F") for kind in (np.float32, np.int8, bool))
    out = Outcome(values.copy("F"), values.copy("F"), mean, spread.copy("F"), *blank)
    for j in layout.numbers:
        out.expected[:, j] = model.scales[j].mean(mean[:, j], spread[:, j])
    changeable = np.isin(np.arange(values.shape[1]), layout.of_kind(*MEASURED, "identifier"))
    if reading.verdict:
        out.probability[:] = reading.verdict.probability
        _suspect(model, reading, reading.verdict, out)
        _repair(model, reading.verdict, values, changeable & ~trusted, out)
    out.reason[marked_codes(values, model.codes, "sure", "common")] = MAY_BE_CODE
    if reading.verdict:
        coded = marked_codes(values, model.codes, "sure") & ~trusted
        out.reason[coded], out.cleaned[coded], out.probability[coded] = CODE, np.nan, 1
        out.probability[out.reason == MAY_BE_CODE] = 0.5
    out.reason[trusted], out.probability[trusted] = 0, 0
    exceptions = model.judge.exceptions if model.judge else ()
    for formula, exception in zip(model.predictor.formulas, exceptions, strict=False):
        replaced = is_replaced(out.reason)
        _, holds, broken = Check.of(formula, values)
        mended, j = replaced[:, formula.columns].any(axis=1), formula.derived
        rows = np.flatnonzero(holds & mended & ~replaced[:, j] & ~trusted[:, j])
        out.reason[rows, j], out.cleaned[rows, j] = DERIVED, np.nan
        out.exact[rows, j] = (out.exact | ~replaced)[np.ix_(rows, formula.columns)].all(axis=1)
        out.probability[rows, j] = out.probability[np.ix_(rows, formula.columns)].max(axis=1)
        if exception < _RARELY:
            solved = (out.cleaned == out.cleaned) & replaced
            unsettled = broken & ~solved[:, formula.columns].any(axis=1) & ~trusted[:, j]
            out.reason[unsettled & ~replaced[:, j], j] = DISPUTED

    unknown = np.isnan(out.cleaned) & asked[:, None]
    doubted = out.reason == MAY_BE_CODE  # such a value neither limits a fill nor enters one
    out.cleaned[doubted] = np.nan
    _estimate(model, unknown | doubted, valid, out)
    out.cleaned[doubted] = values[doubted]
    _fill_categories(model, reading, unknown, out)
    gaps = np.isnan(values)
    for skip in model.skips:
        skipped = np.isin(out.cleaned[:, skip.condition], skip.values) & gaps[:, skip.column]
        out.cleaned[skipped, skip.column] = np.nan
    for j in model.selective:
        out.cleaned[gaps[:, j], j] = np.nan
    out.cleaned[gaps.all(axis=1)] = np.nan  # an empty line is no record
    kept = layout.of_kind("date", "identifier", "text")
    out.cleaned[:, kept] = np.where(out.exact, out.cleaned, values)[:, kept]
    # An estimate that comes out as the value itself has changed nothing.
    out.reason[(out.cleaned == values) & (out.reason < BORNE_OUT)] = 0
    return out
