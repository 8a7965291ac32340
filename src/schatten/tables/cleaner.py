"""Takes a table through the model: its sample, its blocks, and any matrix of like columns in it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.tables import outcome
from schatten.tables.columns.alike import MANY_COLUMNS, Matrix, are_alike, named_repairs
from schatten.tables.columns.scales import Scale
from schatten.tables.layout import Layout, evenly
from schatten.tables.model import Reading, TableModel, learn
from schatten.tables.outcome import Outcome, decide
from schatten.tables.rows import blocks
from schatten.tables.rows.copies import copied_rows, row_hashes
from schatten.tables.table import Rows, Table

_HELPERS = 6  # like columns, by which the table's other columns are predicted
_MOST_NAMED = 2000  # outliers of a matrix, beyond which they are no slips of a hand


class Edits(NamedTuple):
    """The cells that are filled or replaced."""

    rows: NDArray
    columns: NDArray
    values: NDArray
    expected: NDArray
    exact: NDArray


class Record:
    """What was found in a table, in little memory. Numbers are on their columns' scales."""

    def __init__(self, table: Table, model: TableModel | None) -> None:
        self.table, self.model, shape = table, model, (len(table), len(table.columns))
        self.reason = np.zeros(shape, np.int8, "F")
        self.probability, self.mean, self.spread = (
            np.zeros(shape, np.float32, "F") for _ in range(3)
        )
        self.matrix: Matrix | None = None
        self._edits = [
            Edits(*(np.zeros(0, kind) for kind in (np.int32, np.int32, float, float, bool)))
        ]

    def add(self, rows: NDArray, given: Table, invalid: NDArray, out: Outcome) -> None:
        """The first rows of `out` are these."""
        out = Outcome(*(each[: len(rows)] for each in out))
        columns = np.setdiff1d(
            range(len(given.columns)), self.matrix.columns if self.matrix else []
        )
        out.reason[invalid], out.probability[invalid] = outcome.INVALID, 1
        for j in columns:
            reason, x = out.reason[:, j], given.columns[j]
            reason[invalid[:, j] & np.isinf(x)] = outcome.IMPOSSIBLE
            if j in given.allowed and given.layout.in_numbers[j]:
                new = (
                    (np.isnan(x) | (reason > 0))
                    & (reason < outcome.BORNE_OUT)
                    & ~np.isnan(out.cleaned[:, j])
                )
                nearest = np.abs(out.cleaned[new, j, None] - given.allowed[j]).argmin(axis=1)
                out.cleaned[new, j] = given.allowed[j][nearest]
            at = np.flatnonzero(
                (np.isnan(x) & ~np.isnan(out.expected[:, j])) | outcome.is_replaced(reason)
            )
            facts = out.cleaned[at, j], out.expected[at, j], out.exact[at, j]
            self.edit(rows[at], np.full(len(at), j), *facts)
            self.reason[rows, j], self.probability[rows, j] = reason, out.probability[:, j]
            self.mean[rows, j], self.spread[rows, j] = out.mean[:, j], out.spread[:, j]

    def edit(self, rows: NDArray, columns: NDArray, *facts: NDArray) -> None:
        self._edits.append(Edits(rows.astype(np.int32), columns.astype(np.int32), *facts))

    @cached_property
    def edits(self) -> Edits:
        """By column."""
        whole = Edits(*map(np.concatenate, zip(*self._edits, strict=True)))
        order, self._edits = np.argsort(whole.columns, kind="stable"), []
        return Edits(*(each[order] for each in whole))

    def edits_in(self, j: int) -> Edits:
        own = slice(*np.searchsorted(self.edits.columns, np.array([j, j + 1], np.int32)))
        return Edits(*(each[own] for each in self.edits))


def _like_columns(table: Table) -> NDArray:
    layout = table.layout
    varied = layout.of_kind("amount", "count")
    spoken_for = layout.groups or layout.time or set(varied) & set(table.allowed)
    others = len(layout.of_kind("scale", "binary", "category"))
    mostly = others <= (len(varied) / 4 if len(varied) >= MANY_COLUMNS else 0)
    return (
        varied
        if mostly and not spoken_for and are_alike([table.columns[j] for j in varied])
        else varied[:0]
    )


def _beside(layout: Layout, like: NDArray) -> Layout:
    """The layout in which a few of the like columns stand for them all."""
    unused = set(like) - set(evenly(like, _HELPERS))
    return replace(
        layout, kinds=["text" if j in unused else kind for j, kind in enumerate(layout.kinds)]
    )


