"""A frame as the model takes it, with what its owner has said of it."""

import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from schatten.errors import Message
from schatten.tables.columns.kinds import KINDS, Field, kind_of
from schatten.tables.frames import Frame
from schatten.tables.layout import MEASURED, Layout


class Wishes(NamedTuple):
    """The owner's options, as `clean` takes them."""

    kinds: Mapping[Any, str] | None = None
    groups: Any = None
    time: Any = None
    valid: Mapping[Any, Any] | None = None
    trusted: Any = None


class Rows(NamedTuple):
    values: NDArray  # NaN also where they are `invalid`
    trusted: NDArray
    invalid: NDArray


@dataclass(frozen=True)
class Table:
    layout: Layout
    columns: Sequence[NDArray]  # as `Field.values`
    levels: Sequence[list]
    ranges: NDArray  # the least and the greatest valid value of each column
    allowed: Mapping[int, NDArray]  # or its only valid values
    trusted: Sequence[NDArray]  # for each column: one truth value, or one for each row
    notes: Mapping[int, str]

    def __len__(self) -> int:
        return len(self.columns[0])

    def take(self, rows: NDArray) -> "Table":
        trusted = [each[rows] if each.ndim else each for each in self.trusted]
        return replace(self, columns=[x[rows] for x in self.columns], trusted=trusted)

    def rows(self) -> Rows:
        values, trusted = (
            np.array(self.columns, float).T,
            np.empty((len(self), len(self.columns)), bool, "F"),
        )
        for j, each in enumerate(self.trusted):
            trusted[:, j] = each
        invalid = (values < self.ranges[0]) | (values > self.ranges[1])
        for j, allowed in self.allowed.items():
            invalid[:, j] = ~np.isin(values[:, j], allowed) & ~np.isnan(values[:, j])
        invalid &= ~trusted
        values[invalid | np.isinf(values)] = np.nan
        for j in self.layout.of_kind("binary"):  # a new batch may bring a third word
            if self.layout.storage[j] == "words":
                values[values[:, j] > 1, j] = np.nan
        return Rows(values, trusted, invalid)


def _refusal(option: str, text: str, **facts: Any) -> ValueError:
    return ValueError(Message("{" + option + "} " + text, **facts))


def _place(name: Any, names: Sequence[Hashable], option: str) -> int:
    if isinstance(name, Hashable) and name in names:
        return list(names).index(name)
    shown = [str(each) for each in names]
    close = get_close_matches(str(name), shown, 1, 0.5)
    listed = ", ".join(shown[:12]) + ", ..." * (len(shown) > 12)
    cure = f"Did you mean {names[shown.index(close[0])]!r}?" if close else f"Choose from: {listed}."
    raise _refusal(option, "names {name!r}, which is no column. {cure}", name=name, cure=cure)


def _places(given: Any, names: Sequence[Hashable], option: str) -> list[int] | None:
    if given is None:
        return None
    single = (
        isinstance(given, str)
        or not isinstance(given, Iterable)
        or (isinstance(given, tuple) and given in names)
    )
    return [_place(name, names, option) for name in ([given] if single else given)]


