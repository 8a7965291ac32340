"""What the dense kernels compute, in plain NumPy. `kernels` has the compiled form of each."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

LEAST_GROWTH = 0.25  # of the variance, where the expected value is far below the column's centre
# What the residual kernels add up: each cell's weight w, and w z^2. For columns, also the weight
# lost on either side, times the growth of the variance. For rows, also (w z)^2, the cost that a
# soft weight saves, and by how much the row's step is about to lower w z^2.
WEIGHT, ENERGY, LOST_BELOW, LOST_ABOVE = range(4)
PULL, SOFTNESS, MOVED = range(2, 5)
# The rows of a ramp: the squared residual that has weight 1/2 on either side, the ramp's width as a
# share of that, and the growth of the variance as a line in the fitted value.
# TAIL is the share of the weight that falls along a second ramp, which is REACH times as long.
BELOW, ABOVE, WIDTH, SLOPE, BASE, TAIL = range(6)
REACH = 14.0


def scan(data: NDArray, row_counts: NDArray, columns: NDArray) -> None:
    """Count what is observed. `columns` gathers each column's count, least and greatest value."""
    observed = ~np.isnan(data)
    row_counts[:] = observed.sum(axis=1)
    columns[0] += observed.sum(axis=0)
    columns[1] = np.fmin(columns[1], np.where(observed, data, np.inf).min(axis=0))
    columns[2] = np.fmax(columns[2], np.where(observed, data, -np.inf).max(axis=0))


def transpose(columns: NDArray, rows: NDArray) -> None:
    rows[:] = columns.T


def is_simple(ramp: NDArray) -> bool:
    """Whether there is no second ramp and no variance that grows, which halves the work."""
    return not (ramp[TAIL, 0] or ramp[SLOPE].any())


def growth(fitted: Any, ramp: Any) -> Any:
    """Of a cell's variance, with its fitted value."""
    return np.fmax(ramp[BASE] + ramp[SLOPE] * fitted, LEAST_GROWTH)


def weigh(z: Any, fitted: Any, ramp: Any, simple: bool = False) -> tuple[Any, Any, Any]:
    """Each residual's weight, which is 0 for a gap; its variance's growth; and its softness.

    The weight stands for the probability that the cell is no outlier, and is linear in z^2. A cell
    costs `w z^2 / 2`, and for the rest of its weight the price of an outlier, less `softness / 4`.
    """
    grown = 1.0 if simple else growth(fitted, ramp)
    middle, tail = np.where(z > 0, ramp[ABOVE], ramp[BELOW]) * grown, ramp[TAIL]
    ratio = z * z / middle
    near = np.fmax(np.minimum(0.5 + (1 - ratio) * (1 / ramp[WIDTH]), 1), 0)
    softness = near * (1 - near) * ramp[WIDTH]
    if simple:
        return near, grown, softness * middle
    far = np.fmin(ratio / REACH, 1)  # the share of the second ramp's weight that is lost
    softness = (1 - tail) * softness + tail * far * (2 - REACH * far)
    return near + tail * (1 - far - near), grown, np.where(np.isnan(z), 0, softness * middle)


def weighed_terms(z: Any, fitted: Any, ramp: Any, simple: bool) -> tuple[Any, Any, tuple, tuple]:
    """Each cell's weight, its weighted residual, and its terms in its row's and column's sums."""
    weights, grown, softness = weigh(z, fitted, ramp, simple)
    kept = np.where(weights > 0, z, 0)
    pull, lost = weights * kept, (1 - weights) * grown
    shared = weights, pull * kept
    sides = np.where(z < 0, lost, 0), np.where(z > 0, lost, 0)
    return weights, pull, (*shared, pull * pull, softness), (*shared, *sides)


def dense_residual(
    data: NDArray,
    fitted: NDArray,
    weights: NDArray,
    centre: NDArray,
    column_gain: NDArray,
    row_gain: NDArray,
    ramp: NDArray,
    row_stats: NDArray,
    column_stats: NDArray,
) -> None:
    """Turn `fitted` into the weighted residual, in units of the noise."""
    z = ((data - centre) * column_gain).astype(fitted.dtype) * row_gain[:, None] - fitted
    terms = weighed_terms(z, fitted / row_gain[:, None], ramp, is_simple(ramp))
    weights[:], fitted[:], across, down = terms
    for place in range(4):
        row_stats[:, place] = np.einsum("ij->i", across[place])
        column_stats[place, : z.shape[1]] += np.einsum("ij->j", down[place])


def diagonal_step(
    U: NDArray, pulls: NDArray, row_stats: NDArray, curvature: tuple, basis: NDArray
) -> None:
    """A Newton step for each row of U, with `share * sizes + ridge` as its curvature.

    `pulls` is the residual times [V, probes]. U becomes the step times the share, and `basis`,
    after its first column, receives the new U and the probes' images.
    """
    (sizes, ridge, slope, least), d = curvature, U.shape[1]
    share, gradient = slope * row_stats[:, WEIGHT, None] + least, pulls[:, :d] - ridge * U
    step = gradient / (share * sizes + ridge)
    basis[:, 1 : d + 1], basis[:, d + 1 :] = U + step, pulls[:, d:]
    U[:], row_stats[:, MOVED] = step * share, np.einsum("ia,ia->i", step, gradient)


def solve_packed(
    grams: NDArray, ridge: NDArray, sides: NDArray, floor: NDArray, jitter: float
) -> None:
    """Solve `(G + diag(ridge)) x = b` for many small G at once, in place.

    Systems lie along the last axis. `grams` holds lower triangles row by row, and `sides` the
    right-hand sides. `floor` is scratch.
    """
    index = np.arange(len(sides))
    high, low = np.maximum.outer(index, index), np.minimum.outer(index, index)
    whole = grams.T[:, high * (high + 1) // 2 + low].astype(float)
    whole[:, index, index] = whole[:, index, index] * (1 + jitter) + ridge + 1e-30
    sides[:] = np.linalg.solve(whole, sides.T[..., None])[..., 0].T
