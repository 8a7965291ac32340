"""The cores and the memory that this process may use."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_PROCESS = Path("/proc/self")
# In cgroups 2 and 1: the limit, the use, and the prefix of the counts that include nested groups.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of those around it, whose limits all hold."""
    entries = (line.split(":", 2) for line in _text(_PROCESS / "cgroup").splitlines())
    own = {name: path for _, names, path in entries for name in names.split(",")}
    for mount in map(str.split, _text(_PROCESS / "mountinfo").splitlines()):
        kind, options = mount[mount.index("-") + 1], mount[-1].split(",")
        if kind == "cgroup2" or (kind == "cgroup" and controller in options):
            group = Path(own.get(controller if kind == "cgroup" else "", "/"))
            # A container has only its own part of the tree mounted.
            inner = group.relative_to(mount[3]) if group.is_relative_to(mount[3]) else Path()
            yield from (mount[4] / part for part in (inner, *inner.parents))


@cache
def _cpu_quota() -> float:
    quotas = [math.inf]
    for group in _cgroups("cpu"):
        files = (_text(group / name) for name in ("cpu.cfs_quota_us", "cpu.cfs_period_us"))
        with suppress(ValueError):  # "max", or no such files
            quota, period = map(int, (_text(group / "cpu.max") or " ".join(files)).split())
            quotas += [math.ceil(quota / period)] * (quota > 0)
    return min(quotas)


def usable_cores() -> int:
    """The cores that this process may run on, within a container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(min(cores or 1, _cpu_quota()))


def default_threads() -> int:
    """The usable cores, unless whoever started us has shared them out already."""
    # Batch systems set this, and so do joblib and Dask in their worker processes.
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if asked.isdecimal() and int(asked):
        return min(int(asked), usable_cores())
    if joblib := sys.modules.get("joblib.parallel"):
        backend, _ = joblib.get_active_backend()
        if backend.nesting_level:  # one of its threads, or a forked worker
            return 1
    return usable_cores()


def _cgroup_room() -> Iterator[int]:
    for group in _cgroups("memory"):
        for limit, used, prefix in _MEMORY_FILES:
            with suppress(ValueError):  # "max", or no such files
                room = int(_text(group / limit)) - int(_text(group / used))
                counts = dict(map(str.split, _text(group / "memory.stat").splitlines()))
                # Cached files count as used, and give way when the memory is wanted.
                cached = (counts.get(f"{prefix}{age}_file", 0) for age in ("active", "inactive"))
                yield room + sum(map(int, cached))


def available_memory() -> int:
    """Bytes that this process can still allocate, minding container and process limits."""
    import psutil

    process = psutil.Process()
    room = [psutil.virtual_memory().available, *_cgroup_room()]
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                room.append(limit - taken)
    return max(min(room), 0)
