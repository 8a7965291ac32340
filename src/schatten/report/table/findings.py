"""The findings, in sentences."""

import math

import numpy as np
from numpy.typing import NDArray

from schatten.fitted.summaries import predicts_nothing
from schatten.io.words import counted
from schatten.report.account import Account
from schatten.report.names import Names
from schatten.report.page import column_namer
from schatten.report.table.digest import REASONS, Digest
from schatten.report.table.maps import has_mixed_units, is_crowded
from schatten.report.words import number, value_and_expected
from schatten.result import Decomposition, details_of, row_verdicts_of

_MANY_FLAGS, _FEW_FLAGS, _FEW_ROWS = 0.1, 5, 30


def _doubts(fit: Decomposition, digest: Digest, shares: NDArray) -> list[str]:
    """What speaks against the fit, whichever columns were changed."""
    found, (m, n) = [], fit.shape
    if predicts_nothing(shares):
        found.append(
            "The columns say next to nothing about each other, so the table is not of low rank, "
            "and new values are little more than the columns' averages."
        )
    if not fit.converged:
        found.append(f"No convergence was reached in {passes(fit)}: allow the fit more.")
    if digest.n_flagged > _MANY_FLAGS * (m * n - fit.n_missing) and fit.prior != "many":
        found.append(
            "Over a tenth of the values were replaced. Unless the data is that damaged, the fit "
            "misses some of its structure."
        )
    if max(m, n) < _FEW_ROWS:
        found.append(f"With only {counted(m, 'row')}, the pattern and the noise are rough guesses.")
    return found


def account(fit: Decomposition, digest: Digest, shares: NDArray, columns: Names) -> Account:
    """`shares` are those of the columns' variances that the fit predicts."""
    (suspects, filled, limited), high = digest.tallies, digest.n_high_suspects
    rows = "No row was removed, and none is outlying as a whole."
    if count := int(row_verdicts_of(fit).outlying.sum()):
        rows = f"No row was removed: the {counted(count, 'outlying row')} "
        rows += f"{'is' if count == 1 else 'are'} kept, but for any values that were replaced."
    under = f"{counted(limited.sum(), 'value')} at a limit of the instrument got an estimate."
    return Account(
        column_namer(columns, "column"),
        math.prod(fit.shape) - fit.n_missing,
        digest.columns["gaps"],
        filled,
        digest.columns["flagged"],
        suspects,
        shares,
        digest.extent,
        dict(zip(REASONS, digest.reasons.tolist(), strict=True)),
        dict(zip(REASONS, (high, int(suspects.sum()) - high), strict=False)),
        rows,
        _doubts(fit, digest, shares),
        [under] * bool(limited.any()),
        limited=limited,
    )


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


def _flagged(fit: Decomposition, digest: Digest, rows: Names, columns: Names) -> list[str]:
    if not details_of(fit).robust:
        text = "Completion takes every value as true. If the suspects are errors, use decompose."
        return [text] * bool(len(digest.suspects))
    found = []
    for worst in digest.cells[:1]:
        value, new = value_and_expected(worst["value"], worst["cleaned"])
        where = f"row {rows(worst['row'])}, column {columns(worst['column'])}"
        found.append(f"The worst outlier is in {where}: it held {value}, and now holds {new}.")
    return found


def _one_column(digest: Digest, columns: Names) -> list[str]:
    flagged = digest.columns["flagged"]
    if flagged.max() < max(_FEW_FLAGS, flagged.sum() / 2) or len(flagged) < _FEW_FLAGS:
        return []
    return [
        f"Column {columns(flagged.argmax())} alone has {flagged.max():,} of the outliers: look at "
        "how it was measured, or whether its tail is simply long."
    ]


def findings(fit: Decomposition, digest: Digest, rows: Names, columns: Names) -> list[str]:
    flagged = _flagged(fit, digest, rows, columns)
    return [_structure(fit), _noise(fit, digest), *flagged, *_one_column(digest, columns)]


def caption(fit: Decomposition, digest: Digest) -> str:
    robust, notes = details_of(fit).robust, []
    if digest.counts.shape != fit.shape:
        (m, n), (height, width) = fit.shape, digest.counts.shape
        block = f"{counted(-(-m // height), 'row')} and {counted(-(-n // width), 'column')}"
        stored = ", a stored one if there is any" * details_of(fit).data.unstored
        notes.append(f"A pixel covers up to {block}, and shows one of the outliers{stored}.")
        if robust and digest.n_flagged:
            what = "the number of outliers" if is_crowded(digest) else "the worst outlier"
            notes.append(f"The last map shows {what} among them all.")
    notes += ["Each column has its own colour scale."] * has_mixed_units(digest)
    notes += ["Gaps are grey."] * bool(fit.n_missing)
    notes += ["Rings mark the worst outliers."] * bool(robust and digest.n_flagged)
    return " ".join(notes)
