import os

import joblib
import pytest

from schatten.engine.blocks import count_threads
from schatten.system import limits


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Eight cores, and a made-up tree of control groups."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(8), raising=False)
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(limits, "_cpu_quota", limits._cpu_quota.__wrapped__)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)

    def lay_out(group, root, kind, files):
        mount = f"33 32 0:30 {root} {tmp_path / 'fs'} rw shared:9 - {kind}"
        files = {f"fs/{name}": text for name, text in files.items()}
        for name, text in {"cgroup": group, "mountinfo": mount, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return lay_out


def test_the_tightest_of_nested_groups_counts(machine):
    files = {
        "jobs/cpu.max": "250000 100000",
        "jobs/memory.max": 9000,
        "jobs/memory.current": 8000,
        "jobs/memory.stat": "anon 7500\nactive_file 200\ninactive_file 300",
        "jobs/7/cpu.max": "max 100000",
        "jobs/7/memory.max": 5000,
        "jobs/7/memory.current": 1000,
        "jobs/7/step/memory.max": "max",
    }
    machine("0::/jobs/7/step", "/", "cgroup2 cgroup2 rw", files)
    assert limits.available_memory() == 1500
    assert [count_threads(n) for n in (None, -1, -2, 5)] == [3, 3, 2, 5]


@pytest.mark.parametrize(("quota", "cores"), [(50000, 1), (-1, 8)])
def test_a_container_with_the_older_groups(machine, quota, cores):
    files = {
        "cpu.cfs_quota_us": quota,
        "cpu.cfs_period_us": 100000,
        "memory.limit_in_bytes": 5000,
        "memory.usage_in_bytes": 3000,
        "memory.stat": "inactive_file 1\ntotal_inactive_file 100",
    }
    machine("4:cpu,memory:/docker/ab", "/docker/ab", "cgroup cgroup rw,cpu,memory", files)
    assert (limits.available_memory(), count_threads(None)) == (2100, cores)


@pytest.mark.parametrize(("text", "count"), [("3", 3), ("2,1", 2), ("64", 8), ("0", 8), ("x", 8)])
def test_only_the_default_follows_omp_num_threads(machine, monkeypatch, text, count):
    monkeypatch.setenv("OMP_NUM_THREADS", text)
    assert [count_threads(n) for n in (None, -1, 5)] == [count, 8, 5]


@pytest.mark.parametrize(("workers", "count"), [(1, 8), (2, 1)])
def test_joblibs_workers_start_no_threads_of_their_own(machine, workers, count):
    calls = (joblib.delayed(count_threads)(n) for n in (None, 3))
    assert joblib.Parallel(workers, backend="threading")(calls) == [count, 3]
