import errno
import sys
from importlib import util

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from schatten.engine.compute import kernel_cache

KERNEL = """
import runpy
from schatten.engine.compute.jit import kernel

step = runpy.run_path(__file__.replace("loop.py", "helper.py"))["step"]

@kernel
def loop(x):
    return step(x)
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Install a package whose helper adds a number, and call its kernel as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(kernel_cache, "_PACKAGE", tmp_path)
    monkeypatch.setattr(kernel_cache, "_source_digest", kernel_cache._source_digest.__wrapped__)
    (tmp_path / "loop.py").write_text(KERNEL)

    def start(added):
        helper = (
            f"from schatten.engine.compute.jit import inline\nstep = inline(lambda x: x + {added})"
        )
        (tmp_path / "helper.py").write_text(helper)
        spec = util.spec_from_file_location("loop", tmp_path / "loop.py")
        monkeypatch.setitem(sys.modules, "loop", module := util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.loop(0), "cached" if module.loop.compiled.stats.cache_hits else "compiled"

    return start


def test_a_change_in_a_helper_alone_is_compiled(start):
    assert [start(1), start(1), start(2)] == [(1, "compiled"), (1, "cached"), (2, "compiled")]


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-199] + bytes(99) + b[-100:]])
def test_a_damaged_cache_costs_one_compilation(start, tmp_path, ending, damage):
    start(1)
    (path,) = tmp_path.rglob(f"*.{ending}")
    path.write_bytes(damage(path.read_bytes()))
    assert [start(1), start(1)] == [(1, "compiled"), (1, "cached")]


def test_a_disk_that_fills_after_the_index_never_brings_back_old_code(start, monkeypatch):
    def full(*given):
        raise OSError(errno.ENOSPC, "full")

    start(1)
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)
    assert [start(2), start(2)] == [(2, "compiled")] * 2
