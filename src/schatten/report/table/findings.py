"""The findings, in sentences."""

import math

import numpy as np
from numpy.typing import NDArray

from schatten.fitted.summaries import predicts_nothing
from schatten.report.names import Names
from schatten.report.page import Verdict
from schatten.report.table.digest import Digest
from schatten.report.table.maps import has_mixed_units, is_crowded
from schatten.report.words import counted, number, percent, value_and_expected
from schatten.result import Decomposition, details_of

_WELL_PREDICTED, _VERY_WELL = 0.5, 0.8
_MANY_FLAGS, _FEW_FLAGS, _FEW_ROWS = 0.1, 5, 30


def verdict(shares: NDArray) -> Verdict:
    """`shares` are those of the columns' variances that the fit predicts."""
    if predicts_nothing(shares):
        return Verdict(
            "poor",
            "This table is not of low rank.",
            "The columns say next to nothing about each other. Fills are little more than the "
            "columns' averages, and each cell is judged by its column alone.",
        )
    if len(shares := shares[~np.isnan(shares)]) < 2:
        text = "Fewer than two of them vary, so each cell is judged by its column alone."
        return Verdict("poor", "The columns cannot predict each other.", text)
    typical, well = np.median(shares), int(np.sum(shares >= _WELL_PREDICTED))
    most = {0: "none", len(shares): "all"}.get(well, f"{100 * well // len(shares)}%")
    text = (
        f"The other columns predict {math.floor(100 * typical)}% of a typical column's variance, "
        f"and at least half for {most} of the columns."
    )
    if well < len(shares):
        text += " Where the share is low, fills are rough, and only gross errors can be found."
    if typical >= _VERY_WELL:
        return Verdict("good", "The table is well explained.", text)
    if typical >= _WELL_PREDICTED:
        return Verdict("fair", "The table is partly explained.", text)
    return Verdict("poor", "Most columns are poorly explained.", text)


def cautions(fit: Decomposition, digest: Digest) -> list[str]:
    """What speaks against the fit, however much it predicts."""
    found, (m, n) = [], fit.shape
    if not fit.converged:
        found.append(
            f"The fit had not converged after {passes(fit)}, so all that follows is provisional. "
            "Allow it more iterations."
        )
    if details_of(fit).robust and digest.n_flagged > _MANY_FLAGS * (m * n - fit.n_missing):
        found.append(
            f"{percent(digest.n_flagged, m * n - fit.n_missing)} of the values are flagged, and "
            "the shares predicted leave them out. Unless the data is that damaged, the fit misses "
            "some of its structure."
        )
    if max(m, n) < _FEW_ROWS:
        found.append(f"With only {counted(m, 'row')}, the pattern and the noise are rough guesses.")
    return found


def passes(fit: Decomposition) -> str:
    return f"{fit.n_iter:,} pass{'es' * (fit.n_iter != 1)}"


def _structure(fit: Decomposition) -> str:
    if fit.rank == 0:
        return "No pattern stands above the noise, so the low-rank part is zero."
    if fit.rank == min(fit.shape):
        return (
            f"The rank is {fit.rank}, the most that a table of this shape can have. Faint patterns "
            "count too, so go by the shares that are predicted."
        )
    mix = "a multiple of one pattern" if fit.rank == 1 else f"a mix of {fit.rank} patterns"
    return (
        f"Each row is close to {mix}. That is the low-rank part: the value expected in each cell."
    )


def _noise(fit: Decomposition, digest: Digest) -> str:
    ordinary = np.abs(digest.shown["score"]) <= digest.cutoff
    errors = np.abs(digest.shown["value"] - digest.shown["expected"])[ordinary]
    if (errors <= 1e-5 * digest.spread[ordinary]).all():
        return "There is next to no noise: ordinary cells match their expected values."
    if has_mixed_units(digest):
        return "The columns differ in size, so each is judged by its own typical error."
    text = f"An ordinary cell differs from its expected value by about {number(fit.noise)}"
    return f"{text}. That is the noise level, a standard deviation."


def _flagged(fit: Decomposition, digest: Digest, rows: Names, columns: Names) -> str:
    count, far = digest.n_flagged, f"more than {digest.cutoff:.1f} standard deviations from"
    if robust := details_of(fit).robust:  # each column has a cut-off of its own
        far = "unusually far, for {} column, from".format("their" if count > 1 else "its")
    if not count and len(digest.spared):
        furthest = number(abs(digest.spared["score"][0]))
        return (
            f"No cell is flagged. The furthest is {furthest} standard deviations from its expected "
            "value, which is taken for its column's long tail."
        )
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
    value, expected = value_and_expected(worst["value"], worst["expected"])
    return (
        f"{text} {far} the expected value, and flagged. The worst outlier is in row "
        f"{rows(worst['row'])}, column {columns(worst['column'])}: it holds {value}, where "
        f"{expected} was expected."
    )


def _one_column(digest: Digest, columns: Names) -> list[str]:
    flagged = digest.columns["flagged"]
    if flagged.max() < max(_FEW_FLAGS, flagged.sum() / 2) or len(flagged) < _FEW_FLAGS:
        return []
    return [
        f"Column {columns(flagged.argmax())} alone has {flagged.max():,} of those cells: look at "
        "how it was measured, or whether its tail is simply long."
    ]


def findings(fit: Decomposition, digest: Digest, rows: Names, columns: Names) -> list[str]:
    found = [_structure(fit), _noise(fit, digest), _flagged(fit, digest, rows, columns)]
    found += _one_column(digest, columns)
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
            notes.append(f"The last map shows {what} among them all.")
    notes += ["Each column has its own colour scale."] * has_mixed_units(digest)
    notes += ["Gaps are grey."] * bool(fit.n_missing)
    notes += ["Rings mark the worst outliers."] * bool(robust and digest.n_flagged)
    return " ".join(notes)
