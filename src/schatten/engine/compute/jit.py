"""Compiled loops, and the plain NumPy that stands in for them on small input.

Compiling takes seconds, and even loading Numba takes longer than a small fit. The plain functions
are also the reference that the kernels are tested against.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property, update_wrapper
from typing import Any

import numpy as np

Function = Callable[..., Any]

SMALL = 2**17  # cells. Below this a fit has one thread, so it never leaves the caller's context
_plain = ContextVar("plain", default=False)


def is_small(shape: tuple[int, int]) -> bool:
    """By size alone, so that an answer never depends on what happens to be loaded."""
    return shape[0] * shape[1] < SMALL


def is_plain() -> bool:
    return _plain.get()


@contextmanager
def plainly(wanted: bool = True) -> Iterator[None]:
    """Run kernels that have a plain form in that form."""
    token = _plain.set(wanted)
    try:
        yield
    finally:
        _plain.reset(token)


class Kernel:
    """A function that is compiled when it is first needed."""

    def __init__(self, function: Function, plain: Function | None, inlined: bool = False) -> None:
        self.function, self.plain, self._inlined = function, plain, inlined
        update_wrapper(self, function)

    @cached_property
    def compiled(self) -> Any:
        from schatten.engine.compute import compiler

        make = compiler.compile_helper if self._inlined else compiler.compile_kernel
        return make(self.function)

    @property
    def _numba_type_(self) -> Any:
        """How Numba sees one kernel from inside another."""
        return self.compiled._numba_type_

    def __call__(self, *arguments: Any) -> Any:
        if self._inlined:
            return self.function(*arguments)
        if self.plain and _plain.get():
            with np.errstate(all="ignore"):  # as compiled code does
                return self.plain(*arguments)
        return self.compiled(*arguments)


def kernel(function: Function) -> Kernel:
    return Kernel(function, None)


def kernel_for(plain: Function) -> Callable[[Function], Kernel]:
    """Marks a kernel that takes the same arguments as `plain`, and does the same."""
    return lambda function: Kernel(function, plain)


def inline(function: Function) -> Kernel:
    """A helper that becomes part of the loop that calls it."""
    return Kernel(function, None, inlined=True)
