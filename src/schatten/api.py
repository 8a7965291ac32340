"""`decompose`, `complete` and `estimate_rank`: check the options, and call a solver."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from schatten.errors import Message
from schatten.penalties import PenaltyName, get_penalty
from schatten.progress import show_progress
from schatten.result import Decomposition
from schatten.solvers.common import Iteration, Settings

if TYPE_CHECKING:
    from schatten.inputs import Data

SolverName = Literal["adaptive", "admm"]
Seed = int | np.random.Generator | np.random.RandomState | None


def decompose(
    X: Any,
    *,
    rank: int | None = None,
    penalty: PenaltyName = "1/2",
    solver: SolverName = "adaptive",
    missing: Any = None,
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

    The default minimises minus the log-likelihood of the cells that it keeps, plus a price for
    each outlier, plus a Schatten-p prior on the components; `docs/method.md` writes it out.
    `solver="admm"` minimises `lam * |U V^T|_{S_p}^p + |S|_p^p` with `U V^T + S = X`.

    Parameters
    ----------
    X : matrix of shape (m, n)
        An array, masked array, pandas or Polars frame, SciPy sparse matrix, memory map, or a Zarr,
        HDF5 or Dask array. NaN marks a gap. X is never changed.
    rank : int, optional
        An upper bound on the rank; U and V then have exactly this many columns.
    penalty : {"1/2", "2/3"}
        The exponent p, on the singular values and, for "admm", on the outliers.
    solver : {"adaptive", "admm"}
        "adaptive" finds rank, noise and threshold itself, and keeps nothing of size m x n. "admm"
        is the algorithm of Shang et al. (2018), and keeps three such arrays.
    missing : boolean matrix or "unstored", optional
        True marks a gap. For sparse X, "unstored" makes the unstored entries gaps, not zeros.
    lam : float, optional
        The weight of the low-rank penalty. For "adaptive", a multiple of the weight that it finds.
        For "admm", the paper's lambda, by default `sqrt(max(m, n))`.
    tol : float, optional
        For "adaptive", stop when the fit's relative change is below this; by default it stops when
        the objective has next to nothing left to gain. For "admm", the paper's epsilon, by default
        1e-5.
    max_iter : int, optional
        By default 500. Running out raises a `ConvergenceWarning`.
    mu, rho : float, optional
        ADMM's first penalty parameter, and its growth in each iteration. Given `mu`, ADMM runs on
        the data as it is; otherwise on a normalised copy.
    random_state : int or Generator, optional
        Seeds the probe vectors. None means 0: the same call always gives the same answer.
    n_jobs : int, optional
        Threads; by default all cores. Dask arrays run on the active scheduler instead.
    progress : bool
        Show a progress bar on standard error.
    callback : callable, optional
        Called with an `Iteration` after each pass.

    Returns
    -------
    Decomposition

    Warns
    -----
    UserWarning
        If nothing is observed in a row (it gets the average fitted row) or a column (it gets 0).
    """
    return _fit(robust=True, **locals())


def complete(
    X: Any,
    *,
    rank: int | None = None,
    penalty: PenaltyName = "1/2",
    solver: SolverName = "adaptive",
    missing: Any = None,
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
    """Fill the gaps of a matrix that has noise but no outliers.

    The objective, the options and the result are those of `decompose`, but nothing is flagged, and
    `cleaned` is X with its gaps filled. `solver="admm"` minimises
    `lam * |U V^T|_{S_p}^p + |U V^T - X|^2 / 2`, with `lam` in the data's units; by default it
    follows the residual.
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
    """
    _check_solver(solver)
    from schatten import fitting, inputs

    data = inputs.check_data(X, missing)
    if solver == "admm":
        return fitting.paper_rank(data, make_rng(random_state), n_jobs)
    return fit_data(data, robust=True, ordered=False, random_state=random_state, n_jobs=n_jobs).rank


def _check_solver(solver: object) -> None:
    if solver not in ("adaptive", "admm"):
        raise ValueError(f'solver must be "adaptive" or "admm", not {solver!r}.')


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


def _fit(X: Any, missing: Any, robust: bool, **options: Any) -> Decomposition:
    from schatten import inputs

    if not robust and missing is None and inputs.is_sparse(X):
        raise ValueError(
            "The unstored entries of a sparse matrix are zeros, so there is nothing to complete. "
            'Pass missing="unstored" to treat them as gaps.'
        )
    return fit_data(inputs.check_data(X, missing), robust=robust, **options)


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
    pictures: bool = False,
    **options: Any,
) -> Decomposition:
    """Check the options, and fit. `ordered`, `reserved` and `pictures` are those of `Settings`."""
    from schatten import fitting

    _check_solver(solver)
    if solver != "admm" and (options.get("mu"), options.get("rho")) != (None, None):
        raise ValueError('mu and rho are options of solver="admm". Choose it, or leave them out.')
    if (rank := check_count("rank", options.get("rank"))) and rank > min(data.shape):
        m, n = data.shape
        text = "{rank} is {given}, but a {m} x {n} matrix has rank at most {most}."
        raise ValueError(Message(text, given=rank, m=m, n=n, most=min(m, n)))
    history: list[Iteration] = []

    def report(step: Iteration) -> None:
        history.append(step)
        show(step)
        if callback:
            callback(step)

    settings = Settings(
        penalty=get_penalty(options.get("penalty", "1/2")),
        robust=robust,
        rank=rank,
        lam=_number("lam", options.get("lam")),
        tol=_number("tol", options.get("tol")),
        max_iter=check_count("max_iter", options.get("max_iter")),
        mu=_number("mu", options.get("mu")),
        rho=_number("rho", options.get("rho"), above=1),
        rng=make_rng(options.get("random_state")),
        report=report,
        ordered=ordered,
        reserved=reserved,
        pictures=pictures,
    )
    with show_progress(progress) as show:
        return fitting.fit(data, solver, settings, history, n_jobs)
