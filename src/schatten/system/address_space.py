"""Under `ulimit -v`, memory counts as soon as it is reserved, whether or not it is ever used."""

import os
import sys
from contextlib import suppress

_M_ARENA_MAX = -8  # in glibc's malloc.h


def reserve_little() -> None:
    """If there is such a limit, stop allocators from reserving. Call it before Arrow is loaded."""
    if sys.platform != "linux":
        return
    import resource

    if resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY:
        return
    import ctypes

    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # its own takes a gigabyte
    with suppress(AttributeError):  # another C library
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)  # or each thread takes 64 MB
