"""An iteration of the paper's four algorithms on some rows."""

import numpy as np
from numpy.typing import NDArray

from schatten.engine.kernels.layout import Factors, Splitting
from schatten.engine.kernels.reference.cells import pair_sizes
from schatten.engine.kernels.reference.sweep import add_products, fitted, squared_norms
from schatten.penalties import get_penalty

_PENALTIES = {2: get_penalty("1/2"), 3: get_penalty("2/3")}


def admm_step(
    values: NDArray, rules: Splitting, factors: Factors, state: NDArray, squares: NDArray
) -> None:
    """From the update of L on. L is never stored: the products are those of the next M.

    `state` holds the multiplier of `U V^T = L` and, unless this is completion, that of `L + S = D`
    and S. Multipliers are over mu. `squares` adds up those of `U V^T - L`, of `L + S - D`, and of
    the misfit where D is observed.
    """
    real, stored = state.dtype.type, values.dtype.type
    fit, A, seen = fitted(factors), state[0], values == values
    with np.errstate(over="ignore"):  # the bound may lie beyond the data's type
        bound = stored(rules.bound)
    D = np.where(seen, values.clip(-bound, bound) * stored(rules.gain), 0).astype(real, copy=False)
    residual = (D - fit) * seen
    if rules.order:
        B, S = state[1:]
        rest = (D - fit - A + S - B) / 2  # D - L - B
        sizes = pair_sizes(rest) if rules.paired else rest
        shrunk = _PENALTIES[rules.order].threshold(sizes, real(rules.cutoff))
        if rules.paired:
            shrunk = rest * (shrunk / np.maximum(sizes, real(rules.cutoff)))
        S[:] = np.where(seen, shrunk, rest)
        L = D - rest - B
        gap, excess = fit - L, L + S - D
        B[:] = (B + excess) * real(rules.decay)
    else:
        gap, excess = -A - real(rules.trust) * (residual - A) * seen, np.zeros(0)
        L = fit - gap
    A[:] = (A + gap) * real(rules.decay)
    squares += squared_norms(gap, excess, residual)
    add_products(L - A, factors)
