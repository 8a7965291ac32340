"""The compiled, entry-wise halves of the paper's four algorithms."""

import numpy as np
from numpy.typing import NDArray

from schatten.engine.jit import inline, kernel


@inline
def _rough_inverse_root(x, cubic):  # type: ignore[no-untyped-def]
    """`x^(-1/2)` or `x^(-1/3)` within 4%: the bits of a float are nearly its logarithm."""
    bits = np.float32(np.float32(x).view(np.int32))
    base = np.float32(0x54A21D2A) if cubic else np.float32(0x5F375A86)
    order = np.float32(1 / 3) if cubic else np.float32(1 / 2)
    return np.int32(base - bits * order).view(np.float32)


@inline
def _newton(y, size, lost, cubic, real):  # type: ignore[no-untyped-def]
    """One step towards the root of `(size - lost * y) * y^k = 1`, where k is 2 or 3."""
    power = y * y if cubic else y
    order = real(3) if cubic else real(2)
    x = size - lost * y
    return y - (x * y * power - real(1)) / (power * (order * x - lost * y))


@inline
def _threshold(a, cutoff, cubic, real):  # type: ignore[no-untyped-def]
    """Half (or, if `cubic`, two-thirds) thresholding, without arccos or cosh.

    In cut-offs, the result x solves `x + lost * x^(-1/k) = |a|`. Newton's method finds x^(-1/k).
    """
    lost = real(0.5 ** (4 / 3)) if cubic else real((2 / 3) ** 0.5 / 3)
    size = abs(a) / cutoff
    kept = size > real(1)
    size = size if kept else real(1)
    size = size if size < real(1e15) else real(1e15)
    y = real(_rough_inverse_root(size, cubic))
    y = real(_rough_inverse_root(size - lost * y * (real(1) + real(0.2) * y), cubic))
    y = _newton(y, size, lost, cubic, real)
    y = _newton(y, size, lost, cubic, real)
    y = _newton(y, size, lost, cubic, real)
    shrinkage = lost * y * cutoff
    return (a - shrinkage if a > 0 else a + shrinkage) if kept else real(0)


@kernel
def split_step(
    data: NDArray, product: NDArray, state: NDArray, numbers: tuple, cubic: bool
) -> tuple[float, float, float]:
    """Algorithms 1 and 2 from the update of L on; `product`, U V^T, becomes the next M.

    `state[i]` holds row i of the two m x n multipliers, each over mu, and of S. L is never stored.
    Returns the squared norms of `U V^T - L` and `L + S - D`, and of the misfit where observed.
    """
    real = product.dtype.type
    gain, cutoff, decay = numbers
    coupling = constraint = misfit = 0.0
    for i in range(len(data)):
        row, out, A, B, S = data[i], product[i], state[i, 0], state[i, 1], state[i, 2]
        row_coupling = row_constraint = row_misfit = real(0)
        for j in range(len(row)):
            observed = row[j] == row[j]
            d, p, a, b = row[j] * gain if observed else real(0), out[j], A[j], B[j]
            low_rank = real(0.5) * (p + a - S[j] + d - b)
            rest = d - low_rank - b
            shrunk = _threshold(rest, cutoff, cubic, real)
            sparse = shrunk if observed else rest
            apart, excess = p - low_rank, low_rank + sparse - d
            a = (a + apart) * decay
            A[j], B[j], S[j], out[j] = a, (b + excess) * decay, sparse, low_rank - a
            row_coupling += apart * apart
            row_constraint += excess * excess
            row_misfit += (d - p) * (d - p) if observed else real(0)
        coupling += row_coupling
        constraint += row_constraint
        misfit += row_misfit
    return coupling, constraint, misfit


@kernel
def completion_step(
    data: NDArray, product: NDArray, state: NDArray, numbers: tuple
) -> tuple[float, float, float]:
    """`split_step` for Algorithms 3 and 4, which have one m x n multiplier and no S."""
    real = product.dtype.type
    gain, trust, decay = numbers  # trust in the data is 1 / (1 + mu)
    coupling = misfit = 0.0
    for i in range(len(data)):
        row, out, A = data[i], product[i], state[i, 0]
        row_coupling = row_misfit = real(0)
        for j in range(len(row)):
            observed = row[j] == row[j]
            p, a = out[j], A[j]
            residual = row[j] * gain - p if observed else real(0)
            apart = -a - (trust * (residual - a) if observed else real(0))
            a = (a + apart) * decay
            A[j], out[j] = a, p - apart - a
            row_coupling += apart * apart
            row_misfit += residual * residual
        coupling += row_coupling
        misfit += row_misfit
    return coupling, 0.0, misfit
