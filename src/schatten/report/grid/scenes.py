"""A grid's fit as maps: two of its axes, at one step of time."""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.grids.parts import Fitted, Parts
from schatten.report import words
from schatten.report.names import printable

_MOST_PIXELS = 250**2
GAP, LAND, OUTLIER = "#ffffff", "#b9b4a8", "#e6002e"


class Scene(NamedTuple):
    """Maps with their first row at the top, and NaN where there is no value."""

    before: NDArray
    after: NDArray
    reach: NDArray  # half the width of the 90% interval, where a cell was filled or replaced
    outliers: NDArray
    land: NDArray


def label(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return words.number(float(value), 5)
    return printable(re.sub(r"( 00:00)?:00$", "", str(value)), 40)


@dataclass
class Scenes:
    fitted: Fitted

    @cached_property
    def axes(self) -> tuple[int, int]:
        """Down and across, among the axes with time first: the longest two, longitude across."""
        shape = self.fitted.shape
        down, across = sorted(sorted(range(1, len(shape)), key=shape.__getitem__)[-2:])
        eastward = re.match(r"(?i)lon|x$|east", self.name(down))
        return (across, down) if eastward else (down, across)

    def name(self, axis: int) -> str:
        frame = self.fitted.frame
        return printable(str(frame.names[frame.order[axis]]), 40)

    def labels(self, axis: int) -> Any:
        return self.fitted.frame.labels(self.fitted.frame.order[axis])

    @cached_property
    def fixed(self) -> dict[int, int]:
        """For each other axis but time, the index that is shown: the one with the most values."""
        counts = self.fitted.counts.sum(axis=tuple(axis - 1 for axis in self.axes))
        others = [axis for axis in range(1, len(self.fitted.shape)) if axis not in self.axes]
        best = np.unravel_index(counts.argmax(), counts.shape)
        return {axis: int(index) for axis, index in zip(others, best, strict=True)}

    @property
    def where(self) -> str:
        return ", ".join(
            f"{self.name(k)} {label(self.labels(k)[i])}" for k, i in self.fixed.items()
        )

    @cached_property
    def _rises(self) -> bool:
        """Whether the axis that runs down has coordinates that grow, as latitude may."""
        template, name = self.fitted.frame.template, self.labels(self.axes[0]).name
        given = template is not None and name in template.indexes
        return given and self.labels(self.axes[0]).is_monotonic_increasing

    @property
    def ends(self) -> list[str]:
        """The labels at the top, the bottom, the left and the right."""
        down, across = map(self.labels, self.axes)
        down = down[::-1] if self._rises else down
        return [label(each[k]) for each in (down, across) for k in (0, -1)]

    @property
    def units(self) -> str:
        template = self.fitted.frame.template
        return "" if template is None else printable(str(template.attrs.get("units", "")), 40)

    def at(self, step: int) -> Scene:
        shape, chosen = self.fitted.shape, {0: step} | self.fixed
        box = (
            slice(chosen[k], chosen[k] + 1) if k in chosen else slice(0, n)
            for k, n in enumerate(shape)
        )
        parts, sides = Parts(self.fitted, tuple(box)), [shape[axis] for axis in self.axes]
        stride = math.ceil(math.sqrt(math.prod(sides) / _MOST_PIXELS))

        def upright(values: NDArray) -> NDArray:
            values = np.moveaxis(np.broadcast_to(values, parts.data.shape), self.axes, (0, 1))
            return values.reshape(sides)[:: -1 if self._rises else 1]

        reach = np.where(parts.origin > 0, (parts.high - parts.low) / 2, np.nan)
        every = parts.data, parts.cleaned, reach, parts.land
        before, after, reach, land = (upright(each)[::stride, ::stride] for each in every)
        outliers = upright(parts.outliers)
        for axis, side in enumerate(sides):  # none may fall between the pixels
            outliers = np.logical_or.reduceat(outliers, np.arange(0, side, stride), axis)
        return Scene(before, after, reach, outliers, land)

    @cached_property
    def counts(self) -> NDArray:
        """A row of the gaps at each step of time, and one of the outliers."""
        each = [
            [
                np.count_nonzero(cells.reshape(len(cells), -1), axis=1)
                for cells in (p.gaps, p.outliers)
            ]
            for p in self.fitted.slabs()
        ]
        return np.hstack(each)

    @property
    def n_sea(self) -> int:
        return int(np.count_nonzero(self.fitted.sea))

    def telling_step(self, steps: NDArray) -> int:
        """Among these, the position of one that shows much of both the data and its repair."""
        changed = self.counts.sum(axis=0)[steps] / self.n_sea
        return int(np.abs(changed - 0.5).argmin())


def colour_range(maps: list[NDArray]) -> tuple[float, float]:
    values = np.concatenate([each[each == each][:: each.size // 5000 + 1] for each in maps])
    low, high = np.quantile(values, [0.005, 0.995]).tolist() if len(values) else (0.0, 1.0)
    return low, high if high > low else low + max(abs(low), 1)
