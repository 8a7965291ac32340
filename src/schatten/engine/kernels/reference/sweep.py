"""The products that ADMM and the pursuit make around their entry-wise steps."""

import numpy as np
from numpy.typing import NDArray

from schatten.engine.kernels.layout import Factors


def fitted(factors: Factors) -> NDArray:
    return factors.left @ factors.right[:, : len(factors.upright)]


def add_products(M: NDArray, factors: Factors) -> None:
    factors.image[:] += M @ factors.upright[:, : len(factors.pull)]
    factors.pull[:, : M.shape[1]] += factors.image.T @ M


def squared_norms(*arrays: NDArray) -> list[float]:
    return [float(np.vdot(each, each)) for each in arrays]


def add_gram(tall: NDArray, gram: NDArray) -> None:
    """In float64, whatever the type of `tall`."""
    tall = tall.astype(float, copy=False)
    gram += tall.T @ tall
