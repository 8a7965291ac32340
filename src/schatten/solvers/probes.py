"""The rank search: probe vectors run a power iteration on the residual, inside the solver's pass."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.kernels import ENERGY, WEIGHT
from schatten.solvers.linalg import orthonormaliser
from schatten.solvers.sweep import Sums

ADMIT, KEEP = 1.12, 1.04  # times the noise edge; the gap between them prevents cycles
_FEWEST, _MOST = 4, 128


class Candidates(NamedTuple):
    """The residual's leading singular triplets, as far as the probes have found them."""

    left: NDArray  # as combinations of the blocks' basis
    values: NDArray
    right: NDArray


class Edge(NamedTuple):
    """What a residual like this one could show without having any structure."""

    value: float  # its largest singular value, after Marchenko and Pastur
    lone: float  # the largest norm of one row or column, which is a singular value on its own
    rms: float


def _fullest(greatest: float, mean: float, length: int) -> float:
    """The weight of the fullest rows, less what gaps at random would add by chance."""
    return max(greatest - 2.5 * math.sqrt(max(mean * (1 - mean / length), 0)), mean)


def noise_edge(sums: Sums, unfitted: NDArray, m: int) -> Edge:
    weights, energies = sums.column_stats[WEIGHT], sums.column_stats[ENERGY]
    rms = math.sqrt(energies.sum() / max(weights @ unfitted, 1.0))
    row_weight, row_energy, _ = map(max, zip(*sums.row_peaks, strict=True))
    total, n = float(weights.sum()), len(weights)
    height = _fullest(weights.max(), total / n, m)
    width = _fullest(row_weight, total / m, n) * unfitted.sum() / n
    span = math.sqrt(max(height - 0.5, 0.5)) + math.sqrt(max(width - 0.5, 0.5))
    lone = math.sqrt(max((energies / unfitted).max(), row_energy))
    # In a tiny matrix the formula exceeds the residual's whole norm.
    return Edge(min(rms * span, 0.86 * math.sqrt(energies.sum())), lone, rms)


def off_span(vectors: NDArray, V: NDArray, squared_norms: NDArray) -> NDArray:
    return vectors - V @ (V.T @ vectors / squared_norms[:, None])


def candidates(
    pull: NDArray, gram: NDArray, V: NDArray, values: NDArray, centred: bool
) -> Candidates:
    """Rayleigh-Ritz on the probes' images, with the fitted components projected out."""
    first, k = 1 - centred, len(values) + 1
    left = np.eye(len(gram), len(gram) - k, -k)
    fitted = gram[first:k, first:k]
    fitted = fitted + np.diag(1e-7 * fitted.diagonal() + 1e-30)
    left[first:k] = -np.linalg.solve(fitted, gram[first:k, k:])
    rounding = 1e-5 * gram.diagonal()[k:].max(initial=0) + 1e-20
    left = left @ orthonormaliser(left.T @ gram @ left, rounding)
    right = off_span(pull @ left, V, values)
    squares, vectors = np.linalg.eigh(right.T @ right)
    found, vectors = np.sqrt(np.maximum(squares[::-1], 1e-30)), vectors[:, ::-1]
    return Candidates(left @ vectors, found, right @ (vectors / found))


def admissible(
    found: Candidates, bar: float, weakest: float | None, falling: bool, some_falling: bool
) -> NDArray:
    """Which candidates enter now, of those above `bar`.

    A clump of outliers is a component too, if a weak and narrow one. So the strong and broad go
    first, and the rest wait while the noise scale is `falling`: by then a clump has been rejected.
    """
    ready = found.values > max(bar, 0.45 * found.values.max(initial=0))
    if not ready.any():
        return ready
    squares = found.right**2
    broad = ready & (len(squares) * np.einsum("ij,ij->j", squares, squares) < 4.5)
    if falling and weakest is not None:
        return broad & (found.values > 0.6 * weakest)
    return broad if broad[0] or (some_falling and weakest is not None) else ready


def first_count(shape: tuple[int, int]) -> int:
    return min(max(min(shape) // 8, 12), 32)


def next_count(n_found: int, n_significant: int, n_admitted: int) -> int:
    if n_significant > 0.75 * n_found:  # there may be many more
        return min(2 * n_found, _MOST)
    return min(_FEWEST + 2 * (n_significant - n_admitted), _MOST)


def refill(kept: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    n, lacking = len(kept), count - kept.shape[1]
    if lacking <= 0:
        return kept[:, :count]
    return np.concatenate([kept, rng.standard_normal((n, lacking)) / math.sqrt(n)], axis=1)
