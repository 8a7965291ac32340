"""Warnings, and the refusals that every layer shares."""

from importlib import import_module
from pathlib import Path
from types import ModuleType


class ConvergenceWarning(UserWarning):
    """A solver ran out of iterations before it met its stopping rule."""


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


def available_memory() -> int:
    """Bytes that this process can still allocate, minding container and process limits."""
    import psutil

    process = psutil.Process()
    room = [psutil.virtual_memory().available]
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                room.append(limit - taken)
        for name in ("memory.max", "memory/memory.limit_in_bytes"):
            path = Path("/sys/fs/cgroup", name)
            if path.is_file() and (text := path.read_text().strip()).isdigit():
                room.append(int(text) - (used.rss - used.shared))
    return max(min(room), 0)


def require_memory(n_bytes: float, what: str, cure: str) -> None:
    """Refuse, before allocating, a request that cannot fit."""
    # Asking the system costs more than a small fit does.
    if n_bytes > 2**26 and n_bytes > (room := available_memory()):
        raise MemoryError(
            f"{what} needs {format_bytes(n_bytes)}, and {format_bytes(room)} is free. {cure}"
        )
