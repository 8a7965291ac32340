"""What `decompose_series` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class SeriesDecomposition:
    """Time series split into what was to be expected, and the events that depart from it.

    The parts from `observed` to `band` have the shape, the labels and the row order of the input.

    Attributes
    ----------
    observed
        The input, as floats with NaN for its gaps.
    expected
        The level plus the cycles. At gaps and outliers it also draws on the rows beside them, and
        on the other series. In an offset or a drift, it is the reading less that error.
    cleaned
        `observed` with its gaps and outliers replaced by `expected`, and all else as it was.
        NaN in gaps longer than `max_gap`.
    scores
        The signed departure in standard deviations: the largest of the row alone, against its
        neighbours, and pooled with them. Past 4 these add up, so a departure that lasts scores
        higher than a spike of the same height. NaN in the gaps.
    outliers
        True for each value that is taken to be wrong.
    band : (low, high)
        Where a single value is ordinary. A run, or a spike in smooth noise, may lie inside it.
    events : DataFrame
        Worst first: `start` and `end` (the labels of its first and last rows), `series`, `score`
        (at its `peak`, never negative), `direction` ("up" or "down"), `kind`, the number of
        outliers in it, `rows`, and its signed `size` in the series' units. A "spike" is one row,
        and a "run" several. "stuck", "dead", "offset" and "drift" are faults that last. A "shared"
        event is seen by other series too, and a "shift" is a lasting change of level. Those two
        are real. Wherever `rows` is 0, the values are kept.
    times : Index
        The label of each row: its time, or else its position.
    step : Timedelta or number
        The usual interval between rows.
    periods : tuple
        The length in steps of each cycle that any series has, shortest first.
    period : number or None
        The main one: the longest that is a multiple of the shortest, such as a week of days.
    """

    observed: Any
    expected: Any
    cleaned: Any
    scores: Any
    outliers: Any
    band: tuple[Any, Any]
    events: pd.DataFrame
    times: pd.Index
    step: Any
    periods: tuple[float, ...]
    period: float | None
    _times_given: bool = False  # so that numbers are times, in any order

    def plot(self) -> "Figure":
        """Each series with its band, fills and events. Of many, the six with the worst events."""
        from schatten.report import plot

        return plot(self)

    def _repr_html_(self) -> str | None:
        from schatten.report import notebook_summary

        return notebook_summary(self)

    def __repr__(self) -> str:
        flags = np.asarray(self.outliers)
        cycles = " and ".join(f"{length:g}" for length in self.periods)
        facts = [
            " x ".join(map(str, flags.shape)),
            f"period {cycles}" if cycles else "no period",
            f"{len(self.events):,} event{'s' * (len(self.events) != 1)}",
            f"{flags.sum():,} outlier{'s' * int(flags.sum() != 1)}",
        ]
        return f"<SeriesDecomposition: {', '.join(facts)}>"
