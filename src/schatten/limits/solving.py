"""A fit, with all that the caller knows of the values."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schatten.errors import Message
from schatten.inputs import Data
from schatten.limits import checks, powers, splitting
from schatten.result import Decomposition, details_of, with_details

_NO_ERRORS = "{errors} is an option of {adaptive}, which alone has a model of the noise. Choose it."
_OF_ANY_FIT = "robust", "penalty", "outliers", "random_state", "n_jobs"


def solve(
    fit_data: Callable[..., Decomposition],
    bounds: NDArray | None,
    data: Data,
    options: dict[str, Any],
) -> Decomposition:
    def bounded(fit: Decomposition) -> Decomposition:
        return fit if bounds is None else with_details(fit, details_of(fit).with_bounds(bounds))

    known, modelled = data.source.known, options["solver"] == "adaptive"
    if known and known.errors is not None and not modelled:
        raise ValueError(Message(_NO_ERRORS))
    chosen = partial(fit_data, **options)
    if not (known and known.has_limits):
        return bounded(chosen(data))
    if data.lazy and not modelled:
        raise ValueError(Message("On Dask, limits need {adaptive}. Choose it."))
    plain = partial(fit_data, **{name: options[name] for name in _OF_ANY_FIT if name in options})
    fit = (chosen if modelled else plain)(checks.for_fitting(data, bounds))
    fit = bounded(powers.refined(fit, plain))
    return fit if modelled else bounded(splitting.refitted(fit, chosen, np.random.default_rng(0)))
