"""What happens to each cell of a row: its units, and the price of dropping it."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from schatten.engine.kernels import layout as at
from schatten.engine.kernels.layout import Rules

FURTHEST = 1e15  # in units of the noise: the square still fits float32
NEVER = 1e33  # the price of a value that cannot be an error


@np.errstate(over="ignore", invalid="ignore")
def whiten(values: NDArray, centre: NDArray, gain: NDArray, dtype: DTypeLike) -> NDArray:
    return np.clip((values - centre) * gain, -FURTHEST, FURTHEST).astype(dtype)


def in_pairs(values: NDArray) -> NDArray:
    """Each entry's mean with its neighbour: the other part of a complex cell."""
    return np.repeat((values[..., ::2] + values[..., 1::2]) / 2, 2, axis=-1)


def pair_sizes(values: NDArray) -> NDArray:
    """The root of each pair's mean square. A gap counts as zero."""
    return np.sqrt(in_pairs(np.square(np.nan_to_num(values.clip(-1e18, 1e18)))))


def prices(z: NDArray, terms: NDArray, paired: bool = False) -> tuple[NDArray, NDArray]:
    """Also whether each value is a common one. Each term broadcasts against z."""
    rate = sum((z == terms[at.COMMON + k]) * terms[at.RATE + k] for k in range(at.COMMON_VALUES))
    u = np.minimum(np.abs((z - terms[at.PIVOT]) * terms[at.STEEPNESS]), FURTHEST)
    density = terms[at.FLOOR] + terms[at.HEIGHT] / (1 + u * u) + rate
    level = np.where(z > terms[at.PIVOT], terms[at.ABOVE], terms[at.BELOW])
    usual = (z >= terms[at.USUAL_LOW]) & (z <= terms[at.USUAL_HIGH])
    level = np.where(usual, NEVER, level)
    if paired:
        level, density = in_pairs(level), in_pairs(density)
    return level - np.log(density + 1e-37), np.greater(rate, 0)


def best_scale(misfit: Any, count: Any, rules: Rules) -> NDArray:
    return np.minimum((misfit + rules.freedom) / (count + rules.freedom), rules.cap)


def row_cost(misfit: Any, count: Any, rules: Rules) -> NDArray:
    """The terms of the objective that hold a row's scale, at its best value."""
    scale, nu = best_scale(misfit, count, rules), rules.freedom
    return ((misfit + nu) / scale + (count + nu) * np.log(scale) - nu) / 2
