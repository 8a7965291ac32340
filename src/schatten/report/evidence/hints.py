"""Sentences on a cell that hold for any kind of table."""

import math

from schatten.report.account import POORLY, Account, share_in_words
from schatten.report.extent import WRONG_SIGN, Extent

DAMNING = "zero", "negative", "stuck"  # others may agree with such a value, and it is still wrong
SHARED = "They agree with it, which suggests a real event, or a fault that they all share."
_CLEARLY = 3  # standard deviations
_SLIPS = 0.06  # how near a power of ten a ratio must be, in decades


def of_impossible(value: float, j: int, extent: Extent) -> tuple[str, str] | None:
    """A word and a sentence, for a value of the wrong sign, or a zero among positive ones."""
    if extent.against(value, j) != WRONG_SIGN:
        return None
    others = extent.in_words(WRONG_SIGN, j)
    if value == 0:
        return "zero", f"It is 0, {others}. A zero often stands for a value that was not measured."
    return "negative", f"It is negative, {others}. That suggests a wrong sign, or a code for a gap."


def of_slip(value: float, expected: float, score: float) -> tuple[str, str] | None:
    # A ratio means nothing unless what was expected is clearly not zero.
    if not (value * expected > 0 and abs(expected * score) > _CLEARLY * abs(value - expected)):
        return None
    decades = math.log10(abs(value)) - math.log10(abs(expected))
    if not (abs(decades) < 6.5 and (power := round(decades)) and abs(decades - power) < _SLIPS):
        return None
    ratio = f"{10**power:,} times" if power > 0 else f"1/{10**-power:,} of"
    return "factor of 10", (
        f"It is about {ratio} what was expected, as after a slipped decimal point or in another "
        "unit."
    )


def of_new_value(new: float, j: int, account: Account) -> str:
    """What speaks against it, after a space; or nothing."""
    said = ""
    if objection := int(account.extent.against(new, j)):
        said += f" The new value is itself odd, {account.extent.in_words(objection, j)}."
    if (share := account.shares[j]) < POORLY:
        said += f" The column is poorly predicted ({share_in_words(share)})."
    return said
