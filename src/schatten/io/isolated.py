"""Runs a library that ends its process on some damaged files, in a process of its own."""

import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any


def read_apart(script: Path, path: Path, arguments: list[object], failure: str) -> Any:
    """What the script pickles to its standard output, given the file as its standard input."""
    with path.open("rb") as file:
        command = [sys.executable, "-P", str(script), *map(str, arguments)]
        done = subprocess.run(command, stdin=file, capture_output=True, check=False)
    if done.returncode:
        raise ValueError(failure)
    return pickle.loads(done.stdout)
