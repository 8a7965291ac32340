"""The rank search: probe vectors run a power iteration on the residual, in the solver's pass."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.kernels import ENERGY, WEIGHT
from schatten.solvers.adaptive.noise import Noise
from schatten.solvers.adaptive.sweep import Sums
from schatten.solvers.linalg import eigen, orthonormaliser, solve_positive, times

_ADMIT, _KEEP = 1.12, 1.04  # times the noise edge; the gap between them prevents cycles
_FEWEST, _MOST = 4, 128  # probes
_NARROW = 4.5  # the kurtosis of a singular vector that lies on few columns; a Gaussian one has 3


class Candidates(NamedTuple):
    """The residual's leading singular triplets, as far as the probes have found them."""

    left: NDArray  # columns, as combinations of the blocks' basis
    values: NDArray
    right: NDArray  # rows


class Edge(NamedTuple):
    """What a residual like this one could show without having any structure."""

    value: float  # its largest singular value, after Marchenko and Pastur
    lone: float  # the largest norm of one row or column, which is a singular value on its own
    rms: float


def _fullest(greatest: float, mean: float, length: int) -> float:
    """The weight of the fullest rows, less what gaps at random would add by chance."""
    return max(greatest - 2.5 * math.sqrt(max(mean * (1 - mean / length), 0)), mean)


def noise_edge(sums: Sums, unfitted: NDArray, m: int, at_floor: bool) -> Edge:
    weights, energies, n = sums.column_stats[WEIGHT], sums.column_stats[ENERGY], len(unfitted)
    total, energy = float(weights.sum()), float(energies.sum())
    rms = math.sqrt(energy / max(float(weights @ unfitted), 1.0))
    row_weight, row_energy, _ = map(max, zip(*sums.row_peaks, strict=True))
    height = _fullest(float(weights.max()), total / n, m)
    width = _fullest(row_weight, total / m, n) * float(unfitted.sum()) / n
    span = math.sqrt(max(height - 0.5, 0.5)) + math.sqrt(max(width - 0.5, 0.5))
    value = min(rms * span, 0.86 * math.sqrt(energy))  # in a tiny matrix the formula is too large
    if at_floor:  # below it lies rounding, which has structure but no meaning
        value = max(value, span)
    return Edge(value, math.sqrt(max(float((energies / unfitted).max()), row_energy)), rms)


def _off_span(rows: NDArray, Vt: NDArray, squared_norms: NDArray) -> NDArray:
    return rows - times(rows @ Vt.T / squared_norms, Vt) if len(Vt) else rows


def candidates(
    pull: NDArray, gram: NDArray, Vt: NDArray, values: NDArray, centred: bool
) -> Candidates:
    """Rayleigh-Ritz on the probes' images, with the fitted components projected out."""
    first, k = 1 - centred, len(values) + 1
    left = np.eye(len(gram), len(gram) - k, -k)
    fitted = gram[first:k, first:k].copy()
    fitted.flat[:: len(fitted) + 1] = fitted.diagonal() * (1 + 1e-7) + 1e-30
    left[first:k] = -solve_positive(fitted, gram[first:k, k:])
    rounding = 1e-5 * max(gram.diagonal()[k:].tolist(), default=0) + 1e-20
    left = left @ orthonormaliser(left.T @ gram @ left, rounding)
    right = _off_span(times(left.T, pull), Vt, values)
    squares, vectors = eigen((right @ right.T).astype(float))
    found, vectors = (
        np.sqrt(np.maximum(squares[::-1], 1e-7 * squares.max(initial=0) + 1e-30)),
        vectors[:, ::-1].copy(),
    )
    return Candidates(left @ vectors, found, times((vectors / found).T, right))


def _narrow(vectors: NDArray) -> NDArray:
    squares = vectors**2
    return squares.shape[1] * np.einsum("ij,ij->i", squares, squares) > _NARROW


def _first_in_line(found: Candidates, bar: float, weakest: float, noise: Noise) -> NDArray:
    """Which candidates enter now, of those above `bar`.

    A clump of outliers is a component too, if a weak and narrow one. So the strong and broad go
    first, and the rest wait while the noise scales fall: by then a clump has been rejected.
    """
    ready = found.values > max(bar, 0.45 * found.values[0])
    broad = ready & ~_narrow(found.right)
    if weakest and noise.fall > 0.29:
        return broad & (found.values > 0.6 * weakest)
    return broad if broad[0] or (weakest and noise.steepest > 0.2) else ready


class RankSearch:
    """Holds the probes, and decides which components stay and which enter."""

    def __init__(
        self,
        shape: tuple[int, int],
        centred: bool,
        most: int,
        factor: float,
        rng: np.random.Generator,
    ) -> None:
        self._full_rank = min(shape[0] - centred, shape[1])
        self.most, self._factor, self._rng = min(most, self._full_rank), factor, rng
        self._count = min(max(min(shape) // 8, 12), 32)
        self._drops, self._top = 0, 0.0
        self.steady = 0  # iterations since the rank changed
        self.took_narrow = False  # whether a component that lies on few columns has entered
        self.waiting = False  # whether a component may yet enter
        self.probes = np.zeros((0, shape[1]))

    def select(
        self, strengths: NDArray, found: Candidates, edge: Edge, leak: float, noise: Noise
    ) -> tuple[NDArray, NDArray]:
        """Masks over the fitted components and the candidates. Nothing below `leak` enters yet."""
        d, sizes = len(strengths), found.values.tolist()
        # Scales that are behind the times inflate the edge: that is no reason to drop anything.
        kept = strengths > _KEEP * self._factor * edge.value / max(edge.rms, 1)
        n_kept = int(np.count_nonzero(kept))
        self._drops += n_kept < d
        room = self.most - n_kept
        bar = (_ADMIT + 0.02 * self._drops) * self._factor * max(edge.value, edge.lone, 1e-300)
        significant = sum(size > bar for size in sizes) if room else 0
        entering = np.zeros(len(sizes), bool)
        if significant:
            entering = _first_in_line(found, max(bar, leak), strengths[-1] if d else 0, noise)
            entering &= np.cumsum(entering) <= room
            self.took_narrow |= bool(_narrow(found.right[entering]).any())
        admitted = int(np.count_nonzero(entering))
        self.steady = self.steady + 1 if n_kept == d and not admitted else 0

        # The probes' estimate grows towards the truth: wait if it may yet cross the bar.
        top = max(sizes, default=0) / bar
        rising = bool(room and self.steady and top < 1 < top + 4 * (top - self._top))
        self._top, self.waiting = top, significant > admitted or rising
        if room == admitted:
            self._count = 2  # only to show what is left
        elif significant > 0.75 * len(sizes):  # there may be many more
            self._count = min(2 * len(sizes), _MOST)
        elif d or not rising:
            self._count = min(_FEWEST + 2 * (significant - admitted), _MOST)
        self.probes = found.right[~entering]
        return kept, entering

    def aim(self, Vt: NDArray, values: NDArray) -> NDArray:
        """The probes for the next pass: the best so far, then random ones."""
        count, n = min(self._count, self._full_rank - len(values)), Vt.shape[1]
        probes = self.probes[:count]
        if lacking := count - len(probes):
            fresh = (self._rng.random((lacking, n)) - 0.5) * math.sqrt(12 / n)
            probes = np.concatenate([probes, fresh])
        return _off_span(probes.astype(Vt.dtype, copy=False), Vt, values)
