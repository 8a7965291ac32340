"""An iteration of principal component pursuit on some rows."""

import numpy as np
from numpy.typing import NDArray

from schatten.engine.kernels.layout import Factors, Pursuing
from schatten.engine.kernels.reference.cells import pair_sizes
from schatten.engine.kernels.reference.sweep import add_products, fitted, squared_norms


def pursuit_step(
    values: NDArray,
    hidden: NDArray,
    rules: Pursuing,
    factors: Factors,
    clean: NDArray,
    dual: NDArray,
    squares: NDArray,
) -> None:
    """Update `clean`, which is D - S, and `dual`. Their sum is the next matrix to threshold.

    The flat places in `hidden` count as gaps, in which S takes the whole residual. `squares` adds
    up those of L - clean, of the change in `clean`, and of `dual` before it decays.
    """
    real = clean.dtype.type
    with np.errstate(over="ignore"):  # an outlier may become infinite: it is only ever clipped
        data = (values * values.dtype.type(rules.gain)).astype(real, copy=False)
    data.put(hidden, np.nan)
    apart = fitted(factors) - clean
    ahead = real(rules.relaxation) * apart - dual
    residual = real(rules.trust) * (data - clean - ahead)
    if rules.paired:
        shares = np.minimum(rules.limit / np.maximum(pair_sizes(residual), 1e-30, dtype=float), 1)
        dual[:] = residual.clip(-1e18, 1e18) * shares
    else:
        np.clip(residual, -rules.limit, rules.limit, out=dual)
    np.copyto(dual, 0, where=np.isnan(dual))
    clean += (change := ahead + dual)
    squares += squared_norms(apart, change, dual)
    dual *= real(rules.decay)
    add_products(clean + dual, factors)
