"""The hot loops: compiled from `cpp/` at install time, or else their NumPy forms in `reference/`.

`kernels.NAME` is whichever is in use. Both take the same arrays, and write their results in place.
"""

from importlib import import_module
from types import ModuleType
from typing import Any

from schatten.engine.kernels import reference

try:
    native: ModuleType | None = import_module("schatten.engine.kernels._native")
except ImportError:
    native = None

_chosen = native or reference


def __getattr__(name: str) -> Any:
    return getattr(_chosen, name)
