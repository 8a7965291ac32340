"""The `schatten` command. Each subcommand is the function `command` of a module here."""

import gc
from collections.abc import Sequence
from typing import Annotated

import typer

import schatten
from schatten.cli import align, apply, clean, complete, decompose, demo, inpaint, remove_text, video
from schatten.cli.common import run
from schatten.engine import kernels
from schatten.system.address_space import reserve_little

app = typer.Typer(
    add_completion=False,
    rich_markup_mode="markdown",
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"schatten {schatten.__version__}\nKernels: {kernels.in_use()}")
        if kernels.native is None:
            typer.echo(f"The compiled ones are faster. {kernels.CURE}")
        raise typer.Exit


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Robust PCA: split data with gaps and gross errors into low rank and outliers."""
    if context.invoked_subcommand is None:
        typer.echo(context.get_help())


for _module in decompose, complete, clean, apply, video, align, inpaint, remove_text, demo:
    app.command(_module.__name__.rpartition(".")[2].replace("_", "-"))(_module.command)


def main(args: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    if own_process := args is None:
        gc.set_threshold(100_000)  # imports make many objects, and next to no garbage
        reserve_little()
    status = run(lambda: app(args, prog_name="schatten", standalone_mode=False))
    if own_process:
        gc.freeze()  # or Python searches them all again on its way out
    return status
