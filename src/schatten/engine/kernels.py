"""The compiled loops of the scan and of the adaptive solver.

Inner loops have no branches and no calls, so that they vectorise. Constants are cast to the working
type, because one float64 literal would halve the vector width of a float32 loop.
"""

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blas import multiply
from schatten.engine.jit import inline, kernel

# Rows of the statistics that the residual kernels keep for each row and column of the data.
WEIGHT, ENERGY, CLIPPED = range(3)
COUNTED = 3  # for rows alone: the entries that have any weight


@kernel
def scan(data: NDArray, row_counts: NDArray, columns: NDArray) -> None:
    """Count what is observed. `columns` gathers each column's count, least and greatest value."""
    counts, least, greatest = columns[0], columns[1], columns[2]
    for i in range(data.shape[0]):
        row, count = data[i], 0
        for j in range(len(row)):
            x = np.float64(row[j])
            count += x == x
            counts[j] += x == x
            least[j] = x if x < least[j] else least[j]
            greatest[j] = x if x > greatest[j] else greatest[j]
        row_counts[i] = count


@inline
def weigh(z, cutoff, reach, tail, real):  # type: ignore[no-untyped-def]
    """For a residual z: what thresholding leaves of it, that as a share of z, and clipped |z|."""
    zero, size = real(0), abs(z)
    u = cutoff / size
    share = tail[0] + u * (tail[1] + u * (tail[2] + u * tail[3]))
    share = real(1) if size <= cutoff else share
    counted = size < reach  # false for a gap
    clipped = real(1) if size > real(1) else size
    return z * share if counted else zero, share if counted else zero, clipped if z == z else zero


@kernel
def dense_residual(
    data: NDArray,
    fitted: NDArray,
    weights: NDArray,
    centre: NDArray,
    column_gain: NDArray,
    row_gain: NDArray,
    loss: tuple,
    row_stats: NDArray,
    column_stats: NDArray,
) -> None:
    """Turn `fitted` into the residual less its thresholded part, in units of the noise.

    `weights` has the shape of the data, or a single row if the caller has no use for them.
    """
    real = fitted.dtype.type
    cutoff, reach, tail = loss
    column_weight, column_energy = column_stats[WEIGHT], column_stats[ENERGY]
    column_clipped = column_stats[CLIPPED]
    for i in range(data.shape[0]):
        row, out, gain = data[i], fitted[i], row_gain[i]
        row_weights = weights[i if len(weights) > 1 else 0]
        weight = energy = clipped = counted = real(0)
        for j in range(len(row)):  # apart, or float64 data would halve the next loop's width
            out[j] = real((row[j] - centre[j]) * column_gain[j]) * gain - out[j]
        for j in range(len(row)):
            e, w, c = weigh(out[j], cutoff, reach, tail, real)
            out[j], row_weights[j] = e, w
            weight += w
            energy += e * e
            clipped += c
            counted += real(1) if w > real(0) else real(0)
            column_weight[j] += w
            column_energy[j] += e * e
            column_clipped[j] += c
        row_stats[i, WEIGHT], row_stats[i, ENERGY], row_stats[i, CLIPPED] = weight, energy, clipped
        row_stats[i, COUNTED] = counted


@kernel
def sparse_residual(
    data: NDArray,
    starts: NDArray,
    columns: NDArray,
    fitted: NDArray,
    weights: NDArray,
    centre: NDArray,
    column_gain: NDArray,
    row_gain: NDArray,
    loss: tuple,
    row_stats: NDArray,
    column_stats: NDArray,
) -> None:
    """`dense_residual` for the stored entries of compressed rows."""
    real = fitted.dtype.type
    cutoff, reach, tail = loss
    for i in range(len(starts) - 1):
        weight = energy = clipped = counted = real(0)
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            z = real((data[k] - centre[j]) * column_gain[j]) * row_gain[i] - fitted[k]
            e, w, c = weigh(z, cutoff, reach, tail, real)
            fitted[k], weights[k] = e, w
            weight += w
            energy += e * e
            clipped += c
            counted += real(1) if w > real(0) else real(0)
            column_stats[WEIGHT, j] += w
            column_stats[ENERGY, j] += e * e
            column_stats[CLIPPED, j] += c
        row_stats[i, WEIGHT], row_stats[i, ENERGY], row_stats[i, CLIPPED] = weight, energy, clipped
        row_stats[i, COUNTED] = counted


