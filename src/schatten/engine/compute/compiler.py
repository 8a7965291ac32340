"""All that needs Numba to be loaded: from a Python function to a `Program`."""

import logging
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numba
from llvmlite import binding as llvm
from llvmlite import ir
from numba.core import cgutils, config, types
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.np.arrayobj import populate_array

from schatten.engine.compute.native import Program

# Everything in `fastmath` but the promise of no NaN and no infinity: NaN marks a gap.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"arcp", "contract", "nsz", "reassoc"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
}
_ADDRESS, _STATUS = cgutils.voidptr_t, ir.IntType(32)
# After the head of every Python object, NumPy's has: the data, `ndim`, the shape and the strides.
_ARRAY = ir.LiteralStructType([_ADDRESS, ir.IntType(32), *[cgutils.intp_t.as_pointer()] * 2])


def for_kernel(function: Callable[..., Any], allocates: bool) -> Any:
    options: dict[str, Any] = _OPTIONS | {"_nrt": allocates}  # Numba's runtime
    return numba.njit(**options)(function)


def for_helper(function: Callable[..., Any]) -> Any:
    return numba.njit(**_OPTIONS, forceinline=True)(function)


def load_runtime() -> None:
    """Tell LLVM where Numba's own functions are."""
    rtsys.initialize(cpu_target.target_context)


@cache
def _announce() -> None:
    message = "Compiling for this processor. This takes a few seconds, once."
    logging.getLogger("schatten").info(message)


def _leaves(kinds: Any) -> Iterator[Any]:
    for kind in kinds:
        yield from _leaves(kind) if isinstance(kind, types.BaseTuple) else [kind]


def _array(builder: ir.IRBuilder, kind: Any, address: Any) -> Any:
    """Numba's view of the NumPy array at this address. The caller keeps it alive."""
    context = cpu_target.target_context
    body = builder.gep(address, [cgutils.intp_t(object.__basicsize__)])
    data, _, *lists = cgutils.unpack_tuple(
        builder, builder.load(builder.bitcast(body, _ARRAY.as_pointer()))
    )
    shape, strides = (
        [builder.load(cgutils.gep(builder, each, axis)) for axis in range(kind.ndim)]
        for each in lists
    )
    array = context.make_array(kind)(context, builder)
    size = context.get_abi_sizeof(context.get_data_type(kind.dtype))
    populate_array(array, builder.bitcast(data, array.data.type), shape, strides, size, None)
    return array._getvalue()


def _entry(signature: Any) -> tuple[ir.Module, int]:
    """The `int entry(kernel, arguments, results)` that `native` calls; how many results it has."""
    context, kinds, returned = cpu_target.target_context, signature.args, signature.return_type
    fields = ir.LiteralStructType(
        _ADDRESS if isinstance(kind, types.Array) else context.get_data_type(kind)
        for kind in _leaves(kinds)
    )
    called = context.call_conv.get_function_type(returned, kinds)
    pointers = [each.as_pointer() for each in (called, fields, ir.DoubleType())]
    module = context.create_module("entry")
    entry = ir.Function(module, ir.FunctionType(_STATUS, pointers), "entry")
    builder, (kernel, given, results) = ir.IRBuilder(entry.append_basic_block()), entry.args
    places = (cgutils.gep(builder, given, 0, k) for k in range(len(fields)))

    def unpack(kind: Any) -> Any:
        if isinstance(kind, types.Array):
            return _array(builder, kind, builder.load(next(places)))
        if isinstance(kind, types.Number | types.Boolean):
            return context.unpack_value(builder, kind, next(places))
        return context.make_tuple(builder, kind, list(map(unpack, kind)))

    status, answer = context.call_conv.call_function(
        builder, kernel, returned, kinds, [unpack(kind) for kind in kinds]
    )
    several = isinstance(returned, types.BaseTuple)
    values = cgutils.unpack_tuple(builder, answer) if several else [answer]
    members = [kind for kind in _leaves([returned]) if kind != types.none]
    for k, (value, kind) in enumerate(zip(values, members, strict=False)):
        value = context.cast(builder, value, kind, types.float64)
        builder.store(value, cgutils.gep(builder, results, k))
    builder.ret(builder.zext(status.is_error, _STATUS))
    return module, len(members)


def compile_for(dispatcher: Callable[[], Any], arguments: tuple) -> Program:
    _announce()
    # NUMBA_DISABLE_JIT is meant for the user's own code. Vector instructions cannot be interpreted.
    disabled, vars(config)["DISABLE_JIT"] = vars(config)["DISABLE_JIT"], 0
    try:
        dispatcher().compile(kinds := tuple(map(numba.typeof, arguments)))
    finally:
        vars(config)["DISABLE_JIT"] = disabled
    compiled = dispatcher().overloads[kinds]
    _, _, (code, bitcode) = compiled.library.serialize_using_object_code()
    declared = (each.name for each in llvm.parse_bitcode(bitcode).functions if each.is_declaration)
    imports = tuple(name for name in declared if not name.startswith("llvm."))
    entry, n_results = _entry(compiled.signature)
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(opt=1, jit=True)
    objects = code, machine.emit_object(llvm.parse_assembly(str(entry)))
    return Program(objects, compiled.fndesc.llvm_func_name, imports, n_results)
