"""What goes into a solver, and what comes out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.errors import Message
from schatten.model.criteria import Criteria
from schatten.model.errors import PriorName
from schatten.model.rule import Rule as Rule  # where the oldest pickles look for it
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
        the paper's stopping criterion (admm), or the relative error of `L + S = X` (pcp).
    objective : float or None
        For the adaptive solver, the objective that this pass measured, in nats.
    accepted : bool
        False if that was higher than before in its epoch. The step was then undone.
    start : int
        Which start the pass belongs to. The last is not always the one that was kept.
    epoch : int
        The prices of errors are fixed within an epoch, so objectives compare only there. Epoch 0
        holds the passes of a start, which need not lower the objective.
    """

    iteration: int
    rank: int
    noise: float
    change: float
    objective: float | None = None
    accepted: bool = True
    start: int = 1
    epoch: int = 1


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
    outliers: PriorName = "auto"
    ordered: bool = True  # whether neighbouring rows and columns may resemble each other


class Spectrum(NamedTuple):
    """Singular values in units of the noise: the fitted ones, then a few of the residual."""

    values: NDArray
    edge: float  # the largest that noise alone would reach
    n_fitted: int


class Solution(NamedTuple):
    """A fit in the solver's orientation. The blocks' states hold `U` and the rule's `row_scale`."""

    V: NDArray
    rule: Criteria
    noise: float
    converged: bool
    spectrum: Spectrum
    noiseless: bool = False
    spread: NDArray | None = None  # `spread.T @ spread` is the covariance that the model explains
    fault: Message | None = None  # why it has not `converged`, if not for lack of iterations
    bridged: bool = False  # whether empty rows were filled from their neighbours
