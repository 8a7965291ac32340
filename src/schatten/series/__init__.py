"""Time series: their cycles, their level, and the events that depart from both."""

from schatten.series.api import decompose_series
from schatten.series.result import SeriesDecomposition

__all__ = ["SeriesDecomposition", "decompose_series"]
