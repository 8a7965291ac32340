"""The lists of a table's replaced values, suspects and fills, with the evidence on each."""

import shlex
from functools import cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from schatten.report.cleaning.sheet import Sheet
from schatten.report.evidence import bars, hints
from schatten.report.evidence.panel import REACH, Cell, Trace, is_in_order, over_time, siblings_of
from schatten.report.evidence.scatter import scatters
from schatten.report.listing import (
    MOST_CHANGES,
    MOST_SUSPECTS,
    ROW,
    Evidence,
    Listing,
    each_once,
    to_draw,
    typed,
)
from schatten.report.names import printable
from schatten.report.words import number
from schatten.tables import outcome

_DRAWN = {"cell": 1000, "suspect": 300, "fill": 200}
_MOST_FILLS = 10_000
_GAP, _BARS = "gap", 7
_BY_REASON = {
    "wrong digit": "With one digit changed, it fits what the other cells imply.",
    "slipped point": "With its decimal point moved, it fits what the other cells imply.",
    "transposed digits": "With two digits exchanged, it fits what the other cells imply.",
    "wrong sign": "With the other sign, it fits what the other cells imply.",
    "another unit": "Converted from another unit, it fits what the other cells imply.",
    "swapped cells": "Exchanged with another cell of its row, it fits what the others imply.",
    "zero for not measured": "A zero does not fit here, and is taken to stand for a gap.",
    "code for not measured": "This value is taken to be a code that stands for a gap.",
    "impossible value": "It is infinite, or negative in a column that holds nothing negative.",
    "outside the valid range": "It is not among the values that were declared valid.",
    "far from what is expected": "It is far from what the other cells imply, and no known slip "
    "explains it for certain.",
    "breaks a formula": "It contradicts a formula that holds in the other rows.",
    "derived from a wrong value": "A formula derives it from a value that was replaced.",
    "surprising, but borne out": "It is far from what was expected, but such misses occur in rows "
    "like this one, and no slip explains it better.",
    "may be wrong": "An error is too likely to pass over, and not likely enough to act on.",
    "cannot be blamed on one cell": "Cells of this row contradict each other, and any of them may "
    "be the cause.",
    "may be a code for not measured": "Much of the column holds this value, apart from its others. "
    "It may stand for a gap.",
    "record looks copied from another": "The amounts and counts of this row are those of an "
    "earlier one.",
    _GAP: "The cell was empty.",
}
_HEADS = {
    "cell": [
        ("Value", "number"),
        ("Replacement", "number"),
        ("Wrong", "number extra"),
        ("Reason", "word"),
    ],
    "suspect": [
        ("Value", "number"),
        ("Expected", "number"),
        ("Wrong", "number extra"),
        ("Reason", "word"),
    ],
    "fill": [("Fill", "number"), ("Interval", "word")],
}


def _probability(chance: float) -> str:
    return f"{min(round(100 * chance), 99 + (chance >= 1))}%"


