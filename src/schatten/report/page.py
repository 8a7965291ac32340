"""The HTML page: the findings in words, the figure, and the worst cells, rows and columns."""

import math
import warnings
from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from io import BytesIO

import numpy as np
from matplotlib import style
from numpy.typing import NDArray

from schatten.report.digest import Digest
from schatten.report.figure import draw, has_mixed_units, is_crowded
from schatten.report.names import Names, printable
from schatten.result import Decomposition, details_of

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _percent(part: int, whole: int) -> str:
    share = 100 * part / max(whole, 1)
    digits = 2 if share < 10 else 3 if share < 99.9 else 6
    return np.format_float_positional(share, digits, fractional=False, trim="-") + "%"


def _number(value: float, digits: int = 3) -> str:
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:.{digits}g}"


def _value_and_expected(cell: np.void) -> tuple[str, str]:
    """With enough digits to tell the two apart, even on top of a large offset."""
    value, expected = float(cell["value"]), float(cell["expected"])
    shared = math.log10(max(abs(expected) / abs(value - expected), 1))
    digits = min(4 + int(shared), 15)
    return _number(value, max(digits, 6)), _number(expected, digits)


def _structure(fit: Decomposition) -> str:
    if fit.rank == 0:
        return "No pattern stands above the noise, so the low-rank part is zero."
    if fit.rank == min(fit.shape):
        return (
            f"The rank is {fit.rank}, the most that a table of this shape can have. Its rows and "
            "columns say little about each other, so expected values are rough."
        )
    mix = "a multiple of one pattern" if fit.rank == 1 else f"a mix of {fit.rank} patterns"
    return (
        f"Each row is close to {mix}. That is the low-rank part: the value expected in each cell."
    )


def _noise(fit: Decomposition, digest: Digest) -> str:
    ordinary = np.abs(digest.shown["score"]) <= digest.cutoff
    errors = np.abs(digest.shown["value"] - digest.shown["expected"])[ordinary]
    if (errors <= 1e-5 * digest.spread[ordinary]).all():
        return "There is next to no noise: ordinary cells match their expected values."
    text = f"An ordinary cell differs from its expected value by about {_number(fit.noise)}"
    if has_mixed_units(digest):
        return f"{text} in a typical column. The columns differ in size, and so may their noise."
    return f"{text}. That is the noise level, a standard deviation."


def _flagged(fit: Decomposition, digest: Digest, rows: Names, columns: Names) -> str:
    count, far = digest.n_flagged, f"more than {digest.cutoff:.1f} noise levels from"
    robust = details_of(fit).robust
    if not count:
        return f"No cell is {far} its expected value{', so there are no outliers' * robust}."
    share = _percent(count, math.prod(fit.shape) - fit.n_missing)
    text = f"{_counted(count, 'cell')} ({share} of those observed) {'is' if count == 1 else 'are'}"
    if not robust:
        return (
            f"{text} {far} the fit. Completion takes every value as true: if these are errors, "
            "use decompose, which sets them aside."
        )
    worst = digest.cells[0]
    value, expected = _value_and_expected(worst)
    return (
        f"{text} {far} the expected value, and flagged. The worst outlier is in row "
        f"{rows(worst['row'])}, column {columns(worst['column'])}: it holds {value}, where "
        f"{expected} was expected."
    )


def _findings(fit: Decomposition, digest: Digest, rows: Names, columns: Names) -> list[str]:
    found = [_structure(fit), _noise(fit, digest), _flagged(fit, digest, rows, columns)]
    if gaps := fit.n_missing:
        share = _percent(gaps, math.prod(fit.shape))
        found.append(
            f"The low-rank part also fills the {_counted(gaps, 'gap')} ({share} of cells)."
        )
    return found


def _caption(fit: Decomposition, digest: Digest) -> str:
    robust, notes = details_of(fit).robust, []
    if digest.counts.shape != fit.shape:
        (m, n), (height, width) = fit.shape, digest.counts.shape
        block = f"{_counted(-(-m // height), 'row')} and {_counted(-(-n // width), 'column')}"
        stored = ", a stored one if there is any" * details_of(fit).data.unstored
        notes.append(f"A pixel covers up to {block}, and shows one of those cells{stored}.")
        if robust and digest.n_flagged:
            what = "the number of outliers" if is_crowded(digest) else "the worst outlier"
            notes.append(f"On the right it shows {what} among them all.")
    notes += ["Each column has its own colour scale."] * has_mixed_units(digest)
    notes += ["Gaps are grey."] * bool(fit.n_missing)
    notes += ["Rings mark the worst outliers."] * bool(robust and digest.n_flagged)
    notes.append("The noise edge is the largest singular value that noise alone would produce.")
    return " ".join(notes)


