"""Keeps machine code on disk. Whatever goes wrong with that costs a compilation, and no more."""

import hashlib
import marshal
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from llvmlite import binding as llvm

from schatten.engine.compute.native import Program
from schatten.system.atomic import replacing

_PACKAGE = Path(__file__).parents[2]
_WITH_KERNELS = "engine", "model", "solvers", "vision"  # and with all that they compile in
_SEAL_BYTES = 32


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _source_digest() -> bytes:
    """A kernel holds helpers and constants from other files than its own."""
    digest = hashlib.sha256()
    for folder in _WITH_KERNELS:
        for path in sorted((_PACKAGE / folder).rglob("*.py")):
            digest.update(path.read_bytes() if path.is_file() else b"")
    return digest.digest()


@cache
def _target() -> str:
    """All else that decides the code. Machines may share a folder."""
    settings = {k: v for k, v in os.environ.items() if k.startswith("NUMBA_")}
    for harmless in "NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS":
        settings.pop(harmless, None)
    features = ""
    with suppress(RuntimeError):  # LLVM cannot tell them on every system
        features = llvm.get_host_cpu_features().flatten()
    processor = llvm.get_process_triple(), llvm.get_host_cpu_name(), features
    python = sys.implementation.cache_tag, object.__basicsize__
    return _digest(processor, python, llvm.llvm_version_info, sorted(settings.items()))


def _folders() -> Iterator[Path]:
    """As for Numba's own cache: where the user says, beside the source, or in the user's cache."""
    ours = f"schatten-{_digest(str(_PACKAGE))}"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, ours)
        return
    yield _PACKAGE / "__pycache__"
    with suppress(RuntimeError):  # there is no home
        usual = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
        yield Path(usual or Path.home() / ".cache", ours)


def _seal(name: str, content: bytes) -> bytes:
    return hashlib.sha256(_source_digest() + name.encode() + content).digest()


def fetch(kernel: str, signature: str, compile_now: Callable[[], Program]) -> Program:
    name = f"{kernel.removeprefix('schatten.')}-{_digest(signature, _target())}.kernel"
    for folder in _folders():
        with suppress(OSError):
            sealed = (folder / name).read_bytes()
            if sealed[:_SEAL_BYTES] == _seal(name, content := sealed[_SEAL_BYTES:]):
                return Program(*marshal.loads(content))
    content = marshal.dumps(tuple(program := compile_now()))
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with replacing(folder / name) as path:
                path.write_bytes(_seal(name, content) + content)
            break
    return program
