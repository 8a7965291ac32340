"""Robust PCA: split a matrix with gaps and gross errors into low rank and sparse outliers."""

from schatten.api import complete, decompose, estimate_rank
from schatten.errors import ConvergenceWarning
from schatten.result import Decomposition
from schatten.solvers.common import Iteration

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "Decomposition",
    "Iteration",
    "complete",
    "decompose",
    "estimate_rank",
]
