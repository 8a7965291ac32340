"""What goes into a solver, and what comes out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.penalties import Penalty


@dataclass(frozen=True)
class Iteration:
    """One entry of `Decomposition.history`, and the argument of `callback`.

    Attributes
    ----------
    iteration : int
        Counted from 1.
    rank : int
        Components in the fit. The adaptive solver does not count the columns' centres here.
    noise : float
        The typical residual, in the data's units.
    change : float
        What the solver compares with `tol`: the relative change of the low-rank part (adaptive),
        or the paper's stopping criterion (admm).
    """

    iteration: int
    rank: int
    noise: float
    change: float


@dataclass(frozen=True)
class Settings:
    """The checked options of `decompose` and `complete`; None leaves the choice to the solver."""

    penalty: Penalty
    robust: bool
    rank: int | None
    lam: float | None
    tol: float | None
    max_iter: int | None
    mu: float | None
    rho: float | None
    rng: np.random.Generator
    report: Callable[[Iteration], object]
    reserved: int = 0  # how much of `rank` is held for the columns' centres
    ordered: bool = True  # whether neighbouring rows and columns may resemble each other


class Spectrum(NamedTuple):
    """Singular values in units of the noise: the fitted ones, then a few of the residual."""

    values: NDArray
    edge: float  # the largest that noise alone would reach
    n_fitted: int


@dataclass
class Solution:
    """A fit in the solver's orientation. The blocks' states hold `U` and `row_scale`.

    The noise of entry (i, j) has the standard deviation `row_scale[i] * column_scale[j]`.
    """

    V: NDArray
    column_scale: NDArray
    converged: bool
    spectrum: Spectrum
    resolution: Any = 0.0  # residuals below this are the solver's own error, in each column
    measured: bool = False  # the scales are robust estimates, not only units
    n_borrowed: int = 0  # the last components of V, if they were inferred from neighbours
    sparse_cutoff: float | None = None  # where S has a support of its own, apart from the outliers
