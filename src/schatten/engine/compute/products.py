"""Matrix products with one short side.

BLAS first copies its operands into a layout of its own, which at rank 20 costs more than the
arithmetic. These keep a small block of the result in vector registers, and copy nothing. The long
axis must be the last, contiguous, and taken in multiples of 64 entries.
"""

from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from schatten.engine.compute.jit import inline
from schatten.engine.compute.lanes import Lanes, Sum, Writer

STRETCH = 1024  # of the long axis, for which a few dozen rows stay in the core's own cache
_HEIGHT = 4  # rows of a block


def _add_products(sums: list[list[Sum]], left: list[Lanes], right: list[Lanes]) -> None:
    for a, row in zip(left, sums, strict=True):
        for b, total in zip(right, row, strict=True):
            total.add(a * b)


@intrinsic
def _block(typing_context, A, B, out, i, j, keep):  # type: ignore[no-untyped-def]
    """The block of `A @ B` at (i, j), added to `out` or replacing it. Returns the next j."""

    def write(context, builder, signature, arguments):  # type: ignore[no-untyped-def]
        w, (i, j, keep) = Writer(context, builder, signature.args[0].dtype), arguments[3:]
        A, B, out = w.arrays(signature.args[:3], arguments[:3])
        rows = w.lines(i, _HEIGHT, out.shape[0])
        *columns, after = w.following(j, w.roominess + 1, w.n_lanes)
        sums = [[Sum(w.zero) for _ in columns] for _ in rows]
        cells = [(sums[r][c], (i, j)) for r, i in enumerate(rows) for c, j in enumerate(columns)]
        with builder.if_then(keep):
            for total, index in cells:
                total.add(out[index])
        with w.loop(0, B.shape[0]) as k:
            _add_products(sums, [A.repeated(i, k) for i in rows], [B[k, j] for j in columns])
        for total, index in cells:
            out[index] = total.lanes
        return after

    return types.intp(A, B, out, types.intp, types.intp, types.boolean), write


@intrinsic
def _dots(typing_context, A, B, out, i, j, start, stop):  # type: ignore[no-untyped-def]
    """Add the block at (i, j) of `A[:, start:stop] @ B[:, start:stop].T`. Returns the next j."""

    def write(context, builder, signature, arguments):  # type: ignore[no-untyped-def]
        w, (i, j, start, stop) = Writer(context, builder, signature.args[0].dtype), arguments[3:]
        A, B, out = w.arrays(signature.args[:3], arguments[:3])
        rows, others = w.lines(i, _HEIGHT, out.shape[0]), w.lines(j, w.roominess, out.shape[1])
        sums = [[Sum(w.zero) for _ in others] for _ in rows]
        with w.loop(start, stop, w.n_lanes) as k:
            _add_products(sums, [A[a, k] for a in rows], [B[b, k] for b in others])
        cells = [(sums[r][c], (a, b)) for r, a in enumerate(rows) for c, b in enumerate(others)]
        # All are read before any is written, as a repeated line must not count twice.
        totals = [builder.fadd(builder.load(out.place(at)), s.lanes.total()) for s, at in cells]
        for total, (_, at) in zip(totals, cells, strict=True):
            builder.store(total, out.place(at))
        return builder.add(j, j.type(w.roominess))

    return types.intp(A, B, out, *[types.intp] * 4), write


@inline
def multiply(A, B, out, start, stop, accumulate):  # type: ignore[no-untyped-def]
    """`out = A @ B`, or `out += A @ B`, in the columns from `start` to `stop`."""
    j = start
    while j < stop and len(out):
        after = j
        for i in range(0, len(out), _HEIGHT):
            after = _block(A, B, out, i, j, accumulate)
        j = after


@inline
def add_row_products(A, B, out, start, stop):  # type: ignore[no-untyped-def]
    """`out += A[:, start:stop] @ B[:, start:stop].T`."""
    for i in range(0, len(out), _HEIGHT):
        j = 0
        while j < out.shape[1]:
            j = _dots(A, B, out, i, j, start, stop)


def wide_product(A: NDArray, B: NDArray, out: NDArray, stop: int) -> None:
    multiply(A, B, out, 0, stop, False)


def wide_row_products(A: NDArray, B: NDArray, out: NDArray, stop: int) -> None:
    for start in range(0, stop, STRETCH):
        add_row_products(A, B, out, start, min(start + STRETCH, stop))
