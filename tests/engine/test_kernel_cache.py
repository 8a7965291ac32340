import errno
import pathlib
import runpy

import pytest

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
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(kernel_cache, "_PACKAGE", tmp_path)
    monkeypatch.setattr(kernel_cache, "_source_digest", kernel_cache._source_digest.__wrapped__)
    (folder := tmp_path / "engine").mkdir()
    (folder / "loop.py").write_text(KERNEL)

    def start(added):
        helper = "from schatten.engine.compute.jit import inline\nstep = inline(lambda x: x + {})"
        (folder / "helper.py").write_text(helper.format(added))
        loop = runpy.run_path(str(folder / "loop.py"), run_name="loop")["loop"]
        return loop(0), "compiled" if "dispatcher" in vars(loop) else "cached"

    return start


def test_a_change_in_a_helper_alone_is_compiled(start, tmp_path):
    assert [start(1), start(1), start(2)] == [(1, "compiled"), (1, "cached"), (2, "compiled")]
    assert len(list((tmp_path / "cache").glob("*/*"))) == 1


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-199] + bytes(99) + b[-100:]])
def test_a_damaged_cache_costs_one_compilation(start, tmp_path, damage):
    start(1)
    (path,) = tmp_path.rglob("*.kernel")
    path.write_bytes(damage(path.read_bytes()))
    assert [start(1), start(1)] == [(1, "compiled"), (1, "cached")]


def test_a_full_disk_never_brings_back_old_code(start, monkeypatch):
    def full(*given):
        raise OSError(errno.ENOSPC, "full")

    start(1)
    monkeypatch.setattr(pathlib.Path, "write_bytes", full)
    assert [start(2), start(2)] == [(2, "compiled")] * 2


def test_another_processor_gets_code_of_its_own(start, monkeypatch):
    start(1)
    monkeypatch.setattr(kernel_cache, "_target", lambda: "another")
    assert [start(1), start(1)] == [(1, "compiled"), (1, "cached")]


def test_a_read_only_package_caches_in_the_users_folder(start, tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    for name in "XDG_CACHE_HOME", "LOCALAPPDATA":
        monkeypatch.setenv(name, str(tmp_path / "home"))
    (tmp_path / "__pycache__").write_text("a file, in which no folder can be made")
    assert [start(1), start(1)] == [(1, "compiled"), (1, "cached")]
    assert list((tmp_path / "home").rglob("*.kernel"))
