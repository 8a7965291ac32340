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
    pooled: NDArray  # by bin, without usual values, whose ties would look like exact fits
    trend: NDArray  # by column: sums for regressing squared scores on the expected value

    @classmethod
    def empty(cls, n: int, by_column: bool) -> "Tally":
        counts = np.zeros((2, n if by_column else 1, BINS), np.float32)
        return cls(counts, np.zeros(BINS), np.zeros((n if by_column else 1, 5)))

    @property
    def by_column(self) -> bool:
        return len(self.trend) > 1

    def add(
        self, values: NDArray, expected: NDArray, scores: NDArray, index: NDArray, columns: Columns
    ) -> None:
        """Count some cells. `index` gives the column of each place along the arrays' last axis."""
        with np.errstate(over="ignore"):
            scores = np.asarray(scores, np.float32, order="C")
            bits = (scores * scores).view(np.int32)
        values, index = np.require(values, float, ["C", "W"]), np.asarray(index, np.intp)
        kinds = columns.usual_low, columns.usual_high, columns.below
        _count(values, scores, bits, index, kinds, self.counts, self.pooled)
        if self.by_column:
            facts = columns.centre, columns.slope, 1 / columns.spread, columns.below, columns.above
            sums = np.zeros((5, len(index)))
            _add_trends(
                np.require(expected, float, ["C", "W"]),
                scores,
                np.array(facts).take(index, 1),
                sums,
            )
            for total, each in zip(self.trend.T, sums, strict=True):
                total += np.bincount(index, each, len(total))


def _count_plainly(values, scores, bits, index, kinds, counts, pooled):  # type: ignore[no-untyped-def]
    usual_low, usual_high, cutoff = (fact[index] for fact in kinds)
    bins = np.clip((bits >> _SHIFT) - _FIRST, 0, BINS - 1)
    counted, n = (scores == scores) & (cutoff < NEVER), counts.shape[1]
    where = ((scores > 0) * n + index * (n > 1)) * BINS + bins
    counts += np.bincount(where[counted], minlength=counts.size).reshape(counts.shape)
    unusual = (values < usual_low) | (values > usual_high)
    pooled += np.bincount(bins[counted & unusual], None, BINS)


@kernel_for(_count_plainly)
def _count(values, scores, bits, index, kinds, counts, pooled):  # type: ignore[no-untyped-def]
    usual_low, usual_high, cutoff = kinds
    for i in range(len(scores)):
        for k in range(len(index)):
            score, value, j = scores[i, k], values[i, k], np.uintp(index[k])
            if score == score and cutoff[j] < NEVER:
                place = np.uintp(min(max((bits[i, k] >> _SHIFT) - _FIRST, 0), BINS - 1))
                column = j * np.uintp(counts.shape[1] > 1)
                counts[np.uintp(score > 0), column, place] += np.float32(1)
                pooled[place] += (value < usual_low[j]) | (value > usual_high[j])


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
