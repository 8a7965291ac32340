"""Names and counts, for headers and for messages."""

from collections.abc import Iterable, Sequence
from typing import SupportsIndex


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with ".1", ".2" and so on after repeats."""
    repeats: dict[str, int] = {}
    for name in names:
        free = name
        while free in repeats:
            repeats[name] += 1
            free = f"{name}.{repeats[name]}"
        repeats[free] = 0
    return list(repeats)


def listing(names: Sequence[str], most: int = 8) -> str:
    """Names for a message, with the middle left out of a long list."""
    shown = list(names) if len(names) <= most else [*names[: most - 2], "...", names[-1]]
    return ", ".join(name if len(name) <= 60 else f"{name[:57]}..." for name in shown)


def counted(count: SupportsIndex, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 or noun.endswith('series') else 's'}"
