"""The hot loops: compiled from `cpp/` at install time, or else their NumPy forms in `reference/`.

`kernels.NAME` is whichever is in use. Both take the same arrays, and write their results in place.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

from schatten.engine.kernels import reference

NUMPY = "numpy"
CURE = (
    "Install a C++ compiler (GCC or Clang) and Python's headers. "
    "Then, in your copy of the schatten source, run: pip install --verbose ."
)

_untold: dict[str, str] = {}  # what the first use of a kernel has to say
try:
    native: ModuleType | None = import_module("schatten.engine.kernels._native")
except ImportError as error:
    native = None
    _unbuilt = isinstance(error, ModuleNotFoundError)
    _untold["fault"] = "were not built" if _unbuilt else f"do not load ({error})"

_chosen = native or reference


def available() -> list[str]:
    """The reference, then each set of instructions that this processor has, up to the widest."""
    return [NUMPY, *(native.supported() if native else ())]


def in_use() -> str:
    return NUMPY if _chosen is reference else _chosen.in_use()


def _use(name: str) -> None:
    global _chosen
    if name not in available():
        raise ValueError(f"There are no {name!r} kernels here. Choose from {available()}.")
    _chosen = native if native and name != NUMPY else reference
    if _chosen is not reference:
        _chosen.use(name)


@contextmanager
def using(name: str) -> Iterator[None]:
    """Run on one of the `available` kernels, in every thread. For tests and benchmarks."""
    before = in_use()
    _use(name)
    try:
        yield
    finally:
        _use(before)


def __getattr__(name: str) -> Any:
    if name not in reference.__all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    # Not a warning, which a program may have made an error: the answers are as good.
    if fault := _untold.pop("fault", None):
        logging.getLogger("schatten").warning(
            "schatten's compiled kernels %s, so it runs on NumPy, which is slower. %s", fault, CURE
        )
    return getattr(_chosen, name)
