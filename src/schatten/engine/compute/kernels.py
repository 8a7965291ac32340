"""The compiled loops of the scan and of the adaptive solver. `plain` says what they compute.

Inner loops have no branches and no calls, so that they vectorise. Constants are cast to the working
type, because one float64 literal would halve the vector width of a float32 loop.
"""

import numpy as np
from numpy.typing import NDArray

from schatten.engine.compute import plain
from schatten.engine.compute.jit import inline, kernel, kernel_for, kernel_in
from schatten.engine.compute.plain import (
    ABOVE,
    BASE,
    BELOW,
    ENERGY,
    LEAST_GROWTH,
    LOST_ABOVE,
    LOST_BELOW,
    MOVED,
    PULL,
    REACH,
    SLOPE,
    SOFTNESS,
    TAIL,
    WEIGHT,
    WIDTH,
)

_SIDE_BY_SIDE = 8  # columns that are read together

dense_step = kernel_in("schatten.engine.compute.fused", "dense_step")
wide_product = kernel_in("schatten.engine.compute.products", "wide_product")
wide_row_products = kernel_in("schatten.engine.compute.products", "wide_row_products")


@kernel_for(plain.scan)
def scan(data: NDArray, row_counts: NDArray, columns: NDArray) -> None:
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


@kernel_for(plain.transpose)
def transpose(columns: NDArray, rows: NDArray) -> None:
    whole = len(columns) // _SIDE_BY_SIDE * _SIDE_BY_SIDE
    for first in range(0, whole, _SIDE_BY_SIDE):
        for i in range(len(rows)):
            for k in range(_SIDE_BY_SIDE):
                rows[i, np.uintp(first + k)] = columns[np.uintp(first + k), i]
    for i in range(len(rows)):
        for j in range(whole, len(columns)):
            rows[i, np.uintp(j)] = columns[np.uintp(j), i]


@inline
def weigh(z, fitted, below, above, width, slope, base, tail, real):  # type: ignore[no-untyped-def]
    """`plain.weigh` for one cell."""
    zero, one = real(0), real(1)
    growth = base + slope * fitted
    growth = growth if growth > real(LEAST_GROWTH) else real(LEAST_GROWTH)
    middle = (above if z > zero else below) * growth
    ratio = z * z / middle
    near = real(0.5) + (one - ratio) / width
    near = one if near > one else near
    near = near if near > zero else zero
    far = ratio * real(1 / REACH)
    far = far if far < one else one  # the share of the second ramp's weight that is lost
    softness = (one - tail) * near * (one - near) * width + tail * far * (
        real(2) - real(REACH) * far
    )
    return near + tail * (one - far - near), growth, softness * middle if z == z else zero


@kernel_for(plain.dense_residual)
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
    real = fitted.dtype.type
    zero = real(0)
    below, above, width = ramp[BELOW], ramp[ABOVE], ramp[WIDTH]
    slope, base, tail = ramp[SLOPE], ramp[BASE], ramp[TAIL, 0]
    column_weight, column_energy = column_stats[WEIGHT], column_stats[ENERGY]
    lost_below, lost_above = column_stats[LOST_BELOW], column_stats[LOST_ABOVE]
    for i in range(data.shape[0]):
        row, out, gain = data[i], fitted[i], row_gain[i]
        work, scale = weights[i], real(1) / gain
        weight = energy = pull = softness = zero
        for j in range(len(row)):  # apart, or float64 data would halve the next loop's width
            work[j] = real((row[j] - centre[j]) * column_gain[j]) * gain - out[j]
        for j in range(len(row)):
            z = work[j]
            w, growth, soft = weigh(
                z, out[j] * scale, below[j], above[j], width[j], slope[j], base[j], tail, real
            )
            kept, lost = z if w > zero else zero, real(1) - w
            e = kept * w
            out[j], work[j] = e, w
            weight += w
            energy += e * kept
            pull += e * e
            softness += soft
            column_weight[j] += w
            column_energy[j] += e * kept
            lost_below[j] += lost * growth if z < zero else zero
            lost_above[j] += lost * growth if z > zero else zero
        row_stats[i, WEIGHT], row_stats[i, ENERGY] = weight, energy
        row_stats[i, PULL], row_stats[i, SOFTNESS] = pull, softness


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
    ramp: NDArray,
    row_stats: NDArray,
    column_stats: NDArray,
) -> None:
    """`dense_residual` for the stored entries of compressed rows."""
    real = fitted.dtype.type
    for i in range(len(starts) - 1):
        weight = energy = pull = softness = real(0)
        for k in range(starts[i], starts[i + 1]):
            j, line = columns[k], ramp[:, columns[k]]
            z = real((data[k] - centre[j]) * column_gain[j]) * row_gain[i] - fitted[k]
            w, growth, soft = weigh(
                z,
                fitted[k] / row_gain[i],
                line[0],
                line[1],
                line[2],
                line[3],
                line[4],
                line[5],
                real,
            )
            kept, lost = z if w > 0 else real(0), real(1) - w
            fitted[k], weights[k] = kept * w, w
            weight += w
            energy += w * kept * kept
            pull += (w * kept) ** 2
            softness += soft
            column_stats[WEIGHT, j] += w
            column_stats[ENERGY, j] += w * kept * kept
            column_stats[LOST_ABOVE if z > 0 else LOST_BELOW, j] += lost * growth
        row_stats[i, WEIGHT], row_stats[i, ENERGY] = weight, energy
        row_stats[i, PULL], row_stats[i, SOFTNESS] = pull, softness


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


@kernel_for(plain.diagonal_step)
def diagonal_step(
    U: NDArray, pulls: NDArray, row_stats: NDArray, curvature: tuple, basis: NDArray
) -> None:
    sizes, ridge, slope, least = curvature
    real = U.dtype.type
    for i in range(len(U)):
        share, moved = slope * row_stats[i, WEIGHT] + least, real(0)
        for a in range(U.shape[1]):
            gradient = pulls[i, a] - ridge[a] * U[i, a]
            step = gradient / (share * sizes[a] + ridge[a])
            basis[i, a + 1] = U[i, a] + step
            U[i, a] = step * share
            moved += step * gradient
        for a in range(U.shape[1], pulls.shape[1]):
            basis[i, a + 1] = pulls[i, a]
        row_stats[i, MOVED] = moved


@kernel_for(plain.solve_packed)
def solve_packed(
    grams: NDArray, ridge: NDArray, sides: NDArray, floor: NDArray, jitter: float
) -> None:
    """By Cholesky, with a different system in each vector lane."""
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
