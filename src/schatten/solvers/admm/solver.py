"""`solver="admm"`: take the best run, and vouch for where it ended."""

import math

import numpy as np

from schatten.engine.blocks import Blocks
from schatten.errors import Message
from schatten.solvers import flagging
from schatten.solvers.admm.problem import TOL, working_type
from schatten.solvers.admm.search import Search
from schatten.solvers.common import Settings, Solution
from schatten.solvers.survey import Survey

_FAR_ABOVE = 1.5  # times the objective of another start
_POOR_MINIMUM = (
    "ADMM stopped at {ratio:.2g} times the objective of another start, so that is no minimum. "
    "{cure}"
)


def state_bytes(stored: np.dtype, settings: Settings) -> int:
    """What the solver, or its start, keeps for each entry."""
    return max((3 if settings.robust else 1) * working_type(stored, settings).itemsize, 8)


def _cure(settings: Settings) -> str:
    given = [name for name in ("mu", "rho") if getattr(settings, name)]
    given += ["{" + name + "}" for name in ("lam", "rank") if getattr(settings, name)]
    advice = f"Leave out {' and '.join(given)}, or use" if given else "Use"
    return advice + " {adaptive}, which allows for noise and for columns' units."


def solve(blocks: Blocks, seen: Survey, settings: Settings) -> Solution:
    search = Search(blocks, seen, settings)
    if not settings.mu:
        search.try_other_starts()
    run, tol = search.best, settings.tol or TOL
    cure = Message(_cure(settings))
    split = flagging.Split(
        V=run.V,
        values=np.r_[run.strengths, run.start.beyond],
        size=run.size,
        tol=tol,
        sparse_cutoff=run.cutoff if settings.robust else None,
        exact=math.inf if settings.robust else None,
        cure=cure,
    )
    solution = flagging.solution_of(blocks, seen, split, run.converged)
    if solution.converged and (ratio := search.reached / search.reachable) > _FAR_ABOVE:
        cure = Message("Raise {max_iter}.") if search.exhausted else cure
        fault = Message(_POOR_MINIMUM, ratio=ratio, cure=cure)
        return solution._replace(converged=False, fault=fault)
    return solution
