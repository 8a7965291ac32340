"""Vision's loops are compiled by Numba at their first call, for the types in use."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial, wraps
from importlib import import_module
from typing import Any

import numpy as np

from schatten.errors import import_extra
from schatten.system.undisturbed import undisturbed, uninterrupted

# Each counts the cores once, as it loads. In the midst of a job it might see one, and keep to that.
with uninterrupted():
    numba = import_extra("numba", "vision", "schatten.vision")
    import_module("scipy.linalg")  # whose BLAS Numba calls

# Everything in `fastmath` but the promise of no NaN and no infinity: NaN marks a gap.
_njit = partial(numba.njit, fastmath={"arcp", "contract", "nsz", "reassoc"}, error_model="numpy")


@contextmanager
def _enabled() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is meant for the user's own code. Ours is far too slow to interpret."""
    settings = vars(numba.config)
    disabled, settings["DISABLE_JIT"] = settings["DISABLE_JIT"], 0
    try:
        yield
    finally:
        settings["DISABLE_JIT"] = disabled


@cache
def _announce() -> None:
    message = "Compiling for this processor. This takes a few seconds, once."
    logging.getLogger("schatten").info(message)


def _kind(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        flags = argument.flags
        layout = flags.c_contiguous or (flags.f_contiguous and "F")
        return argument.dtype, argument.ndim, layout, flags.writeable, flags.aligned
    return type(argument)


def _compile(function: Callable[..., None], arguments: tuple) -> Callable[..., None]:
    """A cache that is damaged, full or nowhere writable costs a compilation, and no more."""
    signatures = [tuple(map(numba.typeof, arguments))]
    with undisturbed(), _enabled():
        try:
            compiled = _njit(signatures, nogil=True, cache=True)(function)
        except Exception:  # unpickling raises all sorts, and any other fault will come again
            compiled = _njit(signatures, nogil=True)(function)
    if compiled.stats.cache_misses:
        _announce()
    return compiled


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """A loop that takes arrays and numbers, writes its results in place, and releases the GIL."""
    compiled: dict[tuple, Callable[..., None]] = {}

    @wraps(function)
    def call(*arguments: Any) -> None:
        kinds = tuple(map(_kind, arguments))
        if kinds not in compiled:
            compiled[kinds] = _compile(function, arguments)
        compiled[kinds](*arguments)

    return call


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that becomes part of the kernels that call it, which must be in its file."""
    with _enabled():
        return _njit(function, forceinline=True)