def _by_column(given: Any, names: Sequence[Hashable], option: str) -> dict[int, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise _refusal(option, "must be a dict by the columns' names, not {given!r}.", given=given)
    return {_place(name, names, option): each for name, each in (given or {}).items()}


def _declared_kind(field: Field, kind: Any) -> Any:
    facts = {"name": field.name, "kind": kind}
    if kind not in KINDS:
        text = "gives {kind!r} for {name!r}. Choose from: {every}."
        raise _refusal("kinds", text, every=", ".join(KINDS), **facts)
    if kind in MEASURED and field.storage != "numbers":
        text = "calls {name!r} {kind!r}, but it does not hold numbers. Call it 'category'."
        raise _refusal("kinds", text, **facts)
    if kind == "date" and field.storage not in ("dates", "numbers"):
        raise _refusal(
            "kinds",
            "calls {name!r} a date, but it cannot be read as one. Write it as 2024-12-31.",
            **facts,
        )
    if kind == "binary" and len(np.unique(field.values[~np.isnan(field.values)])) > 2:
        raise _refusal(
            "kinds",
            "calls {name!r} 'binary', but it has over two values. Call it 'category'.",
            **facts,
        )
    return kind if (field.values == field.values).any() else "text"


def _is_range(rule: Any) -> bool:
    pair = isinstance(rule, tuple | list) and len(rule) == 2
    return pair and all(end is None or isinstance(end, Real) for end in rule)


def _valid(fields: Sequence[Field], rules: Mapping[int, Any]) -> tuple[NDArray, dict[int, NDArray]]:
    most = np.finfo(float).max  # infinity is no valid value
    ranges, allowed = np.outer([-most, most], np.ones(len(fields))), {}
    for j, rule in rules.items():
        field, facts = fields[j], {"name": fields[j].name, "rule": rule}
        listed = isinstance(rule, Iterable) and not isinstance(rule, str)
        if field.storage == "numbers" and _is_range(rule):
            ranges[:, j] = [
                end if own is None else own for own, end in zip(rule, ranges[:, j], strict=True)
            ]
            if not ranges[0, j] <= ranges[1, j]:
                raise _refusal(
                    "valid", "gives {rule} for {name!r}. Put the low end first.", **facts
                )
            inside = (field.values >= ranges[0, j]) & (field.values <= ranges[1, j])
        else:
            if field.storage == "numbers" and listed and all(isinstance(x, Real) for x in rule):
                allowed[j] = np.unique(np.array(list(rule), float))
            elif field.storage == "words" and listed:
                words = {str(each) for each in rule}
                allowed[j] = np.flatnonzero([str(level) in words for level in field.levels])
            else:
                text = (
                    "gives {rule!r} for {name!r}, which holds {held}. "
                    "It takes a range for numbers, or a set of numbers or words."
                )
                raise _refusal("valid", text, held=field.storage, **facts)
            inside = np.isin(field.values, allowed[j])
        if not inside.any() and not np.isnan(field.values).all():
            raise _refusal("valid", "rules out every value of {name!r}. Check {rule!r}.", **facts)
    return ranges, allowed


def _trusted_rows(given: Any, index: pd.Index, name: Hashable) -> NDArray:
    if isinstance(given, pd.Series) and given.dtype.kind == "b" and not given.index.equals(index):
        given = given.index[given.fillna(False).to_numpy(bool)]
    labels = pd.Index([given] if np.ndim(given) == 0 or isinstance(given, tuple) else list(given))
    if labels.inferred_type == "boolean":
        if len(labels) not in (1, len(index)):
            raise _refusal(
                "trusted",
                "has {own} truth values for {name!r}, not {m}.",
                own=len(labels),
                name=name,
                m=len(index),
            )
        return labels.to_numpy(bool) if np.ndim(given) else np.array(bool(given))
    if len(unknown := labels[~labels.isin(index)]):
        text = "names the row {row!r} of {name!r}, and the table has no such row."
        raise _refusal("trusted", text, row=unknown.tolist()[0], name=name)
    return index.isin(labels)


def _trusted(given: Any, frame: Frame) -> list[NDArray]:
    names, found = frame.names, [np.array(False)] * len(frame.names)
    if hasattr(given, "columns"):
        given = {name: given[name] for name in given.columns}
    elif isinstance(given, np.ndarray) and given.ndim == 2:
        if given.shape != (shape := (len(frame.index), len(names))):
            raise _refusal(
                "trusted",
                "has the shape {own}, and the table {shape}.",
                own=given.shape,
                shape=shape,
            )
        given = dict(zip(names, given.astype(bool).T, strict=True))
    elif given is not None and not isinstance(given, Mapping):
        items, given = (
            [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given),
            {},
        )
        for item in items:
            if not (isinstance(item, tuple) and len(item) == 2) or item in names:
                given[item] = True
            elif given.get(item[1]) is not True:
                given.setdefault(item[1], []).append(item[0])
    for j, rows in _by_column(given, names, "trusted").items():
        found[j] = _trusted_rows(rows, frame.index, names[j])
    return found


def _check_modelled(table: Table) -> None:
    layout = table.layout
    useful = layout.of_kind(*MEASURED, "binary", "category")
    if len(table) > 1 and any(
        np.fmin.reduce(table.columns[j]) < np.fmax.reduce(table.columns[j]) for j in useful
    ):
        return
    kinds = ["constant" if j in useful else kind for j, kind in enumerate(layout.kinds)]
    said = ", ".join(
        f"{name!r} ({kind})" for name, kind in zip(layout.names[:8], kinds, strict=False)
    )
    raise ValueError(
        Message(
            "There is nothing to model in the columns {said}. It takes numbers or categories that "
            "vary: convert a column, or say what it is with {kinds}.",
            said=said + ", ..." * (len(kinds) > 8),
        )
    )


def read_table(frame: Frame, wishes: Wishes) -> Table:
    names = frame.names
    if not names or not len(frame.index):
        raise ValueError(
            f"There is nothing to clean in {len(frame.index)} rows of {len(names)} columns."
        )
    declared, rules = (
        _by_column(wishes.kinds, names, "kinds"),
        _by_column(wishes.valid, names, "valid"),
    )
    groups, time = _places(wishes.groups, names, "groups"), _places(wishes.time, names, "time")
    trusted = _trusted(wishes.trusted, frame)
    fields, notes = zip(*(frame.field(j, declared.get(j)) for j in range(len(names))), strict=True)
    ranges, allowed = _valid(fields, rules)
    kinds = [
        _declared_kind(f, declared[j]) if j in declared else kind_of(f, j)
        for j, f in enumerate(fields)
    ]
    for j in allowed:  # with a third word ruled out, the two that are left need not be the first
        if fields[j].storage == "words" and j not in declared:
            kinds[j] = "category"
    for j in time or ():
        if fields[j].storage not in ("numbers", "dates"):
            raise _refusal(
                "time",
                "names {name!r}, which holds neither dates nor numbers. Convert it.",
                name=names[j],
            )
    for note in filter(None, notes):
        warnings.warn(note, stacklevel=4)
    layout = Layout(names, kinds, [f.storage for f in fields], groups, time, sorted(declared))
    columns, levels = [f.values for f in fields], [f.levels for f in fields]
    table = Table(
        layout, columns, levels, ranges, allowed, trusted, {j: n for j, n in enumerate(notes) if n}
    )
    _check_modelled(table)
    return table


def read_like(frame: Frame, like: Table, trusted: Any) -> tuple[Table, list[int]]:
    """New rows in the columns of an earlier table, and the place of each of those in the frame."""
    layout, shown = like.layout, [str(name) for name in frame.names]
    if absent := [name for name in layout.names if str(name) not in shown]:
        raise ValueError(
            f"The table lacks the model's column {absent[0]!r}. "
            "Rename or add it; an empty column is filled in."
        )
    places, columns, levels = [shown.index(str(name)) for name in layout.names], [], []
    for j, place in enumerate(places):
        held, known = layout.storage[j], list(like.levels[j])
        field, _ = frame.field(place, "date" if held == "dates" else "text")
        values = field.values
        if held == "words" and field.storage == "numbers":  # as a batch of labels may happen to be
            codes, numbers = pd.factorize(values)
            field = field._replace(storage=held, levels=[f"{x:.15g}" for x in numbers])
            values = np.where(codes < 0, np.nan, codes)
        if held == field.storage == "words":
            index = {str(level): k for k, level in enumerate(known)}
            known += [level for level in field.levels if str(level) not in index]
            index |= {str(level): k for k, level in enumerate(known)}
            recoded = np.array([*(index[str(level)] for level in field.levels), np.nan])
            values = recoded[np.nan_to_num(values, nan=-1).astype(int)]
        elif held != field.storage and layout.kinds[j] != "text" and not np.isnan(values).all():
            raise ValueError(
                f"Column {layout.names[j]!r} holds {field.storage}, "
                f"and held {held} when the model was fitted. Convert it."
            )
        columns.append(values)
        levels.append(known)
    cells = _trusted(trusted, frame)
    trusted = [
        each if not each.ndim and each else cells[k]
        for each, k in zip(like.trusted, places, strict=True)
    ]
    return replace(like, columns=columns, levels=levels, trusted=trusted), places
