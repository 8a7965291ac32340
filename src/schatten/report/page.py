"""The HTML page: how far to trust the fit, then each outlier in its context, then the maps."""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import jinja2
import numpy as np
from numpy.typing import NDArray

from schatten import summaries
from schatten.report import charts, context, maps, words
from schatten.report.digest import Digest
from schatten.report.names import Names, printable
from schatten.report.words import number, percent
from schatten.result import Decomposition, details_of

_MOST_COLUMNS, _SPREAD = 100, 500
_BAND = 0.95


@cache
def _template() -> jinja2.Template:
    loader = jinja2.PackageLoader(__package__, ".")
    options: dict[str, Any] = {"autoescape": True, "trim_blocks": True, "lstrip_blocks": True}
    templates = jinja2.Environment(loader=loader, undefined=jinja2.StrictUndefined, **options)
    return templates.get_template("page.html")


def _headline(fit: Decomposition, digest: Digest) -> dict[str, str]:
    facts = {"rows": f"{fit.shape[0]:,}", "columns": f"{fit.shape[1]:,}", "rank": str(fit.rank)}
    facts["noise"] = number(fit.noise)
    if details_of(fit).robust:
        facts["outliers"] = f"{digest.n_flagged:,}"
    return facts | {"gaps": f"{fit.n_missing:,}"}


def _shown_columns(digest: Digest) -> NDArray:
    """All of them, or else those with the most outliers, and then gaps."""
    lines = digest.all_columns
    return np.sort(np.lexsort((-lines["gaps"], -lines["flagged"]))[:_MOST_COLUMNS])


def _sample(fit: Decomposition, digest: Digest) -> tuple[summaries.Sample, NDArray]:
    """Of the columns that the page shows and an even spread of others, with the latter's shares."""
    wanted, spread = np.zeros(fit.shape[1], bool), slice(None, None, fit.shape[1] // _SPREAD + 1)
    wanted[spread] = wanted[_shown_columns(digest)] = wanted[digest.cells["column"]] = True
    sample = summaries.Sample.of(details_of(fit), wanted)
    return sample, sample.predicted[spread]


def _columns(
    fit: Decomposition, digest: Digest, sample: summaries.Sample, names: Names
) -> Iterator[dict[str, Any]]:
    lines, kinds = digest.all_columns, summaries.kinds_of(details_of(fit))
    noise, shares = sample.noise, sample.predicted
    for j in _shown_columns(digest).tolist():
        values = sample.values[sample.columns == j]
        yield {
            "name": names(j),
            "kind": kinds[j],
            "histogram": charts.histogram(values),
            "ends": charts.ends(values.min(), values.max()) if len(values) else ("", ""),
            "predicted": None if np.isnan(shares[j]) else math.floor(100 * shares[j]),
            "noise": "" if np.isnan(noise[j]) else number(noise[j]),
            "gaps": f"{lines['gaps'][j]:,}",
            "outliers": f"{lines['flagged'][j]:,}",
        }


def _cells(
    fit: Decomposition, digest: Digest, reach: NDArray, rows: Names, columns: Names
) -> Iterator[dict[str, Any]]:
    for cell in digest.cells:
        yield {
            "names": (rows(cell["row"]), columns(cell["column"])),
            "numbers": (*words.value_and_expected(cell), number(cell["score"])),
            "charts": context.charts_of(cell, details_of(fit), reach, rows, columns),
        }


def _lines(kind: str, lines: NDArray, names: Names, length: int, robust: bool) -> dict[str, Any]:
    def describe(line: np.void) -> tuple[str, ...]:
        name, flagged, gaps = names(line["position"]), line["flagged"], line["gaps"]
        if not robust:
            return name, f"{gaps:,}", percent(gaps, length)
        return name, f"{flagged:,}", percent(flagged, length - gaps), number(line["worst"])

    header = (kind, "Outliers", "Share", "Worst") if robust else (kind, "Gaps", "Share")
    title = f"Worst {kind.lower()}s" if robust else f"{kind}s with the most gaps"
    return {"title": title, "header": header, "rows": list(map(describe, lines))}


def _progress(fit: Decomposition) -> dict[str, charts.Chart]:
    numbers, values, fitted = maps.spectrum(fit)
    kinds, labels = np.where(fitted, "fitted", "left"), ("component", "singular value / noise edge")
    shown = {"Spectrum": charts.on_log_scale(numbers, values, kinds, *labels)}
    if fit.history:
        title, measure, changes = maps.convergence(fit)
        passes, kinds = np.arange(fit.n_iter) + 1, np.full(fit.n_iter, "fitted")
        shown[title] = charts.on_log_scale(passes, changes, kinds, "pass", measure)
        del shown[title].marks["edge"]
    return shown


def write_page(
    fit: Decomposition,
    digest: Digest,
    title: str,
    rows: Names,
    columns: Names,
    notes: Sequence[str],
) -> str:
    details, (m, n) = details_of(fit), fit.shape
    (sample, shares), robust = _sample(fit, digest), details.robust
    passes = f"{fit.n_iter:,} pass{'es' * (fit.n_iter != 1)}"
    warnings = [words.NOTHING_PREDICTED] * summaries.predicts_nothing(shares)
    if not fit.converged:
        warnings.append(
            f"The fit had not converged after {passes}, so all that follows is provisional. Allow "
            "it more iterations."
        )
    unnamed = [k for k, names in (("Rows", rows), ("Columns", columns)) if names.labels is None]
    worst = digest.cells[: maps.RINGED * robust]
    return _template().render(
        title=printable(title, 200),
        robust=robust,
        warnings=warnings,
        notes=[printable(note, 1000) for note in notes],
        headline=_headline(fit, digest),
        findings=words.findings(fit, digest, shares, rows, columns),
        columns=list(_columns(fit, digest, sample, columns)),
        all_columns=n <= _MOST_COLUMNS,
        cells=list(_cells(fit, digest, sample.reach(_BAND), rows, columns)),
        lines=[
            _lines("Row", digest.rows, rows, n, robust),
            _lines("Column", digest.columns, columns, m, robust),
        ],
        maps=[(heat, charts.picture(heat)) for heat in maps.heat_maps(fit, digest)],
        rings=list(zip((worst["column"] + 0.5) / n, (worst["row"] + 0.5) / m, strict=True)),
        corners=[rows(0, 24), rows(m - 1, 24), columns(0, 16), columns(n - 1, 16)],
        caption=words.caption(fit, digest),
        progress=_progress(fit),
        made=f"the {details.solver} solver and the {details.penalty} penalty, in {passes}",
        unnamed=" and ".join(unnamed).capitalize(),
    )
