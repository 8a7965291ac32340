"""The kernels in NumPy: what the compiled ones are tested against, and what runs without them."""

from schatten.engine.kernels.reference.admm import admm_step
from schatten.engine.kernels.reference.columns import outer_products, solve_columns, step_columns
from schatten.engine.kernels.reference.densities import fit_mixture, fit_tails
from schatten.engine.kernels.reference.limits import weigh_limits
from schatten.engine.kernels.reference.long_rows import invert, sampled_product, shared_step, weigh
from schatten.engine.kernels.reference.pursuit import pursuit_step
from schatten.engine.kernels.reference.reading import describe, scan, transpose
from schatten.engine.kernels.reference.short_rows import short_rows
from schatten.engine.kernels.reference.sweep import add_gram

__all__ = [
    "add_gram",
    "admm_step",
    "describe",
    "fit_mixture",
    "fit_tails",
    "invert",
    "outer_products",
    "pursuit_step",
    "sampled_product",
    "scan",
    "shared_step",
    "short_rows",
    "solve_columns",
    "step_columns",
    "transpose",
    "weigh",
    "weigh_limits",
]
