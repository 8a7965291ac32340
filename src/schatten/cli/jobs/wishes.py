"""The flags of `schatten clean`, as the options of `schatten.clean`."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from schatten.cli.jobs.cleaning import CleaningJob
from schatten.io.options import ReadOptions
from schatten.io.tables.roles import pick
from schatten.sentinels import find_sentinels
from schatten.tables.table import Wishes

Given = Sequence[str] | None


def _items(given: Given, names: Sequence[str], mark: str) -> Iterator[str]:
    """Commas separate them, unless they are part of a column's name."""
    for text in given or ():
        yield from [text] if text in names or text.rpartition(mark)[0] in names else text.split(",")


def parse_valid(name: str, rule: str, in_numbers: bool) -> Any:
    if not in_numbers:
        return set(rule.split("|"))
    try:
        if ":" not in rule:
            return {float(each) for each in rule.split("|")}
        low, high = (float(end) if end.strip() else None for end in rule.split(":"))
    except ValueError:
        raise ValueError(
            f"--valid gives {rule!r} for {name!r}. "
            "Write a range as 0:100 or 1:, or values as 1|2|3."
        ) from None
    return low, high


def read_wishes(
    job: CleaningJob,
    reading: ReadOptions,
    kinds: Given,
    groups: Given,
    time: Given,
    valid: Given,
    trusted: Given,
) -> Wishes:
    source, names = job.source, list(job.source.frame.columns)
    by_position = {
        column.position: name for column, name in zip(source.columns, names, strict=True)
    }

    def named(given: Given, option: str) -> list[str]:
        return [by_position[c.position] for c in pick(source.columns, given or (), option)]

    def pairs(given: Given, option: str, example: str) -> Iterator[tuple[str, str]]:
        for item in _items(given, names, "="):
            name, _, value = item.rpartition("=")
            if not name:
                raise ValueError(
                    f"{option} takes a column and a value, as in {example}, not {item!r}."
                )
            yield from ((each, value) for each in named([name], option))

    declared = dict.fromkeys(named(reading.labels, "--labels"), "text")
    if chosen := named(reading.columns, "--columns"):
        declared = {name: "text" for name in names if name not in chosen}
    declared |= dict(pairs(kinds, "--kinds", "region=category"))
    rules = {
        name: parse_valid(name, rule, source.frame[name].dtype.kind in "iuf")
        for name, rule in pairs(valid, "--valid", "age=0:120")
    }
    # A result such as "<0.5" is no number to repair, nor is a code that the owner keeps.
    marks, whole = source.cells(source.data.below), set()
    for sentinel in find_sentinels(source.data.values) if reading.keep_sentinels else ():
        marks |= source.cells(source.data.values == sentinel.value)
    for item in _items(trusted, names, ":"):
        name, _, row = item.rpartition(":")
        if item in names or not (name and row.isdecimal()):
            whole.update(named([item], "--trusted"))
        elif int(row) >= len(marks):
            raise ValueError(f"--trusted names row {row}, but the rows are 0 to {len(marks) - 1}.")
        else:
            marks[int(row), np.isin(names, named([name], "--trusted"))] = True
    cells = {
        name: True if name in whole else marks[:, k]
        for k, name in enumerate(names)
        if name in whole or marks[:, k].any()
    }
    return Wishes(
        declared, named(groups, "--groups") or None, named(time, "--time") or None, rules, cells
    )
