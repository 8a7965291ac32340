"""The 1/2 and 2/3 penalties: their value, their thresholding and their factor form.

Equation and theorem numbers are those of Shang, Cheng, Liu, Luo and Lin, "Bilinear Factor Matrix
Norm Minimization for Robust PCA", IEEE TPAMI 40(9), 2018. These are the closed forms, for small
arrays such as singular values; `engine.kernels` has the vectorised ones for the data.
"""

from abc import ABC, abstractmethod
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

PenaltyName = Literal["1/2", "2/3"]


class Penalty(ABC):
    """The quasi-norm `sum |x|^p`, on entries or on singular values.

    On singular values it equals the least value, over all `U V^T = X`, of
    `u_weight * f(U) + v_weight * |V|_*`, where f is the nuclear norm if `nuclear_u` and the
    squared Frobenius norm if not (Theorems 1 and 2).
    """

    name: PenaltyName
    p: float
    nuclear_u: bool
    u_weight: float
    v_weight: float

    def value(self, x: ArrayLike) -> float:
        return float(np.sum(np.abs(x) ** self.p))

    def factor_value(self, U: NDArray, V: NDArray) -> float:
        u_norm = np.linalg.norm(U, "nuc") if self.nuclear_u else np.sum(U * U)
        return float(self.u_weight * u_norm + self.v_weight * np.linalg.norm(V, "nuc"))

    def balance(self, singular_values: NDArray) -> tuple[NDArray, NDArray]:
        """Column norms of the U and V at which `factor_value` is least."""
        return singular_values ** (1 - self.p), singular_values**self.p

    @property
    def jump(self) -> float:
        """The smallest non-zero result of thresholding, as a share of the cut-off."""
        return 2 * (1 - self.p) / (2 - self.p)

    def cutoff(self, gamma: float) -> float:
        """The magnitude up to which the minimiser of `(x - a)^2 + gamma |x|^p` is zero."""
        return (gamma * (1 - self.p)) ** (1 / (2 - self.p)) / self.jump

    def slope(self, x: ArrayLike, cutoff: float) -> NDArray:
        """By how much thresholding has shrunk a value that came out at x > 0."""
        return (1 - self.jump) * cutoff * (self.jump * cutoff / np.asarray(x)) ** (1 - self.p)

    def threshold(self, a: ArrayLike, cutoff: ArrayLike) -> NDArray:
        """Minimise `(x - a)^2 + gamma |x|^p` for each entry, where `cutoff = cutoff(gamma)`."""
        a, cutoff = np.broadcast_arrays(np.asarray(a, float), np.asarray(cutoff, float))
        kept = np.abs(a) > cutoff
        result = np.zeros(a.shape)
        result[kept] = a[kept] * self._kept_share(cutoff[kept] / np.abs(a[kept]))
        return result

    @abstractmethod
    def _kept_share(self, ratio: NDArray) -> NDArray:
        """`x / a` as a function of `cutoff / |a|`, which lies in [0, 1)."""


class Half(Penalty):
    """The double nuclear penalty, with half thresholding (Proposition 1)."""

    name, p = "1/2", 1 / 2
    nuclear_u, u_weight, v_weight = True, 1 / 2, 1 / 2

    def _kept_share(self, ratio: NDArray) -> NDArray:
        phi = np.arccos(np.sqrt(ratio**3 / 2))
        return 2 / 3 * (1 + np.cos(2 / 3 * (np.pi - phi)))


class TwoThirds(Penalty):
    """The Frobenius/nuclear penalty, with two-thirds thresholding (Proposition 2)."""

    name, p = "2/3", 2 / 3
    nuclear_u, u_weight, v_weight = False, 1 / 3, 2 / 3

    def _kept_share(self, ratio: NDArray) -> NDArray:
        # Below the floor the share is 1 to rounding, and the powers would overflow.
        gamma = (1.5 * np.maximum(ratio, 1e-15)) ** (4 / 3) / 3 ** (1 / 3)
        angle = np.arccosh(27 / 16 * gamma**-1.5) / 3
        psi = 2 * np.sqrt(np.sqrt(gamma) * np.cosh(angle) / 3)
        return np.minimum((psi + np.sqrt(2 / psi - psi**2)) ** 3 / 8, 1.0)


_PENALTIES: dict[str, Penalty] = {"1/2": Half(), "2/3": TwoThirds()}


def get_penalty(name: str) -> Penalty:
    if not isinstance(name, str) or name not in _PENALTIES:
        raise ValueError(f'penalty must be "1/2" or "2/3", not {name!r}.')
    return _PENALTIES[name]


def svt_multiplier(gram: NDArray, tau: float) -> NDArray:
    """The d x d matrix M for which `A @ M` is A with its singular values lowered by tau.

    It needs only `gram = A.T @ A`, so the rows of a tall A never have to meet in one place.
    """
    squares, vectors = np.linalg.eigh(gram)
    values = np.sqrt(np.maximum(squares, 0))
    kept = values > tau
    return (vectors[:, kept] * (1 - tau / values[kept])) @ vectors[:, kept].T


def svt(A: NDArray, tau: float) -> NDArray:
    """Singular value thresholding: the minimiser of `tau |X|_* + |X - A|^2 / 2`."""
    return A @ svt_multiplier(A.T @ A, tau)
