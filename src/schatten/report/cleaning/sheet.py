"""A `Cleaning` as plain arrays, a column at a time, and the account of what it did."""

from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from schatten.report.account import Account
from schatten.report.evidence.panel import (
    Cell,
    Clock,
    Entities,
    Panel,
    clock_of,
    doubts_of_siblings,
)
from schatten.report.evidence.scatter import BAND, Pairs
from schatten.report.extent import Extent
from schatten.report.names import Names, printable
from schatten.report.page import column_namer
from schatten.report.words import as_written
from schatten.tables import outcome
from schatten.tables.columns.kinds import calendar_rank, is_named_as_time
from schatten.tables.layout import MEASURED, level_codes
from schatten.tables.predicting.nearest import relevance
from schatten.tables.result import Cleaning, findings_of

_SAMPLE_ROWS = 20_000
_RELATED, _LEAST_RELATION = 4, 0.3
_SURE = 0.9  # the probability of an error under which a replacement is a doubt
_CALENDAR = "year", "month", "day", "hour"


class Column(NamedTuple):
    values: NDArray  # as they were given
    expected: NDArray  # where a cell was replaced or filled, what it holds now
    scores: NDArray


class Sheet:
    def __init__(
        self, cleaning: Cleaning, names: tuple[Any, Any] = (None, None), unfilled: Any = None
    ) -> None:
        self.found, self.described = findings_of(cleaning), cleaning.columns
        record, frame, places = self.found[:3]
        self.record, self.table, self.layout = record, record.table, record.table.layout
        self.replaced = outcome.is_replaced(record.reason)
        self._given_rows = Names.given("row", names[0], len(self.table))
        every = Names.given(
            "column", frame.names if names[1] is None else names[1], len(frame.names)
        )
        self.columns = Names([every.labels[place] for place in places])
        edits = record.edits
        filled = ~np.isnan(edits.values) & (record.reason[edits[:2]] == 0)
        if unfilled is not None:
            filled &= ~np.asarray(unfilled)[edits.rows, places[edits.columns]]
        self._filled = filled
        self.fills: tuple[NDArray, NDArray] = edits.rows[filled], edits.columns[filled]
        self.column, self.band = cache(self._column), cache(self._band)
        self.related = cache(self._related)
        self._like = (
            {int(j): k for k, j in enumerate(record.matrix.columns)} if record.matrix else {}
        )

    def is_number(self, j: int) -> bool:
        """Whether the column holds quantities that were predicted."""
        modelled = self.record.model is not None and j in self.layout.numbers
        return bool(self.layout.in_numbers[j] and (modelled or j in self._like))

    def stays_empty(self, i: int, j: int) -> bool:
        return bool(np.isnan(self.table.columns[j][i]) and np.isnan(self.column(j).expected[i]))

    def _column(self, j: int) -> Column:
        record, values, edits = self.record, self.table.columns[j], self.record.edits_in(j)
        expected, scores = np.full((2, len(values)), np.nan)
        if record.matrix and j in self._like:
            scores = record.matrix.fit.scores[: len(values), self._like[j]]
            expected = self.found.means(j)
        elif record.model and self.is_number(j):
            misses = record.model.scales[j].forward(values) - record.mean[:, j]
            scores, expected = misses / np.maximum(record.spread[:, j], 1e-9), self.found.means(j)
        expected[np.isnan(values)] = np.nan
        changed = self.replaced[edits.rows, j] | self._filled[record.edits.columns == j]
        expected[edits.rows[changed]] = edits.values[changed]
        return Column(values, expected, scores)

    @cached_property
    def _matrix_band(self) -> Any:
        return self.record.matrix and self.record.matrix.fit.interval(BAND)

    def _band(self, j: int) -> tuple[NDArray, NDArray]:
        of_matrix = self._matrix_band if j in self._like else None
        return self.found.end(j, 0, BAND, of_matrix), self.found.end(j, 1, BAND, of_matrix)

    def _kept(self, j: int) -> NDArray:
        """Whether each row has a value that is taken for a measurement."""
        coded = self.record.reason[:, j] == outcome.MAY_BE_CODE
        return np.isfinite(self.table.columns[j]) & ~self.replaced[:, j] & ~coded

    def _some_kept(self, j: int) -> NDArray:
        rows = np.flatnonzero(self._kept(j))
        return rows[:: len(rows) // _SAMPLE_ROWS + 1]

    def ordinary(self, j: int) -> Pairs | None:
        if not self.is_number(j):
            return None
        (values, expected, _), rows = self.column(j), self._some_kept(j)
        return expected[rows], values[rows]

    def text(self, j: int, value: float, digits: int = 10) -> str:
        if self.layout.in_numbers[j] or value != value:
            return as_written(value, digits)
        return printable(self.table.levels[j][int(value)], 40)

    def _share(self, j: int) -> float:
        """Of a column's variance on its scale; for words, the chance that a fill is right."""
        record, rows = self.record, self._some_kept(j)
        if record.matrix and j in self._like:
            return float(record.matrix.fit.columns["predicted"].iloc[self._like[j]])
        if not record.model or self.layout.kinds[j] in ("date", "text"):
            return np.nan
        if j in self.layout.categories:
            filled = np.append(
                self.fills[0][self.fills[1] == j], np.flatnonzero(self.replaced[:, j])
            )
            return float(1 - record.spread[filled, j].mean()) if len(filled) else np.nan
        z = record.model.scales[j].forward(self.table.columns[j][rows])
        if j not in self.layout.numbers or not len(z) or not np.ptp(z):
            return np.nan
        return max(float(1 - np.mean((z - record.mean[rows, j]) ** 2) / z.var()), 0)

    @cached_property
    def _relevance(self) -> tuple[NDArray, NDArray]:
        """Of the core's columns for each of the table's, and the table's column of each."""
        assert self.record.model
        rows = self.record.model.predictor.rows
        owners = rows.design.columns
        return relevance(rows.covariance, owners, len(self.layout.kinds)), owners

    def formula(self, j: int) -> list[int]:
        """The columns of the first formula that column j is in, the derived one first."""
        formulas = self.record.model.predictor.formulas if self.record.model else ()
        return next((each.columns.tolist() for each in formulas if j in each.columns), [])

    def is_worked_out(self, rows: Any, columns: Any) -> Any:
        """Whether a formula gave these fills."""
        formulas = self.record.model.predictor.formulas if self.record.model else ()
        involved = [j for each in formulas for j in each.columns if j not in self._like]
        return (self.record.spread[rows, columns] == 0) & np.isin(columns, involved)

    def _related(self, j: int) -> list[int]:
        if j in self._like:  # those beside it
            like, k = list(self._like), self._like[j]
            return [each for each in like[max(k - 2, 0) : k + 3] if each != j]
        if not self.record.model:
            return []
        weights, owners = self._relevance
        order = np.argsort(-weights[j], kind="stable")
        found = [*self.formula(j), *owners[order[weights[j, order] > _LEAST_RELATION]].tolist()]
        shown = (k for k in dict.fromkeys(found) if k != j and self.layout.kinds[k] != "date")
        return list(shown)[:_RELATED]

    def _clocks(self) -> Iterator[tuple[Clock, list[int]]]:
        """With the columns that each is made of."""
        layout, columns = self.layout, self.table.columns
        numbers = [j for j in layout.time or range(len(columns)) if layout.in_numbers[j]]
        for j in layout.time or layout.of_kind("date").tolist():
            if layout.storage[j] == "dates":
                given = self.found.frame.column(self.found.places[j])
                if given.dtype.kind == "M":  # as the clock on the wall has it
                    given = pd.DatetimeIndex(given).tz_localize(None)
                    yield _seconds(given), [j]
                else:
                    yield clock_of(given.tolist()) or Clock(columns[j], True), [j]
        if isinstance(index := self.found.frame.index, pd.DatetimeIndex):
            yield _seconds(index.tz_localize(None)), []
        parts = {calendar_rank(layout.names[j]): j for j in numbers}
        if 0 in parts and 1 in parts:
            given = {name: columns[parts[k]] for k, name in enumerate(_CALENDAR) if k in parts}
            times = pd.to_datetime(pd.DataFrame({"day": 1} | given), errors="coerce")
            yield _seconds(pd.DatetimeIndex(times)), [parts[k] for k in range(4) if k in parts]
        for j in numbers:
            name = layout.names[j]
            named = calendar_rank(name) == 0 or is_named_as_time(name)
            if layout.time or (named and layout.kinds[j] != "amount"):
                yield Clock(columns[j], False), [j]

    def _entities(self, j: int) -> Entities:
        values = self.table.columns[j]
        levels = np.unique(values[~np.isnan(values)])
        prefix = f"{self.columns(j, 20)} " * bool(self.layout.in_numbers[j])
        return Entities(level_codes(values), lambda code: prefix + self.text(j, levels[code]))

    @cached_property
    def _timing(self) -> tuple[Panel | None, list[int]]:
        layout = self.layout
        keys = layout.groups or layout.of_kind("category", "binary", "identifier").tolist()
        keys = [j for j in keys if layout.storage[j] in ("words", "numbers")]
        entities = cache(lambda: [self._entities(j) for j in keys])
        for clock, columns in self._clocks():
            if panel := Panel.found(clock, entities()):
                return panel, columns
        return None, []

    @property
    def panel(self) -> Panel | None:
        return self._timing[0]

    @cached_property
    def rows(self) -> Names:
        """By the caller's names, the frame's index, entity and time, an identifier, or place."""
        frame, (panel, times) = self.found.frame, self._timing
        if self._given_rows.labels is not None:
            return self._given_rows
        if not frame.index.equals(pd.RangeIndex(len(self.table))):
            return Names(frame.index)
        if panel and times:
            return Names(_Labels(len(self.table), partial(_record_of, panel)))
        for j in self.layout.of_kind("identifier")[:1].tolist():
            values = self.table.columns[j]
            unique = len(np.unique(values)) + np.isnan(values).sum() >= len(values)
            return Names(_Labels(len(values), partial(self._identified, j, unique)))
        return Names()

    def _identified(self, j: int, unique: bool, row: int) -> str:
        if np.isnan(value := self.table.columns[j][row]):
            return f"row {row}"
        name = (
            f"{self.columns(j, 20)} {value:.15g}"
            if self.layout.in_numbers[j]
            else self.text(j, value)
        )
        return name if unique else f"{name} (row {row})"

    def _extent(self) -> Extent:
        layout, edits = self.layout, self.record.edits
        extent, numbers = Extent(len(layout.kinds)), layout.of_kind(*MEASURED, "binary")
        numbers = numbers[layout.in_numbers[numbers]]
        for j in numbers.tolist():
            extent.keep(self.table.columns[j][self._kept(j)], j)
        new = (self._filled | self.replaced[edits[:2]]) & np.isin(edits.columns, numbers)
        extent.put(edits.values[new], edits.columns[new])
        return extent

    def _replaced_numbers(self) -> Iterator[tuple[Cell, NDArray]]:
        for i, j in np.argwhere(self.replaced).tolist():
            if self.is_number(j):
                values, expected, _ = self.column(j)
                yield Cell(i, values[i], expected[i], "", True), values

    @cached_property
    def account(self) -> Account:
        reason, described, n = self.record.reason, self.described, len(self.layout.kinds)
        counts = np.bincount(reason.ravel("K"), minlength=len(outcome.REASONS)).tolist()
        tally = list(zip(outcome.REASONS, counts, strict=True))
        gaps, doubts = described["gaps"].to_numpy(), []
        judged = self.replaced.copy()
        judged[:, list(self._like)] = False  # whose probabilities only rank
        if unsure := int(np.count_nonzero(self.found.probability[judged] < _SURE)):
            doubts.append(f"For {unsure:,} of the replaced values, an error is under 90% likely.")
        if count := int(self.replaced.sum()):
            doubts += doubts_of_siblings(self.panel, self._replaced_numbers(), count)
        edits = self.record.edits
        emptied = np.count_nonzero(np.isnan(edits.values) & self.replaced[edits[:2]])
        remark = f"For {emptied:,} of the replaced values there is no estimate: the cell is empty."
        return Account(
            column_namer(self.columns, "column"),
            reason.size - int(gaps.sum()),
            gaps,
            np.bincount(self.fills[1], minlength=n),
            described["outliers"].to_numpy(),
            described["suspects"].to_numpy(),
            np.array([self._share(j) for j in range(n)]),
            self._extent(),
            dict(tally[1 : outcome.BORNE_OUT]),
            dict(tally[outcome.BORNE_OUT :]),
            "No row was removed: outlying rows are kept.",
            doubts,
            [remark] * bool(emptied),
            exact=np.bincount(edits.columns[edits.exact & self.replaced[edits[:2]]], minlength=n),
            worked_out=np.bincount(self.fills[1][self.is_worked_out(*self.fills)], minlength=n),
        )


def _seconds(times: pd.DatetimeIndex) -> Clock:
    return Clock(np.asarray((times - pd.Timestamp(0).as_unit("s")) / pd.Timedelta(seconds=1)), True)


def _record_of(panel: Panel, row: int) -> tuple[str, ...]:
    if not panel.has(row):
        return (f"row {row}",)
    time = panel.clock.values[row]
    text = str(np.datetime64(int(time), "s")) if panel.clock.dated else f"{time:.10g}"
    return (panel.name(row), text) if panel.entities else (text,)


class _Labels:
    """Each is formed when it is asked for."""

    def __init__(self, count: int, label: Callable[[int], Any]) -> None:
        self._count, self._label = count, label

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, row: int) -> Any:
        return self._label(row)
