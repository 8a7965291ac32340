"""Many columns of one kind, such as spectra or stations: a matrix, and so `decompose`'s job."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.api import complete, decompose
from schatten.model.errors.mixture import student
from schatten.result import Decomposition
from schatten.tables.columns.scales import Scale, quantiles
from schatten.tables.judging import mistakes
from schatten.tables.judging.evidence import wild

_FEWEST_COLUMNS, MANY_COLUMNS, _SAMPLE_ROWS = 16, 48, 300
# The most between the columns at their 10th and 90th percentiles, among few and among many.
_LIKE_SIZES = 8.0, 20.0
_SMOOTH = 0.07  # how far a row's rank moves from a typical column to the next, as in a spectrum
_FEWEST_VALUES = 10


def are_alike(columns: Sequence[NDArray]) -> bool:
    if len(columns) < _FEWEST_COLUMNS:
        return False
    step = len(columns[0]) // _SAMPLE_ROWS + 1
    some = np.array([x[::step] for x in columns[:: len(columns) // 256 + 1]], float)
    ordered, counts = np.sort(some, axis=1), np.isfinite(some).sum(axis=1)
    distinct = (ordered[:, 1:] > ordered[:, :-1]).sum(axis=1) + 1
    if np.mean(distinct > np.minimum(_FEWEST_VALUES, counts / 2)) < 0.8:
        return False
    low, high = (
        ordered[np.arange(len(some)), (share * (counts - 1)).astype(int)] for share in (0.1, 0.9)
    )
    ends = [
        quantiles(np.sort(np.nan_to_num(each)), 0.1, 0.9)
        for each in (high - low, np.maximum(-low, high))
    ]
    many = len(columns) >= MANY_COLUMNS
    if all(most <= _LIKE_SIZES[many] * least for least, most in ends):
        return True
    if not many:  # so few may be different variables that all grow with size
        return False
    ranks = np.where(
        np.isfinite(some), some.argsort(axis=1).argsort(axis=1) / counts.clip(1)[:, None], np.nan
    )
    apart = np.abs(np.diff(ranks, axis=0))
    return bool(
        np.median(np.nansum(apart, axis=1) / (apart == apart).sum(axis=1).clip(1)) < _SMOOTH
    )


class Matrix(NamedTuple):
    """The core's fit of the like columns, whose first rows are the table's."""

    columns: NDArray
    fit: Decomposition
    repair: bool

    @classmethod
    def of(cls, columns: NDArray, values: NDArray, repair: bool) -> "Matrix":
        return cls(columns, (decompose if repair else complete)(values), repair)

    def probability(self) -> NDArray:
        """The core gives verdicts, and no odds. These keep its verdicts, and its order."""
        if not self.repair:
            return np.zeros(self.fit.shape, np.float32)
        scores, flags = np.abs(np.nan_to_num(self.fit.scores)).clip(max=1e3), self.fit.outliers
        odds = (scores / 4) ** 6
        return ((odds / (1 + odds) + flags) / 2).astype(np.float32)


def named_repairs(
    x: NDArray, expected: NDArray, scores: NDArray, scale: Scale
) -> tuple[NDArray, NDArray, NDArray]:
    """For outliers: the value that a mistake would explain, the way, and the chance of that."""
    spread, steps = np.abs(x - expected) / np.abs(scores).clip(1), scale.precision.steps(x)
    spread = np.hypot(spread, steps / 3)

    def plausibility(rows: NDArray, meant: NDArray) -> NDArray:
        return student((meant - expected[rows]) / spread[rows], 6) / spread[rows] * steps[rows]

    window = expected - 4 * spread, expected + 4 * spread
    found = mistakes.explain(x, np.abs(x - expected), steps, scale, window, plausibility)
    # Among measurements, most errors are an instrument's, and have no name.
    shares = mistakes.SHARES[: mistakes.NAMED] / 10
    best = found.best[:, : mistakes.NAMED] * shares
    whole = found.total[:, : mistakes.NAMED] @ shares + wild(scale.forward(x)) * steps / scale.unit
    way = best.argmax(axis=1)
    return found.meant[np.arange(len(x)), way], way, best.max(axis=1, initial=0) / (whole + 1e-300)
