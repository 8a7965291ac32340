"""The lists of a matrix's outliers and suspects, with the evidence on each."""

from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from schatten.fitted.details import Details
from schatten.fitted.parts import Parts
from schatten.fitted.summaries import Sample
from schatten.io.words import counted
from schatten.report.account import Account
from schatten.report.evidence import hints
from schatten.report.evidence.bars import furthest
from schatten.report.evidence.panel import (
    Cell,
    Panel,
    Trace,
    doubts_of_siblings,
    is_in_order,
    over_time,
    siblings_of,
)
from schatten.report.evidence.scatter import Pairs, scatters
from schatten.report.extent import WRONG_SIGN
from schatten.report.listing import ROW, Evidence, Listing, each_once, to_draw, typed
from schatten.report.names import Names
from schatten.report.table.digest import REASONS, reasons_of
from schatten.report.table.windows import Windows, cells_of, reach_of
from schatten.report.words import number, signed, value_and_expected

# Company is a third as far off as the cell itself, within these numbers of standard deviations.
_OFF, _PLAINLY_OFF = 3, 6
_CHANCE = 0.02  # of a row's cells may be that far off anyway
_STUCK = 3  # equal values in a row
_RELATED, _LEAST_RELATION = 3, 0.3  # columns, and their correlation
_HEADS = ("Row", "name"), ("Column", "name"), ("Value", "number")
_BY_REASON = {
    "too high": "It lies far above what the rest of its row predicts.",
    "too low": "It lies far below what the rest of its row predicts.",
    "out of bounds": "It fits the pattern, but not the bounds that were given.",
}
_TO_KEEP = (
    f"To keep it: {typed('schatten complete')} fills the gaps and replaces nothing, "
    f"{typed('--labels')} leaves a column as it is, and {typed('schatten clean --trusted')} keeps "
    f"single cells of a table. This is row {ROW}, counted from 0."
)
_TO_KEEP_IN_BOUNDS = (
    f"To keep it, widen {typed('--min')} and {typed('--max')}, or {typed('bounds')} in Python."
)


