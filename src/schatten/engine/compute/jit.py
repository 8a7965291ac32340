"""Compiled loops, and the plain NumPy that stands in for them on small input.

Compiling takes seconds, which is longer than a small fit. The plain functions are also the
reference that the kernels are tested against.

A kernel takes arrays, numbers and tuples of those, and returns nothing, a float, or several floats.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np

from schatten.engine.compute.native import Caller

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
    """A function that is compiled when it is first needed, for the types that it is given."""

    def __init__(
        self, name: str, find: Callable[[], Function], plain: Function | None, allocates: bool
    ) -> None:
        self.name, self.plain, self._find, self._allocates = name, plain, find, allocates
        self.compiled = Caller(name, lambda: self.dispatcher)

    @cached_property
    def dispatcher(self) -> Any:
        from schatten.engine.compute import compiler

        return compiler.for_kernel(self._find(), self._allocates)

    @property
    def _numba_type_(self) -> Any:
        """How Numba sees one kernel from inside another."""
        return self.dispatcher._numba_type_

    def __call__(self, *arguments: Any) -> Any:
        if self.plain and _plain.get():
            with np.errstate(all="ignore"):  # as compiled code does
                return self.plain(*arguments)
        return self.compiled(*arguments)


class Helper:
    """A function that becomes part of the kernel that calls it. Python can call it too."""

    def __init__(self, function: Function) -> None:
        self._function = function

    @cached_property
    def _dispatcher(self) -> Any:
        from schatten.engine.compute import compiler

        return compiler.for_helper(self._function)

    @property
    def _numba_type_(self) -> Any:
        return self._dispatcher._numba_type_

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)


def kernel(function: Function, plain: Function | None = None, allocates: bool = False) -> Kernel:
    return Kernel(f"{function.__module__}.{function.__name__}", lambda: function, plain, allocates)


def kernel_for(plain: Function) -> Callable[[Function], Kernel]:
    """Marks a kernel that takes the same arguments as `plain`, and does the same."""
    return lambda function: kernel(function, plain)


def allocating_kernel(function: Function) -> Kernel:
    """One that makes arrays of its own. It needs Numba's runtime, and so has to import Numba."""
    return kernel(function, allocates=True)


def kernel_in(module: str, name: str) -> Kernel:
    """A function of a module that imports Numba, which is loaded only to compile it."""
    return Kernel(f"{module}.{name}", lambda: getattr(import_module(module), name), None, False)


inline = Helper
