"""The paper's objective at a fit, by which fits from different starts are compared."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block, Blocks
from schatten.engine.tiles import DenseTile
from schatten.solvers.common import Settings

_FARTHEST = 1e3  # units: what lies beyond is the same to every fit, and would hide the rest


class Objective(NamedTuple):
    """Its two terms, on the data over some `unit`."""

    of_L: float
    of_residual: float

    def total(self, lam: float) -> float:
        return lam * self.of_L + self.of_residual


def _sum_of_powers(block: Block, V: NDArray, unit: float, power: float, least: float) -> float:
    total, U = 0.0, block.state.U
    gain = float(np.abs(V).max(initial=0)) or 1.0  # so that both factors are within float32
    U, V = np.clip(U * gain, -1e30, 1e30).astype("f4"), (V / gain).astype("f4")
    for rows, stored in block.tiles():
        tile = DenseTile(stored.dense(), block.scratch)
        sizes = tile.product(U[rows], V)
        with np.errstate(over="ignore"):
            scaled = block.scratch.get("scaled", tile.shape, V.dtype)
            sizes -= np.divide(tile.values, unit, out=scaled)
        np.clip(np.abs(sizes, out=sizes), least, _FARTHEST, out=sizes)
        sizes **= power
        total += float(np.fmax(sizes, 0, out=sizes).sum(dtype=float))  # a gap adds nothing
    return total


def measure(
    blocks: Blocks, settings: Settings, strengths: NDArray, V: NDArray, unit: float, least: float
) -> Objective:
    """Of `L = U @ V.T`, whose singular values are the `strengths`.

    Residuals count as `least` units or more, since a root makes much of what the tolerance leaves.
    """
    p, V = settings.penalty.p, V / unit
    powers = blocks.run(_sum_of_powers, V, unit, p if settings.robust else 2, least)
    return Objective(
        settings.penalty.value(strengths / unit), powers / (1 if settings.robust else 2)
    )
