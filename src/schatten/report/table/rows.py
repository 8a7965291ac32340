"""Whole rows: the map of their two distances, and the list of those that are outlying."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from schatten.fitted.details import Details
from schatten.fitted.rows import RowVerdicts, blamed
from schatten.report.charts import Chart, logarithmic
from schatten.report.names import Names
from schatten.report.page import Entry, furthest
from schatten.report.table import windows
from schatten.report.words import number

_NEAREST, _FURTHEST = 0.2, 1e12  # distances, as the map shows them
_KINDS = {
    "extreme": "It follows the pattern, but lies far along it from the typical rows. That suggests "
    "a real extreme, or a row from another population.",
    "off pattern": "Its cells fit each other less well than in other rows. That suggests errors in "
    "some of them, or a case of another kind.",
    "both": "It is far from the typical rows, and fits the pattern less well than they do. That "
    "suggests an event, a larger or different case, or a row that is wrong throughout.",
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
    for i, target in list(listed.items())[::-1]:  # the worst on top
        chart.spot(within[i], off[i], names(i), target)
    return chart


def entries(
    listed: Mapping[int, str], found: RowVerdicts, details: Details, rows: Names, columns: Names
) -> list[Entry]:
    if not listed:
        return []
    positions, typical, made = list(listed), found.typical, {}
    blame, beyond = blamed(details, found), beyond_limits(found)
    for k, _, top, parts in windows.around(details, positions):
        at = (i := positions[k]) - top
        kind = "both" if beyond[i].all() else "off pattern" if found.by_misfit[i] else "extreme"
        values, flags = parts.data[at], parts.outliers[at]
        with np.errstate(over="ignore"):
            usual = values, typical.centre, (values - typical.centre) / typical.spread, flags
        fitted = values, parts.predicted[at], parts.score[at], flags
        bars = [
            furthest("Furthest from the typical row", "Typical", columns, usual),
            furthest("Furthest from what the other cells predict", "Predicted", columns, fitted),
        ]
        fields = [
            (rows(i), i),
            (", ".join(columns(j, 30) for j in blame[i] if j >= 0), None),
            *((number(each, 2), each) for each in (*found.distances[i], found.scores[i])),
            (kind, None),
        ]
        made[k] = Entry(listed[i], fields, _KINDS[kind], (), bars)
    return [made[k] for k in sorted(made)]
