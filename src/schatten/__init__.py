"""Robust PCA: split a matrix with gaps and gross errors into low rank and sparse outliers."""

from typing import TYPE_CHECKING, Any

from schatten.api import complete, decompose, estimate_rank
from schatten.errors import ConvergenceWarning, NotLowRankWarning
from schatten.result import Decomposition
from schatten.sentinels import SentinelWarning
from schatten.solvers.common import Iteration

if TYPE_CHECKING:
    from schatten.estimators import LowRankDetector, LowRankImputer, RobustPCA, load
    from schatten.estimators.cleaner import TableCleaner
    from schatten.series import SeriesDecomposition, decompose_series
    from schatten.tables import Cleaning, clean

__version__ = "0.1.0"
__all__ = [
    "Cleaning",
    "ConvergenceWarning",
    "Decomposition",
    "Iteration",
    "LowRankDetector",
    "LowRankImputer",
    "NotLowRankWarning",
    "RobustPCA",
    "SentinelWarning",
    "SeriesDecomposition",
    "TableCleaner",
    "clean",
    "complete",
    "decompose",
    "decompose_series",
    "estimate_rank",
    "load",
]


def __getattr__(name: str) -> Any:
    """pandas, scikit-learn and the imaging libraries load only when something needs them."""
    from importlib import import_module

    if name in ("SeriesDecomposition", "decompose_series"):
        return getattr(import_module("schatten.series"), name)
    if name in ("Cleaning", "clean"):
        return getattr(import_module("schatten.tables"), name)
    if name == "TableCleaner":
        return import_module("schatten.estimators.cleaner").TableCleaner
    if name in __all__:
        return getattr(import_module("schatten.estimators"), name)
    if name in ("report", "vision"):
        return import_module(f"schatten.{name}")
    raise AttributeError(f"module 'schatten' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
