"""`clean`."""

from collections.abc import Mapping
from typing import Any

from schatten.tables.cleaner import Cleaner
from schatten.tables.frames import Frame
from schatten.tables.result import Cleaning
from schatten.tables.table import Wishes, read_like, read_table


def clean(
    frame: Any,
    repair: bool = True,
    *,
    kinds: Mapping[Any, str] | None = None,
    groups: Any = None,
    time: Any = None,
    valid: Mapping[Any, Any] | None = None,
    trusted: Any = None,
) -> Cleaning:
    """Fill the gaps of a whole table, repair its mistakes, and list what is only odd.

    Each cell is predicted from the rest of its row, its groups, its neighbours in time and the
    rows most like it. A number is replaced only if a mistake is likelier than a valid surprise.
    Words, dates and identifiers are never replaced, unless `valid` rules them out. No option is
    needed, and the same call always gives the same answer.

    Parameters
    ----------
    frame : pandas or Polars DataFrame
        With numbers, words, dates and gaps, in any order. It is never changed.
    repair : bool
        If False, only gaps are filled.
    kinds : dict, optional
        What some columns are: "amount", "count", "scale", "binary", "category", "date",
        "identifier", or "text" for one that is to be ignored.
    groups : name or list of names, optional
        The columns that say which rows belong together, in place of those that would be found.
    time : name or list of names, optional
        The column that puts the rows in order; or several, such as year and month.
    valid : dict, optional
        For some columns, `(low, high)` with None for an open end, or a set of values. Any other
        value is a gap to estimate, also with `repair=False`.
    trusted : list, dict or boolean frame, optional
        What is known to be right, and is neither replaced nor listed: a list of columns and of
        `(row, column)` pairs, a dict from columns to row labels, or True for each such cell.

    Returns
    -------
    Cleaning
        Start with its `changes()`, `suspect_table()` and `cleaned`.

    Warns
    -----
    UserWarning
        If a column mixes numbers and words. It is left as it is.
    """
    return fit_and_clean(frame, repair, Wishes(kinds, groups, time, valid, trusted))[1]


def fit_and_clean(frame: Any, repair: bool, wishes: Wishes) -> tuple[Cleaner, Cleaning]:
    table = read_table(source := Frame(frame), wishes)
    cleaner, order = Cleaner.fit(table, bool(repair))
    return cleaner, Cleaning(source, cleaner.clean_own(table, order), cleaner.sample)


def fit_only(frame: Any, repair: bool, wishes: Wishes) -> Cleaner:
    return Cleaner.fit(read_table(Frame(frame), wishes), bool(repair))[0].learnt()


def clean_new_rows(cleaner: Cleaner, frame: Any, trusted: Any = None) -> Cleaning:
    table, places = read_like(source := Frame(frame), cleaner.sample, trusted)
    return Cleaning(source, cleaner.clean_new(table), cleaner.sample, places)
