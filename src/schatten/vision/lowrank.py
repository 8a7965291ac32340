"""`decompose` and `complete` for the matrices that pictures make."""

import warnings
from typing import Any

from numpy.typing import NDArray

from schatten.api import fit_data
from schatten.errors import SentinelWarning
from schatten.inputs import check_data
from schatten.result import Decomposition


def _fit(matrix: NDArray, robust: bool, options: dict[str, Any]) -> Decomposition:
    """A line of pixels is no column of a table: ink that covers much of it is still ink."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SentinelWarning)
        warnings.filterwarnings("ignore", "Nothing is observed")
        if options.get("solver", "adaptive") == "adaptive":
            options = {"outliers": "many", **options}
        return fit_data(check_data(matrix, None), robust=robust, **options)


def decompose(matrix: NDArray, **options: Any) -> Decomposition:
    return _fit(matrix, True, options)


def complete(matrix: NDArray, **options: Any) -> Decomposition:
    return _fit(matrix, False, options)
