"""What `decompose` and `complete` return."""

from __future__ import annotations

from functools import cached_property, partial
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from schatten.engine.blocks import product
from schatten.errors import require_memory
from schatten.fitted import drawing, forming, summaries
from schatten.fitted import rows as row_facts
from schatten.fitted.details import Details, entries
from schatten.model.rule import Rule  # noqa: F401 (the oldest pickles look for it here)
from schatten.solvers.common import Iteration

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


def check_level(level: Any) -> None:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.9, not {level!r}.")


def checked_positions(rows: Any, cols: Any, shape: tuple[int, ...]) -> tuple[NDArray, NDArray]:
    rows, cols = np.broadcast_arrays(rows, cols)
    for name, index, length in ("rows", rows, shape[0]), ("cols", cols, shape[1]):
        if index.size and index.dtype.kind not in "iu":
            raise TypeError(f"{name} must be integer positions, not {index.dtype}.")
        if index.size and not -length <= index.min() <= index.max() < length:
            raise IndexError(f"{name} must lie between 0 and {length - 1}.")
    return (rows, cols) if rows.size else (rows.astype(int), cols.astype(int))


class Decomposition:
    """A matrix split as `X = low_rank + sparse + noise`.

    The m x n parts are formed when first read, and all but `low_rank` read X again to do so: leave
    X unchanged, and its file open, until then. They are frames if X was a frame, and lazy if X was
    a Dask array. `sparse` and `outliers` are sparse if X was.

    For a grid, the parts have its shape. `U`, `V`, `rank`, `predict` and the verdicts on rows take
    it as a matrix with a row for each step of time and a column for each place.

    Attributes
    ----------
    U, V : arrays of shape (m, d) and (n, d)
        `low_rank == U @ V.T`. With `rank=k`, d is k, and the columns past `rank` are zero.
    rank : int
        The number of components. The columns' averages can count as one.
    noise : float
        The standard deviation of the noise in a typical entry, in the data's units.
    shape : tuple of int
        That of X.
    n_missing : int
        The number of gaps.
    n_land : int
        The number of cells that stay NaN, as `fill_empty` says. They do not count as gaps.
    n_iter : int
        The number of passes over the data.
    converged : bool
        False if the solver stopped because `max_iter` ran out.
    history : list of Iteration
        One for each pass.
    prior, prior_reason : str or None
        Which `outliers` the default solver used, "many" or "rare", and why.
    """

    shape: Any
    n_land = 0
    _empty: tuple[NDArray, NDArray] | None = None  # the rows and the columns that stay NaN

    def __init__(
        self,
        details: Details,
        *,
        rank: int,
        noise: float,
        n_missing: int,
        converged: bool,
        history: list[Iteration],
    ) -> None:
        self._details = details
        self.U, self.V, self.shape = details.U, details.V, details.data.shape
        self.rank, self.noise, self.n_missing = rank, noise, n_missing
        self.converged, self.history, self.n_iter = converged, history, len(history)

    @property
    def prior(self) -> str | None:
        return choice.name if (choice := self._details.rule.choice) else None

    @property
    def prior_reason(self) -> str | None:
        return choice.reason if (choice := self._details.rule.choice) else None

    @cached_property
    def low_rank(self) -> Any:
        """The low-rank part, in the gaps too."""
        return self._form("low_rank")

    @cached_property
    def sparse(self) -> Any:
        """`X - low_rank` at the outliers, and zero elsewhere. With ADMM, the paper's S."""
        return self._form("sparse")

    @cached_property
    def outliers(self) -> Any:
        """True where an observed entry is too far from `low_rank` to be noise."""
        return self._form("outliers")

    @cached_property
    def cleaned(self) -> Any:
        """X with its gaps and outliers replaced by `expected`, and all else as it was.

        A column with no negative value gets none, and one on a short scale (1 to 5) stays on it.
        Cells that hold a limit are filled on its far side, and all keep within `bounds`.
        """
        return self._form("cleaned")

    @cached_property
    def expected(self) -> Any:
        """The best estimate of every cell from the others, within what its column can hold.

        Unlike `low_rank`, it gives no cell a say in its own value. It fills `cleaned`.
        """
        return self._form("expected")

    def draws(self, k: int, random_state: int | np.random.Generator | None = 0) -> list[Any]:
        """k completed copies of X, for multiple imputation.

        Where `cleaned` has an expected value, a copy has a random one, with the noise and with the
        uncertainty of the model itself. Analyse each copy, and pool the results by Rubin's rules.
        """
        if isinstance(k, bool) or not isinstance(k, Integral) or k < 1:
            raise ValueError(f"k must be a whole number of at least 1, not {k!r}.")
        details, rng = self._details, np.random.default_rng(random_state or 0)
        if not details.data.lazy:
            size = int(k) * details.data.shape[0] * details.data.shape[1] * details.U.dtype.itemsize
            require_memory(size, f"Forming {k} copies", "Draw one at a time, each by its own seed.")
        copies = drawing.draws(details, summaries.counts(details), int(k), rng)
        return [self._taken(details, copy.rows, "cleaned") for copy in copies]

    @cached_property
    def scores(self) -> Any:
        """Each cell's distance from what the others predict, in standard deviations, with its sign.

        NaN in the gaps. Columns have cut-offs of their own, so one with a long tail can hold high
        scores that are no outliers.
        """
        return self._form("score")

    @cached_property
    def columns(self) -> DataFrame:
        """A pandas frame with each column's `kind`, `noise`, `gaps`, `outliers` and `predicted`.

        `noise` is the typical error of predicting a cell from the rest of its row, and `predicted`
        the share of the column's variance that this accounts for. Near 0 throughout, it says that
        the table is not of low rank. Both come from a sample of the rows if there are many.
        """
        return summaries.column_table(self._details)

    def outlier_table(self) -> DataFrame:
        """A pandas frame of the outliers, worst first: row, column, value, expected and score."""
        return summaries.outlier_table(self._details)

    @cached_property
    def _row_verdicts(self) -> row_facts.RowVerdicts:
        return row_facts.verdicts(self._details)

    @cached_property
    def row_scores(self) -> Any:
        """How odd each row is as a whole: about 1 if typical, and outlying above 2.14.

        It joins the row's distance from the typical rows within the pattern with its distance from
        the pattern. A Series if X was a frame, and otherwise an array.
        """
        return self._by_row(self._row_verdicts.scores, "score")

    @cached_property
    def outlying_rows(self) -> Any:
        """True for each row that does not belong with most of the others."""
        return self._by_row(self._row_verdicts.outlying, "outlying")

    def row_table(self) -> DataFrame:
        """A pandas frame of all the rows, worst first.

        It has `row`, `score`, `outlying`, `distance_within` and `distance_from` (the pattern, each
        1 for a typical row), and the columns most to blame: `column_1` to `column_3`, or None.
        """
        return row_facts.row_table(self._details, self._row_verdicts)

    def _by_row(self, values: NDArray, name: str) -> Any:
        labels = self._details.data.labels
        return labels.attach_to_rows(values, name) if labels else values.copy()

    def interval(self, level: float = 0.9) -> tuple[Any, Any]:
        """`(low, high)`: where each cell should lie, going by the others, with this probability.

        For a gap, that is the uncertainty of its fill. The width follows the errors that the fit
        makes on the column's observed cells, outliers apart.
        """
        check_level(level)
        reach = summaries.Sample.of(self._details).reach(level)
        details = self._details.with_intervals(reach, level)
        return self._form("low", details), self._form("high", details)

    @cached_property
    def n_outliers(self) -> int:
        """The number of outliers, counted without forming a dense `outliers`."""
        details = self._details
        if not details.robust and details.rule.bounds is None:
            return 0
        if details.data.lazy or details.data.sparse_type:
            return int(self.outliers.sum())
        return sum(details.each(lambda _, parts: int(np.count_nonzero(parts.outliers))))

    def predict(self, rows: ArrayLike, cols: ArrayLike) -> NDArray:
        """`low_rank[rows, cols]` for integer positions, without forming `low_rank`."""
        rows, cols = checked_positions(rows, cols, self.shape)
        values = entries(self.U, self.V, rows.ravel(), cols.ravel()).reshape(rows.shape)
        if self._empty:
            values[self._empty[0][rows] | self._empty[1][cols]] = np.nan
        return values

    def plot(self) -> Figure:
        """Heat maps of the three parts, the spectrum and the convergence, as one figure."""
        from schatten.report import plot

        return plot(self)

    def _repr_html_(self) -> str | None:
        from schatten.report import notebook_summary

        return notebook_summary(self)

    def __repr__(self) -> str:
        (m, n), counted = self.shape, self.__dict__.get("n_outliers")
        if counted is None and m * n <= 2**24 and not self._details.data.lazy:
            counted = self.n_outliers
        facts = [f"{m} x {n}", f"rank {self.rank}", f"noise {self.noise:.3g}"]
        if counted is not None and self._details.robust:
            facts.append(f"{counted:,} outlier{'' if counted == 1 else 's'}")
        if self.n_missing:
            facts.append(f"{self.n_missing:,} missing")
        if self.n_iter:
            facts.append(f"{'' if self.converged else 'NOT '}converged in {self.n_iter} passes")
        return f"<Decomposition: {', '.join(facts)}>"

    def _form(self, part: str, details: Details | None = None) -> Any:
        data = (details := details or self._details).data
        if data.sparse_type and part in ("sparse", "outliers"):
            return data.sparse_type(self._form_sparse(part))
        if part == "low_rank" and not data.lazy:
            size = data.shape[0] * data.shape[1] * details.U.dtype.itemsize
            require_memory(size, "Forming low_rank", forming.CURE)
            return self._finished(product(details.U, details.V, details.n_jobs), part)
        return self._taken(details, partial(forming.named, part), part)

    def _taken(self, details: Details, take: forming.Take, part: str) -> Any:
        dtype = np.dtype(bool if part == "outliers" else details.U.dtype)
        if details.data.lazy:
            return self._finished(forming.lazy(details, take, dtype), part)
        return self._finished(forming.whole(details, take, dtype, part), part)

    def _finished(self, values: Any, part: str) -> Any:
        if self._empty and part != "outliers":
            rows, columns = (np.where(each, np.nan, 0).astype(values.dtype) for each in self._empty)
            values += rows[:, None]
            values += columns
        labels = self._details.data.labels
        return labels.attach(values, part) if labels else values

    def _form_sparse(self, part: str) -> Any:
        from scipy.sparse import csr_array, vstack

        details = self._details
        if not details.data.unstored:
            return vstack(list(details.each(lambda _, parts: csr_array(getattr(parts, part)))))
        found = []
        for rows, columns, parts in details.observation_blocks():
            kept = (values := getattr(parts, part)) != 0
            found.append((values[kept], rows[kept], columns[kept]))
        values, rows, columns = map(np.concatenate, zip(*found, strict=True))
        return csr_array((values, (rows, columns)), self.shape)


