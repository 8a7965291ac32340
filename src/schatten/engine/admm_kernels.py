"""The compiled, entry-wise halves of the paper's four algorithms."""

import numpy as np
from numpy.typing import NDArray

from schatten.engine.jit import inline, kernel


@inline
def _newton(y, size, order, lost, real):  # type: ignore[no-untyped-def]
    """One step towards the root of `(size - lost * y) * y^order = 1`, for an order of 2 or 3."""
    power = y * ((order - real(2)) * y + (real(3) - order))  # y^(order - 1), with no branch
    x = size - lost * y
    return y - (x * y * power - real(1)) / (power * (order * x - lost * y))


@inline
def _threshold(a, cutoff, order, lost, real):  # type: ignore[no-untyped-def]
    """Half (order 2) or two-thirds (order 3) thresholding, without arccos or cosh.

    In cut-offs, the result x solves `x + lost * y = |a|` with `y = x^(-1 / order)`.
    """
    single = np.float32
    size = abs(a) / cutoff
    kept = size > real(1)
    size = size if kept else real(1)
    size = size if size < real(1e15) else real(1e15)
    rough, k, c = single(size), single(order), single(lost)
    # The bits of a float are nearly its logarithm, which gives y within 4%.
    bits = single(single(rough - single(1.2) * c / rough).view(np.int32))
    y = np.int32(single(0x3F7A0000) * (single(1) + single(1) / k) - bits / k).view(np.float32)
    y = real(_newton(_newton(y, rough, k, c, single), rough, k, c, single))
    if real(1) + real(1e-10) > real(1):  # decided when compiling: double precision needs one more
        y = _newton(y, size, order, lost, real)
    shrinkage = lost * y * cutoff
    return (a - shrinkage if a > real(0) else a + shrinkage) if kept else real(0)


@kernel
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
    for i in range(len(data)):
        row, out, A, B, S = data[i], product[i], state[0][i], state[1][i], state[2][i]
        row_coupling = row_constraint = row_misfit = real(0)
        for j in range(len(row)):
            x, p, a, b = row[j], out[j], A[j], B[j]
            d = x * gain if x == x else real(0)
            low_rank = real(0.5) * (p + a - S[j] + d - b)
            rest = d - low_rank - b
            shrunk = _threshold(rest, cutoff, order, lost, real)
            sparse = shrunk if x == x else rest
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
            residual = x * gain - p if x == x else real(0)
            apart = -a - (trust * (residual - a) if x == x else real(0))
            a = (a + apart) * decay
            A[j], out[j] = a, p - apart - a
            row_coupling += apart * apart
            row_misfit += residual * residual
        coupling += row_coupling
        misfit += row_misfit
    return coupling, 0.0, misfit
