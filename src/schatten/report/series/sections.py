"""The page on time series: what was changed, each series whole, and then its events."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from schatten.io.words import counted
from schatten.report import page
from schatten.report.account import Account
from schatten.report.charts import Chart
from schatten.report.extent import Extent
from schatten.report.listing import MOST_CHANGES
from schatten.report.series import events
from schatten.report.series.events import Event, lasting
from schatten.report.series.view import View
from schatten.report.words import joined, percent, signed
from schatten.series import SeriesDecomposition

_SHADED, _POINTS = 50, 900
_NOUNS = {"stuck": "stuck spell", "dead": "dead spell", "shared": "shared event"}
_REASONS = {
    "spike": "a lone spike",
    "run": "a run of unusual values",
    "stuck": "a stuck reading",
    "dead": "a dead sensor",
    "offset": "an offset from its siblings",
    "drift": "a drift from its siblings",
}
_REAL = "shared", "shift"
_MANY_FLAGS, _FEW_CYCLES = 0.05, 4


def _fit_of(view: View, k: int) -> tuple[NDArray, float, float]:
    """A series' ordinary values, the share of their variance that is predicted, and the error."""
    kept = ~(np.isnan(view.values[:, k]) | view.flags[:, k])
    values, errors = view.values[kept, k], (view.values[:, k] - view.expected[:, k])[kept]
    if not len(values) or not (unit := np.ptp(values)):
        return values, np.nan, 0 if len(values) else np.nan
    left = 1 - max((min(view.likeness[k, j] ** 2, 1) for j in view.siblings(k)), default=0)
    noise = np.sqrt(left * np.mean((errors / unit) ** 2))
    return values, max(1 - (noise / np.std(values / unit)) ** 2, 0), unit * noise


def _by_series(found: pd.DataFrame, view: View) -> NDArray:
    """How many of these events each series has."""
    counts = found["series"].value_counts().to_dict()
    return np.array([counts.pop(key, 0) for key in view.keys])


def _doubts(fit: SeriesDecomposition, view: View) -> Iterator[str]:
    runs = _by_series(fit.events[fit.events["kind"] == "run"], view)
    if alone := sum(count for k, count in enumerate(runs.tolist()) if not view.siblings(k)):
        yield (
            f"{counted(alone, 'run')} of values {'was' if alone == 1 else 'were'} replaced with no "
            "sibling series to tell a fault from a real event."
        )
    # A lasting fault may rightly hold many.
    flagged = int(fit.events["rows"][fit.events["kind"].isin(["spike", "run"])].sum())
    observed = int(np.isfinite(view.values).sum())
    if flagged > _MANY_FLAGS * observed:
        yield (
            f"Spikes and runs hold {percent(flagged, observed)} of the values. Unless the data is "
            "that eventful, the fit misses some of its habits."
        )
    if fit.periods and (count := (view.steps[-1] + 1) / fit.periods[-1]) < _FEW_CYCLES:
        yield (
            f"The cycle of {lasting(fit.periods[-1], fit.step)} is seen only {count:.1f} times, so "
            "an event in one turn can pass for the pattern."
        )


def _kept_events(found: pd.DataFrame) -> Iterator[str]:
    kept = found[
        (found["rows"] == 0)
        & ((found["kind"] != "dead") | found.get("size", found["score"]).notna())
    ]
    real = kept["kind"].isin(_REAL)
    for chosen, why in (real, "taken to be real"), (~real, "only suspected"):
        counts = kept["kind"][chosen].value_counts()
        if kinds := [counted(count, _NOUNS.get(kind, kind)) for kind, count in counts.items()]:
            verb = "was" if counts.sum() == 1 else "were"
            yield f"{joined(kinds)} {verb} {why}, and left unchanged."


def series_account(
    fit: SeriesDecomposition, view: View | None = None, unfilled: NDArray | None = None
) -> Account:
    view = view or View(fit, None, None)
    n, gaps = view.values.shape[1], np.isnan(view.values)
    filled = gaps & ~view.left_open & (True if unfilled is None else ~unfilled[view.order])
    extent, new = Extent(n), np.nonzero((filled | view.flags) & ~view.left_open)
    extent.keep(np.where(view.flags, np.nan, view.values))
    extent.put(view.cleaned[new], new[1])
    reasons = fit.events.groupby("kind")["rows"].sum()
    return Account(
        page.column_namer(view.series, "series"),
        int(gaps.size - gaps.sum()),
        gaps.sum(axis=0),
        filled.sum(axis=0),
        view.flags.sum(axis=0),
        np.zeros(n, int),
        np.array([_fit_of(view, k)[1] for k in range(n)]),
        extent,
        {_REASONS.get(kind, kind): int(count) for kind, count in reasons.items()},
        None,
        "No row was removed or added.",
        list(_doubts(fit, view)),
        list(_kept_events(fit.events)),
        "series",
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
        where = f", in {view.series(listed[0].series)}" * (view.values.shape[1] > 1)
        yield f"The events are {joined(kinds)}."
        yield f"The worst starts at {view.name(listed[0].start)}{where}."
    else:
        yield "No value or run of values is unusually far from expected, so there are no events."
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
        for place, event in enumerate(listed[:_SHADED]):
            if event.series == k:
                chart.shade(view.steps[event.start], view.steps[event.end])
                text = f"{view.name(event.start)}: {event.kind}, score {signed(event.score)}"
                chart.pin(view.steps[event.peak], text, f"event-{place}")
        yield chart


def series_page(
    fit: SeriesDecomposition,
    title: str,
    names: tuple[Any, Any],
    notes: Sequence[str],
    unfilled: NDArray | None,
) -> str:
    view = View(fit, *names)
    (m, n), listed = view.values.shape, events.located(fit.events.head(MOST_CHANGES), view)
    account, counts = series_account(fit, view, unfilled), _by_series(fit.events, view)
    columns, total = [], len(fit.events)
    for k in page.shown_columns(account):
        values, _, noise = _fit_of(view, k)
        more = {"events": int(counts[k]), "name": view.series(k)}
        columns.append(page.column_line(account, k, values, noise, **more))
    return page.fill(
        "series.html",
        title,
        notes,
        account,
        [events.listing(listed, total, view)],
        headline=[
            ("replaced", int(account.replaced.sum()), ""),
            ("filled", int(account.filled.sum()), ""),
            ("events", total, "events"),
            ("rows", m, ""),
            ("series", n, "columns"),
        ],
        findings=list(_findings(fit, view, listed)),
        columns=columns,
        overviews=list(_overviews(view, listed)),
    )
