"""The first call of a kernel leaves the process that hosts it as it was."""

import logging
import os
import signal
import subprocess
import sys
import threading
from importlib import util

import numba
import numpy as np
import pytest
from numba.core import event

from schatten.vision import jit

linux = pytest.mark.skipif(sys.platform != "linux", reason="forks, and pins threads to cores")
SOURCE = """
from schatten.vision.jit import inline, kernel

@inline
def twice(x):
    return 2 * x

@kernel
def double(values):
    values[0] = twice(values[0])
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Each call gives the kernel as a new process would find it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (path := tmp_path / "doubling.py").write_text(SOURCE)

    def load():
        spec = util.spec_from_file_location("doubling", path)
        monkeypatch.setitem(sys.modules, "doubling", module := util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.double

    return load


def doubles(kernel, dtype=float):
    kernel(values := np.array([3], dtype))
    return values[0] == 6


def while_compiling(action):
    class Listener(event.Listener):
        def on_start(self, _):
            action()

        def on_end(self, _):
            pass

    return event.install_listener("numba:compile", Listener())


def test_code_is_kept_and_a_damaged_cache_costs_a_compilation(load, tmp_path, caplog):
    def compiles():
        jit._announce.cache_clear()
        caplog.clear()
        assert doubles(load())
        return "Compiling" in caplog.text

    caplog.set_level(logging.INFO, "schatten")
    assert compiles() and not compiles()
    for path in tmp_path.glob("cache/*/*"):
        path.write_bytes(path.read_bytes()[:20])
    assert compiles()


def test_with_nowhere_to_cache():
    names = {}
    exec(SOURCE, names)  # Numba finds no folder for a function that has no file
    assert doubles(names["double"]) and doubles(names["double"], np.int32)


def test_a_user_may_have_turned_numba_off(load, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    started = []
    with while_compiling(lambda: started.append(True)):
        assert doubles(load())
    assert started and numba.config.DISABLE_JIT == 1


def test_ctrl_c_waits_for_the_compiler(load):
    kernel, survived = load(), []
    interrupt = while_compiling(lambda: survived.append(signal.raise_signal(signal.SIGINT)))
    with pytest.raises(KeyboardInterrupt), interrupt:
        doubles(kernel)
    assert survived and doubles(kernel)


@linux
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_while_another_thread_compiles(load):
    kernel, started = load(), threading.Event()
    with while_compiling(started.set):
        (thread := threading.Thread(target=doubles, args=[kernel])).start()
        assert started.wait(60)
        if not (child := os.fork()):
            try:
                signal.alarm(60)  # ends a child that hangs
                os._exit(0 if doubles(kernel, np.int32) else 1)
            finally:
                os._exit(2)
        thread.join()
    assert os.waitpid(child, 0)[1] == 0


@linux
def test_the_first_job_keeps_the_hosts_threads_and_survives_ctrl_c_in_the_import():
    code = """if True:
        import os, signal, sys, numpy as np, threadpoolctl, schatten.vision

        def interrupt(event, arguments):
            if event == "import" and arguments[0] == "numba.core.dispatcher":
                signal.raise_signal(signal.SIGINT)

        sys.addaudithook(interrupt)
        (numpys,) = threadpoolctl.threadpool_info()
        try:
            schatten.vision.separate_video
        except KeyboardInterrupt:
            print("interrupted")

        def on_one_core(_):
            os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
            return robust.spread(*np.ones((4, 2, 2), np.float32))

        from schatten.vision import robust, workers
        with workers.threads(2) as each:
            each(on_one_core, [0])

        import numba, scipy.linalg
        pools = [each for each in threadpoolctl.threadpool_info() if "scipy" in each["filepath"]]
        print({each["num_threads"] for each in pools} == {numpys["num_threads"]})
        print(numba.config.NUMBA_NUM_THREADS == len(os.sched_getaffinity(0)))
    """
    env = {name: value for name, value in os.environ.items() if "_NUM_THREADS" not in name}
    printed = subprocess.check_output([sys.executable, "-c", code], env=env, text=True)
    assert printed.split() == ["interrupted", "True", "True"]
