"""`--period`: time series as a matrix with a row for each cycle.

Step t of series j is in row `t // period`, column `(t % period) * n_series + j`. The last cycle
is padded with gaps, so unfolding is a reshape and a cut.
"""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from schatten.io.dataset import Dataset
from schatten.io.grid import as_text


def _warn_if_uneven(dataset: Dataset, period: int) -> None:
    """A row that is absent, rather than empty, shifts every later cycle."""
    for column in dataset.labels:
        try:
            times = as_text(column.cells).cast(pa.timestamp("ms"))
        except pa.ArrowInvalid:
            continue
        steps = np.diff(times.cast(pa.int64()).to_numpy())
        # Months differ in length, and nights and weekends may be left out of every cycle.
        uneven = np.abs(steps[period:] - steps[:-period]) > 0.5 * np.abs(steps[:-period])
        if uneven.any():
            when = column.cells[int(uneven.argmax()) + period + 1]
            warnings.warn(
                f"The times in {column.place} are not evenly spaced near {when}, and --period "
                "N counts rows. --period auto goes by the times.",
                stacklevel=2,
            )
        return


def check_dense(dataset: Dataset) -> None:
    if hasattr(dataset.values, "tocoo"):
        raise ValueError("--period needs a column for each series, not a list of entries.")


def fold(dataset: Dataset, period: int, fitting: bool = True) -> NDArray:
    check_dense(dataset)
    length = len(dataset.values)
    if fitting and length < 2 * period:
        raise ValueError(
            f"--period {period} needs two cycles, which is {2 * period:,} rows, and there are "
            f"{length:,}. Time must run down the rows."
        )
    _warn_if_uneven(dataset, period)
    return folded(dataset.values, period)


def folded(values: NDArray, period: int) -> NDArray:
    length, n_series = values.shape
    dtype = np.float32 if values.dtype == np.float32 else np.float64
    padded = np.full((-(-length // period) * period, n_series), np.nan, dtype)
    padded[:length] = values
    return padded.reshape(-1, period * n_series)


def folded_names(series: Sequence[str], period: int) -> list[str]:
    return [f"{name}[{phase}]" for phase in range(period) for name in series]


def unfolded_names(names: Sequence[str]) -> tuple[list[str], int | None]:
    """The series and the period behind `folded_names`; other names come back with None."""
    series = [name.removesuffix("[0]") for name in names if name.endswith("[0]")]
    last = re.search(r"\[(\d+)\]$", names[-1]) if series else None
    period = len(names) // len(series) if last else 0
    if period > 1 and folded_names(series, period) == list(names):
        return series, period
    return list(names), None