class Lister:
    def __init__(self, sheet: Sheet) -> None:
        self.sheet, self.reason = sheet, sheet.record.reason
        self._in_order = cache(lambda j: is_in_order((sheet.ordinary(j) or [np.zeros(0)] * 2)[1]))

    def _gathered(self, rows: NDArray, columns: NDArray) -> NDArray:
        """A row each for these cells' values, expected values and scores."""
        found, order = np.empty((3, len(rows))), np.argsort(columns, kind="stable")
        for own in (
            np.split(order, np.flatnonzero(np.diff(columns[order])) + 1) if len(rows) else ()
        ):
            found[:, own] = [each[rows[own]] for each in self.sheet.column(int(columns[own[0]]))]
        return found

    def _bars(self, i: int, j: int) -> bars.Bars:
        """The cell, those related to it, and any others of its row that were replaced or listed."""
        sheet, others = self.sheet, np.flatnonzero(self.reason[i]).tolist()
        related = [k for k in sheet.related(j) if not sheet.stays_empty(i, k)]
        shown = list(dict.fromkeys([j, *related, *others]))[:_BARS]
        facts = (
            *np.transpose([[each[i] for each in sheet.column(k)] for k in shown]),
            sheet.replaced[i, shown],
        )
        lines = bars.lines(range(len(shown)), lambda k, most: sheet.columns(shown[k], most), facts)
        for place, k in enumerate(shown):
            value, new = facts[0][place], facts[1][place]
            if not sheet.is_number(k):
                texts = sheet.text(k, value), sheet.text(k, new) * bool(new == new)
                lines[place] = bars.Bar(sheet.columns(k, 40), *texts, flagged=bool(facts[3][place]))
            elif facts[3][place] or value != value:  # to the digit, as in the file
                lines[place] = lines[place]._replace(expected=sheet.text(k, new))
        return bars.Bars("Its row: related columns", "Expected", lines)

    def _copied_from(self, i: int) -> str:
        rows = np.arange(i)
        for j in np.flatnonzero(self.reason[i] == outcome.COPIED).tolist():
            values = self.sheet.table.columns[j]
            rows = rows[values[rows] == values[i]]
        return f" That is row {self.sheet.rows(rows[0])}." if len(rows) else ""

    def _particulars(self, cell: Cell, j: int, reason: str) -> str:
        sheet, said = self.sheet, ""
        extent, code = sheet.account.extent, self.reason[cell.row, j]
        if code == outcome.COPIED:
            return self._copied_from(cell.row)
        if code in (outcome.ZERO, outcome.IMPOSSIBLE, outcome.CODE, outcome.MAY_BE_CODE):
            if extent.low[j] == extent.low[j]:
                said = f" It is {cell.text}, {extent.in_words(0, j)}."
        elif reason != _GAP and (found := hints.of_impossible(cell.value, j, extent)):
            said = f" {found[1]}"
        if formula := sheet.formula(j):
            spelt = printable(sheet.described["formula"].iloc[formula[0]], 200)
            said += f" In this table, {sheet.columns(formula[0])} = {spelt}." * bool(spelt)
        return said + (hints.of_new_value(cell.expected, j, sheet.account) if cell.changed else "")

    def _evidence(self, cell: Cell, j: int, reason: str) -> Evidence:
        sheet, i, panel, charts = self.sheet, cell.row, self.sheet.panel, []
        hint = _BY_REASON[reason] + self._particulars(cell, j, reason)
        placed = panel is not None and panel.has(i)
        if sheet.is_number(j) and cell.expected == cell.expected and (placed or self._in_order(j)):
            values, (low, high) = sheet.column(j).values, sheet.band(j)
            rows = np.arange(max(i - REACH, 0), min(i + REACH + 1, len(values)))
            rows = panel.around(i) if panel and placed else rows
            trace = Trace(rows, values[rows], sheet.replaced[rows, j], low[rows], high[rows])
            siblings = siblings_of(cell, panel, values)
            charts.append(over_time(cell, trace, panel, siblings.rows, values, sheet.rows))
            possible = not hints.of_impossible(cell.value, j, sheet.account.extent)
            hint += f" {siblings.text}" * bool(siblings.text)
            hint += f" {hints.SHARED}" * (siblings.agree and possible)
        row = self._bars(i, j)
        return Evidence(hint, charts, [row] * (len(row.lines) > 1))

    def _footnote(self, j: int, kind: str) -> str:
        sheet, name = self.sheet, self.sheet.layout.names[j]
        context = printable(sheet.described["context"].iloc[j], 300)
        said = f"Beside the row, this column is predicted from: {context}. " * bool(context)
        if kind != "cell":
            return said.strip()
        counts = sheet.found.frame.index.equals(pd.RangeIndex(len(sheet.table)))
        label = ROW if counts else f"frame.index[{ROW}]"
        flag = typed(f"--trusted {shlex.quote(printable(name, 200))}:{ROW}")
        option = typed(f"trusted=[({label}, {printable(repr(name), 200)})]")
        return f"{said}To keep the value, pass {flag} to the command, or {option} in Python."

    def _listing(self, kind: str, cells: tuple[NDArray, ...], most: int) -> Listing:
        sheet, (rows, columns), total = self.sheet, cells, len(cells[0])
        facts, chances = self._gathered(rows, columns), sheet.found.probability[rows, columns]
        sizes = np.nan_to_num(np.abs(facts[2]), nan=0)
        keys = {"cell": (-sizes,), "suspect": (-sizes, -chances.round(2)), "fill": (columns, rows)}
        order = np.lexsort(keys[kind])[:most]
        rows, columns, chances, (values, expected, _) = (
            rows[order],
            columns[order],
            chances[order],
            facts[:, order],
        )
        codes, places = self.reason[rows, columns], columns.tolist()
        reasons = [outcome.REASONS[code] or _GAP for code in codes.tolist()]
        digits = 5 if kind == "suspect" else 10
        given = [sheet.text(j, x) for j, x in zip(places, values.tolist(), strict=True)]
        new = [sheet.text(j, x, digits) for j, x in zip(places, expected.tolist(), strict=True)]
        if kind == "fill":
            fields = [
                new,
                [self._interval(i, j) for i, j in zip(rows.tolist(), places, strict=True)],
            ]
        else:
            fields = [
                given,
                new,
                list(map(_probability, chances.tolist())),
                self._worded(rows, columns, reasons),
            ]
        evidence = {
            k: self._evidence(
                Cell(int(rows[k]), values[k], expected[k], given[k], kind != "suspect"),
                places[k],
                reasons[k],
            )
            for k in to_draw(columns * len(outcome.REASONS) + codes, _DRAWN[kind])
        }
        style = {"cell": "flagged", "suspect": "suspect", "fill": ""}[kind]
        return Listing(
            kind,
            total,
            [("Row", "name"), ("Column", "name"), *_HEADS[kind]],
            [each_once(sheet.rows, rows), each_once(sheet.columns, columns), *fields],
            rows.tolist(),
            places,
            reasons,
            evidence,
            {reason: _BY_REASON[reason] for reason in set(reasons)},
            footnotes={j: self._footnote(j, kind) for j in set(places)},
            **scatters(columns, (expected, values), sheet.ordinary, sheet.account.name, style),
        )

    def _worded(self, rows: NDArray, columns: NDArray, reasons: list[str]) -> list[str]:
        exact, edits = np.zeros(self.reason.shape, bool), self.sheet.record.edits
        exact[edits[:2]] = edits.exact
        marks = (exact & self.sheet.replaced)[rows, columns].tolist()
        return [
            reason + ", exact repair" * mark for reason, mark in zip(reasons, marks, strict=True)
        ]

    def _interval(self, i: int, j: int) -> str:
        if j in self.sheet.layout.categories:
            return f"{_probability(1 - self.sheet.record.spread[i, j])} likely"
        low, high = (
            (end[i] for end in self.sheet.band(j)) if self.sheet.is_number(j) else (np.nan,) * 2
        )
        if low == high:
            return "from a formula" if self.sheet.is_worked_out(i, j) else "just that"
        if not low < high:
            return ""
        digits = 3 + int(np.log10(max(-low, high, high - low) / (high - low)))
        return f"{number(low, digits)} to {number(high, digits)}"

    def listings(self) -> list[Listing]:
        return [
            self._listing("cell", np.nonzero(self.sheet.replaced), MOST_CHANGES),
            self._listing("suspect", np.nonzero(self.reason >= outcome.BORNE_OUT), MOST_SUSPECTS),
            self._listing("fill", self.sheet.fills, _MOST_FILLS),
        ]
