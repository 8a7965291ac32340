"""From a model's reading of some rows to what is done: fills, repairs and suspects."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.tables.columns.formulas import Formula
from schatten.tables.judging import mistakes
from schatten.tables.judging.evidence import Check
from schatten.tables.judging.judge import replacements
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

_REPLACED, _NAMED, _SUSPECTED = 0.5, 0.75, 0.2  # probabilities
_CERTAIN = 0.9
_SURPRISING = 8.0  # standard deviations
_MANY_LEVELS = 200  # among which the likeliest is named only if it is likelier than not


def is_replaced(reason: NDArray) -> NDArray:
    return (reason > 0) & (reason < BORNE_OUT)


class Outcome(NamedTuple):
    """Arrays of the table's shape."""

    cleaned: NDArray
    expected: NDArray
    mean: NDArray  # on the column's scale
    spread: NDArray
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


def _repair(model: TableModel, reading: Reading, values: NDArray, free: NDArray, out: Outcome) -> None:
    """`free` are the cells that may be replaced."""
    verdict, judge = reading.verdict, model.judge
    assert verdict and judge
    out.probability[:] = verdict.probability
    doubtful = verdict.probability > _SUSPECTED
    surprising = (verdict.misses > _SURPRISING) & (np.abs(reading.survey.sheet.z - out.mean) > 1)
    surprising[:, np.setdiff1d(np.arange(values.shape[1]), model.layout.of_kind("amount", "count"))] = False
    out.reason[surprising] = BORNE_OUT
    out.reason[doubtful] = DOUBTFUL
    out.reason[verdict.disputed & (verdict.probability > _SUSPECTED / 2)] = DISPUTED
    at = verdict.found.rows, verdict.found.columns
    # The last point of a short scale is rare by nature, and a rival makes a change a gamble.
    needed = np.where(np.isin(at[1], model.layout.of_kind("scale")), _CERTAIN, np.where(verdict.disputed[at], _NAMED, _REPLACED))
    chosen = np.flatnonzero((verdict.probability[at] > needed) & free[at])
    value, way, chance, mean = replacements(verdict, judge.rates, chosen)
    # An identifier is no quantity to estimate. It is put back only if its neighbours spell it out.
    certain = chance * verdict.probability[at][chosen] > _CERTAIN
    keep = np.isin(at[1][chosen], model.layout.measured) | (certain & (way != mistakes.UNIT))
    chosen, value, way, chance, mean = (each[keep] for each in (chosen, value, way, chance, mean))
    at = rows, columns = at[0][chosen], at[1][chosen]
    implied, named = verdict.implied[chosen], chance > _NAMED
    least = np.array([scale.values[0] for scale in model.scales])
    reason = np.where((values[at] < 0) & (least[columns] >= 0), IMPOSSIBLE, FAR)
    reason = np.where(implied == implied, BREAKS, np.where(values[at] == 0, ZERO, reason))
    out.reason[at] = np.where(named, way + 1, reason)
    out.exact[at] = (named & (way != mistakes.UNIT)) | (implied == implied)
    out.expected[at] = np.where(implied == implied, implied, mean)
    out.cleaned[at] = np.where(named, value, implied)
    out.expected[rows[named], columns[named]] = value[named]


def _reconcile(model: TableModel, formula: Formula, unknown: NDArray, out: Outcome) -> None:
    """Share out what the estimates in a row lack to satisfy a formula, by their variances."""
    rows = np.flatnonzero(unknown[:, formula.columns].any(axis=1))
    at = np.ix_(rows, formula.columns)
    own = np.where(unknown[at], out.expected[at], out.cleaned[at])
    slopes = np.transpose([model.scales[j].slope(x) for j, x in zip(formula.columns, own.T, strict=True)])
    variances = (out.spread[at] * formula.slopes(own) / slopes) ** 2 * unknown[at] + 1e-300 * unknown[at]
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
                rows, solved = rows[solved == solved], solved[solved == solved].clip(least, valid[1, j])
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
            out.expected[rows, j] = choice.mean if model.layout.in_numbers[j] else choice.level


def decide(
    model: TableModel, reading: Reading, values: NDArray, trusted: NDArray, valid: NDArray, asked: NDArray
) -> Outcome:
    """For the rows that are `asked` about. `valid` holds each column's least and greatest value."""
    layout, (mean, spread) = model.layout, reading.forecast[:2]
    blank = (np.zeros(values.shape, kind, "F") for kind in (np.float32, np.int8, bool))
    out = Outcome(values.copy("F"), values.copy("F"), mean, spread.copy("F"), *blank)
    for j in layout.numbers:
        out.expected[:, j] = model.scales[j].mean(mean[:, j], spread[:, j])
    changeable = np.isin(np.arange(values.shape[1]), layout.of_kind(*MEASURED, "identifier"))
    if reading.verdict:
        _repair(model, reading, values, changeable & ~trusted, out)
    out.reason[marked_codes(values, model.codes, "sure", "common")] = MAY_BE_CODE
    if reading.verdict:
        coded = marked_codes(values, model.codes, "sure") & ~trusted
        out.reason[coded], out.cleaned[coded], out.probability[coded] = CODE, np.nan, 1
        out.probability[out.reason == MAY_BE_CODE] = 0.5
    out.reason[trusted], out.probability[trusted] = 0, 0
    for formula in model.predictor.formulas if reading.verdict else ():
        replaced = is_replaced(out.reason)
        _, holds, broken = Check.of(formula, values)
        mended, j = replaced[:, formula.columns].any(axis=1), formula.derived
        rows = np.flatnonzero(holds & mended & ~replaced[:, j] & ~trusted[:, j])
        out.reason[rows, j], out.cleaned[rows, j] = DERIVED, np.nan
        out.exact[rows, j] = (out.exact | ~replaced)[np.ix_(rows, formula.columns)].all(axis=1)
        out.probability[rows, j] = out.probability[np.ix_(rows, formula.columns)].max(axis=1)
        out.reason[broken & ~mended & ~trusted[:, j], j] = DISPUTED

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
