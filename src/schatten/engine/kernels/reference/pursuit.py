"""An iteration of principal component pursuit on some rows."""

import numpy as np
from numpy.typing import NDArray

from schatten.engine.kernels.layout import Factors, Pursuing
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
    np.clip(real(rules.trust) * (data - clean - ahead), -rules.limit, rules.limit, out=dual)
    np.copyto(dual, 0, where=np.isnan(dual))
    clean += (change := ahead + dual)
    squares += squared_norms(apart, change, dual)
    dual *= real(rules.decay)
    add_products(clean + dual, factors)
