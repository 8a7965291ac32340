"""Robust PCA: split a matrix with gaps and gross errors into low rank and sparse outliers."""

from schatten.errors import ConvergenceWarning

__version__ = "0.1.0"
__all__ = ["ConvergenceWarning"]
