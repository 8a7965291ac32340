"""The page on time series: how far to trust the fit, each series whole, and then its events."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.report import page
from schatten.report.charts import Chart
from schatten.report.series import events
from schatten.report.series.events import Event, lasting
from schatten.report.series.view import View
from schatten.report.words import counted, joined, percent, signed
from schatten.series import SeriesDecomposition

_LISTED, _POINTS = 50, 900
_WELL, _PARTLY = 0.8, 0.3  # shares of the variance
_NOUNS = {"stuck": "stuck spell", "dead": "dead spell", "shared": "shared event"}
_MANY_FLAGS, _FEW_CYCLES = 0.05, 4


def _fit_of(view: View, k: int) -> tuple[NDArray, float, float]:
    """A series' ordinary values, the share of their variance that is explained, and the error."""
    kept = ~(np.isnan(view.values[:, k]) | view.flags[:, k])
    values, errors = view.values[kept, k], (view.values[:, k] - view.expected[:, k])[kept]
    if not len(values) or not (unit := np.ptp(values)):
        return values, np.nan, 0 if len(values) else np.nan
    noise = np.sqrt(np.mean((errors / unit) ** 2))
    return values, max(1 - (noise / np.std(values / unit)) ** 2, 0), unit * noise


def _verdict(fit: SeriesDecomposition, view: View, shares: NDArray) -> page.Verdict:
    if not len(shares := shares[~np.isnan(shares)]):
        return page.Verdict("fair", "The values are constant.", "Any other value is an outlier.")
    typical, many = np.median(shares), view.values.shape[1] > 1
    inside = np.count_nonzero((view.low <= view.values) & (view.values <= view.high))
    text = (
        f"The level{' and the cycles account' if fit.periods else ' accounts'} for "
        f"{math.floor(100 * typical)}% of {'the typical' if many else 'its'} variance, "
        f"outliers apart. The band holds {percent(inside, np.isfinite(view.values).sum())} of the "
        "values."
    )
    subject = "The series are" if many else "The series is"
    if typical >= _WELL:
        return page.Verdict("good", f"{subject} well explained.", text)
    text += " With so much noise, only large or lasting departures can be found."
    if typical >= _PARTLY:
        return page.Verdict("fair", f"{subject} partly explained.", text)
    return page.Verdict("poor", f"{subject} mostly noise.", text)


def _cautions(fit: SeriesDecomposition, view: View) -> Iterator[str]:
    # A lasting fault may rightly hold many.
    flagged = int(fit.events["rows"][fit.events["kind"].isin(["spike", "run"])].sum())
    observed = int(np.isfinite(view.values).sum())
    if flagged > _MANY_FLAGS * observed:
        yield (
            f"{percent(flagged, observed)} of the values are flagged. Unless the data is that "
            "eventful, the fit misses some of its habits."
        )
    if fit.periods and (count := (view.steps[-1] + 1) / fit.periods[-1]) < _FEW_CYCLES:
        yield (
            f"The cycle of {lasting(fit.periods[-1], fit.step)} is seen only {count:.1f} times, so "
            "an event in one turn can pass for the pattern."
        )


def _findings(fit: SeriesDecomposition, view: View, listed: Sequence[Event]) -> Iterator[str]:
    pace = f", in steps of {lasting(1, fit.step)}" * view.dated
    yield f"The rows run from {view.name(0)} to {view.name(-1)}{pace}."
    if lengths := [lasting(period, fit.step) for period in fit.periods]:
        cycles = "cycles" if len(lengths) > 1 else "a cycle"
        yield f"Expected values follow the level, and {cycles} of {joined(lengths)}."
    else:
        yield "There is no cycle, so expected values follow the level alone."
    if listed:
        counts = fit.events["kind"].value_counts()
        kinds = [counted(count, _NOUNS.get(kind, kind)) for kind, count in counts.items()]
        share = percent(view.flags.sum(), np.isfinite(view.values).sum())
        where = f", in {view.series(listed[0].series)}" * (view.values.shape[1] > 1)
        yield (
            f"The events are {joined(kinds)}, and {share} of the values are replaced. "
            f"The worst starts at {view.name(listed[0].start)}{where}."
        )
    else:
        yield "No value or run of values is unusually far from expected, so there are no events."
    if gaps := int(np.isnan(view.values).sum()):
        left = int((view.left_open & np.isnan(view.values)).sum())
        but = f", but for {left:,}" * bool(left)
        yield f"Expected values fill the {counted(gaps, 'gap')}{but}."
    taken = np.count_nonzero(np.diff(view.steps)) + 1
    if absent := int(view.steps[-1]) + 1 - taken:
        yield f"There is no row for {counted(absent, 'step')}. None was added."
    if repeats := len(view.steps) - taken:
        yield f"The times repeat in {counted(repeats, 'row')}, and each is judged at its time."


def _overviews(view: View, listed: Sequence[Event]) -> Iterator[Chart]:
    """Of the series with the worst events."""
    m, n = view.values.shape
    for k in view.drawn(event.series for event in listed):
        chart = view.chart(view.series(k) * (n > 1), k, slice(0, m), _POINTS)
        for place, event in reversed(list(enumerate(listed))):  # the worst on top
            if event.series == k:
                chart.shade(view.steps[event.start], view.steps[event.end])
                text = f"{view.name(event.start)}: {event.kind}, score {signed(event.score)}"
                chart.pin(view.steps[event.peak], text, f"event-{place}")
        yield chart


def series_page(
    fit: SeriesDecomposition, title: str, row_names: Any, column_names: Any, notes: Sequence[str]
) -> str:
    view = View(fit, row_names, column_names)
    (m, n), listed = view.values.shape, events.located(fit.events.head(_LISTED), view)
    outliers, gaps = view.flags.sum(axis=0), np.isnan(view.values).sum(axis=0)
    shown, shares, columns = set(page.shown_columns(outliers, gaps).tolist()), np.empty(n), []
    for k in range(n):
        values, shares[k], noise = _fit_of(view, k)
        if k in shown:
            counts = {"outliers": int(outliers[k]), "gaps": int(gaps[k]), "kind": ""}
            columns.append(page.column_line(k, view.series(k), values, shares[k], noise, **counts))
    total = len(fit.events)
    return page.fill(
        "series.html",
        title,
        notes,
        list(_cautions(fit, view)),
        verdict=_verdict(fit, view, shares),
        headline=[
            ("rows", m, ""),
            ("series", n, "columns"),
            ("events", total, "events" * bool(total)),
            ("outliers", int(outliers.sum()), ""),
            ("gaps", int(gaps.sum()), ""),
        ],
        findings=list(_findings(fit, view, listed)),
        robust=True,
        columns=columns,
        n_columns=n,
        overviews=list(_overviews(view, listed)),
        entries=[events.entry(f"event-{place}", event, view) for place, event in enumerate(listed)],
        scope=f"These are the {_LISTED} worst of {total:,}." * (total > _LISTED),
    )
