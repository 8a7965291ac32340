"""Vector instructions written as arithmetic, for the few loops that decide the speed.

Inside a Numba intrinsic, an expression in `Lanes` writes the LLVM instructions that compute it.
LLVM fits them to whatever processor it finds. Numba's own vectoriser is used everywhere else; it
cannot keep several rows' sums in registers.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

_FLAGS = "arcp", "contract", "nsz", "reassoc"
_INT = ir.IntType(32)


def _arithmetic(name: str) -> tuple[Callable[..., "Lanes"], Callable[..., "Lanes"]]:
    def forward(self: "Lanes", other: Any) -> "Lanes":
        write = getattr(self.builder, name)
        return Lanes(self.builder, write(self.value, self.like(other).value, flags=_FLAGS))

    return forward, lambda self, other: forward(self.like(other), self)


class Lanes:
    """A vector of floats, or of truth values. A few NumPy functions take it in place of arrays."""

    def __init__(self, builder: ir.IRBuilder, value: Any) -> None:
        self.builder, self.value = builder, value

    __add__, __radd__ = _arithmetic("fadd")
    __sub__, __rsub__ = _arithmetic("fsub")
    __mul__, __rmul__ = _arithmetic("fmul")
    __truediv__, __rtruediv__ = _arithmetic("fdiv")

    def like(self, other: Any) -> "Lanes":
        if isinstance(other, Lanes):
            return other
        kind = self.value.type
        return Lanes(self.builder, kind([float(other)] * kind.count))

    def __gt__(self, other: Any) -> "Lanes":
        value = self.builder.fcmp_ordered(">", self.value, self.like(other).value)
        return Lanes(self.builder, value)

    def __lt__(self, other: Any) -> "Lanes":
        return self.like(other) > self

    def choose(self, yes: Any, no: Any) -> "Lanes":
        model = yes if isinstance(yes, Lanes) else no
        values = model.like(yes).value, model.like(no).value
        return Lanes(self.builder, self.builder.select(self.value, *values))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return self.choose(*arguments[1:]) if function is np.where else NotImplemented

    def __array_ufunc__(self, function: Any, method: str, _: Any, bound: Any = None) -> Any:
        """The bound is never NaN, which makes each of these one instruction."""
        if function is np.isnan:
            return Lanes(self.builder, self.builder.fcmp_unordered("uno", self.value, self.value))
        if function is np.minimum:
            return (self > bound).choose(bound, self)
        if function in (np.fmin, np.fmax):
            return (self < bound if function is np.fmin else self > bound).choose(self, bound)
        return NotImplemented

    def astype(self, kind: ir.VectorType) -> "Lanes":
        if kind == self.value.type:
            return self
        narrower = isinstance(kind.element, ir.FloatType)
        convert = self.builder.fptrunc if narrower else self.builder.fpext
        return Lanes(self.builder, convert(self.value, kind))

    def total(self) -> Any:
        zero = self.value.type.element(0)
        return _call(
            self.builder, "vector.reduce.fadd", self.value.type, zero.type, zero, self.value
        )


def _call(builder: ir.IRBuilder, name: str, vector: Any, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    full_name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, kind, full_name)
    return builder.call(function, arguments, fastmath=_FLAGS)


class Sum:
    """A running total that stays in a register."""

    def __init__(self, start: Lanes) -> None:
        self._builder = start.builder
        self._place = cgutils.alloca_once_value(start.builder, start.value)

    def add(self, lanes: Lanes) -> None:
        self._builder.store((self.lanes + lanes).value, self._place)

    @property
    def lanes(self) -> Lanes:
        return Lanes(self._builder, self._builder.load(self._place))


class Array:
    """An argument of an intrinsic. Indexing it gives the vector that starts at that entry."""

    def __init__(self, writer: "Writer", kind: Any, value: Any) -> None:
        self._writer, self._kind = writer, kind
        self._array = writer.context.make_array(kind)(writer.context, writer.builder, value)
        self.shape = cgutils.unpack_tuple(writer.builder, self._array.shape)
        self.vector = ir.VectorType(writer.context.get_value_type(kind.dtype), writer.n_lanes)

    def place(self, index: Any) -> Any:
        writer, index = self._writer, index if isinstance(index, tuple) else (index,)
        index = [cgutils.intp_t(k) if isinstance(k, int) else k for k in index]
        return cgutils.get_item_pointer(
            writer.context, writer.builder, self._kind, self._array, index
        )

    def _for_vector(self, place: Any) -> Any:
        return self._writer.builder.bitcast(place, self.vector.as_pointer())

    def load(self, place: Any) -> Lanes:
        builder = self._writer.builder
        return Lanes(builder, builder.load(self._for_vector(place), align=4))

    def __getitem__(self, index: Any) -> Lanes:
        return self.load(self.place(index))

    def __setitem__(self, index: Any, lanes: Lanes) -> None:
        self._writer.builder.store(lanes.value, self._for_vector(self.place(index)), align=4)

    def prefetch(self, *index: Any) -> None:
        """Ask for the vector at this entry ahead of time. It need not exist."""
        builder = self._writer.builder
        place = builder.bitcast(self.place(index), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for offset in range(0, self.vector.count * self._kind.dtype.bitwidth // 8, 64):
            builder.call(function, [builder.gep(place, [_INT(offset)]), _INT(0), _INT(2), _INT(1)])

    def repeated(self, *index: Any) -> Lanes:
        """One entry in every lane."""
        builder, blank = self._writer.builder, self.vector(None)
        first = builder.insert_element(blank, builder.load(self.place(index)), _INT(0))
        everywhere = ir.VectorType(_INT, self.vector.count)(None)
        return Lanes(builder, builder.shuffle_vector(first, blank, everywhere))


class Writer:
    """The body of an intrinsic that works in the float type `real`."""

    def __init__(self, context: Any, builder: ir.IRBuilder, real: Any) -> None:
        self.context, self.builder = context, builder
        # There are 32 registers of 64 bytes, or else room for 16 of 32 bytes.
        self.roominess = 4 if "+avx512f" in context.codegen().magic_tuple()[2] else 2
        self.n_lanes = 128 * self.roominess // real.bitwidth
        self.zero = Lanes(builder, ir.VectorType(context.get_value_type(real), self.n_lanes)(None))

    def arrays(self, kinds: Any, values: Any) -> list[Array]:
        return [Array(self, kind, value) for kind, value in zip(kinds, values, strict=True)]

    def following(self, first: Any, count: int, step: int = 1) -> list[Any]:
        return [self.builder.add(first, first.type(k * step)) for k in range(count)]

    def lines(self, first: Any, count: int, length: Any) -> list[Any]:
        """So many places along an axis. Past its end, they repeat the last."""
        builder, places = self.builder, self.following(first, count)
        last = builder.sub(length, length.type(1))
        return [builder.select(builder.icmp_signed("<", k, last), k, last) for k in places]

    @contextmanager
    def loop(self, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
        start = stop.type(start) if isinstance(start, int) else start
        with cgutils.for_range_slice(self.builder, start, stop, stop.type(step)) as (index, _):
            yield index
