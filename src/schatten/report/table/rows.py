"""Whole rows: the map of their two distances, and the list of those that are outlying."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from schatten.fitted.rows import RowVerdicts, blamed
from schatten.io.words import counted
from schatten.report.charts import Chart, logarithmic
from schatten.report.evidence.bars import furthest
from schatten.report.listing import Evidence, Listing
from schatten.report.names import Names
from schatten.report.table.cells import Context
from schatten.report.words import number

_HEADS = [("Row", "name"), ("Most to blame", "name several")]
_HEADS += [
    ("Within", "number extra"),
    ("From", "number extra"),
    ("Score", "number"),
    ("Kind", "word"),
]
_NEAREST, _FURTHEST = 0.2, 1e12  # distances, as the map shows them
_KEPT = "The row is kept, and none of its values was replaced."
_KINDS = {
    "extreme": "It follows the pattern, but lies far along it from the typical rows.",
    "off pattern": "Its cells fit each other less well than in other rows.",
    "both": "It is far from the typical rows, and fits the pattern less well than they do.",
}


def worst(found: RowVerdicts, most: int) -> list[int]:
    (outlying,) = np.nonzero(found.outlying)
    return outlying[np.argsort(-found.scores[outlying], kind="stable")[:most]].tolist()


def beyond_limits(found: RowVerdicts) -> NDArray:
    """By row: whether it is too far within the pattern, and whether too far from it."""
    return found.distances > found.typical.limits


def distance_map(found: RowVerdicts, listed: Mapping[int, str], names: Names) -> Chart:
    (within, off), limits = np.clip(found.distances, _NEAREST, _FURTHEST).T, found.typical.limits
    x, y = (
        logarithmic(np.array([min(each.min(), 1), max(each.max(), 1.3 * limit)]))
        for each, limit in zip((within, off), limits, strict=True)
    )
    title = "↑ Distance from the pattern: cells that do not fit each other"
    chart = Chart(title, x, y, "Distance within the pattern: extreme rows →")
    for kind, which in ("cloud", ~found.outlying), ("outlying", found.outlying):
        chart.dots(kind, within[which], off[which])
    chart.rule("edge", *limits)
    for i, target in listed.items():
        chart.spot(within[i], off[i], names(i), target)
    return chart


def _evidence(i: int, kind: str, found: RowVerdicts, context: Context) -> Evidence:
    parts, (at,) = context.windows.parts(np.array([i]))
    values, *_, flags = fitted = context.row_facts(parts, at)
    typical, columns = found.typical, context.columns
    with np.errstate(over="ignore"):
        usual = values, typical.centre, (values - typical.centre) / typical.spread, flags
    bars = [
        furthest("Furthest from the typical row", "Typical", columns, usual),
        furthest("Furthest from what the other cells imply", "Expected", columns, fitted),
    ]
    count = int(flags.sum())
    done = f"The row is kept, with {counted(count, 'value')} replaced." if count else _KEPT
    return Evidence(f"{_KINDS[kind]} {done}", (), bars)


def listing(listed: list[int], found: RowVerdicts, context: Context, most_drawn: int) -> Listing:
    blame = blamed(context.details, found)[listed].tolist() if listed else []
    both, off = beyond_limits(found)[listed].all(axis=1), found.by_misfit[listed]
    kinds = np.where(both, "both", np.where(off, "off pattern", "extreme")).tolist()
    numbers = *found.distances[listed].T, found.scores[listed]
    fields = [
        [context.rows(i) for i in listed],
        [", ".join(context.columns(j, 30) for j in own if j >= 0) for own in blame],
        *([number(x, 2) for x in each.tolist()] for each in numbers),
        kinds,
    ]
    drawn = {k: _evidence(i, kinds[k], found, context) for k, i in enumerate(listed[:most_drawn])}
    total, columns = int(found.outlying.sum()), [-1] * len(listed)
    return Listing("row", total, _HEADS, fields, listed, columns, kinds, drawn, _KINDS)
