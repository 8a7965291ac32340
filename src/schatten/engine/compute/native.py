"""Calls a kernel's machine code without Numba, whose import takes longer than most fits.

The arguments go in one C structure, with an array as the address of its Python object. A small
entry function, which `compiler` writes, unpacks that and calls the kernel.
"""

import ctypes
import struct
import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_C_ORDER, _FORTRAN_ORDER, _ALIGNED, _WRITABLE = 0x1, 0x2, 0x100, 0x400  # NumPy's flags
_TYPE_FLAGS = _C_ORDER | _FORTRAN_ORDER | _ALIGNED | _WRITABLE
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
_loading = threading.Lock()


class Program(NamedTuple):
    """A kernel, compiled for one processor and one list of types."""

    objects: tuple[bytes, ...]  # object files
    symbol: str
    imports: tuple[str, ...]  # the functions that it calls and does not hold
    n_results: int


def _flatten(values: tuple, kinds: list, fields: list) -> None:
    """List the values' types, with a tuple's before those of its members, and their fields."""
    for value in values:
        if isinstance(value, np.ndarray):
            kinds.append((value.dtype, value.ndim, value.flags.num & _TYPE_FLAGS))
            fields.append(id(value))
        elif isinstance(value, tuple):
            kinds.append((type(value), len(value)))
            _flatten(value, kinds, fields)
        else:
            kinds.append((type(value),))
            fields.append(value)


def _describe(kind: tuple) -> tuple[str, str]:
    """A type's name, which is one for all that share code, and its letter for `struct`."""
    if len(kind) == 3:
        dtype, ndim, flags = kind
        flags &= ~_FORTRAN_ORDER if flags & _C_ORDER else _TYPE_FLAGS
        return f"{dtype.str}[{ndim}, {flags}]", "P"
    if len(kind) == 2:
        return f"{kind[0].__name__}({kind[1]})", ""
    dtype = np.dtype(kind[0])
    if dtype.kind not in "biuf":
        raise TypeError(f"A kernel cannot take a {kind[0].__name__}.")
    return dtype.str, dtype.char


class _Loaded:
    def __init__(self, program: Program) -> None:
        from llvmlite import binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
        self._engine = engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        # Elsewhere LLVM may call helpers of its own accord, which Numba knows how to supply.
        if sys.platform != "linux" or not all(map(llvm.address_of_symbol, program.imports)):
            from schatten.engine.compute import compiler

            compiler.load_runtime()
        for code in program.objects:
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        self._entry = _ENTRY(engine.get_function_address("entry"))
        self._kernel = engine.get_function_address(program.symbol)
        self._results = ctypes.c_double * program.n_results

    def __call__(self, packed: bytes) -> Any:
        results = self._results()
        if self._entry(self._kernel, packed, results):  # with the GIL released
            raise MemoryError("A compiled loop could not make its arrays.")
        return tuple(results) if len(results) > 1 else results[0] if results else None


class Caller:
    """Finds the code for the arguments' types: in memory, on disk, or by compiling it."""

    def __init__(self, name: str, dispatcher: Callable[[], Any]) -> None:
        self._name, self._dispatcher = name, dispatcher
        self._by_kinds: dict[tuple, tuple[_Loaded, struct.Struct]] = {}
        self._by_signature: dict[str, _Loaded] = {}

    def __call__(self, *arguments: Any) -> Any:
        kinds: list[tuple] = []
        fields: list[Any] = []
        _flatten(arguments, kinds, fields)
        key = tuple(kinds)
        loaded, layout = self._by_kinds.get(key) or self._load(key, arguments)
        return loaded(layout.pack(*fields))

    def _load(self, kinds: tuple, arguments: tuple) -> tuple[_Loaded, struct.Struct]:
        from schatten.engine.compute import kernel_cache

        def compile_now() -> Program:
            from schatten.engine.compute import compiler

            return compiler.compile_for(self._dispatcher, arguments)

        names, letters = zip(*map(_describe, kinds), strict=True)
        with _loading:
            if (signature := " ".join(names)) not in self._by_signature:
                program = kernel_cache.fetch(self._name, signature, compile_now)
                self._by_signature[signature] = _Loaded(program)
        self._by_kinds[kinds] = self._by_signature[signature], struct.Struct("".join(letters))
        return self._by_kinds[kinds]
