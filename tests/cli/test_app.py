"""The process as a whole: start-up, failure, signals, terminals and clusters."""

import logging
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import schatten
from benchmarks.common import planted, rse
from schatten.cli import common
from schatten.cli.jobs import cluster

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


def test_help_loads_nothing_heavy():
    code = "import sys, schatten.cli as c; c.main(['--help']); print(*sys.modules, sep='\\n')"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    heavy = {"numba", "sklearn", "pandas", "matplotlib", "pyarrow", "scipy", "h5py", "cv2", "dask"}
    assert "decompose" in printed and not heavy & set(printed.split("\n"))


def test_version_and_mistakes(run):
    version, compiled = run("--version").out.splitlines()
    assert version == f"schatten {schatten.__version__}"
    assert compiled in ("Kernels: baseline", "Kernels: avx2", "Kernels: avx512")
    assert "Missing option" in run("decompose in.csv", 2).err
    assert "'1/2'" in run("decompose in.csv -o out --penalty 3", 2).err
    assert run("decompose in.csv -o out", 1).err == "Error: in.csv: No such file or directory.\n"


def test_notices_and_surprises_are_plain_lines(capsys):
    def command():
        logging.getLogger("schatten").info("Compiling\x1b[2J")
        raise KeyError("x")

    assert common.run(command) == 1
    notice, error = capsys.readouterr().err.splitlines()
    assert notice == r"Compiling\x1b[2J" and error.startswith("Error: Unexpected KeyError")


def test_progress_shows_only_on_a_terminal(run, sample, monkeypatch):
    np.save("in.npy", sample.data)
    assert "Writing" not in run("complete in.npy -o piped.npy").err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    shown = run("complete in.npy -o shown.npy").err
    assert "Fitting" in shown and "Writing" in shown
    assert not run("complete in.npy -o quiet.npy --quiet").err


@posix
@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_nothing(tmp_path, sent):
    np.save(tmp_path / "in.npy", planted(3000, 300, 3, noise=0.1).data)
    line = [sys.executable, "-m", "schatten", "decompose", "in.npy", "-o", "out", "--format", "csv"]
    with subprocess.Popen(line, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not any(tmp_path.glob(".schatten-*/new/cleaned.csv")):
            time.sleep(0.005)
        process.send_signal(sent)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 128 + sent
    assert [path.name for path in tmp_path.iterdir()] == ["in.npy"]


@posix
@pytest.mark.parametrize(
    "kind", ["csv", "xlsx", "parquet", "npy", "npz", "mat", "h5", "zarr", "mtx"]
)
def test_a_write_that_fails_leaves_nothing(run, kind):
    import resource

    np.save("in.npy", planted(200, 20, 2, noise=0.1).data)
    run("complete in.npy -o warm.npy")
    Path("warm.npy").unlink()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        error = run(f"complete in.npy -o out.{kind}", 1).err
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"Cannot write {'to the temporary folder' if kind == 'xlsx' else f'out.{kind}'}" in error
    assert [path.name for path in Path().iterdir()] == ["in.npy"]


def test_scheduler(run, monkeypatch):
    import h5py
    from distributed import LocalCluster

    problem = planted(400, 30, 2, outliers=0.03, noise=0.01)
    with h5py.File("in.h5", "w") as file:
        file["X"] = problem.data
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    # Over TCP, all is pickled as for other processes, which are slower to start.
    with LocalCluster(n_workers=2, processes=False, protocol="tcp://", **settings) as workers:
        address = workers.scheduler_address
        run(f"decompose in.h5 -o out --format npy --scheduler {address}")
        assert workers.scheduler.n_tasks > 10
    assert rse(np.load("out/low_rank.npy"), problem.low_rank) < 0.01
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    assert "No Dask scheduler" in run(f"complete in.h5 -o out.npy --scheduler {address}", 1).err
