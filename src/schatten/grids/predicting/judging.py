"""Which cells of a tile are errors.

The core names suspects, but it also suspects sharp detail that is real. So they become gaps, and
each is judged by how far it lies from its fill.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.grids.predicting import holdout, unfolding
from schatten.grids.predicting.axes import REAL, shifted_pair
from schatten.grids.predicting.blend import Blend, Estimate
from schatten.grids.predicting.unfolding import Core
from schatten.model.errors.mixture import student

_BLENDS, _ROUNDS = 2, 2
_FEW = 0.005  # of the cells
_SAMPLE = 2**13  # cells
_FREEDOMS = 2.5, 4, 7, 15  # of the Student distribution of valid scores, to choose from
_ODDS = 2  # that an error needs: changing a valid value is worse than missing one
_SINGLE_SHARE = 0.03  # of the cells, which are held out one by one
_SIZES = 2.0 ** np.arange(1, 20)  # that errors may crowd round, over the spread of the values
_OCTAVES = 0.35  # the width of such a crowd, in the log of the size
_COMMON = 0.05  # of the errors: a value that so many share is a fault's mark, such as 0
_PEAK, _MOST_PEAKS = 8, 0.003  # times the usual size; and the share of the cells
_FAR_IF_MARKED = 2  # standard deviations


def _kinds(misses: NDArray, crowds: NDArray) -> NDArray:
    """The densities of errors: Cauchy and as wide as the values, or crowding round some sizes."""
    sizes = np.abs(misses) + 1e-9
    apart = np.log(sizes / crowds[:, None]) / _OCTAVES
    crowding = np.exp(-0.5 * apart**2) / (2 * sizes * _OCTAVES * math.sqrt(2 * math.pi))
    return np.vstack([1 / (math.pi * (1 + sizes**2)), crowding])


class _Mixture(NamedTuple):
    """Of valid cells, whose scores have a Student distribution, and of errors."""

    likelihood: float
    freedom: float
    width: float
    shares: NDArray  # of each kind of error
    crowds: NDArray

    @classmethod
    def fit(cls, misses: NDArray, deviations: NDArray, counts: NDArray) -> "_Mixture":
        """By EM. Each cell stands for `counts` of them."""
        scores, counts = misses / deviations, counts / counts.sum()
        crowds = _SIZES[2 * np.abs(misses).max() > _SIZES]
        kinds, found = _kinds(misses, crowds) * deviations, []
        for freedom in _FREEDOMS:
            width, shares = 0.8, np.full(len(kinds), 0.02 / len(kinds))
            for _ in range(15):
                valid = (1 - shares.sum()) * student(scores / width, freedom) / width
                both = valid + shares @ kinds
                weights = counts * valid / both * (freedom + 1) / (freedom + (scores / width) ** 2)
                width = max(math.sqrt(weights @ scores**2 / (weights.sum() + 1e-30)), 0.1)
                shares = np.maximum(shares * (kinds @ (counts / both)), 1e-6)
                shares /= max(2 * shares.sum(), 1)
            found.append(cls(float(counts @ np.log(both)), freedom, width, shares, crowds))
        return max(found, key=lambda each: each.likelihood)

    def unlikely(self, values: NDArray, estimate: Estimate) -> NDArray:
        """The cells that are likelier to be errors than to be valid."""
        misses, widths = values - estimate.expected, REAL(self.width) * estimate.deviation
        found = np.abs(misses) > 3 * widths
        misses, widths = misses[found].astype(float), widths[found].astype(float)
        valid = (1 - self.shares.sum()) * student(misses / widths, self.freedom) / widths
        found[found] = self.shares @ _kinds(misses, self.crowds) > _ODDS * valid
        return found


def _mixture(values: NDArray, suspects: NDArray, blend: Blend, estimate: Estimate) -> _Mixture:
    """From cells that their predictions did not see: suspects, and held cells for all the rest."""
    cells = np.flatnonzero(suspects)
    own = values.take(cells) - estimate.expected.take(cells), estimate.deviation.take(cells)
    others = int(np.count_nonzero(values == values)) - len(cells)
    samples = [np.array([[0], [1], [1e-9]])]  # so that there is always one
    for (misses, deviations), total in (own, len(cells)), (blend.doubt.held, others):
        some = slice(None, None, len(misses) // _SAMPLE + 1)
        counts = np.full(len(misses[some]), total / (len(misses[some]) or 1))
        samples.append(np.array([misses[some], deviations[some], counts], float))
    return _Mixture.fit(*np.hstack(samples))


def _marked(values: NDArray, errors: NDArray) -> NDArray:
    """The cells that hold a value which many of the errors share, and few other cells do."""
    marks, counts = np.unique(values[errors], return_counts=True)
    common = counts > _COMMON * counts.sum() + 10
    shared = zip(marks[common], counts[common], strict=True)
    return np.isin(values, [mark for mark, n in shared if 2 * n > np.sum(values == mark)])


def _lone_peaks(values: NDArray, suspects: NDArray) -> NDArray:
    """Other cells that lie far from the median of their neighbours. The core may take two errors
    in one place for a pattern, and a median does not."""
    around = np.full((*values.shape, 2 * values.ndim), np.nan, REAL)
    for axis in range(values.ndim):
        here, there = shifted_pair(values, axis)
        shifted_pair(around, axis)[0][..., 2 * axis] = there
        shifted_pair(around, axis)[1][..., 2 * axis + 1] = here
    counts = np.count_nonzero(around == around, axis=-1, keepdims=True)
    around.sort()
    middle = sum(np.take_along_axis(around, k, -1) for k in ((counts - 1) // 2, counts // 2))
    sizes = np.abs(_without(values, suspects) - np.reshape(middle, values.shape) / 2)
    if not len(known := sizes[sizes == sizes]):
        return np.zeros_like(suspects)
    usual, rare = np.quantile(known[:: len(known) // 2**15 + 1], [0.5, 1 - _MOST_PEAKS])
    return sizes > max(_PEAK * usual, rare)


def _without(values: NDArray, cells: NDArray) -> NDArray:
    return np.where(cells, REAL(np.nan), values)


def _settled(values: NDArray, suspects: NDArray, blend: Blend) -> NDArray:
    """Suspects that lie near their fills are let go, and may then bear out their neighbours."""
    from scipy.ndimage import binary_dilation

    estimate = blend.estimate(_without(values, suspects))
    mixture = _mixture(values, suspects, blend, estimate)
    wrong = mixture.unlikely(values, estimate)
    marked = _marked(values, suspects & wrong)
    # An error that is still in place spoils its neighbours' predictions, and may hide among them.
    near = binary_dilation(wrong & ~suspects) & (values == values)
    sure, suspects = suspects & marked, wrong | marked | near
    for _ in range(_ROUNDS):
        if np.count_nonzero(suspects) == np.count_nonzero(values == values):
            return np.zeros_like(suspects)
        estimate = blend.estimate(_without(values, suspects))
        far = np.abs(values - estimate.expected) > _FAR_IF_MARKED * estimate.deviation
        wrong = mixture.unlikely(values, estimate) | sure | (marked & far)
        suspects, before = suspects & wrong, suspects
        if np.array_equal(suspects, before):
            break
    return suspects


def judge(
    values: NDArray, sea: NDArray, wraps: Sequence[bool], core: Core, rng: np.random.Generator
) -> tuple[Blend, Estimate, NDArray]:
    """The blend and its estimate, both without the errors, and which cells those are."""
    observed = values == values
    count = np.count_nonzero(observed)
    held = holdout.single_cells(observed, _SINGLE_SHARE * count, rng)
    runs = holdout.block_lengths(observed, sea)
    way = unfolding.best_unfolding(values, held, runs, core, True, rng)
    suspects = unfolding.suspects(values, way, core)
    suspects |= _lone_peaks(values, suspects)
    if np.count_nonzero(suspects) == count:
        suspects[:] = False
    # Errors that were missed spoil a blend, and one that has not seen valid extremes is too sure.
    for _ in range(_BLENDS):
        blend = Blend.learn(
            _without(values, suspects), sea, wraps, core, rng, _SINGLE_SHARE * count
        )
        suspects, before = _settled(values, suspects, blend), suspects
        if not (suspects & ~before).any() and np.mean((before & ~suspects)[observed]) < _FEW:
            break
    blend.refit(_without(values, suspects))
    return blend, blend.estimate(_without(values, suspects)), suspects
