"""What all pages share: their opening, their table of columns, and the templates."""

import math
from base64 import b64encode
from collections.abc import Callable, Sequence
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from numpy.typing import NDArray

from schatten.report import charts, words
from schatten.report.account import Account
from schatten.report.listing import Listing
from schatten.report.names import printable

MOST_COLUMNS = 100
_TEMPLATES = Path(__file__).with_name("templates")
_WARNING = "Warning: "
_ROOM = 7_000_000, 1_500_000, 600_000  # bytes for the first list, the second, and each other
# The verdict says these itself.
_IN_THE_VERDICT = "not of low rank", "No convergence"


def column_line(
    account: Account, j: int, values: NDArray, noise: float, **more: Any
) -> dict[str, Any]:
    """For the table of columns. `values` are some of those that are kept."""
    low, high, share = account.extent.low[j], account.extent.high[j], account.shares[j]
    if len(values):
        low, high = np.fmin(low, values.min()), np.fmax(high, values.max())
    noise = 0 if low == high else noise
    counts = "gaps", "filled", "replaced", "suspects"
    return {name: int(getattr(account, name)[j]) for name in counts} | {
        "position": j,
        "name": account.name(j),
        "histogram": charts.histogram(values, low, high),
        "ends": words.ends(low, high) if low == low else ("", ""),
        "predicted": None if np.isnan(share) else math.floor(100 * share),
        "noise": ("", -1) if np.isnan(noise) else (words.number(noise), noise),
        "kind": "",
        **more,
    }


def shown_columns(account: Account) -> list[int]:
    """All of them, or else those with the most replaced values, and then suspects and gaps."""
    order = np.lexsort((-account.gaps, -account.suspects, -account.replaced))
    return np.sort(order[:MOST_COLUMNS]).tolist()


def column_namer(names: Callable[[int], str], noun: str) -> Callable[[int], str]:
    """In a sentence, a bare number would not pass for a name."""
    return lambda j: f"{noun} {names(j)}" if names(j).isdecimal() else names(j)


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
    templates.filters["count"] = "{:,}".format
    return templates


def fill(
    template: str,
    title: str,
    notes: Sequence[str],
    account: Account,
    lists: Sequence[Listing],
    **parts: Any,
) -> str:
    said = list(dict.fromkeys(printable(note, 2000) for note in notes))
    doubts = " ".join(account.doubts)
    warnings = [
        note.removeprefix(_WARNING)
        for note in said
        if note.startswith(_WARNING)
        and not any(text in note and text in doubts for text in _IN_THE_VERDICT)
    ]
    macros = _environment().get_template("parts.html").module
    return (
        _environment()
        .get_template(template)
        .render(
            title=printable(title, 200),
            account=account,
            verdict=account.verdict(bool(warnings)),
            warnings=warnings,
            notes=[note for note in said if not note.startswith(_WARNING)],
            lists={
                each.kind: (each, *each.packed(macros, _ROOM[min(k, len(_ROOM) - 1)]))
                for k, each in enumerate(lists)
                if len(each)
            },
            **parts,
        )
    )


def summary(heading: str, account: Account) -> str:
    """The page's opening, for a notebook."""
    template = _environment().get_template("summary.html")
    return template.render(heading=heading, account=account, verdict=account.verdict())
