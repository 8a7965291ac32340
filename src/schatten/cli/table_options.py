"""The options of the commands that read a table or an array."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from schatten.io.piped import as_file


def _reading(*names: str, **settings: Any) -> Any:
    return typer.Option(*names, rich_help_panel="Reading", show_default=False, **settings)


File = Annotated[
    Path,
    typer.Argument(
        metavar="FILE",
        help="CSV, fixed-width text, JSON, a workbook, ARFF, Stata, Parquet, NPY, NPZ, MAT, HDF5, "
        "netCDF, Zarr or Matrix Market; or - for standard input.",
    ),
]
Folder = Annotated[
    Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the results.")
]
Format = Annotated[
    Literal[
        "csv",
        "tsv",
        "json",
        "jsonl",
        "xlsx",
        "parquet",
        "npy",
        "npz",
        "mat",
        "h5",
        "nc",
        "zarr",
        "mtx",
    ]
    | None,
    typer.Option(
        "--format",
        metavar="NAME",
        help="Write csv, tsv, json, jsonl, xlsx, parquet, npy, npz, mat, h5, nc, zarr or mtx.",
    ),
]


def _period(text: str | None) -> str | None:
    if text is None or text == "auto" or (text.isdecimal() and int(text) >= 2):
        return text
    raise typer.BadParameter(f"{text!r} is neither auto nor a whole number of at least 2.")


def _level(share: float) -> float:
    if not 0 < share < 1:
        raise typer.BadParameter(f"{share:g} is not between 0 and 1, as 0.9 is.")
    return share


Period = Annotated[
    str | None,
    typer.Option(
        metavar="auto|N",
        callback=_period,
        help="Fit the columns as time series. auto finds their cycles; N folds every N rows.",
    ),
]
Min = Annotated[
    list[str] | None,
    typer.Option("--min", metavar="X", help="No value lies under this; or by column, as A=0,B=5."),
]
Max = Annotated[
    list[str] | None, typer.Option("--max", metavar="X", help="No value lies over this.")
]
Errors = Annotated[
    str | None,
    typer.Option(
        metavar="FILE", help="Standard errors: for each cell, row or column; or one number."
    ),
]
Saturated = Annotated[
    list[str] | None,
    typer.Option(metavar="X", help="From this value up, the true one may be larger; or by column."),
]
FillEmpty = Annotated[
    bool | None,
    typer.Option(
        "--fill-empty/--keep-empty",
        show_default=False,
        help="Fill a grid's land too; or leave a table's empty rows and columns empty.",
    ),
]
Intervals = Annotated[
    bool, typer.Option("--intervals", help="Also write a low and a high end for every cell.")
]
Level = Annotated[
    float,
    typer.Option(metavar="P", callback=_level, help="How likely --intervals are to hold."),
]
Solver = Annotated[
    Literal["adaptive", "admm", "pcp"],
    typer.Option(
        "--solver", help="adaptive tunes itself; admm is the paper's algorithm; pcp is convex."
    ),
]
Outliers = Annotated[
    Literal["auto", "many", "rare"],
    typer.Option(
        "--outliers",
        help="many suits like measurements, such as pixels; rare, different variables.",
    ),
]
Lam = Annotated[
    float | None,
    typer.Option(
        "--lam", metavar="X", help="The weight of the low-rank penalty; for pcp, of the outliers."
    ),
]
Tol = Annotated[float | None, typer.Option("--tol", metavar="X", help="The stopping tolerance.")]
MaxIter = Annotated[int | None, typer.Option(min=1, metavar="N", help="The most passes to make.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Fit on the Dask cluster at this address.")
]


def _read_options(
    columns: Annotated[
        list[str] | None,
        _reading(metavar="A,B", help="Fit just these: names, or positions such as 2,5-9."),
    ] = None,
    labels: Annotated[
        list[str] | None, _reading(metavar="A,B", help="Carry these columns through unfitted.")
    ] = None,
    na_values: Annotated[
        list[str] | None,
        _reading(
            metavar="A,B", help="More words or numbers that mean a gap; skin=0 in that column only."
        ),
    ] = None,
    keep_sentinels: Annotated[
        bool, _reading("--keep-sentinels", help="Fit codes such as -9999 as values, not as gaps.")
    ] = False,
    member: Annotated[
        str | None, _reading("--sheet", "--array", metavar="NAME", help="Which one to read.")
    ] = None,
    header: Annotated[
        bool | None, _reading("--header/--no-header", help="Whether a row names the columns.")
    ] = None,
    skip_rows: Annotated[
        int | None, _reading(min=0, metavar="N", help="Leave out the first N lines.")
    ] = None,
    skip_footer: Annotated[
        int | None, _reading(min=0, metavar="N", help="Leave out the last N lines.")
    ] = None,
    delimiter: Annotated[
        str | None, _reading(metavar="CHAR", help="The separator: a character, tab or space.")
    ] = None,
    decimal: Annotated[
        Literal[".", ","] | None, _reading(metavar="CHAR", help="The decimal mark: . or ,")
    ] = None,
    encoding: Annotated[
        str | None, _reading(metavar="NAME", help="The code page, such as cp1251.")
    ] = None,
    layout: Annotated[
        Literal["wide", "long"] | None, _reading(help="long is a table of row, column, value.")
    ] = None,
    unstored: Annotated[
        Literal["gap", "zero"], _reading(help="What a sparse file leaves out. By default, gaps.")
    ] = "gap",
) -> Any:
    from schatten.io.options import ReadOptions
    from schatten.io.tables.numbers import split_na_values

    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter is not None and not (len(delimiter.encode()) == 1 and delimiter not in '"\r\n'):
        raise ValueError(
            f"--delimiter must be one ASCII character, tab or space, not {delimiter!r}."
        )
    if columns and labels:
        raise ValueError("--columns makes every other column a label. Leave out --labels.")
    return ReadOptions(
        member=member,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header=header,
        skip_rows=skip_rows,
        skip_footer=skip_footer,
        na_values=split_na_values(na_values or ()),
        columns=tuple(columns or ()),
        labels=tuple(labels or ()),
        layout=layout,
        unstored=unstored,
        keep_sentinels=keep_sentinels,
    )


def reads_file(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the reading options, which reach it as one argument, `reading`."""
    shared = inspect.signature(_read_options).parameters
    own = inspect.signature(command).parameters

    @wraps(command)
    def with_options(**given: Any) -> None:
        reading = _read_options(**{name: given.pop(name) for name in shared})
        with as_file(given.pop("file")) as file:
            command(file=file, reading=reading, **given)

    every = [p.replace(kind=p.KEYWORD_ONLY) for p in {**own, **shared}.values()]
    every = [parameter for parameter in every if parameter.name != "reading"]
    with_options.__signature__ = inspect.Signature(every)  # type: ignore[attr-defined]
    with_options.__annotations__ = {parameter.name: parameter.annotation for parameter in every}
    return with_options


def error_files(errors: str | None) -> list[Path]:
    """The input that --errors names, unless it gives a number."""
    return [Path(errors)] if errors and Path(errors).exists() else []
