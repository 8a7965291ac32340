"""What the readers are told."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """The command line's reading options. None leaves the choice to the file."""

    member: str | None = None  # a sheet or an array
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    skip_footer: int | None = None
    na_values: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    layout: str | None = None
    unstored: str = "gap"
    keep_sentinels: bool = False
    grid: bool = False  # the array may have more than two long axes
    complex: bool = False  # and complex numbers
    whole_table: bool = False  # its words are used too, so it may have no numbers
    series: bool = False  # rows are evenly spaced in time, so an empty one keeps its place
    model_columns: tuple[str, ...] = ()  # fit these, in this order, if the file names its columns
