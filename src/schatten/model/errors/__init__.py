"""The two priors for errors. Each sets the price of dropping a cell, and says which are wrong."""

from schatten.model.errors.choice import Choice, PriorName, choose
from schatten.model.errors.common import Cells, Evidence, Prices
from schatten.model.errors.many import ManyErrors
from schatten.model.errors.rare import RareErrors

ErrorModel = ManyErrors | RareErrors

__all__ = [
    "Cells",
    "Choice",
    "ErrorModel",
    "Evidence",
    "ManyErrors",
    "Prices",
    "PriorName",
    "RareErrors",
    "choose",
]
