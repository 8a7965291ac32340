"""Learns a table: predict every cell, hide those that seem wrong, and predict again."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.tables.columns.absences import Code, Skip, find_codes, find_skips
from schatten.tables.columns.formulas import Formula, find_formulas, solve_gaps
from schatten.tables.columns.scales import Scale, quantiles
from schatten.tables.judging.judge import Judge, Verdict, believed, first_judge, judge_cells
from schatten.tables.layout import MEASURED, Layout, Sheet
from schatten.tables.predicting.predictor import Forecast, Predictor, Survey
from schatten.tables.predicting.row import Design, RowModel, fit_core
from schatten.tables.predicting.structure import Structure, find_structure

_ROUNDS, _ROUNDS_WHEN_LEARNT = 4, 3
_SETTLED = 2e-4  # of the cells: if no more change their verdict, another round is not worth it


class Reading(NamedTuple):
    """All that a model makes of some rows."""

    survey: Survey
    forecast: Forecast
    verdict: Verdict | None
    hidden: NDArray  # from the survey


@dataclass(frozen=True)
class TableModel:
    layout: Layout
    scales: Sequence[Scale]
    codes: Sequence[Code]
    skips: Sequence[Skip]
    predictor: Predictor
    judge: Judge | None  # none if only gaps are filled
    misses: dict[int, NDArray]  # of each column's valid numbers, in standard deviations
    selective: Sequence[int]  # columns that only a minority of rows have, unlike the rest

    @classmethod
    def of(
        cls, reading: Reading, codes: Sequence[Code], skips: Sequence[Skip], judge: Judge | None
    ) -> "TableModel":
        survey, (mean, spread) = reading.survey, reading.forecast[:2]
        layout, z = survey.layout, survey.sheet.z
        misses = {
            int(j): ((z[:, j] - mean[:, j]) / spread[:, j])[z[:, j] == z[:, j]]
            for j in layout.judged
        }
        misses = {j: own for j, own in misses.items() if len(own)}
        free = np.setdiff1d(layout.of_kind(*MEASURED, "binary", "category"), layout.declared)
        selective = [int(j) for j in free if _is_selective(reading, skips, j)]
        return cls(
            layout, survey.sheet.scales, codes, skips, survey.predictor, judge, misses, selective
        )

    def read(self, values: NDArray, trusted: NDArray, settled: NDArray) -> Reading:
        """Of other rows. The last of them are context, with their wrong cells `settled` as gaps."""
        open_values = _without_codes(values, self.codes, trusted)
        doubted = marked_codes(values, self.codes, "rare") | _far_out(
            open_values, self.layout, self.scales
        )
        hidden = doubted & ~trusted & ~settled[:, None] & bool(self.judge)
        for round_ in range(_ROUNDS_WHEN_LEARNT):
            survey = _survey(self.predictor, open_values, hidden, self.scales)
            wanted = (np.isnan(open_values) | hidden) & ~settled[:, None]
            forecast = survey.numbers(wanted)
            if not self.judge:
                return Reading(survey, forecast, None, hidden)
            _, verdict = judge_cells(self.judge, open_values, hidden, survey, forecast, None)
            following = verdict.hidden & ~trusted & ~settled[:, None]
            moved = np.count_nonzero(following != hidden)
            if round_ == _ROUNDS_WHEN_LEARNT - 1 or moved <= _SETTLED * hidden.size:
                break
            hidden = following
        return Reading(survey, forecast, verdict, hidden)


def _is_selective(reading: Reading, skips: Sequence[Skip], j: int) -> bool:
    """Whether a column's blanks mean something: no tick, no remark, or no gust."""
    sheet, layout = reading.survey.sheet, reading.survey.layout
    gaps = np.isnan(sheet.values[:, j])
    filled = np.count_nonzero(~gaps)
    for _, condition, levels in (skip for skip in skips if skip.column == j):
        gaps &= ~np.isin(sheet.values[:, condition], levels)
    if len(sheet.scales[j].values) == 1:
        return bool(2 * gaps.sum() > filled)
    if layout.in_numbers[j] and j in layout.numbers:
        return bool(gaps.sum() > filled and abs(reading.forecast.mean[gaps, j].mean()) > 1)
    return bool(gaps.sum() > 5 * filled)


def marked_codes(values: NDArray, codes: Sequence[Code], *standings: str) -> NDArray:
    marks = np.zeros(values.shape, bool, "F")
    for column, value, standing in codes:
        if standing in standings:
            marks[:, column] |= values[:, column] == value
    return marks


def _without_codes(values: NDArray, codes: Sequence[Code], trusted: NDArray) -> NDArray:
    return np.asfortranarray(
        np.where(marked_codes(values, codes, "sure", "common") & ~trusted, np.nan, values)
    )


