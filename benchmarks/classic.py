"""The jobs that robust PCA is known for, on real data, beside convex PCP as `pyrpca` has it.

`python -m benchmarks.classic [SOLVER...]` scores these solvers, or all three.
"""

import hashlib
import json
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray
from pyrpca import rpca_pcp_ialm
from scipy.signal import istft, stft

import schatten
from benchmarks.common import RESULTS, SHARED_DATA, print_table
from benchmarks.racing import warm_seconds
from schatten.api import SolverName

FOLDER = SHARED_DATA / "classic"
_FRAMES = {"nperseg": 1024, "noverlap": 768}


def impulses(X: NDArray, rng: np.random.Generator) -> NDArray:
    return np.where(rng.random(X.shape) < 0.15, rng.uniform(X.min(), X.max(), X.shape), X)


def salt_and_pepper(X: NDArray, rng: np.random.Generator) -> NDArray:
    return np.where(rng.random(X.shape) < 0.24, rng.choice([X.min(), X.max()], X.shape), X)


def dropouts(X: NDArray, rng: np.random.Generator) -> NDArray:
    """A third of the columns lose a fifth of their cells."""
    return np.where((rng.random(X.shape) < 0.2) & (rng.random(X.shape[1]) < 0.33), 0, X)


def stripes(X: NDArray, rng: np.random.Generator) -> NDArray:
    """Runs of ten cells along a row share an offset."""
    runs = len(X), -(-X.shape[1] // 10)
    offsets = (rng.random(runs) < 0.08) * rng.choice([-1, 1], runs) * rng.uniform(1, 3, runs)
    return X + X.std() * np.repeat(offsets, 10, axis=1)[:, : X.shape[1]]


def spikes(X: NDArray, rng: np.random.Generator) -> NDArray:
    return X + (rng.random(X.shape) < 0.05) * rng.uniform(0, 50, X.shape) * X.std()


DAMAGE = impulses, salt_and_pepper, dropouts, stripes, spikes


def peer(X: NDArray, weight: float = 1, **options: float) -> NDArray:
    return rpca_pcp_ialm(X, weight / np.sqrt(max(X.shape)), verbose=False, **options)[0]


def remembered(name: str, X: NDArray, find: Callable[[], Any]) -> Any:
    """A finding about the peer, which is slow, kept between runs."""
    path = RESULTS / "peers" / f"{name}-{hashlib.sha256(X.tobytes()).hexdigest()[:16]}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(find()))
    return json.loads(path.read_text())


def clean_matrices() -> dict[str, NDArray]:
    paths = sorted(FOLDER.glob("clean-*.npz"))
    return {path.stem.removeprefix("clean-"): np.load(path)["X"].astype(float) for path in paths}


def relative_errors(X: NDArray, damage: Callable[..., NDArray], solver: SolverName) -> list[float]:
    """Of `cleaned`, both ways round, over the peer's at the better of its weight and twice that."""
    Y = damage(X, np.random.default_rng(0))
    errors = (float(np.linalg.norm(peer(Y, weight, tol=1e-5) - X)) for weight in (1, 2))
    best = remembered("error", Y, partial(min, errors))
    clean = partial(schatten.decompose, solver=solver)
    fits = clean(Y).cleaned, clean(Y.T.copy()).cleaned.T
    return [float(np.linalg.norm(fit - X)) / best for fit in fits]


def times_as_fast(X: NDArray, solver: SolverName) -> float:
    """With impulses, and `cleaned` formed: the median of five turns with one run of the peer."""
    Y = impulses(X, np.random.default_rng(0))
    calls = partial(peer, Y, tol=1e-5), lambda: schatten.decompose(Y, solver=solver).cleaned
    theirs, ours = np.transpose([[warm_seconds(call) for call in calls] for _ in range(5)])
    return float(np.median(theirs / ours))


def degrees_off(L: NDArray, lights: NDArray, normals: NDArray) -> float:
    """The mean error of the normals that follow from L, which is pixels x lights."""
    found = np.linalg.lstsq(lights, L.T)[0].T
    cosines = (found * normals).sum(axis=1) / np.linalg.norm(found, axis=1).clip(1e-300)
    return float(np.degrees(np.arccos(cosines.clip(-1, 1))).mean())


def bunny() -> tuple[NDArray, Callable[[NDArray], float]]:
    """A shiny object under many lights, and the score of a low-rank part of it."""
    arrays = np.load(FOLDER / "lights-bunny.npz")
    score = partial(degrees_off, lights=arrays["lights"], normals=arrays["normals"])
    return arrays["X"].astype(float), score


def song() -> tuple[NDArray, Callable[[NDArray], float]]:
    """The spectrogram of a voice over equally loud music, and the score of a low-rank part of it.

    That is the scale-invariant signal-to-distortion ratio, in dB, of what the part leaves.
    """
    arrays = np.load(FOLDER / "voice-titon.npz")
    voice, music = arrays["voice"].astype(float), arrays["music"].astype(float)
    Z = stft(voice + music * np.linalg.norm(voice) / np.linalg.norm(music), **_FRAMES)[2].T
    X = np.abs(Z).copy()

    def decibels(L: NDArray) -> float:
        mask = np.abs(X - L) / (np.abs(X - L) + np.abs(L) + 1e-30)
        heard = istft((Z * mask).T, **_FRAMES)[1][: len(voice)]
        wanted = voice * (heard @ voice) / (voice @ voice)
        return float(20 * np.log10(np.linalg.norm(wanted) / np.linalg.norm(heard - wanted)))

    return X, decibels


def scores(solvers: list[Any]) -> Iterator[list[object]]:
    clean, jobs = clean_matrices().values(), (bunny(), song())
    for solver in solvers:
        fit = partial(schatten.decompose, solver=solver)
        errors = np.array([relative_errors(X, damage, solver) for X in clean for damage in DAMAGE])
        flagged = max(float(np.mean(fit(X).outliers)) for X in clean)
        typical = float(np.exp(np.log(errors).mean()))
        speed = float(np.exp(np.log([times_as_fast(X, solver) for X in clean]).mean()))
        facts = typical, errors.max(), float(np.mean(errors > 1)), flagged, speed
        yield [solver, *facts, *(score(fit(X).low_rank) for X, score in jobs)]
    theirs = (remembered("job", X, lambda X=X, f=f: f(peer(X, tol=1e-5))) for X, f in jobs)
    yield ["pyrpca", 1, 1, "", "", 1, *theirs]


def main(solvers: list[str]) -> None:
    if not FOLDER.is_dir():
        print(f"\nSkipped the classic jobs: there is no {FOLDER}.")
        return
    warnings.simplefilter("ignore")
    errors = "Error over PCP's", "Worst", "Share behind", "Most flagged, undamaged"
    header = "Solver", *errors, "Times as fast", "Degrees", "dB"
    print_table("The classic jobs", header, scores(solvers or list(get_args(SolverName))))


if __name__ == "__main__":
    main(sys.argv[1:])
