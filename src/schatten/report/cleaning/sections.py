"""The page on a whole table: what was changed, column by column, and then the evidence."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from schatten.report import page
from schatten.report.cleaning.cells import Lister
from schatten.report.cleaning.sheet import Sheet
from schatten.report.names import printable
from schatten.report.words import ends, joined
from schatten.tables.result import Cleaning

_NAMED = 6  # columns with the same note


def _columns(sheet: Sheet) -> Iterator[dict[str, Any]]:
    for j in page.shown_columns(sheet.account):
        kind, scale = sheet.described.iloc[j][["kind", "scale"]]
        more = {"name": sheet.columns(j), "kind": kind + ", log scale" * (scale == "log")}
        expected, values = sheet.ordinary(j) or np.zeros((2, 0))
        noise = np.hypot.reduce(values - expected) / len(values) ** 0.5 if len(values) else np.nan
        if len(values):  # with any codes that were left
            kept = sheet.table.columns[j][~sheet.replaced[:, j]]
            more["ends"] = ends(np.fmin.reduce(kept), np.fmax.reduce(kept))
        yield page.column_line(sheet.account, j, values, noise, **more)


def _findings(sheet: Sheet) -> Iterator[str]:
    notes: dict[str, list[str]] = {}
    for j, (formula, note) in enumerate(sheet.described[["formula", "note"]].to_numpy()):
        if formula:
            yield f"{sheet.columns(j)} is derived, as {printable(formula, 300)}."
        if note:
            notes.setdefault(printable(note, 600), []).append(sheet.columns(j))
    for note, names in notes.items():
        more = [f"{len(names) - _NAMED:,} more"] * (len(names) > _NAMED)
        yield f"{joined(names[:_NAMED] + more)}: {note}"


def cleaning_page(
    cleaning: Cleaning, title: str, names: tuple[Any, Any], notes: Sequence[str], unfilled: Any
) -> str:
    sheet = Sheet(cleaning, names, unfilled)
    account = sheet.account
    return page.fill(
        "cleaning.html",
        title,
        notes,
        account,
        Lister(sheet).listings(),
        headline=[
            ("replaced", int(account.replaced.sum()), "cells"),
            ("filled", int(account.filled.sum()), "fills"),
            ("suspects", int(account.suspects.sum()), "suspects"),
            ("rows", len(sheet.table), ""),
            ("columns", len(account.gaps), "columns"),
        ],
        findings=list(_findings(sheet)),
        columns=list(_columns(sheet)),
    )
