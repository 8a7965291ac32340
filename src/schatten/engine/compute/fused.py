"""The usual step as one compiled call, on a few rows at a time while they are in cache."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from schatten.engine.compute import plain
from schatten.engine.compute.kernels import diagonal_step
from schatten.engine.compute.lanes import Array, Lanes, Sum, Writer
from schatten.engine.compute.products import STRETCH, add_row_products, multiply

_ROWS_AHEAD = 16  # that are fetched from memory while these are worked on


def _write_residuals(w: Writer, arrays: list[Array], place: list[Any], simple: bool) -> None:
    data, ends, fitted, centre, gain, row_gain, ramp, row_stats, column_stats = arrays
    first, start, stop = place
    builder, (m, n), real = w.builder, data.shape, w.zero.value.type
    whole = builder.sub(n, builder.urem(n, ends.shape[1]))
    rows, gains = w.lines(first, w.roominess, m), []
    for i, wanted in zip(rows, w.following(first, w.roominess), strict=True):
        genuine = Lanes(builder, builder.icmp_signed("==", i, wanted))
        gains.append(genuine.choose(row_gain.repeated(i), np.nan))  # a repeat counts as gaps
    scales, by_row = [1 / each for each in gains], [[Sum(w.zero) for _ in range(4)] for _ in rows]
    with w.loop(start, stop, w.n_lanes) as j:
        inside, line = builder.icmp_signed("<", j, whole), [ramp[k, j] for k in range(6)]
        by_column, results = [column_stats[k, j] for k in range(4)], []
        for i, own_gain, scale, sums in zip(rows, gains, scales, by_row, strict=True):
            places = data.place((i, j)), ends.place((i, builder.sub(j, whole)))
            data.prefetch(builder.add(i, i.type(_ROWS_AHEAD)), j)
            values = data.load(builder.select(inside, *places))
            z = ((values - centre[j]) * gain[j]).astype(real) * own_gain - fitted[i, j]
            _, pull, across, down = plain.weighed_terms(z, fitted[i, j] * scale, line, simple)
            for total, term in zip(sums, across, strict=True):
                total.add(term)
            by_column = [total + term for total, term in zip(by_column, down, strict=True)]
            results.append((i, pull))
        for k, lanes in enumerate(by_column):
            column_stats[k, j] = lanes
        for i, pull in reversed(results):  # so that a row has the last word over its repeats
            fitted[i, j] = pull
    for i, sums in zip(rows, by_row, strict=True):
        for k, total in enumerate(sums):
            stat = row_stats.place((i, k))
            builder.store(builder.fadd(builder.load(stat), total.lanes.total()), stat)


@intrinsic
def _residuals(typing_context, arrays, i, start, stop, simple):  # type: ignore[no-untyped-def]
    """`plain.dense_residual` for a few rows from i on, between two columns. Returns the next i.

    What belongs to the columns is padded, the centres with NaN. The second array holds each row's
    last few values again, so that no vector is read from beyond the data.
    """

    def write(context, builder, signature, arguments):  # type: ignore[no-untyped-def]
        kinds, (values, *place, simple) = signature.args[0], arguments
        w = Writer(context, builder, kinds[2].dtype)
        arrays = w.arrays(kinds, cgutils.unpack_tuple(builder, values))
        with builder.if_else(simple) as branches:
            for branch, case in zip(branches, (True, False), strict=True):
                with branch:
                    _write_residuals(w, arrays, place, case)
        return builder.add(place[0], place[0].type(w.roominess))

    return types.intp(arrays, *[types.intp] * 3, types.boolean), write


def dense_step(
    data: NDArray, whitening: tuple, rows: tuple, columns: tuple, curvature: tuple, scratch: tuple
) -> None:
    """`dense_residual` and `diagonal_step` with their three products.

    It is one call because threads that return to Python after each product queue for the GIL.
    """
    U, gain, row_stats, basis = rows
    directions, pull, column_stats = columns
    centre, column_gain, ramp, simple = whitening
    fitted, pulls, ends = scratch
    n, width = data.shape[1], directions.shape[1]
    n_last = n % ends.shape[1]
    for top in range(0, len(data), len(fitted)):
        end = min(top + len(fitted), len(data))
        E, old, new, stats = fitted[: end - top], U[top:end], basis[top:end], row_stats[top:end]
        band = data[top:end]
        for i in range(len(band)):
            for j in range(n_last):
                ends[i, j] = band[i, n - n_last + j]
            for k in range(stats.shape[1]):
                stats[i, k] = 0
            for k in range(pulls.shape[1]):
                pulls[i, k] = 0
        arrays = band, ends, E, centre, column_gain, gain[top:end], ramp, stats, column_stats
        for start in range(0, width, STRETCH):
            i, stop = 0, min(start + STRETCH, width)
            multiply(old, directions[: U.shape[1]], E, start, stop, False)
            while i < len(band):
                i = _residuals(arrays, i, start, min(stop, n), simple)  # type: ignore[call-arg]
            add_row_products(E, directions, pulls[: end - top], start, stop)
        diagonal_step(old, pulls, stats, curvature, new)
        multiply(new.T, E, pull, 0, width, True)
