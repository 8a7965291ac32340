"""A column's values against what was expected of them. All of its entries share this chart."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.report.charts import Chart, linear, logarithmic

BAND = 0.95  # of the valid values lie in a band
_DOTS, _STRETCH, _MOST_STRETCHES = 200, 60, 8
_MOST_COLUMNS, _MOST_ODD = 200, 300
_DECADES = 50  # the ratio of a column's ends from which its axes are logarithmic

Pairs = tuple[NDArray, NDArray]  # expected values, and values


def _scatter(name: str, ordinary: Pairs, odd: Pairs, style: str) -> Chart:
    (expected, values), known = ordinary, np.append(ordinary[0], odd[0])
    both = np.append(known, values)
    log = bool(both.min() > 0 and both.max() > _DECADES * both.min())
    log = log and bool(np.median(values) < values.max() / 10)
    if log:
        near = odd[1][odd[1] > 0].clip(both.min() / 20, both.max() * 20)
        x, y = logarithmic(known), logarithmic(np.append(both, near))
    else:
        x, y = linear(known), linear(both, odd[1])
    bend, unbend = (np.log, np.exp) if log else (np.positive, np.positive)
    chart = Chart(f"All of {name}, against what was expected", x, y, "expected")
    along, order = np.linspace(x.low, x.high, 12), np.argsort(expected)
    errors = np.abs(bend(values) - bend(expected))
    # The errors may grow with the expected value, so the band is measured in stretches.
    count = min(len(order) // _STRETCH + 1, _MOST_STRETCHES)
    stretches = order[: len(order) // count * count].reshape(count, -1)
    widths = np.sort(errors[stretches])[:, int(BAND * stretches.shape[1])]
    width = np.interp(along, bend(expected[stretches[:, stretches.shape[1] // 2]]), widths)
    chart.band(unbend(along), unbend(along - width), unbend(along + width))
    # The extremes too, or the listed cells would seem more alone than they are.
    extremes = np.argsort(errors)[-_DOTS // 20 :]
    some = np.concatenate([order[:: len(order) // _DOTS + 1], order[-3:], extremes])
    chart.dots("cloud", expected[some], values[some])
    chart.line("expected", unbend(along), unbend(along))
    chart.dots(style, *(each[:: len(each) // _MOST_ODD + 1] for each in odd))
    return chart


def scatters(
    columns: NDArray,
    listed: Pairs,
    ordinary: Callable[[int], Pairs | None],
    name: Callable[[int], str],
    style: str,
) -> dict[str, Any]:
    """For a `Listing`: a chart for each of its first columns, and each line's ring in that."""
    charts, rings = {}, np.zeros((len(columns), 3), int)
    order = np.argsort(columns, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(columns[order])) + 1) if len(order) else []
    for own in sorted(groups, key=lambda own: own[0])[:_MOST_COLUMNS]:
        pairs, (expected, values) = ordinary(j := int(columns[own[0]])), listed
        own = own[np.isfinite(expected[own])]
        if pairs is None or len(pairs[1]) < 2 or not np.ptp(pairs[1]) or not len(own):
            continue
        chart = charts[j] = _scatter(name(j), pairs, (expected[own], values[own]), style)
        gaps = np.isnan(values[own])
        heights = np.where(gaps, expected[own], values[own])
        # Across and up in thousandths; then 1 for a value, 2 off the scale, and 3 for a fill.
        marks = np.where(gaps, 3, 2 - chart.y.holds(heights))
        rings[own] = np.transpose([chart.x.place(expected[own]), chart.y.place(heights), marks])
    return {"scatters": charts, "rings": rings.tolist()}
