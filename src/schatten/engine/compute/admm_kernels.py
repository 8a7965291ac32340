"""The compiled, entry-wise halves of the paper's four algorithms."""

import math

import numpy as np
from numpy.typing import NDArray

from schatten.engine.compute.jit import allocating_kernel, inline, kernel


@inline
def _newton(y, size, order, lost, real):  # type: ignore[no-untyped-def]
    """One step towards the root of `(size - lost * y) * y^order = 1`.

    In cut-offs, half (order 2) or two-thirds (order 3) thresholding lowers `size` by `lost * y`.
    """
    power = y * ((order - real(2)) * y + (real(3) - order))  # y^(order - 1), with no branch
    x = size - lost * y
    return y - (x * y * power - real(1)) / (power * (order * x - lost * y))


@inline
def _in_cutoffs(a, inverse_cutoff, real):  # type: ignore[no-untyped-def]
    size = abs(a) * inverse_cutoff
    size = size if size > real(1) else real(1)
    return size if size < real(1e15) else real(1e15)


@inline
def _rough_root(size, order, lost):  # type: ignore[no-untyped-def]
    """`_newton`'s root in float32. A float's bits are nearly its logarithm: that is the start."""
    single = np.float32
    bits = single(single(size - single(1.2) * lost / size).view(np.int32))
    y = np.int32(single(0x3F7A0000) * (single(1) + single(1) / order) - bits / order)
    return _newton(
        _newton(y.view(np.float32), size, order, lost, single), size, order, lost, single
    )


@allocating_kernel
def split_step(
    data: NDArray, product: NDArray, state: tuple, numbers: tuple
) -> tuple[float, float, float]:
    """Algorithms 1 and 2 from the update of L on; `product`, U V^T, becomes the next M.

    `state` holds the two m x n multipliers, each over mu, and S. L is never stored. Returns the
    squared norms of `U V^T - L`, of `L + S - D`, and of the misfit where D is observed.
    """
    real = product.dtype.type
    gain, decay, cutoff, order, lost = numbers
    coupling = constraint = misfit = 0.0
    roots, inverse = np.empty(data.shape[1], np.float32), real(1) / cutoff
    for i in range(len(data)):
        row, out, A, B, S = data[i], product[i], state[0][i], state[1][i], state[2][i]
        # Three short loops keep more vectors in flight than one long one.
        for j in range(len(row)):
            x = row[j]
            d = real(x * gain) if x == x else real(0)
            S[j] = rest = real(0.5) * (d - out[j] - A[j] + S[j] - B[j])  # D - L - B
            roots[j] = _in_cutoffs(rest, inverse, real)
        for j in range(len(row)):
            roots[j] = _rough_root(roots[j], np.float32(order), np.float32(lost))
        row_coupling = row_constraint = row_misfit = real(0)
        for j in range(len(row)):
            x, p, a, b, rest, y = row[j], out[j], A[j], B[j], S[j], real(roots[j])
            if real(1) + real(1e-10) > real(1):  # decided when compiling: float64 needs one more
                y = _newton(y, _in_cutoffs(rest, inverse, real), order, lost, real)
            shrunk = rest - math.copysign(lost * y * cutoff, rest)
            shrunk = shrunk if abs(rest) > cutoff else real(0)
            d, sparse = real(x * gain) if x == x else real(0), shrunk if x == x else rest
            low_rank = d - rest - b
            apart, excess = p - low_rank, low_rank + sparse - d
            a = (a + apart) * decay
            A[j], B[j], S[j], out[j] = a, (b + excess) * decay, sparse, low_rank - a
            row_coupling += apart * apart
            row_constraint += excess * excess
            row_misfit += (d - p) * (d - p) if x == x else real(0)
        coupling += row_coupling
        constraint += row_constraint
        misfit += row_misfit
    return coupling, constraint, misfit


@kernel
def completion_step(
    data: NDArray, product: NDArray, state: tuple, numbers: tuple
) -> tuple[float, float, float]:
    """`split_step` for Algorithms 3 and 4, which have one m x n multiplier and no S."""
    real = product.dtype.type
    gain, decay, trust = numbers  # trust in the data is 1 / (1 + mu)
    coupling = misfit = 0.0
    for i in range(len(data)):
        row, out, A = data[i], product[i], state[0][i]
        row_coupling = row_misfit = real(0)
        for j in range(len(row)):
            x, p, a = row[j], out[j], A[j]
            residual = real(x * gain) - p if x == x else real(0)
            apart = -a - (trust * (residual - a) if x == x else real(0))
            a = (a + apart) * decay
            A[j], out[j] = a, p - apart - a
            row_coupling += apart * apart
            row_misfit += residual * residual
        coupling += row_coupling
        misfit += row_misfit
    return coupling, 0.0, misfit
