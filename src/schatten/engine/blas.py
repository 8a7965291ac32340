"""The usual step as one compiled call, which makes its products through SciPy's BLAS.

Numba's own `np.dot` cannot add to its output, and takes a second longer to compile.
"""

from functools import cache

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import get_cython_function_address, intrinsic
from numpy.typing import NDArray

from schatten.engine.jit import inline, kernel
from schatten.engine.kernels import dense_residual, diagonal_step

_LETTERS = np.frombuffer(b"NT", np.uint8)


@cache
def _routine(dtype: np.dtype) -> int:
    name = "sgemm" if dtype == np.float32 else "dgemm"
    return get_cython_function_address("scipy.linalg.cython_blas", name)


@intrinsic
def _call(typing_context, address, pointers):  # type: ignore[no-untyped-def]
    """Call the function at an address, which changes from run to run and so cannot be cached."""

    def generate(context, builder, signature, arguments):  # type: ignore[no-untyped-def]
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer] * len(pointers))
        values = [builder.extract_value(arguments[1], k) for k in range(len(pointers))]
        function = builder.inttoptr(arguments[0], kind.as_pointer())
        builder.call(function, [builder.inttoptr(value, pointer) for value in values])

    return types.none(address, pointers), generate


def workspace(dtype: np.dtype) -> tuple[int, NDArray, NDArray, NDArray]:
    """The routine, and memory for the arguments that it takes by address. One for each thread."""
    return _routine(dtype), _LETTERS, np.empty(5, np.intc), np.array([0, 1], dtype)


@inline
def multiply(work, A, B, out, accumulate):  # type: ignore[no-untyped-def]
    """`out = A @ B` or, to accumulate, `out += A.T @ B`. All three are C-contiguous."""
    gemm, letters, sizes, numbers = work
    sizes[0], sizes[1], sizes[2] = out.shape[1], out.shape[0], B.shape[0]
    sizes[3], sizes[4] = max(B.shape[1], 1), max(A.shape[1], 1)
    plain, size, zero = letters.ctypes.data, sizes.ctypes.data, numbers.ctypes.data
    step, which = np.uintp(sizes.itemsize), np.uintp(accumulate)
    one = zero + np.uintp(numbers.itemsize)
    m, n, k = size, size + step, size + step + step
    row_of_B, row_of_A = k + step, k + step + step
    # BLAS sees the transposes, so the operands swap places.
    operands = B.ctypes.data, row_of_B, A.ctypes.data, row_of_A
    result = one if accumulate else zero, out.ctypes.data, row_of_B
    _call(gemm, (plain, plain + which, m, n, k, one) + operands + result)  # noqa: RUF005


@kernel
def dense_step(
    data: NDArray, whitening: tuple, rows: tuple, columns: tuple, curvature: tuple, scratch: tuple
) -> None:
    """`dense_residual` and `diagonal_step` with their three products, a few rows at a time.

    It is one call because threads that return to Python after each product queue for the GIL.
    """
    U, gain, row_stats, basis = rows
    Vt, directions, pull, column_stats = columns
    centre, column_gain, ramp = whitening
    work, fitted, pulls, unused = scratch
    for top in range(0, len(data), len(fitted)):
        end = min(top + len(fitted), len(data))
        E, old, new, stats = fitted[: end - top], U[top:end], basis[top:end], row_stats[top:end]
        multiply(work, old, Vt, E, False)
        dense_residual(
            data[top:end], E, unused, centre, column_gain, gain[top:end], ramp, stats, column_stats
        )
        multiply(work, E, directions, pulls[: end - top], False)
        diagonal_step(old, pulls, stats, curvature, new)
        multiply(work, new, E, pull, True)
