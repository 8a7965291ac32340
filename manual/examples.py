"""Run the examples of a page, and compare what they print with what the page shows.

A `python` block is run, and a `text` block straight after it is its output. In a `console` block,
each line that starts with `$` is run, and the lines under it are its output.
"""

import io
import re
import shlex
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from schatten.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RELATIVE_SLACK, LAST_DIGIT_SLACK = 0.05, 2

_BLOCK = re.compile(r"^```(python|console)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)
_TOKEN = re.compile(r"\.\.\.|-?\d+\.\d+|\w+|\S")
_DECIMAL = re.compile(r"-?\d+\.(\d+)")


class Example(NamedTuple):
    code: str
    is_command: bool
    shown: str | None


def examples(page: Path) -> Iterator[Example]:
    for language, code, shown in _BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            yield Example(code, False, shown or None)
            continue
        for step in re.split(r"^\$ ", code, flags=re.M)[1:]:
            line, _, shown = step.partition("\n")
            yield Example(line, True, shown or None)


def _run_command(line: str) -> None:
    match shlex.split(line):
        case ["schatten", *arguments]:
            if status := main(arguments):
                raise RuntimeError(f"`{line}` ended with status {status}.")
        case ["head", "-n", count, name]:
            print(*Path(name).read_text("utf-8").splitlines()[: int(count)], sep="\n")
        case _:
            raise ValueError(f"A console block may run schatten and head -n, but not `{line}`.")


def run(page: Path, names: dict[str, Any]) -> Iterator[tuple[Example, str]]:
    """Run each example in the current folder, with `names` as its globals, and give its output."""
    with pd.option_context("display.width", 120, "display.max_columns", 20, "display.precision", 6):
        for example in examples(page):
            with redirect_stdout(io.StringIO()) as printed:
                if example.is_command:
                    _run_command(example.code)
                else:
                    exec(compile(example.code, f"<an example in {page.name}>", "exec"), names)
            yield example, printed.getvalue()


def _same(shown: str, printed: str) -> bool:
    if not ((decimal := _DECIMAL.fullmatch(shown)) and _DECIMAL.fullmatch(printed)):
        return shown == printed
    slack = max(RELATIVE_SLACK * abs(float(shown)), LAST_DIGIT_SLACK * 10 ** -len(decimal[1]))
    return abs(float(shown) - float(printed)) <= slack


def agrees(shown: str, printed: str) -> bool:
    """Words and whole numbers must be equal, and decimals close. `...` stands for anything."""
    tokens, reached = _TOKEN.findall(printed), {0}
    for token in _TOKEN.findall(shown):
        if token == "..." and reached:
            reached = set(range(min(reached), len(tokens) + 1))
        else:
            reached = {at + 1 for at in reached if at < len(tokens) and _same(token, tokens[at])}
    return len(tokens) in reached
