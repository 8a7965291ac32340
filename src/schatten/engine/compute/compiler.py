"""All that needs Numba to be loaded."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import event

from schatten.engine.compute.kernel_cache import KernelCache

# Everything in `fastmath` but the promise of no NaN and no infinity: NaN marks a gap.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"arcp", "contract", "nsz", "reassoc"},
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
}


def compile_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the machine code wherever Numba finds a writable folder."""
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # there is none: compile again in each process
        compiled._cache = KernelCache(function)  # as `cache=True` does with Numba's own class
    return compiled


def compile_helper(function: Callable[..., Any]) -> Callable[..., Any]:
    options: dict[str, Any] = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)


class _Announcer(event.Listener):
    announced = False

    def on_start(self, started: Any) -> None:
        if not self.announced and started.data["dispatcher"].__module__.startswith("schatten."):
            self.announced = True
            logging.getLogger("schatten").info(
                "Compiling for this processor. This takes a few seconds, once."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
