"""Whole processes, from the moment the command is typed."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import SHARED_DATA, planted, print_table, timed

ROUNDS = 5
OURS = "import numpy, schatten; schatten.decompose(numpy.load('x.npy')).low_rank"
RPCA = "import numpy, rpca; rpca.RobustPCA(20, verbose=False).fit(numpy.load('x.npy'))"
PANDAS = "import pandas, sys; pandas.read_csv(sys.argv[1]).to_csv('copy.csv')"


def rows(folder: Path) -> Iterator[list[object]]:
    def python(*arguments: object, **settings: str) -> None:
        environment = os.environ | settings
        command = [sys.executable, *map(str, arguments)]
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)

    def command(file: Path) -> None:
        python("-m", "schatten", "decompose", file, "-o", "out", "--force")

    def race(name: str, ours: partial, other: str, theirs: partial) -> list[object]:
        times = np.median([(timed(ours), timed(theirs)) for _ in range(ROUNDS)], axis=0)
        return [name, float(times[0]), other, float(times[0] / times[1])]

    np.save(folder / "x.npy", planted(1000, 1000, 20, outliers=0.2, noise=0.5).data)
    fit = partial(python, "-c", OURS)
    first = timed(fit)
    peers = (partial(python, "-c", RPCA, OPENBLAS_NUM_THREADS=threads) for threads in "12")
    peer = min(peers, key=lambda each: timed(each, 2))
    yield race("Load and fit 1000 x 1000", fit, "The same with `rpca`", peer)
    yield ["The first time", first, "Later times", first / timed(fit, 3)]
    if not SHARED_DATA.is_dir():
        return
    metro, small = (
        SHARED_DATA / "tables" / n for n in ("hangzhou_metro.csv", "science/abalone.csv")
    )
    first, copy = timed(partial(command, metro)), partial(python, "-c", PANDAS, metro)
    later = partial(command, metro)
    yield race("`schatten decompose`, 2700 x 80", later, "pandas reading and writing it", copy)
    yield ["The first time", first, "Later times", first / timed(later, 3)]
    first, later = timed(partial(command, small)), partial(command, small)
    yield ["The first command on 4177 x 8", first, "Later times", first / timed(later, 3)]


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        print_table("Whole processes", ("Process", "Seconds", "Beside", "Ratio"), rows(Path(name)))


if __name__ == "__main__":
    main()
