"""`decompose`, `complete` and `estimate_rank`: check the options, and call a solver."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from schatten.errors import Message, NotLowRankWarning
from schatten.fitted.summaries import crowd_share, modelled_shares, predicts_nothing
from schatten.labels import is_instance
from schatten.model.errors import PriorName
from schatten.penalties import PenaltyName, get_penalty
from schatten.progress import show_progress
from schatten.result import Decomposition, details_of, keep_empty
from schatten.solvers.common import Iteration, Settings

if TYPE_CHECKING:
    from schatten.inputs import Data

SolverName = Literal["adaptive", "admm", "pcp"]
Seed = int | np.random.Generator | np.random.RandomState | None

# What other packages and papers call the solvers.
_OTHER_NAMES = {
    **dict.fromkeys(("alm", "ialm", "inexact_alm", "apg", "convex", "nuclear", "rpca"), "pcp"),
    **dict.fromkeys(("paper", "schatten", "bilinear"), "admm"),
    **dict.fromkeys(("auto", "default"), "adaptive"),
}
_NOTHING_PREDICTED = (
    "The columns of {X} say next to nothing about each other, so it is not of low rank. Fills are "
    "little more than the columns' averages, and each cell is judged by its column alone."
)
_CROWD = (
    "Errors were taken to be rare, but about {share:.0%} of the cells, all over {X}, lie far from "
    "the fit and were kept. If those are errors too, use {many}."
)


def decompose(
    X: Any,
    *,
    rank: int | None = None,
    penalty: PenaltyName = "1/2",
    solver: SolverName = "adaptive",
    outliers: PriorName = "auto",
    missing: Any = None,
    errors: Any = None,
    below: Any = None,
    above: Any = None,
    bounds: tuple[Any, Any] | None = None,
    fill_empty: bool | None = None,
    lam: float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    mu: float | None = None,
    rho: float | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: bool = False,
    callback: Callable[[Iteration], object] | None = None,
) -> Decomposition:
    """Split X into a low-rank part, sparse outliers and noise.

    Each cell is predicted from the rest of its row, and is an outlier if it is far from that.
    Rows are samples and columns variables, in any units. No option is needed.

    The default minimises minus the log-likelihood of the cells that it keeps, plus a price for
    each outlier, plus a Schatten-p prior on the components; `docs/method.md` writes it out.
    `solver="admm"` minimises `lam * |U V^T|_{S_p}^p + |S|_p^p` with `U V^T + S = X`, and
    `solver="pcp"` the convex `|L|_* + lam * |S|_1` with `L + S = X`.

    Parameters
    ----------
    X : matrix of shape (m, n), or grid
        An array, masked array, pandas or Polars frame, SciPy sparse matrix, memory map, or a Zarr,
        HDF5 or Dask array. NaN marks a gap. X may be complex, and is never changed. An array or a
        `DataArray` of three to five axes is a grid: `docs/grids.md` says how that is fitted.
    rank : int, optional
        An upper bound on the rank; U and V then have exactly this many columns. "pcp" keeps so many
        leading components of its optimum.
    penalty : {"1/2", "2/3"}
        The exponent p, on the singular values and, for "admm", on the outliers. "pcp" has none.
    solver : {"adaptive", "admm", "pcp"}
        "adaptive" finds rank, noise and threshold itself, and keeps nothing of size m x n. "admm"
        is the algorithm of Shang et al. (2018), and keeps three such arrays. "pcp" is principal
        component pursuit (Candes, Li, Ma and Wright, 2011), and keeps two.
    outliers : {"auto", "many", "rare"}
        What the default solver expects of errors. "many" suits like measurements, such as pixels
        or bands: up to half may be wrong, common values too. "rare" suits different variables,
        whose long tails and common values are valid. The result's `prior` says what "auto" chose.
    missing : boolean matrix or "unstored", optional
        True marks a gap. For sparse X, "unstored" makes the unstored entries gaps, not zeros.
    errors : number, or array of shape (m, n), (n,) or (m, 1), optional
        The standard error of each cell, column or row. Precise cells count for more, and the fit
        adds whatever noise these leave unexplained. Only the default solver takes them.
    below, above : boolean matrix, optional
        True marks a cell that holds a limit, and whose true value is under it (not detected) or
        over it (saturated). Such cells inform the fit, and `cleaned` fills them past their limits.
    bounds : (low, high), optional
        What the values cannot pass. Each is None, a number, one for each column, or a dict by the
        columns' names. They limit `cleaned` and the intervals; a value outside them is an outlier.
    fill_empty : bool, optional
        Whether to fill what was never observed: a matrix's empty rows and columns, which by default
        are filled, or a grid's land, which by default stays NaN.
    lam : float, optional
        The weight of the low-rank penalty. For "adaptive", a multiple of the weight that it finds.
        For "admm", the paper's lambda, by default `sqrt(max(m, n))`. For "pcp" it weighs the
        outliers instead, as is usual there, and is by default `1 / sqrt(max(m, n))`; with gaps,
        that over the root of the observed share.
    tol : float, optional
        For "adaptive", stop when the fit's relative change is below this; by default it stops when
        the objective has next to nothing left to gain. For "admm", the paper's epsilon, by default
        1e-5. For "pcp", the relative error of `L + S = X`, by default 1e-5; a tighter one
        also ends nearer the optimum.
    max_iter : int, optional
        By default 500, or 1000 for "pcp". Running out raises a `ConvergenceWarning`.
    mu, rho : float, optional
        ADMM's first penalty parameter, and its growth in each iteration. Given `mu`, ADMM runs on
        the data as it is, from its SVD; otherwise on a normalised copy, from a convex fit.
    random_state : int or Generator, optional
        Seeds the solver's random choices. None means 0: the same call always gives the same answer.
    n_jobs : int, optional
        Threads; by default all cores. Dask arrays run on the active scheduler instead.
    progress : bool
        Show a progress bar on standard error.
    callback : callable, optional
        Called with an `Iteration` after each pass.

    Returns
    -------
    Decomposition
        Start with its `outlier_table()`, `row_table()` and `cleaned`.

    Warns
    -----
    ConvergenceWarning
        If `max_iter` ran out, or the solver stopped at what is no answer. `converged` is False.
    NotLowRankWarning
        If no column has a tenth of its variance predicted by the others.
    UserWarning
        If nothing is observed in a row (it gets the average fitted row, or follows its neighbours
        if the rows are in order) or a column (it gets 0).
        If "rare" leaves what looks like a crowd of errors.
    """
    return _fit(robust=True, **locals())


def complete(
    X: Any,
    *,
    rank: int | None = None,
    penalty: PenaltyName = "1/2",
    solver: SolverName = "adaptive",
    missing: Any = None,
    errors: Any = None,
    below: Any = None,
    above: Any = None,
    bounds: tuple[Any, Any] | None = None,
    fill_empty: bool | None = None,
    lam: float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    mu: float | None = None,
    rho: float | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: bool = False,
    callback: Callable[[Iteration], object] | None = None,
) -> Decomposition:
    """Fill the gaps of a matrix or a grid that has noise but no outliers.

    The objective, the options and the result are those of `decompose`, but nothing within `bounds`
    is flagged, and `cleaned` is X with its gaps filled. `solver="admm"` minimises
    `lam * |U V^T|_{S_p}^p + |U V^T - X|^2 / 2`, with `lam` in the data's units; by default it
    follows the residual. `solver="pcp"` minimises `lam * |L|_* + |L - X|^2 / 2`; by default it
    finds the least nuclear norm that agrees with every observed entry.
    """
    return _fit(robust=False, **locals())


def estimate_rank(
    X: Any,
    *,
    missing: Any = None,
    solver: SolverName = "adaptive",
    random_state: Seed = 0,
    n_jobs: int | None = None,
) -> int:
    """The rank of the low-rank part of X, which may have gaps, outliers and noise.

    By default this is the rank that `decompose` finds, before it borrows any weak components from
    neighbouring rows to fill gaps. `solver="admm"` gives the paper's estimate:
    the widest gap among the first 100 singular values, or a ratio rule if entries are missing.
    That is 1 for most data that is not centred, so `decompose` does not use it.
    `solver="pcp"` gives the convex optimum's rank.
    """
    _check_solver(solver)
    from schatten import fitting, inputs

    data = inputs.check_data(X, missing)
    if solver == "admm":
        return fitting.paper_rank(data, make_rng(random_state), n_jobs)
    options: dict[str, Any] = {"solver": solver, "random_state": random_state, "n_jobs": n_jobs}
    return fit_data(data, robust=True, ordered=False, **options).rank


def _check_solver(solver: object) -> None:
    if solver not in get_args(SolverName):
        from difflib import get_close_matches

        names = {name: name for name in get_args(SolverName)} | _OTHER_NAMES
        close = get_close_matches(str(solver).lower(), names, 1)
        hint = f' Did you mean "{names[close[0]]}"?' if close else ""
        raise ValueError(f'solver must be "adaptive", "admm" or "pcp", not {solver!r}.{hint}')


def _number(name: str, value: Any, above: float = 0) -> float | None:
    if value is not None and not (isinstance(value, Real) and above < float(value) < math.inf):
        text = "{" + name + "}" if name in ("lam", "tol") else name
        text += " must be a number above {above}{or_none}, not {value!r}."
        raise ValueError(Message(text, above=above, value=value))
    return None if value is None else float(value)


def check_count(name: str, value: Any) -> int | None:
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, Integral) or value < 1
    ):
        raise ValueError(f"{name} must be a whole number of at least 1, or None, not {value!r}.")
    return None if value is None else int(value)


def make_rng(seed: Seed) -> np.random.Generator:
    if isinstance(seed, np.random.RandomState):
        seed = seed.randint(2**31)
    return np.random.default_rng(0 if seed is None else seed)


def _fit(
    X: Any, missing: Any, bounds: Any, fill_empty: Any, robust: bool, **options: Any
) -> Decomposition:
    from schatten import inputs
    from schatten.limits import checks

    marks = {name: options.pop(name) for name in ("errors", "below", "above")}
    given = [name for name, each in marks.items() if each is not None]
    if not isinstance(fill_empty, bool | np.bool_ | None):
        raise ValueError(f"fill_empty must be True, False or None, not {fill_empty!r}.")
    if inputs.is_grid(X):
        if given:
            raise ValueError(f"{given[0]}= is for matrices. Reshape it and X to two axes.")
        return _fit_grid(X, missing, bounds, bool(fill_empty), robust, options)
    if not robust and missing is None and not given and inputs.is_sparse(X):
        raise ValueError(
            "The unstored entries of a sparse matrix are zeros, so there is nothing to complete. "
            'Pass missing="unstored" to treat them as gaps.'
        )
    if given and is_instance(X, "xarray", "DataArray"):
        X = X.compute()  # limits are fitted in memory
    data = checked_data(X, missing, **marks)
    bounds = None if bounds is None else checks.check_bounds(bounds, data)
    keeping = fill_empty is not None and not fill_empty
    with _silent_on_empty_lines() if keeping else nullcontext():
        fit = fit_with_known(data, bounds, options | {"robust": robust})
    if keeping:
        keep_empty(fit)
    if predicts_nothing(modelled_shares(details_of(fit))):
        warnings.warn(Message(_NOTHING_PREDICTED), NotLowRankWarning, stacklevel=3)
    elif not given and (share := crowd_share(details_of(fit))):
        warnings.warn(Message(_CROWD, share=share), UserWarning, stacklevel=3)
    return fit


def checked_data(
    X: Any, missing: Any, errors: Any = None, below: Any = None, above: Any = None
) -> "Data":
    """A matrix, real or complex, with what the caller knows of its cells."""
    from schatten import inputs
    from schatten.complexes import embedding
    from schatten.limits import checks

    with_known = partial(checks.with_known, errors=errors, below=below, above=above)
    if embedding.is_complex(X):
        return embedding.checked(X, missing, with_known)
    return with_known(inputs.check_data(X, missing))


def fit_with_known(data: "Data", bounds: NDArray | None, options: dict[str, Any]) -> Decomposition:
    """`options` are those of `fit_data`."""
    from schatten.complexes import solving as complexes
    from schatten.limits import solving

    if data.paired or data.source.known:  # now, and not after another fit
        (m, n), solver = data.shape, options["solver"]
        _checked_options((m, n // 2 if data.paired else n), solver, options)
    solve = partial(solving.solve, fit_data, bounds)
    return complexes.solve(solve, data, options) if data.paired else solve(data, options)


@contextmanager
def _silent_on_empty_lines() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Nothing is observed in")
        yield


def _fit_grid(
    X: Any, missing: Any, bounds: Any, fill_land: bool, robust: bool, options: dict[str, Any]
) -> Decomposition:
    from schatten.grids import fitting, result, source

    grid, progress = source.check_grid(X, missing), options.pop("progress")
    _checked_options((grid.shape[0], math.prod(grid.shape[1:])), options["solver"], options)
    rng = make_rng(options["random_state"])
    core = fitting.Core(fit_data, options | {"random_state": int(rng.integers(2**31))})
    how: dict[str, Any] = {"robust": robust, "fill_land": fill_land, "progress": progress}
    fitted = fitting.fit_tiles(grid, core, rng, bounds=source.check_bounds(bounds), **how)
    return result.GridDecomposition(fitted, core)


def _checked_options(
    shape: tuple[int, int], solver: str, options: dict[str, Any]
) -> dict[str, Any]:
    _check_solver(solver)
    if solver != "admm" and (options.get("mu"), options.get("rho")) != (None, None):
        raise ValueError('mu and rho are options of solver="admm". Choose it, or leave them out.')
    if solver == "pcp" and get_penalty(options.get("penalty", "1/2")).name != "1/2":
        raise ValueError(
            'The penalty is an option of the solvers "adaptive" and "admm"; "pcp" has the nuclear '
            "norm. Choose one of those, or leave the penalty out."
        )
    if (outliers := options.get("outliers", "auto")) not in get_args(PriorName):
        text = '{outliers} must be "auto", "many" or "rare", not {given!r}.'
        raise ValueError(Message(text, given=outliers))
    if solver != "adaptive" and outliers != "auto":
        raise ValueError(
            Message("{outliers} is an option of {adaptive}. Choose it, or leave it out.")
        )
    if (rank := check_count("rank", options.get("rank"))) and rank > min(shape):
        m, n = shape
        text = "{rank} is {given}, but a {m} x {n} matrix has rank at most {most}."
        raise ValueError(Message(text, given=rank, m=m, n=n, most=min(m, n)))
    return {
        "penalty": get_penalty(options.get("penalty", "1/2")),
        "rank": rank,
        "outliers": outliers,
        "lam": _number("lam", options.get("lam")),
        "tol": _number("tol", options.get("tol")),
        "max_iter": check_count("max_iter", options.get("max_iter")),
        "mu": _number("mu", options.get("mu")),
        "rho": _number("rho", options.get("rho"), above=1),
    }


def fit_data(
    data: "Data",
    *,
    robust: bool,
    solver: str = "adaptive",
    n_jobs: int | None = None,
    progress: bool = False,
    callback: Callable[[Iteration], object] | None = None,
    ordered: bool = True,
    reserved: int = 0,
    **options: Any,
) -> Decomposition:
    """Check the options, and fit. `ordered` and `reserved` are those of `Settings`."""
    from schatten import fitting

    checked = _checked_options(data.shape, solver, options)
    history: list[Iteration] = []

    def report(step: Iteration) -> None:
        history.append(step)
        show(step)
        if callback:
            callback(step)

    settings = Settings(
        **checked,
        robust=robust,
        rng=make_rng(options.get("random_state")),
        report=report,
        ordered=ordered,
        reserved=reserved,
    )
    with show_progress(progress) as show:
        return fitting.fit(data, solver, settings, history, n_jobs)
