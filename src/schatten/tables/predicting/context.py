"""Rows that belong together: groups, and sequences in time. No cell has a say about itself."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.tables.layout import Sheet


def group_sums(codes: NDArray, kept: NDArray, *fields: NDArray) -> list[NDArray]:
    """For each row, how many others of its group are kept, and their sum in each field."""
    kept = kept & (codes >= 0)
    slots = codes + 1
    owns = [kept.astype(float), *(np.where(kept, each, np.float64(0)) for each in fields)]
    return [np.bincount(slots, own).take(slots) - own for own in owns]


class Ordering(NamedTuple):
    """Rows follow each other within a group, or in the whole table; by time, or as they stand."""

    group: int | None
    time: tuple[int, ...]

    def uses(self, j: int) -> bool:
        return j == self.group or j in self.time


class Neighbours(NamedTuple):
    """For each row, a kept row on one side of it, or -1; and how far off that is, or infinity."""

    rows: NDArray
    distance: NDArray


class Timeline:
    """The rows of a sheet in an ordering. Those that lack a group or a time have no place."""

    def __init__(self, sheet: Sheet, ordering: Ordering) -> None:
        self.size = m = len(sheet.values)
        groups = np.zeros(m, int) if ordering.group is None else sheet.groups(ordering.group)
        placed, ticks = groups >= 0, np.zeros(m, int) if ordering.time else np.arange(m)
        for j in ordering.time:
            codes = sheet.codes(j)
            placed, ticks = placed & (codes >= 0), ticks * (codes.max() + 1) + codes
        rows = np.flatnonzero(placed)
        key = groups[rows] * (ticks.max(initial=0) + 1) + ticks[rows]
        self.order = rows[np.argsort(key, kind="stable")]
        self.groups = groups[self.order]
        self.clock = np.arange(len(rows), dtype=float)
        if len(ordering.time) == 1:
            times = sheet.values[self.order, ordering.time[0]]
            steps = np.diff(times)[self.groups[1:] == self.groups[:-1]]
            if len(steps := steps[steps > 0]):
                self.clock = times / np.partition(steps, len(steps) // 2)[len(steps) // 2]

    @cached_property
    def pairs(self) -> tuple[NDArray, NDArray]:
        """The rows that follow each other directly."""
        same = self.groups[1:] == self.groups[:-1]
        return self.order[:-1][same], self.order[1:][same]

    def around(self, kept: NDArray, depth: int = 2) -> list[Neighbours]:
        """The nearest kept row before and after each row, then the next nearest, and so on."""
        own = kept[self.order]
        edge = np.full(depth, -1)
        places = np.concatenate([edge, np.flatnonzero(own), edge])
        through = np.cumsum(own) + depth
        found = []
        for step in range(depth):
            for place in places[through - own - 1 - step], places[through + step]:
                there = (place >= 0) & (self.groups.take(place) == self.groups)
                apart = np.abs(self.clock.take(place) - self.clock).astype(np.float32).clip(0.25)
                rows, distance = np.full(self.size, -1), np.full(self.size, np.inf, np.float32)
                rows[self.order] = np.where(there, self.order.take(place), -1)
                distance[self.order] = np.where(there, apart, np.inf)
                found.append(Neighbours(rows, distance))
        return found
