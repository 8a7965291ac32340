"""How likely a valid cell is to hold a value, to its last digit.

A Student density about the prediction says where the value should lie. It knows nothing of zeros,
favourite values, ends of the range or roundness, so each value's density is corrected by how often
the column holds that value, over how often the predictions expect it.
"""

from dataclasses import dataclass
from math import pi, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.model.errors.mixture import student
from schatten.tables.columns import digits
from schatten.tables.columns.scales import Scale, quantiles

FOLDS = 4  # a row is judged by the densities of the other folds; a new one, by fold `FOLDS`
_BINS, _END = 257, 8.0  # on asinh(z), where an exponential tail is a power law's
_GRID = np.linspace(-_END, _END, _BINS)
_BIN = 2 * _END / (_BINS - 1)
_APART = np.abs(_GRID - _GRID[:, None]).astype(np.float32)
_FREEDOMS, _STRETCHES = (1.5, 2.5, 4.0, 8.0, 20.0), 1.3 ** np.arange(-6.0, 2.0)
_STRAYS = np.array([0.0003, 0.002, 0.015, 0.1])
_DISCOUNTS = np.array([0.03, 0.3, 1.5, 6, 25, 100])
_FADING = 3.0  # the power by which real surprises get rarer with their size
_PLACES = 40  # of a last digit, on either side of the column's own


class Cells(NamedTuple):
    """Some cells of one column, and what is predicted of them."""

    values: NDArray
    mean: NDArray
    spread: NDArray
    fold: NDArray
    own: NDArray  # the weight with which each is itself among the column's counts

    def at(self, chosen: NDArray) -> "Cells":
        return Cells(*(field[chosen] for field in self))


class Tail(NamedTuple):
    """Valid misses are Student's, but for a share of strays that may be any value of the column."""

    freedom: float = 4.0
    stretch: float = 0.8
    strays: float = 0.003

    @classmethod
    def of(cls, misses: NDArray, strays: NDArray, errors: NDArray) -> "Tail":
        """Given the densities of strays and of errors at each miss, in standard deviations."""
        # The many ordinary misses are thinned out, and weigh the more.
        step = len(misses) // 300 + 1
        weights = np.where(np.abs(misses) > 2, 1, step * (np.arange(len(misses)) % step == 0))
        misses, strays, errors, weights = (
            each[weights > 0].astype(np.float32) for each in (misses, strays, errors, weights)
        )
        stretches, shares = _STRETCHES.astype(np.float32)[:, None], _STRAYS.astype(np.float32)
        plain = np.array([student(misses / stretches, nu) / stretches for nu in _FREEDOMS])
        mixed = plain[:, :, None] * (1 - shares[:, None]) + (shares[:, None] * strays + errors)
        fits = np.log(mixed + 1e-30) @ weights
        # A few rows cannot show that the tail is short.
        fits -= 2 * np.log(np.divide(_FREEDOMS, 3))[:, None, None] ** 2
        fits += 0.5 * np.log(_STRAYS)
        a, b, c = np.unravel_index(fits.argmax(), fits.shape)
        return cls(_FREEDOMS[a], float(_STRETCHES[b]), float(_STRAYS[c]))


def _look_up(logs: NDArray, fold: NDArray | int, u: NDArray) -> NDArray:
    place = (u.clip(-_END, _END - 1e-9) + _END) / _BIN
    low = place.astype(np.intp)
    part, low = place - low, low + fold * _BINS
    return np.exp(logs.take(low) * (1 - part) + logs.take(low + 1) * part)


def _smoothed(u: NDArray, weights: NDArray, fold: NDArray) -> NDArray:
    """Log densities on the grid, by fold. The kernel is wide where the values are few."""
    bins = np.rint((u.clip(-_END, _END) + _END) / _BIN).astype(int)
    counts = np.bincount(fold * _BINS + bins, weights, (FOLDS + 1) * _BINS).reshape(-1, _BINS)
    total = counts.sum(axis=0)
    used, through = np.flatnonzero(total > 1e-6), np.cumsum(total)
    reach = 2 + 0.5 * sqrt(through[-1])
    ranks = (through - total / 2)[used] + np.array([[-reach], [reach]])
    low, high = np.searchsorted(through, ranks.clip(0.5, max(through[-1] - 0.5, 0.5)))
    widths = ((high - low) * _BIN / 3).clip(0.7 * _BIN, 0.3).astype(np.float32)[:, None]
    kernels = np.exp(-np.minimum(_APART[used] / widths, 60)) / (2 * widths)
    others = np.maximum(total - counts, 0)[:, used]
    # One value in a column may be a real surprise.
    surprise = 0.5 * np.exp(-_FADING * np.maximum(np.abs(_GRID) - 1.5, 0)) / (3 + 2 / _FADING)
    return np.log((others @ kernels + surprise) / (others.sum(axis=1, keepdims=True) + 0.5))


