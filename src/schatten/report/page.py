"""What the pages on tables and on series share: the parts that they are made of, and templates."""

import math
from base64 import b64encode
from collections.abc import Sequence
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
from numpy.typing import NDArray

from schatten.report import charts, words
from schatten.report.names import printable

MOST_COLUMNS = 100
_TEMPLATES = Path(__file__).with_name("templates")
_WARNING = "Warning: "
_BARS, _LEAST_FULL_BAR = 6, 6.0


class Verdict(NamedTuple):
    """How far to trust the fit."""

    grade: str  # "good", "fair" or "poor"
    headline: str
    text: str


class Bar(NamedTuple):
    name: str
    value: str
    expected: str
    score: str
    length: int  # in percent of the whole width, and negative to the left
    flagged: bool


class Bars(NamedTuple):
    """A few cells of one row, beside what was expected of them."""

    title: str
    against: str
    lines: list[Bar]


class Entry(NamedTuple):
    """A line of a list, which opens to show its context."""

    id: str
    fields: Sequence[tuple[str, float | None]]  # a text, and a number to sort by in its stead
    hint: str
    charts: Sequence[charts.Chart]
    bars: Sequence[Bars] = ()
    column: int | None = None  # the one that it belongs to
    see: str = ""  # another entry, on its whole row


def furthest(
    title: str, against: str, names: Any, facts: Sequence[NDArray], first: int | None = None
) -> Bars:
    """`facts` are a row's values, expected values, scores and flags."""
    values, expected, scores, flags = facts
    sizes = np.where(np.isnan(scores), -1, np.minimum(np.abs(scores), 1e30))
    full = max(sizes.max(), _LEAST_FULL_BAR)
    order = np.lexsort((-sizes, np.arange(len(sizes)) != first))[:_BARS]
    lines = [
        Bar(
            names(j, 40),
            *words.value_and_expected(values[j], expected[j], 15 if sizes[j] > 3 else 5),
            words.signed(math.copysign(sizes[j], scores[j])),
            # Roots, so that one gross error leaves the other bars something to show.
            round(math.copysign(50 * math.sqrt(sizes[j] / full), scores[j])),
            bool(flags[j]),
        )
        for j in order[sizes[order] >= 0].tolist()
    ]
    return Bars(title, against, lines)


def column_line(
    position: int, name: str, values: NDArray, share: float, noise: float, **counts: Any
) -> dict[str, Any]:
    """For the table of columns. `values` leave out gaps and outliers."""
    if len(values) and not np.ptp(values):
        noise = 0
    return counts | {
        "position": position,
        "name": name,
        "histogram": charts.histogram(values),
        "ends": words.ends(values.min(), values.max()) if len(values) else ("", ""),
        "predicted": None if np.isnan(share) else math.floor(100 * share),
        "noise": ("", -1) if np.isnan(noise) else (words.number(noise), noise),
    }


def shown_columns(outliers: NDArray, gaps: NDArray) -> NDArray:
    """All of them, or else those with the most outliers, and then gaps."""
    return np.sort(np.lexsort((-gaps, -outliers))[:MOST_COLUMNS])


@cache
def _environment() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        undefined=jinja2.StrictUndefined,
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        optimized=False,  # that takes longer than it saves on one page
    )
    style, script = ((_TEMPLATES / f"page.{kind}").read_text("utf-8") for kind in ("css", "js"))
    # The page's policy lets this one script run, whatever else might get into it.
    script_hash = b64encode(sha256(script.encode()).digest()).decode()
    templates.globals |= {"style": style, "script": script, "script_hash": script_hash}
    return templates


def fill(
    template: str, title: str, notes: Sequence[str], cautions: Sequence[str], **parts: Any
) -> str:
    said = list(dict.fromkeys(printable(note, 2000) for note in notes))
    warnings = [note.removeprefix(_WARNING) for note in said if note.startswith(_WARNING)]
    page = _environment().get_template(template)
    return page.render(
        title=printable(title, 200),
        warnings=[*warnings, *cautions],
        notes=[note for note in said if not note.startswith(_WARNING)],
        **parts,
    )
