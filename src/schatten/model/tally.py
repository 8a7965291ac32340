"""A histogram of the cells' scores, from which `tails` reads the cut-offs."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.compute.jit import kernel_for
from schatten.engine.compute.plain import LEAST_GROWTH
from schatten.model.columns import NEVER, Columns

# The leading bits of a squared score make four bins to the octave, from 2^-5 to 2^9.
BINS, _SHIFT, _FIRST = 58, 22, 2 * (127 - 10) - 1
_INNER = np.sqrt(((np.arange(1, BINS, dtype=np.int32) + _FIRST) << _SHIFT).view("f4"), dtype=float)
EDGES = np.concatenate([[0], _INNER, [1e9]])

_LARGEST_SQUARE = 16.0  # that one cell adds to the evidence for a slope


class Tally(NamedTuple):
    """Adds up over blocks."""

    counts: NDArray  # by side, column and bin; of one column for all, if they are too short
    usual: NDArray  # the same for the usual values of all columns, if `pooled` is wanted
    trend: NDArray  # by column: sums for regressing squared scores on the expected value

    @classmethod
    def empty(cls, n: int, by_column: bool, pooled: bool = True) -> "Tally":
        counts = np.zeros((2, n if by_column else 1, BINS), np.float32)
        usual = np.zeros((2 * pooled, 1, BINS), np.float32)
        return cls(counts, usual, np.zeros((n if by_column else 1, 5)))

    @property
    def by_column(self) -> bool:
        return len(self.trend) > 1

    @property
    def pooled(self) -> NDArray:
        """By bin, without usual values, whose ties would look like exact fits."""
        return self.counts.sum(axis=(0, 1), dtype=float) - self.usual.sum(axis=(0, 1))

    def add(self, values: NDArray, scores: NDArray, index: NDArray, columns: Columns) -> None:
        """Count some cells. `index` gives the column of each place along the arrays' last axis."""
        with np.errstate(over="ignore"):
            scores = np.asarray(scores, np.float32, order="C")
            bits = (scores * scores).view(np.int32)
        index, judged = np.asarray(index, np.intp), columns.below[index] < NEVER
        _count(scores, bits, index * self.by_column, judged, self.counts)
        low, high = columns.usual_low[index], columns.usual_high[index]
        if len(self.usual) and (low <= high).any():
            usual = (low <= values) & (values <= high) & judged
            each = (np.atleast_2d(part[usual]) for part in (scores, bits))
            _count(*each, np.zeros(count := usual.sum(), np.intp), np.ones(count, bool), self.usual)

    def add_trends(
        self, expected: NDArray, scores: NDArray, index: NDArray, columns: Columns
    ) -> None:
        facts = columns.centre, columns.slope, 1 / columns.spread, columns.below, columns.above
        sums, scores = np.zeros((5, len(index))), np.asarray(scores, np.float32, order="C")
        _add_trends(np.asarray(expected, float, order="C"), scores, np.take(facts, index, 1), sums)
        for total, each in zip(self.trend.T, sums, strict=True):
            total += np.bincount(index, each, len(total))


def _count_plainly(
    scores: NDArray, bits: NDArray, index: NDArray, judged: NDArray, counts: NDArray
) -> None:
    bins = np.clip((bits >> _SHIFT) - _FIRST, 0, BINS - 1)
    where = (((scores > 0) * counts.shape[1] + index) * BINS + bins)[(scores == scores) & judged]
    counts += np.bincount(where, minlength=counts.size).reshape(counts.shape)


@kernel_for(_count_plainly)
def _count(
    scores: NDArray, bits: NDArray, index: NDArray, judged: NDArray, counts: NDArray
) -> None:
    for i in range(len(scores)):
        for k in range(len(index)):
            score, place = scores[i, k], min(max((bits[i, k] >> _SHIFT) - _FIRST, 0), BINS - 1)
            counted = np.float32((score == score) & judged[k])
            counts[np.uintp(score > 0), np.uintp(index[k]), np.uintp(place)] += counted


def _add_trends_plainly(expected: NDArray, scores: NDArray, facts: NDArray, sums: NDArray) -> None:
    centre, slope, gain, below, above = facts
    kept, growth = (scores > -below) & (scores < above), 1 + slope * (expected - centre)
    x = np.where(kept & (growth > LEAST_GROWTH), (expected - centre) * gain / growth, 0)
    squares = np.where(kept, np.minimum(np.square(scores, dtype=float), _LARGEST_SQUARE), 0)
    sums += [np.ones(len(x)) @ terms for terms in (kept, squares, x, x * x, x * squares)]


@kernel_for(_add_trends_plainly)
def _add_trends(expected: NDArray, scores: NDArray, facts: NDArray, sums: NDArray) -> None:
    centre, slope, gain, below, above = facts[0], facts[1], facts[2], facts[3], facts[4]
    count, squares, xs, x_squares, products = sums[0], sums[1], sums[2], sums[3], sums[4]
    for i in range(len(scores)):
        for k in range(len(centre)):
            score, shift = np.float64(scores[i, k]), expected[i, k] - centre[k]
            kept, growth = (score > -below[k]) & (score < above[k]), 1 + slope[k] * shift
            x = shift * gain[k] / growth if kept & (growth > LEAST_GROWTH) else 0.0
            square = min(score * score, _LARGEST_SQUARE) if kept else 0.0
            count[k] += kept
            squares[k] += square
            xs[k] += x
            x_squares[k] += x * x
            products[k] += x * square