def _clean_matrix(record: Record, like: NDArray, context: Table | None, repair: bool) -> None:
    table, m = record.table, len(record.table)
    values, trusted, invalid = (each[:, like] for each in table.rows())
    matrix = values if context is None else np.vstack([values, context.rows().values[:, like]])
    record.matrix = Matrix.of(like, np.ascontiguousarray(matrix), repair)
    fit = record.matrix.fit
    flags = fit.outliers[:m] & ~trusted if repair else np.zeros(values.shape, bool)
    columns, rows = np.nonzero((flags | np.isnan(values)).T)
    if not len(rows):
        return
    x, expected = values[rows, columns], fit.cleaned[rows, columns]
    scale = Scale.of(values[:: m // 100 + 1, :: len(like) // 100 + 1].ravel(), may_log=False)
    limits = table.ranges[:, like[columns]]
    new, exact = scale.precision.round(expected.clip(*limits)).clip(*limits), np.zeros(len(x), bool)
    reason = np.where(
        invalid[rows, columns],
        outcome.INVALID,
        np.where(x == 0, outcome.ZERO, outcome.FAR * (x == x)),
    )
    if 0 < len(wrong := np.flatnonzero(x == x)) <= _MOST_NAMED:
        scores = fit.scores[rows[wrong], columns[wrong]]
        meant, way, chance = named_repairs(x[wrong], expected[wrong], scores, scale)
        sure = (
            (chance > 0.9)
            & (meant.clip(*limits[:, wrong]) == meant)
            & (way != outcome.mistakes.UNIT)
        )
        new[wrong[sure]], reason[wrong[sure]], exact[wrong[sure]] = meant[sure], way[sure] + 1, True
    record.reason[rows, like[columns]] = reason * (new != x)
    record.edit(rows, like[columns], new, expected, exact)


@dataclass
class Cleaner:
    """All that it knows follows from its `sample` of rows, the same way each time."""

    sample: Table
    repair: bool

    @cached_property
    def _like(self) -> NDArray:
        return _like_columns(self.sample)

    @cached_property
    def _learnt(self) -> tuple[TableModel, Reading, Rows]:
        rows = self._rows(self.sample)
        layout = _beside(self.sample.layout, self._like)
        return *learn(rows.values, layout, rows.trusted, self.repair), rows

    def learnt(self) -> "Cleaner":
        """Now, and not when it is first needed."""
        _ = self._needs_model(self.sample) and self._learnt
        return self

    def _rows(self, table: Table) -> Rows:
        rows = table.rows()
        rows.trusted[:, self._like] = True  # they are judged as a matrix
        return rows

    def _needs_model(self, table: Table) -> bool:
        others = np.setdiff1d(
            table.layout.of_kind("amount", "count", "scale", "binary", "category"), self._like
        )
        return not len(self._like) or any(
            np.isnan(table.columns[j]).any() or j in table.allowed or j in table.layout.measured
            for j in others
        )

    def _block(self, record: Record, rows: NDArray, beside: NDArray) -> None:
        """Clean some rows, `beside` some of the sample as their context."""
        model, reading, known = self._learnt
        own = self._rows(given := record.table.take(rows))
        context = np.where(reading.hidden, np.nan, known.values)[beside]
        values = np.asfortranarray(np.vstack([own.values, context]))
        trusted = np.asfortranarray(np.vstack([own.trusted, known.trusted[beside]]))
        asked = np.arange(len(values)) < len(rows)
        found = model.read(values, trusted, ~asked)
        record.add(
            rows, given, own.invalid, decide(model, found, values, trusted, given.ranges, asked)
        )

    def _start(self, table: Table, context: Table | None) -> Record:
        record = Record(table, self._learnt[0] if self._needs_model(table) else None)
        if len(self._like):
            _clean_matrix(record, self._like, context, self.repair)
        return record

    def _finish(self, record: Record) -> Record:
        layout = record.table.layout
        derived = [each.derived for each in record.model.predictor.formulas] if record.model else []
        columns = np.setdiff1d(layout.of_kind("amount", "count"), derived)
        if self.repair and len(rows := copied_rows([record.table.columns[j] for j in columns])):
            own, at = record.table.take(rows).rows(), np.ix_(rows, columns)
            free = (record.reason[at] == 0) & (~own.trusted & ~np.isnan(own.values))[:, columns]
            record.reason[at] = np.where(free, outcome.COPIED, record.reason[at])
        return record

    @classmethod
    def fit(cls, table: Table, repair: bool) -> tuple["Cleaner", NDArray | None]:
        """Also the order for its blocks, if the table is larger than its sample."""
        if len(table) <= blocks.SAMPLE_ROWS:
            return cls(table, repair), None
        order = blocks.context_order(table)
        return cls(table.take(blocks.sample_of(order)), repair), order

    def clean_own(self, table: Table, order: NDArray | None) -> Record:
        """The table that it was fitted to."""
        record = self._start(table, None)
        if record.model and order is None:
            model, reading, own = self._learnt
            out = decide(
                model, reading, own.values, own.trusted, table.ranges, np.ones(len(table), bool)
            )
            record.add(np.arange(len(table)), table, own.invalid, out)
        elif record.model and order is not None:
            sample = blocks.sample_of(order)
            for rows in blocks.blocks_of(order, len(table.columns)):
                self._block(record, rows, ~np.isin(sample, rows))
        return self._finish(record)

    def clean_new(self, table: Table) -> Record:
        # A row that comes again must not vouch for itself.
        known, hashes = row_hashes(self.sample.columns), row_hashes(table.columns)
        record = self._start(table, self.sample.take(np.flatnonzero(~np.isin(known, hashes))))
        if record.model and len(table):
            order = (
                blocks.context_order(table)
                if len(table) > blocks.SAMPLE_ROWS
                else np.arange(len(table))
            )
            for rows in blocks.blocks_of(order, len(table.columns)):
                self._block(record, rows, ~np.isin(known, hashes[rows]))
        return self._finish(record)
