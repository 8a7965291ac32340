"""Filling and cleaning grids, beside LRTC-TNN, DINEOF and TensorLy's masked CP and Tucker.

Each peer's settings are chosen on the hidden cells themselves, which flatters it.
`python -m benchmarks.grids [PART...]` runs some of: real, jasper, scale. A further argument
names another folder of grids: each `cube-*.npz` or `field-*.npz` holds an array `X`.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter, zoom

import schatten
from benchmarks.classic import DAMAGE
from benchmarks.common import SHARED_DATA, f_measure, print_table

Peer = tuple[Callable[..., NDArray], tuple[float, ...]]  # a method, and its settings to try


def lrtc_tnn(X: NDArray, spared: float) -> NDArray:
    """Chen, Yang and Sun (2020): ADMM on the truncated nuclear norm of every unfolding."""
    gaps, Z = np.isnan(X), np.nan_to_num(X)
    rho, duals = 1 / np.linalg.norm(Z), np.zeros((X.ndim, *X.shape))
    parts = duals.copy()
    for _ in range(150):
        rho *= 1.05
        for axis, n in enumerate(X.shape):
            moved = np.moveaxis(Z - duals[axis] / rho, axis, 0)
            M, kept = moved.reshape(n, -1), int(np.ceil(spared * n))
            squares, U = np.linalg.eigh(M @ M.T)
            gains = (1 - 1 / (X.ndim * rho * np.sqrt(squares[::-1].clip(1e-300)))).clip(0)
            gains[:kept] = gains[:kept] > 0
            U = U[:, ::-1][:, gains > 0]
            shrunk = (U * gains[gains > 0]) @ (U.T @ M)
            parts[axis] = np.moveaxis(shrunk.reshape(moved.shape), 0, axis)
        Z[gaps] = (parts + duals / rho).mean(axis=0)[gaps]
        duals += rho * (parts - Z)
    return Z


def dineof(X: NDArray, rank: int) -> NDArray:
    """Beckers and Rixen (2003): refill from a truncated SVD, one more mode at a time."""
    sea, mean = ~np.isnan(X).all(axis=0), np.nanmean(X)
    gaps, Z = np.isnan(X[:, sea]), np.nan_to_num(X[:, sea] - mean)
    for modes in range(1, min(rank, len(X) - 1) + 1):
        for _ in range(300):
            U = np.linalg.eigh(Z @ Z.T)[1][:, -modes:]
            Z[gaps] += (step := (U @ (U.T @ Z) - Z)[gaps])
            if step.std() < 1e-3 * Z.std():
                break
    filled = np.full(X.shape, mean)
    filled[:, sea] += Z
    return filled


def _masked(X: NDArray) -> tuple[NDArray, dict[str, object]]:
    start = np.where(np.isnan(X), np.nanmean(X), X)
    return start, {"mask": (X == X).astype(float), "random_state": 0, "tol": 1e-5}


def masked_cp(X: NDArray, rank: int) -> NDArray:
    from tensorly.decomposition import parafac

    start, how = _masked(X)
    return parafac(start, rank, init="random", l2_reg=1e-6, **how).to_tensor()


def masked_tucker(X: NDArray, share: float) -> NDArray:
    from tensorly.decomposition import tucker

    start, how = _masked(X)
    ranks = [max(round(share * n), 2) for n in X.shape]
    return tucker(start, ranks, n_iter_max=40, init="random", **how).to_tensor()


PEERS: dict[str, Peer] = {
    "LRTC-TNN": (lrtc_tnn, (0.05, 0.1, 0.2)),
    "DINEOF": (dineof, (1, 3, 7, 20)),
    "CP": (masked_cp, (3, 10, 30)),
    "Tucker": (masked_tucker, (0.1, 0.3)),
}


def hidden_cells(name: str, shape: tuple[int, ...]) -> dict[str, NDArray]:
    rng = np.random.default_rng(0)
    if name.startswith("field"):
        width = np.sqrt(np.prod(shape[1:])) / 12
        cloud = gaussian_filter(rng.normal(size=shape), (0, width, width))
        return {"clouds": cloud > np.quantile(cloud, 0.6)}
    lines = np.broadcast_to(rng.random((*shape[:-1], 1)) < 0.3, shape)
    return {"cells": rng.random(shape) < 0.3, "lines": lines}


def score(truth: NDArray, hidden: NDArray, is_field: bool) -> list[float]:
    X, rng = np.where(hidden, np.nan, truth), np.random.default_rng(1)
    scored = hidden & ~np.isnan(truth) & ~np.isnan(X).all(axis=0)

    def error(filled: NDArray) -> float:
        return float(np.sqrt(np.mean((filled - truth)[scored] ** 2)))

    def run(method: Callable[..., NDArray], setting: float) -> tuple[float, float]:
        start = time.process_time()
        return error(method(X, setting)), time.process_time() - start

    peers = [
        min(run(method, each) for each in settings)
        if is_field or method is not dineof
        else (np.inf, 0)
        for method, settings in PEERS.values()
    ]
    (best, seconds), start = min(peers[:2]), time.process_time()
    fit = schatten.complete(X)
    filled, (low, high) = fit.cleaned, fit.interval(0.9)
    speed = seconds / (time.process_time() - start)
    covered = float(np.mean(((low <= truth) & (truth <= high))[scored]))
    spikes = (rng.random(X.shape) < 0.02) & ~np.isnan(X)
    sizes = rng.choice([-1, 1], X.shape) * rng.uniform(3, 6, X.shape) * np.nanstd(X)
    fit = schatten.decompose(X + spikes * sizes)
    ours = error(filled) / best, error(fit.cleaned) / best, f_measure(fit.outliers, spikes)
    return [*(each / best for each, _ in peers), *ours, covered, speed]


def real(folder: Path) -> Iterator[list[object]]:
    found = {}
    for path in sorted(folder.glob("*.npz")):
        truth = np.load(path)["X"].astype(float)
        for kind, hidden in hidden_cells(path.stem, truth.shape).items():
            found[name := f"{path.stem} {kind}"] = score(truth, hidden, kind == "clouds")
            yield [name, *found[name]]
    for kind in "cube", "field", "":
        if rows := [row for name, row in found.items() if name.startswith(kind)]:
            yield [f"Geometric mean, {kind or 'all'}", *np.exp(np.log(rows).mean(axis=0)).tolist()]


def jasper() -> Iterator[list[object]]:
    truth = np.load(SHARED_DATA / "classic" / "clean-jasper.npz")["X"].astype(float)
    for damage in DAMAGE:
        X = damage(truth, np.random.default_rng(0))
        fits = (schatten.decompose(each).cleaned for each in (X, X.reshape(50, 50, -1)))
        matrix, cube = (np.linalg.norm(each.reshape(X.shape) - truth) for each in fits)
        yield [damage.__name__, float(cube / matrix)]


def write_scenes(path: Path, n_days: int, side: int = 500) -> None:
    """Eddies that change over ten days or so, with a coast and with clouds over 40%."""
    import netCDF4

    rng = np.random.default_rng(0)

    def smooth(width: float) -> NDArray:
        coarse = gaussian_filter(rng.normal(size=(side // 4, side // 4)), width / 4)
        return zoom(coarse / coarse.std(), 4, order=1)

    land, eddies = smooth(60) > 1.2, smooth(15)
    with netCDF4.Dataset(path, "w") as file:
        for name, n in ("time", n_days), ("lat", side), ("lon", side):
            file.createDimension(name, n)
        sst = file.createVariable("sst", "f4", ("time", "lat", "lon"), fill_value=np.nan)
        for day in range(n_days):
            eddies = 0.95 * eddies + 0.31 * smooth(15)
            scene = 18 + 4 * np.sin(day / 58) + eddies + rng.normal(0, 0.1, land.shape)
            sst[day] = np.where(land | (smooth(25) > 0.25), np.nan, scene)


# In a process of its own, whose own peak Linux reports whatever its parent's was.
_MEASURED = """
import re, sys, time
from schatten.cli import main
assert not main(sys.argv[1:])
print(time.process_time(), re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def scale() -> Iterator[list[object]]:
    for n_days in 36, 365:
        with tempfile.TemporaryDirectory() as folder:
            write_scenes(path := Path(folder, "sst.nc"), n_days)
            line = [sys.executable, "-c", _MEASURED, "complete", path, "-o", f"{path}4", "-q"]
            seconds, peak = map(float, subprocess.check_output(line).split())
            yield [n_days, seconds, round(peak * 1024e-6), peak * 1024 / path.stat().st_size]


def main(arguments: list[str]) -> None:
    warnings.simplefilter("ignore")
    parts = {"real", "jasper", "scale"}
    folder = Path(next((each for each in arguments if each not in parts), SHARED_DATA / "grids"))
    parts = parts & set(arguments) or parts
    if "real" in parts and folder.is_dir():
        schatten.decompose(np.random.default_rng(0).normal(size=(8, 8, 8)))  # for its imports
        ours = "complete", "decompose, with spikes", "F", "Inside 90%", "Times as fast"
        print_table(
            "RMSE over the better of LRTC-TNN's and DINEOF's", ("Case", *PEERS, *ours), real(folder)
        )
    if "jasper" in parts and SHARED_DATA.is_dir():
        print_table("Jasper Ridge", ("Damage", "Error as a cube, over as a matrix"), jasper())
    if "scale" in parts and sys.platform == "linux":
        header = "Days", "CPU seconds", "Peak MB", "Peak over the file's size"
        print_table("schatten complete on scenes of 500 x 500", header, scale())


if __name__ == "__main__":
    main(sys.argv[1:])
