"""The findings, in sentences."""

import math

import numpy as np
from numpy.typing import NDArray

from schatten.report.digest import Digest
from schatten.report.maps import has_mixed_units, is_crowded
from schatten.report.names import Names
from schatten.result import Decomposition, details_of

NOTHING_PREDICTED = (
    "The columns say next to nothing about each other, so this table is not of low rank. Fills are "
    "little more than the columns' averages, and each cell is judged by its column alone."
)
_WELL_PREDICTED = 0.5


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def percent(part: int, whole: int) -> str:
    share = 100 * part / max(whole, 1)
    digits = 2 if share < 10 else 3 if share < 99.9 else 6
    return np.format_float_positional(share, digits, fractional=False, trim="-") + "%"


def number(value: float, digits: int = 3) -> str:
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:.{digits}g}"


def value_and_expected(cell: np.void) -> tuple[str, str]:
    """With enough digits to tell the two apart, even on top of a large offset."""
    value, expected = float(cell["value"]), float(cell["expected"])
    shared = math.log10(max(abs(expected) / abs(value - expected), 1))
    digits = min(4 + int(shared), 15)
    return number(value, max(digits, 6)), number(expected, digits)


def _structure(fit: Decomposition) -> str:
    if fit.rank == 0:
        return "No pattern stands above the noise, so the low-rank part is zero."
    if fit.rank == min(fit.shape):
        return f"The rank is {fit.rank}, the most that a table of this shape can have."
    mix = "a multiple of one pattern" if fit.rank == 1 else f"a mix of {fit.rank} patterns"
    return (
        f"Each row is close to {mix}. That is the low-rank part: the value expected in each cell."
    )


def _explained(shares: NDArray) -> list[str]:
    if len(shares := shares[~np.isnan(shares)]) < 2:
        return []
    well = int(np.sum(shares >= _WELL_PREDICTED))
    return [
        f"The other columns predict {np.floor(100 * np.median(shares)):.0f}% of a typical column's "
        f"variance, and at least half for {percent(well, len(shares))} of the columns. The higher "
        "its share, the better a column's fills, and the smaller the errors that can be found."
    ]


def _noise(fit: Decomposition, digest: Digest) -> str:
    ordinary = np.abs(digest.shown["score"]) <= digest.cutoff
    errors = np.abs(digest.shown["value"] - digest.shown["expected"])[ordinary]
    if (errors <= 1e-5 * digest.spread[ordinary]).all():
        return "There is next to no noise: ordinary cells match their expected values."
    text = f"An ordinary cell differs from its expected value by about {number(fit.noise)}"
    if has_mixed_units(digest):
        return f"{text} in a typical column. The columns differ in size, and so may their noise."
    return f"{text}. That is the noise level, a standard deviation."


def _flagged(fit: Decomposition, digest: Digest, rows: Names, columns: Names) -> str:
    count, far = digest.n_flagged, f"more than {digest.cutoff:.1f} noise levels from"
    if robust := details_of(fit).robust:  # each column has a cut-off of its own
        far = "unusually far, for {} column, from".format("their" if count > 1 else "its")
    if not count:
        return f"No cell is {far} its expected value{', so there are no outliers' * robust}."
    share = percent(count, math.prod(fit.shape) - fit.n_missing)
    text = f"{counted(count, 'cell')} ({share} of those observed) {'is' if count == 1 else 'are'}"
    if not robust:
        return (
            f"{text} {far} the fit. Completion takes every value as true: if these are errors, "
            "use decompose, which sets them aside."
        )
    worst = digest.cells[0]
    value, expected = value_and_expected(worst)
    return (
        f"{text} {far} the expected value, and flagged. The worst outlier is in row "
        f"{rows(worst['row'])}, column {columns(worst['column'])}: it holds {value}, where "
        f"{expected} was expected."
    )


def findings(
    fit: Decomposition, digest: Digest, shares: NDArray, rows: Names, columns: Names
) -> list[str]:
    """`shares` are those of the columns' variances that the fit predicts."""
    found = [*_explained(shares), _structure(fit), _noise(fit, digest)]
    found.append(_flagged(fit, digest, rows, columns))
    if gaps := fit.n_missing:
        share = percent(gaps, math.prod(fit.shape))
        found.append(f"The low-rank part also fills the {counted(gaps, 'gap')} ({share} of cells).")
    return found


def caption(fit: Decomposition, digest: Digest) -> str:
    robust, notes = details_of(fit).robust, []
    if digest.counts.shape != fit.shape:
        (m, n), (height, width) = fit.shape, digest.counts.shape
        block = f"{counted(-(-m // height), 'row')} and {counted(-(-n // width), 'column')}"
        stored = ", a stored one if there is any" * details_of(fit).data.unstored
        notes.append(f"A pixel covers up to {block}, and shows one of those cells{stored}.")
        if robust and digest.n_flagged:
            what = "the number of outliers" if is_crowded(digest) else "the worst outlier"
            notes.append(f"On the right it shows {what} among them all.")
    notes += ["Each column has its own colour scale."] * has_mixed_units(digest)
    notes += ["Gaps are grey."] * bool(fit.n_missing)
    notes += ["Rings mark the worst outliers."] * bool(robust and digest.n_flagged)
    return " ".join(notes)