@dataclass
class Context:
    """All that the cells of one fit are shown beside."""

    details: Details
    sample: Sample  # sorted by column
    account: Account
    rows: Names
    columns: Names
    extreme: NDArray  # the rows that are far out within the pattern
    row_entries: dict[int, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.in_order = cache(lambda j: self.rows.are_times or is_in_order(self._ordinary(j)[1]))
        self.related = cache(self._related)

    def _ordinary(self, j: int) -> Pairs:
        own = cells_of(self.sample, j)
        return self.sample.values[own] - self.sample.errors[own], self.sample.values[own]

    @cached_property
    def windows(self) -> Windows:
        return Windows(self.details, reach_of(self.sample))

    @cached_property
    def _panel(self) -> Panel | None:
        """The rows of several entities may be mixed, and one's neighbours are then another's."""
        if not (self.rows.mention_times and self.windows.reaches_any_rows):
            return None
        return Panel.of_labels(self.rows.levels())

    @cached_property
    def _directions(self) -> NDArray:
        """By column, such that products of two are correlations."""
        signal = self.details.scatter()
        noise = self.details.noise(slice(None, None, len(self.extreme) // 999 + 1), slice(None))
        return signal / (np.hypot(np.hypot.reduce(signal, initial=0), noise) + np.finfo(float).tiny)

    def _related(self, j: int) -> list[int]:
        sizes = np.abs(self._directions[:, j] @ self._directions)
        best = np.argsort(-sizes, kind="stable")[: _RELATED + 1].tolist()
        return [k for k in best if k != j and sizes[k] > _LEAST_RELATION][:_RELATED]

    def doubts(self, replaced: NDArray) -> list[str]:
        cells = (
            (Cell(i, value, new, "", True), self.windows.whole[:, j])
            for i, j, value, new in replaced[["row", "column", "value", "cleaned"]].tolist()
        )
        total = int(self.account.replaced.sum())
        return doubts_of_siblings(self._panel, cells, total) if total else []

    def possible(self, expected: NDArray, columns: NDArray | slice = slice(None)) -> NDArray:
        """Nothing negative is expected of a column that holds nothing negative."""
        return np.where(self.account.extent.low[columns] >= 0, np.maximum(expected, 0), expected)

    def row_facts(self, parts: Parts, at: int) -> tuple[NDArray, ...]:
        """A cell that was replaced or filled is expected to hold what it was given."""
        changed = parts.outliers[at] | np.isnan(parts.data[at])
        expected = np.where(changed, parts.cleaned[at], self.possible(parts.predicted[at]))
        return parts.data[at], expected, parts.score[at], parts.outliers[at]

    def _pattern(
        self, cell: np.void, trace: Trace, down: NDArray, facts: tuple[NDArray, ...]
    ) -> tuple[str, str]:
        """A word for what surrounds a cell, and what that suggests. `down` are nearby scores."""
        i, j, value = int(cell["row"]), int(cell["column"]), float(cell["value"])
        extent, (values, _, scores, _) = self.account.extent, facts
        in_order = self._panel is not None or self.in_order(j)
        off = min(max(_OFF, round(abs(cell["score"]) / 3)), _PLAINLY_OFF)
        company = np.flatnonzero((np.abs(scores) > off) & (np.arange(len(scores)) != j))
        run = trace.run(i, np.sign(cell["score"]) * down > off)
        more = " or more" * bool(run >= len(trace.rows) // 2)
        if (stuck := min(run, trace.run(i, trace.values == cell["value"]))) >= _STUCK:
            text = f"The column holds this very value for {stuck}{more} rows on end"
            return "stuck", f"{text}, as a stuck sensor or a code for a gap would."
        if extent.low[j] == extent.high[j] != value:
            return "rare value", (
                f"All the values that this column keeps are {number(extent.low[j], 6)}, so any "
                "other is flagged, and the score says little."
            )
        # Whatever else is odd, nothing may vouch for a value that its column cannot hold.
        if found := hints.of_impossible(value, j, extent):
            return found
        if found := hints.of_slip(value, float(cell["cleaned"]), float(cell["score"])):
            return found
        (low,) = np.nonzero(values <= 0)
        if len(wrong := low[extent.against(values[low], low) == WRONG_SIGN]):
            return "in a damaged row", (
                f"In this row, {self.account.name(wrong[0])} holds {number(values[wrong[0]], 6)}, "
                "which looks impossible. What is expected of the other cells is then unsure."
            )
        if in_order and abs(value - cell["expected"]) < abs(value - cell["predicted"]) / 2:
            return "fits nearby", (
                "The score comes from the rest of its row, but the value is in line with the "
                "nearby rows. That suggests a stretch that the pattern does not cover."
            )
        if len(company) > _CHANCE * len(scores):
            verb = "is" if len(company) == 1 else "are"
            text = f"In this row, {counted(len(company), 'other cell')} {verb} over {off} standard "
            text += "deviations off too."
            if objection := int(extent.against(value, j)):
                others = extent.in_words(objection, j)
                return "with its row", f"It is {number(value, 6)}, {others}. {text}"
            return "with its row", (
                f"{text} The row may be an unusual case, or hold several errors, or one error may "
                "make the others look wrong."
            )
        if run > 1 and (in_order or run >= _STUCK):
            return "run", (
                f"The column is off for {run}{more} rows on end, and the rest of this row is "
                "mostly as expected. That may be a fault, or an event that only this column shows."
            )
        if self.extreme[i]:
            return "extreme row", (
                "The rest of the row fits the pattern, but is far from the typical rows. What is "
                "expected is less sure out there."
            )
        beside = ", or just before or after it," * in_order
        return "alone", (
            f"{'Little' if len(company) else 'Nothing'} in its row{beside} is nearly as far off. "
            "That suggests a wrong or a rare value in this one cell."
        )

    def _evidence(self, cell: np.void, text: str, replaced: bool) -> tuple[str, Evidence]:
        i, j, panel = int(cell["row"]), int(cell["column"]), self._panel
        placed = panel is not None and panel.has(i)
        rows = panel.around(i) if panel and placed else self.windows.around(i)
        parts, at = self.windows.parts(rows)
        planes = parts.data, parts.outliers, *self.windows.band(parts)
        trace = Trace(rows, *(plane[at, j] for plane in planes))
        facts = self.row_facts(parts, at[np.argmax(rows == i)])
        word, hint = self._pattern(cell, trace, parts.score[at, j], facts)
        own = Cell(i, float(cell["value"]), float(cell["cleaned"]), text, replaced)
        column = self.windows.whole[:, j] if placed else np.zeros(0)
        siblings = siblings_of(own, panel, column)
        if siblings.agree and word not in hints.DAMNING:
            word, hint = "shared", hints.SHARED
        elif replaced and not cell["misfit"]:
            word, hint = "", _BY_REASON["out of bounds"]
        if replaced:
            hint += hints.of_new_value(own.expected, j, self.account)
        charts = []
        if placed or self.in_order(j) or word in ("run", "stuck"):
            charts.append(over_time(own, trace, panel, siblings.rows, column, self.rows))
        title = "Its row: related columns, and those furthest off"
        bars = furthest(title, "Expected", self.columns, facts, [j, *self.related(j)])
        hint = f"{siblings.text} {hint}".strip()
        shown = [bars] * (len(bars.lines) > 1)
        return word, Evidence(hint, charts, shown, self.row_entries.get(i, ""))

    def listing(self, cells: NDArray, replaced: bool, most_drawn: int) -> Listing:
        cells, (rows, columns) = cells.copy(), (cells["row"], cells["column"])
        if not replaced:  # the fit leans towards the cells that it keeps
            cells["cleaned"] = self.possible(cells["predicted"], columns)
        pairs = zip(cells["value"].tolist(), cells["cleaned"].tolist(), strict=True)
        texts = [value_and_expected(*pair) for pair in pairs]
        codes = reasons_of(cells) if replaced else (cells["score"] < 0).astype(int)
        reasons, evidence = [REASONS[code] for code in codes.tolist()], {}
        words = reasons.copy()
        for k in sorted(to_draw(columns, most_drawn), key=rows.__getitem__):
            word, evidence[k] = self._evidence(cells[k], texts[k][0], replaced)
            words[k] += f", {word}" * bool(word)
        fields = [
            each_once(self.rows, rows),
            each_once(self.columns, columns),
            *([pair[side] for pair in texts] for side in (0, 1)),
            [signed(score) for score in cells["score"].tolist()],
            words,
        ]
        last = ("Score", "number size extra"), ("Reason", "word")
        notes = dict.fromkeys(REASONS, _TO_KEEP) | {"out of bounds": _TO_KEEP_IN_BOUNDS}
        listed, style = (cells["cleaned"], cells["value"]), "flagged" if replaced else "suspect"
        return Listing(
            "cell" if replaced else "suspect",
            int((self.account.replaced if replaced else self.account.suspects).sum()),
            [*_HEADS, ("Replacement" if replaced else "Expected", "number"), *last],
            fields,
            rows.tolist(),
            columns.tolist(),
            reasons,
            evidence,
            _BY_REASON,
            footnotes={reason: note for reason, note in notes.items() if replaced},
            **scatters(columns, listed, self._ordinary, self.account.name, style),
        )
