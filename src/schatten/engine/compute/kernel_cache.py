"""Numba's cache of machine code, made safe: at worst, it costs a compilation."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

_PACKAGE = Path(__file__).parents[2]
_ABOVE_KERNELS = "cli", "demo", "io", "report"  # no kernel can import from these


@cache
def _source_digest() -> bytes:
    """Numba watches only a kernel's own file, but compiles in helpers and constants from others."""
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        if path.relative_to(_PACKAGE).parts[0] not in _ABOVE_KERNELS and path.is_file():
            digest.update(path.read_bytes())
    return digest.digest()


class _SealedFiles(IndexDataCacheFile):
    """Numba writes the index first. If the code cannot follow, the index points at older code."""

    def _seal(self, code: bytes) -> tuple[Any, bytes]:
        return self._source_stamp, hashlib.sha256(code).digest()

    def save(self, key: Any, data: Any) -> None:
        code = dumps(data)
        super().save(key, (key, self._seal(code), code))

    def load(self, key: Any) -> Any:
        if (entry := super().load(key)) is None:
            return None
        saved_key, seal, code = entry
        return pickle.loads(code) if (saved_key, seal) == (key, self._seal(code)) else None


class KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), _source_digest()
        self._cache_file = _SealedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba would first load all that it needs to compile, which takes longer than the rest.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()  # so that the new code can be saved
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that cannot be replaced
            super().save_overload(sig, data)