def _figure(fit: Decomposition, digest: Digest, rows: Names, columns: Names) -> str:
    # Text stays text in the SVG, so the browser's fonts draw what Matplotlib's own font lacks.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "schatten"}
    with style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = draw(fit, digest, rows, columns)
        figure.savefig(buffer := BytesIO(), format="svg", metadata={"Date": None})
    encoded = b64encode(buffer.getvalue()).decode()
    return (
        '<figure><div class="scroll"><img alt="Heat maps of the data and its parts, the spectrum '
        f'and the convergence" src="data:image/svg+xml;base64,{encoded}">'
        f"</div><figcaption>{escape(_caption(fit, digest))}</figcaption></figure>"
    )


def _table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]], n_names: int) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        kinds = ["name"] * n_names + ["number"] * (len(cells) - n_names)
        pairs = zip(kinds, map(escape, cells), strict=True)
        return "<tr>" + "".join(f'<{tag} class="{k}">{text}</{tag}>' for k, text in pairs) + "</tr>"

    if not (body := "\n".join(line("td", row) for row in rows)):
        return ""
    return (
        f'<section class="scroll"><h2>{escape(title)}</h2><table><thead>{line("th", header)}'
        f"</thead><tbody>\n{body}\n</tbody></table></section>"
    )


def _cell_table(digest: Digest, robust: bool, rows: Names, columns: Names) -> str:
    body = (
        (rows(c["row"]), columns(c["column"]), *_value_and_expected(c), _number(c["score"]))
        for c in digest.cells
    )
    header = "Row", "Column", "Value", "Expected", "Noise levels away"
    return _table("Worst cells" if robust else "Cells furthest from the fit", header, body, 2)


def _line_table(kind: str, lines: NDArray, names: Names, length: int, robust: bool) -> str:
    def describe(line: np.void) -> tuple[str, ...]:
        name, flagged, gaps = names(line["position"]), line["flagged"], line["gaps"]
        if not robust:
            return name, f"{gaps:,}", _percent(gaps, length)
        return name, f"{flagged:,}", _percent(flagged, length - gaps), _number(line["worst"])

    header = (kind, "Outliers", "Share", "Worst") if robust else (kind, "Gaps", "Share")
    title = f"Worst {kind.lower()}s" if robust else f"{kind}s with the most gaps"
    return _table(title, header, map(describe, lines), 1)


def _headline(fit: Decomposition, digest: Digest) -> str:
    facts = {"rows": f"{fit.shape[0]:,}", "columns": f"{fit.shape[1]:,}", "rank": str(fit.rank)}
    facts["noise"] = _number(fit.noise)
    if details_of(fit).robust:
        facts["outliers"] = f"{digest.n_flagged:,}"
    facts["gaps"] = f"{fit.n_missing:,}"
    tiles = (f"<div><dt>{name}</dt><dd>{value}</dd></div>" for name, value in facts.items())
    return f"<dl>{''.join(tiles)}</dl>"


def write_page(fit: Decomposition, digest: Digest, title: str, rows: Names, columns: Names) -> str:
    details, (m, n), title = details_of(fit), fit.shape, escape(printable(title, 200))
    findings = "".join(f"<li>{escape(text)}</li>" for text in _findings(fit, digest, rows, columns))
    passes = f"{fit.n_iter:,} pass{'es' * (fit.n_iter != 1)}"
    warning = (
        f'<p class="warning">The fit had not converged after {passes}, so all that follows is '
        "provisional. Allow it more iterations.</p>"
    )
    unnamed = [
        kind for kind, names in (("Rows", rows), ("Columns", columns)) if names.labels is None
    ]
    numbering = f"{' and '.join(unnamed).capitalize()} are numbered from 0." if unnamed else ""
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{title}</title>
<style>{files(__package__).joinpath("page.css").read_text("utf-8")}</style>
</head>
<body>
<h1>{title}</h1>
{"" if fit.converged else warning}
{_headline(fit, digest)}
<h2>What was found</h2>
<ul>{findings}</ul>
{_figure(fit, digest, rows, columns)}
{_cell_table(digest, details.robust, rows, columns)}
<div class="pair">
{_line_table("Row", digest.rows, rows, n, details.robust)}
{_line_table("Column", digest.columns, columns, m, details.robust)}
</div>
<footer>Made by schatten, with the {details.solver} solver and the {details.penalty} penalty, in
{passes} over the data. {numbering}</footer>
</body>
</html>
"""
