"""The scale on which a column of numbers is modelled, and the values that it can take."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from schatten.tables.columns.digits import Precision

FEW_VALUES = 10  # a column with no more is a short scale
_LEAST_GAIN = 0.1  # of a logarithm, in nats a cell
_UNSEEN = 0.01  # the chance of a new value, by Good and Turing's estimate
_FURTHEST = 1e6  # standard deviations
_LEAST_SHARE = 0.25  # of the least usual value, under which the logarithm goes on as a line


def quantiles(ordered: NDArray, *levels: float) -> NDArray:
    """Of values that are in order. It takes a twentieth of NumPy's time."""
    return ordered[np.rint(np.multiply(levels, len(ordered) - 1)).astype(int)]


def _log_offset(ordered: NDArray) -> float | None:
    """The c for which log(x + c) is nearest to Gaussian, unless x itself is about as near."""
    low, high = quantiles(ordered, 0.01, 0.998)
    usual = ordered[(ordered >= low) & (ordered <= high)]
    if low < 0 or low == high:
        return None
    usual = usual[:: len(usual) // 500 + 1] / high
    if not len(positive := usual[usual > 0]) or usual[0] == usual[-1]:
        return None
    offsets = positive[len(positive) // 2] * np.array([0.0, 0.1, 1.0][int(low == 0) :])
    logs = np.log(usual + offsets[:, None])
    gains = np.log(usual.std() / logs.std(axis=1)) - logs.mean(axis=1)
    return float(offsets[gains.argmax()] * high) if gains.max() > _LEAST_GAIN else None


@dataclass(frozen=True)
class Scale:
    """z is `(x - centre) / unit`, or the same of `log(x + offset)`."""

    offset: float | None
    knee: float  # of x + offset: the logarithm needs a way on, to zero and beyond
    centre: float
    unit: float
    precision: Precision
    values: NDArray  # those that the column holds, in order
    closed: bool  # whether it is unlikely to hold any other

    @classmethod
    def of(cls, values: NDArray, may_log: bool = True) -> "Scale":
        ordered = np.sort(values[~np.isnan(values)])
        ordered = ordered if len(ordered) else np.zeros(1)
        distinct, counts = np.unique(ordered, return_counts=True)
        closed = bool(np.count_nonzero(counts == 1) <= _UNSEEN * len(ordered))
        offset = _log_offset(ordered) if may_log and len(distinct) > FEW_VALUES else None
        knee = 0.0
        if offset is not None:
            knee = _LEAST_SHARE * (offset or float(distinct[distinct > 0][0]))
        precision = Precision.of(ordered[:: len(ordered) // 500 + 1])
        bent = cls(offset, knee, 0.0, 1.0, precision, distinct, closed).bend(ordered)
        usual = bent.clip(*quantiles(bent, 0.005, 0.995))
        usual = usual if usual[0] < usual[-1] else bent
        size = float(np.abs(usual).max()) or 1.0  # the squares of huge values would overflow
        unit = float((usual / size).std()) * size if usual[0] < usual[-1] else size
        return cls(offset, knee, float(usual.mean()), unit, precision, distinct, closed)

    def bend(self, x: NDArray) -> NDArray:
        if self.offset is None:
            return x
        shifted = x + self.offset
        if not (low := shifted < self.knee).any():
            return np.log(shifted)
        bent = np.log(np.maximum(shifted, self.knee))
        bent[low] -= np.log1p(1 - shifted[low] / self.knee)
        return bent

    def forward(self, x: NDArray) -> NDArray:
        return ((self.bend(x) - self.centre) / self.unit).clip(-_FURTHEST, _FURTHEST)

    def back(self, z: NDArray) -> NDArray:
        bent = np.asarray(z, float) * self.unit + self.centre
        return bent if self.offset is None else np.exp(np.minimum(bent, 700)) - self.offset

    def slope(self, x: NDArray) -> NDArray:
        """Of z, against x."""
        if self.offset is None:
            return np.full(np.shape(x), 1 / self.unit)
        return 1 / (self.unit * (self.knee + np.abs(x + self.offset - self.knee)))

    def mean(self, z: NDArray, spread: NDArray) -> NDArray:
        """Of x, where z has this mean and standard deviation."""
        if self.offset is not None:
            z = z + np.minimum(spread * self.unit, 1) ** 2 / (2 * self.unit)
        return self.back(z)

    def nearest(self, x: NDArray) -> NDArray:
        """Of the values that the column holds."""
        return self.values[np.searchsorted(self.values[:-1] / 2 + self.values[1:] / 2, x)]