def _predicted(mean: NDArray, spread: NDArray, tail: Tail) -> NDArray:
    """The log density on the grid, of z, that the predictions have together."""
    order = np.argsort(mean)
    ranks = np.unique(np.rint((1 - np.cos(np.linspace(0, pi, 120))) / 2 * (len(mean) - 1)))
    weights = np.diff(np.concatenate([[-0.5], (ranks[1:] + ranks[:-1]) / 2, [len(mean) - 0.5]]))
    rows = order[ranks.astype(int)]
    widths = np.hypot(spread[rows] * tail.stretch, 0.06 * np.hypot(1, mean[rows]))[:, None]
    densities = student((np.sinh(_GRID) - mean[rows, None]) / widths, tail.freedom) / widths
    return np.log(weights @ densities / len(mean) + 1e-100)


def _ending(values: NDArray, place: int) -> NDArray:
    """The digits after this place."""
    return np.rint(np.abs(values) / digits.power(place) % 1 * 1e5) % 1e5


class Roundness(NamedTuple):
    """How often values end at each place: counted from the point, or from their first digit."""

    by_place: NDArray
    by_count: NDArray
    origin: int
    coarse: int  # a place at which the values still differ widely,
    endings: NDArray  # the digits after it that come again, as thirds and quarters do,
    shares: NDArray  # and how often, beside once

    @classmethod
    def of(cls, values: NDArray, weights: NDArray, origin: int) -> "Roundness":
        first = digits.first_place(values)
        count, weights = digits.count_digits(values, first), weights * (values != 0)
        places = (first - count + 1 - origin).clip(-_PLACES, _PLACES) + _PLACES
        tables = []
        for index, onward in (places, 1), (count, -1):
            tally = np.bincount(index, weights, 2 * _PLACES + 1)[::onward]
            # A tenth of the values end in a zero by chance, seen or not.
            tally = np.maximum(tally, np.convolve(tally, [0, 0.05, 0.005, 5e-4])[: len(tally)])
            tally = np.maximum(tally - 0.9, 0.05 * tally) + 0.02  # a single one may be a slip
            tables.append(tally[::onward] / tally.sum())
        fits = [
            weights @ np.log(table[at]) for table, at in zip(tables, (places, count), strict=True)
        ]
        share = 0.98 if fits[0] >= fits[1] - 2 else 0.02
        distinct = np.unique(values)
        coarse = int(digits.first_place(np.diff(quantiles(distinct, 0.25, 0.75)) / 2)[0])
        endings, counts = np.unique(np.append(_ending(distinct, coarse), 0), return_counts=True)
        again = np.where(endings > 0, (counts - 1) / counts.sum(), 0)
        return cls(share * tables[0], (1 - share) * tables[1], origin, coarse, endings, again)

    def widths(self, values: NDArray, step: NDArray) -> NDArray:
        """A value's probability over its density: the stretch of the line that it stands for."""
        first = digits.first_place(values)
        count = digits.count_digits(values, first)
        last = first - count + 1
        shares = self.by_place[(last - self.origin).clip(-_PLACES, _PLACES) + _PLACES]
        widths = (shares + self.by_count[count]) * digits.power(last) / 0.9
        if self.shares.any():
            at = np.searchsorted(self.endings, ending := _ending(values, self.coarse)).clip(
                max=len(self.endings) - 1
            )
            share = self.shares[at] * (self.endings[at] == ending)
            widths = np.maximum(widths, 0.5 * share * digits.power(self.coarse))
        return np.where(values == 0, step, widths)


class Chances(NamedTuple):
    here: NDArray  # of a value, in its own cell
    anywhere: NDArray  # in any cell of the column
    width: NDArray  # as in `Roundness.widths`, on the column's scale


