"""Each listed cell in its context, so that a reader can tell an event from a fault."""

from collections.abc import Mapping
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.fitted.details import Details
from schatten.fitted.parts import Parts
from schatten.fitted.summaries import Sample
from schatten.report.charts import Axis, Chart, labelled, linear
from schatten.report.names import Names
from schatten.report.page import Entry, furthest
from schatten.report.table import windows
from schatten.report.table.digest import SUSPECT
from schatten.report.words import counted, number, signed, value_and_expected

_DOTS, _STRETCH, _MOST_STRETCHES = 200, 60, 8
_IN_ORDER = 0.4  # the correlation of a column's neighbouring values, if their order matters
# Company is a third as far off as the cell itself, within these numbers of standard deviations.
_OFF, _PLAINLY_OFF = 3, 6
_CHANCE = 0.02  # of a row's cells may be that far off anyway
_STUCK = 3  # equal values in a row
_SLIPS = 0.06  # how near a power of ten a ratio must be, in decades
_RARE = (
    "This column nearly always holds {}, so any other value is flagged, and the size of the score "
    "says little. It may be rare and right."
)


class _Column:
    """What the entries of one column share."""

    def __init__(self, sample: Sample, j: int, listed: NDArray, style: str) -> None:
        own = windows.cells_of(sample, j)
        self.values, self.errors = sample.values[own], sample.errors[own]
        self.listed, self.style = listed[listed["column"] == j], style
        self.is_constant = len(self.values) > 1 and not np.ptp(self.values)

    @cached_property
    def is_in_order(self) -> bool:
        if len(self.values) < _STUCK or not (spread := np.ptp(self.values)):
            return False
        z = (self.values - self.values.mean()) / spread
        return bool(z[1:] @ z[:-1] > _IN_ORDER * (z @ z))

    @cached_property
    def _scatter(self) -> tuple[Axis, Axis, list[tuple[str, str]]]:
        expected, odd = self.values - self.errors, self.listed
        x = linear(np.append(expected, odd["predicted"]))
        y = linear(np.concatenate([self.values, expected, odd["predicted"]]), odd["value"])
        chart, along = Chart("", x, y), np.linspace(x.low, x.high, 12)
        if len(order := np.argsort(expected)):
            # The errors may grow with the expected value, so the band is measured in stretches.
            count = min(len(order) // _STRETCH + 1, _MOST_STRETCHES)
            stretches = order[: len(order) // count * count].reshape(count, -1)
            sizes = np.sort(np.abs(self.errors[stretches]))
            widths = sizes[:, int(windows.BAND * sizes.shape[1])]
            width = np.interp(along, expected[stretches[:, sizes.shape[1] // 2]], widths)
            chart.band(along, along - width, along + width)
            # The extremes too, or the flagged cells would seem more alone than they are.
            extremes = np.argsort(np.abs(self.errors))[-_DOTS // 20 :]
            some = np.concatenate([order[:: len(order) // _DOTS + 1], order[-3:], extremes])
            chart.dots("cloud", expected[some], self.values[some])
        chart.line("expected", along, along)
        chart.dots(self.style, odd["predicted"], odd["value"])
        return x, y, chart.marks

    def against_expected(self, cell: np.void, text: str) -> Chart:
        x, y, marks = self._scatter
        chart = Chart("Its column, against what was expected", x, y, "predicted from the row")
        chart.marks = marks
        chart.spot(cell["predicted"], cell["value"], text)
        return chart


class _Nearby(NamedTuple):
    """A column over some rows."""

    rows: NDArray
    values: NDArray
    scores: NDArray
    flags: NDArray
    low: NDArray
    high: NDArray

    def chart(self, cell: np.void, text: str, names: Names) -> Chart:
        x, values, _, flags, low, high = self
        ticks = [(i, names(i, 19)) for i in dict.fromkeys((x[0], x[-1]))]
        y = linear(np.concatenate([values[~flags], low, high]), values[flags])
        chart = Chart("Its column, in the nearby rows", labelled(x, ticks), y)
        chart.band(x, low, high)
        chart.line("expected", x, low / 2 + high / 2)
        chart.line("trace", x, values)
        chart.dots("flagged", x[flags], values[flags])
        chart.spot(cell["row"], cell["value"], text)
        return chart

    def run(self, row: int, same: NDArray) -> int:
        """The length of the stretch round `row` in which `same` holds."""
        breaks = self.rows[~same]
        after, before = breaks[breaks > row], breaks[breaks < row]
        return after.min(initial=self.rows[-1] + 1) - before.max(initial=self.rows[0] - 1) - 1


def _pattern(
    cell: np.void, nearby: _Nearby, scores: NDArray, in_order: bool, extreme: bool
) -> tuple[str, str]:
    """A word for what surrounds a cell, and what that suggests. `scores` are its row's."""
    i, value, expected = int(cell["row"]), float(cell["value"]), float(cell["expected"])
    off = min(max(_OFF, round(abs(cell["score"]) / 3)), _PLAINLY_OFF)
    others = np.count_nonzero(np.abs(np.delete(scores, cell["column"])) > off)
    run = nearby.run(i, np.sign(cell["score"]) * nearby.scores > off)
    stuck = min(run, nearby.run(i, nearby.values == cell["value"]))
    more = " or more" * bool(run >= len(nearby.rows) // 2)
    if stuck >= _STUCK:
        text = f"The column holds this very value for {stuck}{more} rows on end"
        return "stuck", f"{text}, as a stuck sensor or a code for a gap would."
    if in_order and abs(value - expected) < abs(value - cell["predicted"]) / 2:
        return "fits nearby", (
            f"The rest of its row predicts {value_and_expected(value, cell['predicted'])[1]}, "
            "which gives the score, but the value is in line with the nearby rows. That suggests "
            "a stretch that the pattern does not cover."
        )
    if others > _CHANCE * len(scores):
        text = f"In this row, {counted(others, 'other cell')} {'is' if others == 1 else 'are'}"
        return "with its row", (
            f"{text} over {off} standard deviations off too. That suggests a real event or an "
            "unusual case, unless the whole row was entered wrongly."
        )
    if run > 1 and (in_order or run >= _STUCK):
        return "run", (
            f"The column is off for {run}{more} rows on end, and the rest of this row is mostly as "
            "expected. That suggests a fault or an event at this one source."
        )
    if value * expected > 0:
        decades = np.log10(abs(value)) - np.log10(abs(expected))
        if (power := round(decades)) and abs(decades - power) < _SLIPS and abs(power) <= 6:
            ratio = f"{10**power:,} times" if power > 0 else f"1/{10**-power:,} of"
            return "factor of 10", (
                f"It is off alone, at about {ratio} the expected value, as a slipped decimal point "
                "or another unit would be."
            )
    if extreme:
        return "extreme row", (
            "The rest of the row fits the pattern, but is far from the typical rows. Expected "
            "values are less sure out there, so this may be real."
        )
    beside = ", or above or below it," * in_order
    return "alone", (
        f"{'Little' if others else 'Nothing'} in its row{beside} is nearly as far off. That "
        "suggests a wrong or a rare value in this one cell."
    )


def entries(
    cells: NDArray,
    details: Details,
    sample: Sample,
    names: tuple[Names, Names],
    extreme: NDArray,
    row_entries: Mapping[int, str],
    flagged: bool,
) -> list[Entry]:
    """`extreme` marks the rows that are far out within the pattern."""
    (rows, columns), found = names, {}
    column_of = cache(lambda j: _Column(sample, j, cells, "flagged" if flagged else "cloud"))
    last: Parts | None = None
    for k, near, top, parts in windows.around(
        details, cells["row"].tolist(), windows.reach_of(sample)
    ):
        if parts is not last:
            flags = parts.outliers if details.robust else np.abs(parts.score) > SUSPECT
            last, planes = parts, (parts.data, parts.score, flags, parts.low, parts.high)
        cell = cells[k]
        i, j = int(cell["row"]), int(cell["column"])
        column, at = column_of(j), i - top
        down = slice(near.start - top, near.stop - top), j
        nearby = _Nearby(np.array(near), *(plane[down] for plane in planes))
        in_order = rows.are_times or column.is_in_order
        word, hint = _pattern(cell, nearby, parts.score[at], in_order, extreme[i])
        if column.is_constant and word != "stuck":
            word, hint = "rare value", _RARE.format(number(column.values[0], 6))
        if flags[at, j] and details.robust and not parts.misfits[at, j]:
            word, hint = "out of bounds", "It fits the pattern, but not the bounds that were given."
        value, expected = value_and_expected(cell["value"], cell["expected"])
        charts = [] if column.is_constant else [column.against_expected(cell, value)]
        if in_order or word in ("run", "stuck"):
            charts.insert(0, nearby.chart(cell, value, rows))
        row = parts.data[at], parts.predicted[at], parts.score[at], flags[at]
        bars = furthest("Its row: the cells furthest off", "Predicted", columns, row, j)
        fields = [
            (rows(i), i),
            (columns(j), None),
            (value, cell["value"]),
            (expected, cell["expected"]),
            (signed(cell["score"]), abs(cell["score"])),
            (word, None),
        ]
        shown = [bars] * (len(bars.lines) > 1)
        found[k] = Entry(f"cell-{k}", fields, hint, charts, shown, j, row_entries.get(i, ""))
    return [found[k] for k in sorted(found)]
