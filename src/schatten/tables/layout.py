"""The part that each column plays in the model, and a table's cells as the model sees them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from schatten.tables.columns.kinds import Kind, Storage
from schatten.tables.columns.scales import Scale

MEASURED = "amount", "count", "scale"


@dataclass(frozen=True)
class Layout:
    """Columns are known by their places in the frame."""

    names: Sequence[Hashable]
    kinds: Sequence[Kind]
    storage: Sequence[Storage]
    groups: Sequence[int] | None = None  # as the owner has named them
    time: Sequence[int] | None = None
    declared: Sequence[int] = ()  # those whose kind the owner has named

    def of_kind(self, *kinds: str) -> NDArray:
        return np.flatnonzero([kind in kinds for kind in self.kinds])

    @cached_property
    def in_numbers(self) -> NDArray:
        """Whether the frame holds each as numbers."""
        return np.array([storage == "numbers" for storage in self.storage])

    @cached_property
    def measured(self) -> NDArray:
        return self.of_kind(*MEASURED)

    @cached_property
    def numbers(self) -> NDArray:
        """Those that are modelled as one number each."""
        numbered = [j for j in self.of_kind("identifier") if self.in_numbers[j]]
        return np.union1d(self.of_kind(*MEASURED, "binary", "date"), numbered).astype(int)

    @cached_property
    def categories(self) -> NDArray:
        return self.of_kind("category")

    @cached_property
    def judged(self) -> NDArray:
        return np.array([j for j in self.numbers if self.in_numbers[j]], int)


def level_codes(values: NDArray) -> NDArray:
    """From 0 up, in the order of the values; -1 for a gap."""
    codes, seen = np.full(len(values), -1), ~np.isnan(values)
    codes[seen] = np.unique(values[seen], return_inverse=True)[1]
    return codes


@dataclass
class Sheet:
    """Some rows, with NaN for their gaps and for the cells that are taken to be wrong."""

    values: NDArray
    scales: Sequence[Scale]
    _codes: dict[int, NDArray] = field(default_factory=dict)
    _groups: dict[int, NDArray] = field(default_factory=dict)

    @cached_property
    def z(self) -> NDArray:
        """Each column on its scale."""
        return np.array(
            [s.forward(x) for s, x in zip(self.scales, self.values.T, strict=True)], np.float32
        ).T

    def codes(self, j: int) -> NDArray:
        if j not in self._codes:
            self._codes[j] = level_codes(self.values[:, j])
        return self._codes[j]

    def groups(self, j: int) -> NDArray:
        """Its codes. Where a column comes in runs, a gap inside one belongs to it."""
        if j not in self._groups:
            codes = self.codes(j)
            own = codes[known := codes >= 0]
            if not known.all() and len(own) > 1 and np.mean(own[1:] == own[:-1]) > 0.7:
                padded, through = np.concatenate([[-1], own, [-1]]), np.cumsum(known)
                codes = np.where(
                    ~known & (padded[through] == padded[through + 1]), padded[through], codes
                )
            self._groups[j] = codes
        return self._groups[j]


def evenly(rows: NDArray, most: int) -> NDArray:
    """At most so many, from all over, at no fixed stride that a panel's own could match."""
    if len(rows) <= most:
        return rows
    return rows[np.sort(np.random.default_rng(0).permutation(len(rows))[:most])]