@kernel
def sampled_product(
    U: NDArray, V: NDArray, starts: NDArray, columns: NDArray, out: NDArray
) -> None:
    """`U @ V.T` at the stored entries of compressed rows."""
    for i in range(len(starts) - 1):
        for k in range(starts[i], starts[i + 1]):
            total = out.dtype.type(0)
            for a in range(U.shape[1]):
                total += U[i, a] * V[columns[k], a]
            out[k] = total


@kernel
def diagonal_step(
    U: NDArray, pulls: NDArray, row_stats: NDArray, curvature: tuple, basis: NDArray
) -> float:
    """A Newton step for each row of U, with `share * values + ridge` as its curvature.

    `pulls` is the residual times [V, probes]. U becomes the step times the share, and `basis`,
    after its first column, receives the new U and the probes' images. Returns the squared change.
    """
    values, ridge, slope, least = curvature
    moved = 0.0
    for i in range(len(U)):
        share = slope * row_stats[i, WEIGHT] + least
        for a in range(U.shape[1]):
            step = (pulls[i, a] - ridge[a] * U[i, a]) / (share * values[a] + ridge[a])
            basis[i, a + 1] = U[i, a] + step
            U[i, a] = step * share
            moved += step * step * share * values[a]
        for a in range(U.shape[1], pulls.shape[1]):
            basis[i, a + 1] = pulls[i, a]
    return moved


@kernel
def dense_step(
    data: NDArray, whitening: tuple, rows: tuple, columns: tuple, curvature: tuple, scratch: tuple
) -> float:
    """`dense_residual` and `diagonal_step` with their three products, a few rows at a time.

    It is one call because threads that return to Python after each product queue for the GIL.
    """
    U, gain, row_stats, basis = rows
    Vt, directions, pull, column_stats = columns
    centre, column_gain, loss = whitening
    work, fitted, pulls, unused = scratch
    moved = 0.0
    for top in range(0, len(data), len(fitted)):
        end = min(top + len(fitted), len(data))
        E, old, new, stats = fitted[: end - top], U[top:end], basis[top:end], row_stats[top:end]
        multiply(work, old, Vt, E, False)
        dense_residual(
            data[top:end], E, unused, centre, column_gain, gain[top:end], loss, stats, column_stats
        )
        multiply(work, E, directions, pulls[: end - top], False)
        moved += diagonal_step(old, pulls, stats, curvature, new)
        multiply(work, new, E, pull, True)
    return moved


@kernel
def solve_packed(
    grams: NDArray, ridge: NDArray, sides: NDArray, floor: NDArray, jitter: float
) -> None:
    """Solve `(G + diag(ridge)) x = b` for many small G at once, by Cholesky, in place.

    Systems lie along the last axis, so the vector lanes hold different systems. `grams` holds lower
    triangles row by row, and `sides` the right-hand sides. `floor` is scratch.
    """
    real = grams.dtype.type
    d, count = sides.shape
    for a in range(d):
        first = a * (a + 1) // 2
        pivot, side = grams[first + a], sides[a]
        for i in range(count):
            floor[i] = pivot[i] * real(jitter) + real(1e-30)
            pivot[i] += ridge[a] + floor[i]
        for b in range(a + 1):
            other = b * (b + 1) // 2
            entry = grams[first + b]
            for c in range(b):
                left, right = grams[first + c], grams[other + c]
                for i in range(count):
                    entry[i] -= left[i] * right[i]
            if b < a:
                inverse, solved = grams[other + b], sides[b]
                for i in range(count):
                    entry[i] *= inverse[i]
                    side[i] -= entry[i] * solved[i]
        for i in range(count):
            pivot[i] = real(1) / np.sqrt(pivot[i] if pivot[i] > floor[i] else floor[i])
            side[i] *= pivot[i]
    for a in range(d - 1, -1, -1):
        first = a * (a + 1) // 2
        pivot, side = grams[first + a], sides[a]
        for i in range(count):
            side[i] *= pivot[i]
        for b in range(a):
            entry, earlier = grams[first + b], sides[b]
            for i in range(count):
                earlier[i] -= entry[i] * side[i]