@dataclass(frozen=True)
class Belief:
    scale: Scale
    tail: Tail
    roundness: Roundness
    seen: NDArray  # the distinct values,
    counts: NDArray  # how often each is believed,
    discount: float  # the count from which a value's own frequency is half believed,
    novelty: float  # and the share of the cells that is left to the smooth density
    smooth: NDArray  # log densities, as `_smoothed` and `_predicted` give them
    predicted: NDArray
    negative: float  # the factor on the chance of a new value under zero

    @classmethod
    def of(cls, scale: Scale, cells: Cells, errors: NDArray) -> "Belief":
        """From a column's observed cells, and the density of errors at each, on its scale."""
        x, weights = cells.values, cells.own
        seen, which = np.unique(x, return_inverse=True)
        counts, z = np.bincount(which, weights), scale.forward(x)
        smooth = _smoothed(np.arcsinh(z), weights / np.sqrt(counts[which].clip(1)), cells.fold)
        density = _look_up(smooth, cells.fold, np.arcsinh(z)) / np.hypot(1, z)
        roundness = Roundness.of(x, weights, scale.precision.place)
        fresh = density * roundness.widths(x, digits.power(scale.precision.place)) * scale.slope(x)
        others, total = (counts[which] - weights).clip(0), max(weights.sum(), 1)
        trusted = others / (others + _DISCOUNTS[:, None])
        novelties = ((1 - trusted) @ weights + 0.5) / (total + 0.5)
        fits = np.log(trusted * others / total + novelties[:, None] * fresh + 1e-300) @ weights
        repeats = float(_DISCOUNTS[fits.argmax()]), float(novelties[fits.argmax()])
        spread = _blurred(scale, x, cells.spread)
        tail = Tail.of((z - cells.mean) / spread, density * spread, errors * spread)
        below = weights[x < 0].sum()
        negative = 1.0 if below > 2 + 0.005 * len(x) else 0.01
        predicted = _predicted(cells.mean, spread, tail)
        return cls(scale, tail, roundness, seen, counts, *repeats, smooth, predicted, negative)

    def times_seen(self, values: NDArray) -> NDArray:
        at = np.searchsorted(self.seen, values).clip(max=len(self.seen) - 1)
        return self.counts[at] * (self.seen[at] == values)

    def misses(self, values: NDArray, cells: Cells) -> NDArray:
        return (self.scale.forward(values) - cells.mean) / _blurred(
            self.scale, values, cells.spread
        )

    def density(self, cells: Cells) -> NDArray:
        """Of valid values, on the column's scale, before any correction."""
        z, spread = (
            self.scale.forward(cells.values),
            _blurred(self.scale, cells.values, cells.spread),
        )
        spread = spread * self.tail.stretch
        anywhere = _look_up(self.smooth, cells.fold, np.arcsinh(z)) / np.hypot(1, z)
        near = student((z - cells.mean) / spread, self.tail.freedom) / spread
        return near + self.tail.strays * (anywhere - near)

    def chances(self, values: NDArray, cells: Cells) -> Chances:
        """That these cells, if valid, would hold these values."""
        scale, tail = self.scale, self.tail
        z = scale.forward(values)
        u = np.arcsinh(z)
        width = self.roundness.widths(values, digits.power(scale.precision.place)) * scale.slope(
            values
        )
        fresh = _look_up(self.smooth, cells.fold, u) / np.hypot(1, z) * width
        fresh *= np.where(values < 0, self.negative, 1) * np.exp(
            -_FADING * (np.abs(u) - _END).clip(0)
        )
        again = (self.times_seen(values) - cells.own * (values == cells.values)).clip(0)
        anywhere = again * again / (again + self.discount) / max(self.counts.sum(), 1)
        anywhere += self.novelty * fresh + 1e-200
        spread = _blurred(scale, values, cells.spread) * tail.stretch
        near = student((z - cells.mean) / spread, tail.freedom) / spread
        lift = near / (_look_up(self.predicted, 0, u) + near / max(self.counts.sum(), 1))
        return Chances(np.minimum(anywhere * (lift + tail.strays), 1), anywhere, width)


def _blurred(scale: Scale, values: NDArray, spread: NDArray) -> NDArray:
    """No prediction is sharper than the column is written."""
    step = digits.power(scale.precision.place) * scale.slope(values)
    return np.sqrt(spread * spread + np.minimum(step, 1) ** 2 / 9 + 1e-8)
