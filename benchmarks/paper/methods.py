"""Every method behind one signature, and the scores that all of them are given."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

import schatten
from benchmarks.paper import baselines

BASELINES: dict[str, Callable[..., baselines.Iterates]] = {
    "RPCA": lambda D, d, **options: baselines.rpca(D, **options),
    "PSVT": baselines.psvt,
    "WNNM": lambda D, d, **options: baselines.wnnm(D, **options),
    "LpSq": lambda D, d, **options: baselines.lpsq(D, **options),
    "LMaFit": baselines.lmafit,
    "RegL1": baselines.regl1,
    "Unifying": baselines.unifying,
    "factEN": baselines.facten,
}
OURS: dict[str, dict[str, Any]] = {
    f"{solver} {penalty}": {"solver": solver, "penalty": penalty}
    for solver in ("admm", "adaptive")
    for penalty in ("1/2", "2/3")
}
FACTORED = "LMaFit", "RegL1", "Unifying", "factEN"
TABLE_3 = "RPCA", "PSVT", "WNNM", "Unifying", "LpSq", *OURS


@dataclass(frozen=True)
class Effort:
    quick: bool
    seeds: int
    max_size: int

    def sizes(self, *wanted: int) -> list[int]:
        """The paper's sizes of matrix, as far as they are allowed."""
        return [n for n in wanted if n <= self.max_size] or [self.max_size]

    def size(self, wanted: int) -> int:
        return min(wanted, self.max_size)


def fit(name: str, D: NDArray, d: int, **options: Any) -> schatten.Decomposition:
    """One of ours. The adaptive solver is not told d, unless the options hold `rank`."""
    rank = d if OURS[name]["solver"] == "admm" else None
    return schatten.decompose(D, **{"rank": rank, **OURS[name], **options})


def low_rank(name: str, D: NDArray, d: int, **options: Any) -> NDArray:
    if name in OURS:
        return fit(name, D, d, **options).low_rank
    return baselines.last(BASELINES[name](D, d, **options))


def best_f_measure(residual: NDArray, truth: NDArray) -> float:
    """The F-measure at the best threshold on the residual's size, over the observed entries.

    The paper does not say how it turns S into a mask, and with noise its S has no zeros.
    """
    observed = ~np.isnan(residual)
    sizes = np.sort(np.abs(residual[observed]))
    hits = np.sort(np.abs(residual[observed & truth]))
    if not len(hits):
        return 0.0
    # The best threshold is always the size of some true outlier.
    caught, flagged = (len(x) - np.searchsorted(x, hits) for x in (hits, sizes))
    return float(np.max(2 * caught / (flagged + len(hits))))
