"""The account of a table's columns, in words."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from schatten.tables import outcome
from schatten.tables.cleaner import Record
from schatten.tables.columns.formulas import Formula
from schatten.tables.model import TableModel
from schatten.tables.predicting.context import Ordering
from schatten.tables.predicting.predictor import Source


def _spelt(formula: Formula, names: Sequence[Hashable]) -> str:
    parts = [
        (str(names[j]), logged, weight)
        for j, logged, weight in zip(formula.columns, formula.logged, formula.weights, strict=True)
    ][1:]
    if formula.logged.all():
        text = f"{np.exp(formula.constant):.4g}"
        for name, _, power in sorted(parts, key=lambda part: part[2] < 0):
            text += f" {'*' if power > 0 else '/'} {name}" + f"^{abs(power):.4g}" * bool(
                abs(power) != 1
            )
        return text.removeprefix("1 * ")
    text = ""
    for name, logged, weight in parts:
        factor = f"{abs(weight):.4g} * " * bool(abs(weight) != 1)
        text += f" {'+' if weight > 0 else '-'} {factor}{f'log({name})' if logged else name}"
    if formula.constant > 0 and text.startswith(" - "):
        text = f"{formula.constant:.4g}{text}"
    elif formula.constant:
        text += f" {'+' if formula.constant > 0 else '-'} {abs(formula.constant):.4g}"
    text = text.removeprefix(" + ").strip()
    return f"exp({text})" if formula.logged[0] else text


def _context(model: TableModel, j: int) -> str:
    names, predictor, said = model.layout.names, model.predictor, []
    found: list[Source] = [
        *predictor.structure.groups[j][:1],
        *predictor.structure.orderings[j][:1],
    ]
    for source in predictor.sources.get(j, found):
        if isinstance(source, Ordering):
            times = ", ".join(str(names[k]) for k in source.time)
            within = "" if source.group is None else f" within {names[source.group]}"
            said.append((f"along {times}" if times else "order of the rows") + within)
        else:
            said.append(f"same {names[source]}")
    return "; ".join(said + ["nearest rows"] * bool(predictor.with_nearest.get(j)))


def _notes(record: Record, model: TableModel, j: int) -> list[str]:
    table, notes = record.table, []
    for skip in model.skips:
        if skip.column == j:
            levels = table.levels[skip.condition]
            shown = " or ".join(str(levels[int(x)]) if levels else f"{x:g}" for x in skip.values)
            notes.append(f"Left empty where {table.layout.names[skip.condition]} is {shown}.")
    if j in model.selective:
        notes.append(
            "Left empty: a blank seems to mean something here. Declare its kind to fill it."
        )
    for code in model.codes:
        if code.column == j and code.standing == "common":
            notes.append(
                f"{code.value:g} may be a code for not measured. If it is, declare the valid range."
            )
    return notes


def describe_columns(record: Record) -> pd.DataFrame:
    table, model, found = record.table, record.model, []
    layout, like = table.layout, set(record.matrix.columns if record.matrix else ())
    formulas = (
        {each.derived: _spelt(each, layout.names) for each in model.predictor.formulas}
        if model
        else {}
    )
    for j, kind in enumerate(layout.kinds):
        edits, reason = record.edits_in(j), record.reason[:, j]
        modelled = (
            model is not None and j not in like and kind not in ("text", "identifier", "date")
        )
        gaps, notes = int(np.isnan(table.columns[j]).sum()), [str(table.notes.get(j, ""))]
        notes += (
            _notes(record, model, j)
            if model and modelled
            else ["One of a matrix of like columns."] * (j in like)
        )
        logged = model is not None and modelled and model.scales[j].offset is not None
        found.append(
            {
                "kind": kind,
                "scale": "log" if logged else "linear" * (j in layout.measured),
                "formula": formulas.get(j, "") * modelled,
                "context": _context(model, j) if model and modelled and j not in formulas else "",
                "gaps": gaps,
                "filled": np.count_nonzero(~np.isnan(edits.values) & (reason[edits.rows] == 0)),
                "outliers": np.count_nonzero(outcome.is_replaced(reason)),
                "suspects": np.count_nonzero(reason >= outcome.BORNE_OUT),
                "note": "Nothing is observed in it."
                if gaps == len(table) and kind == "text"
                else " ".join(filter(None, notes)),
            }
        )
    return pd.DataFrame(found, pd.Index(layout.names, tupleize_cols=False))