def _scales(values: NDArray, layout: Layout) -> list[Scale]:
    return [
        Scale.of(x, kind in ("amount", "count"))
        for x, kind in zip(values.T, layout.kinds, strict=True)
    ]


def _far_out(values: NDArray, layout: Layout, scales: Sequence[Scale]) -> NDArray:
    """A first guess at the errors, from each column alone."""
    far = np.zeros(values.shape, bool, "F")
    for j in layout.judged:
        x = values[:, j]
        if len(ordered := np.sort(x[x == x])) and layout.kinds[j] != "binary":
            low, high = scales[j].forward(usual := quantiles(ordered, 0.03, 0.97))
            z, width = scales[j].forward(x), high - low if high > low else np.inf
            far[:, j] = (z < low - width) | (z > high + width) | ((x < 0) & (usual[0] > 0))
    return far


def _sheet(
    values: NDArray, hidden: NDArray, scales: Sequence[Scale], formulas: Sequence[Formula]
) -> Sheet:
    solved = solve_gaps(np.where(hidden, np.nan, values), formulas)
    solved[hidden] = np.nan
    return Sheet(solved, scales)


def _survey(
    predictor: Predictor, values: NDArray, hidden: NDArray, scales: Sequence[Scale]
) -> Survey:
    sheet = _sheet(values, hidden, scales, predictor.formulas)
    return Survey(predictor, sheet, np.isnan(sheet.values) & ~hidden)


def _learnt_survey(
    values: NDArray, hidden: NDArray, layout: Layout, last: Predictor | None
) -> Survey:
    """With a new predictor, which keeps the formulas and the structure of the `last`."""
    kept = np.asfortranarray(np.where(hidden, np.nan, values))
    sheet = Sheet(kept, scales := _scales(kept, layout))
    rows = RowModel.of(sheet, design := Design.of(sheet, layout))
    if last:
        return _survey(
            Predictor(layout, rows, last.structure, last.formulas), values, hidden, scales
        )
    places = np.searchsorted(layout.numbers, layout.measured)
    formulas = find_formulas(kept, layout.measured, scales, rows.covariance[np.ix_(places, places)])
    predictor = Predictor(layout, rows, Structure({}, {}), formulas)
    survey = _survey(predictor, values, hidden, scales)
    misses = (survey.matrix - survey.line) / survey.doubt
    predictor.structure = find_structure(
        survey.sheet, layout, design.matrix(survey.sheet), misses, design.columns
    )
    return survey


def _dropped_by_core(values: NDArray, layout: Layout) -> NDArray:
    """The robust fit finds errors that would bend a plain one until they fit."""
    dropped, sheet = np.zeros(values.shape, bool, "F"), Sheet(values, _scales(values, layout))
    if min((matrix := Design.of(sheet, layout).matrix(sheet)).shape) > 1:
        dropped[:, layout.numbers] = fit_core(matrix, robust=True).outliers[
            :, : len(layout.numbers)
        ]
    return dropped & np.isin(np.arange(values.shape[1]), layout.of_kind("amount", "count"))


def learn(
    values: NDArray, layout: Layout, trusted: NDArray, repair: bool
) -> tuple[TableModel, Reading]:
    skips = find_skips(values, layout)
    codes = find_codes(np.where(trusted, np.nan, values), layout)
    values, hidden = _without_codes(values, codes, trusted), np.zeros(values.shape, bool, "F")
    if not repair:
        survey = _learnt_survey(values, hidden, layout, None)
        forecast = survey.numbers(np.isnan(values))
        reading = Reading(survey, forecast, None, hidden)
        return TableModel.of(reading, codes, skips, None), reading
    hidden = marked_codes(values, codes, "rare")
    hidden |= _far_out(values, layout, _scales(np.where(hidden, np.nan, values), layout))
    hidden = (hidden | _dropped_by_core(np.where(hidden, np.nan, values), layout)) & ~trusted
    trust, last, predictor = believed(values, hidden), None, None
    for round_ in range(_ROUNDS):
        survey = _learnt_survey(values, hidden, layout, predictor if round_ > 1 else None)
        predictor, forecast = survey.predictor, survey.numbers()
        judge = first_judge(values, survey, forecast, trust, last)
        _, verdict = last = judge_cells(judge, values, hidden, survey, forecast, trust)
        reading = Reading(survey, forecast, verdict, hidden)
        if (
            round_
            and np.array_equal(hidden, verdict.hidden & ~trusted)
            and abs(np.log(last[0].rates.sum() / judge.rates.sum())) < 0.5
        ):
            break
        hidden, trust = verdict.hidden & ~trusted, believed(values, verdict.probability * ~trusted)
    return TableModel.of(reading, codes, skips, judge), reading