def details_of(fit: Decomposition) -> Details:
    return fit._details


def with_details(fit: Decomposition, details: Details) -> Decomposition:
    """The same fit, with its parts to be formed from these."""
    facts = "rank", "noise", "n_missing", "converged", "history"
    return type(fit)(details, **{name: getattr(fit, name) for name in facts})


def empty_lines(details: Details) -> tuple[NDArray, NDArray]:
    """True for each row, and for each column, in which nothing is observed."""
    if details.data.unstored:
        stored = details.data.source.array
        return np.diff(stored.indptr) == 0, ~np.isin(np.arange(stored.shape[1]), stored.indices)
    rows, columns = [], np.ones(details.data.shape[1], bool)
    for gaps in details.each(lambda _, parts: np.isnan(parts.data)):
        rows.append(gaps.all(axis=1))
        columns &= gaps.all(axis=0)
    return np.concatenate(rows), columns


def keep_empty(fit: Decomposition) -> None:
    """From now on, rows and columns with nothing observed are NaN in the parts."""
    rows, columns = empty_lines(fit._details)
    fit._empty = rows, (columns := columns[:: 1 + fit._details.data.paired])
    fit.n_land = int(rows.size * columns.size - np.sum(~rows) * np.sum(~columns))
    fit.n_missing -= fit.n_land


def row_verdicts_of(fit: Decomposition) -> row_facts.RowVerdicts:
    return fit._row_verdicts
