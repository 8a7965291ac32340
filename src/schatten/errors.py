"""Warnings, and the refusals that every layer shares."""

from importlib import import_module
from types import ModuleType

from schatten.system.limits import available_memory


class ConvergenceWarning(UserWarning):
    """A solver ran out of iterations before it met its stopping rule."""


class SentinelWarning(UserWarning):
    """The data holds a number, such as -9999, that seems to stand for a gap."""


class NotNumericError(TypeError, ValueError):
    """The data holds text, dates or complex values. Callers may fairly expect either base."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{purpose} needs {module.partition('.')[0]}, from the extra '{extra}'. "
            f'In your copy of the schatten source, run: pip install ".[{extra}]"',
            name=module,
        ) from error


def format_bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def require_memory(n_bytes: float, what: str, cure: str) -> None:
    """Refuse, before allocating, a request that cannot fit."""
    # Asking the system costs more than a small fit does.
    if n_bytes > 2**26 and n_bytes > (room := available_memory()):
        raise MemoryError(
            f"{what} needs {format_bytes(n_bytes)}, and {format_bytes(room)} is free. {cure}"
        )
