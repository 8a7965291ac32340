import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from schatten.engine import kernels

PROGRAM = """
import sys
import numpy as np
from schatten.cli import main
from schatten.engine import kernels

main(["--version"])
print("Nothing said yet", file=sys.stderr)
for _ in range(2):
    kernels.transpose(np.array([[1.0, 2.0]]), out := np.empty((2, 1)))
print(out.tolist())
"""


def test_the_widest_kernels_are_in_use_until_others_are_chosen():
    names = kernels.available()
    assert names[:2] == ["numpy", "baseline"] and kernels.in_use() == names[-1]
    for name in names:
        with kernels.using(name):
            assert kernels.in_use() == name
            assert (kernels.scan is kernels.reference.scan) == (name == "numpy")
    with pytest.raises(ValueError, match="Choose from"), kernels.using("mmx"):
        pass
    assert kernels.in_use() == names[-1]


def test_without_a_compiler_it_installs_and_says_so_once(tmp_path):
    env = os.environ | {"CXX": str(tmp_path / "absent"), "SCHATTEN_STRICT": "0"}
    build = "import sys, scikit_build_core.build as b; b.build_wheel(sys.argv[1])"
    root = Path(__file__).parents[3]
    subprocess.run([sys.executable, "-c", build, tmp_path], cwd=root, env=env, check=True)
    (wheel,) = tmp_path.glob("*-none-any.whl")
    # Without `site`, the editable install is not found.
    env["PYTHONPATH"] = os.pathsep.join([str(wheel), sysconfig.get_path("purelib")])
    line = [sys.executable, "-S", "-W", "error", "-c", PROGRAM]
    ran = subprocess.run(line, env=env, capture_output=True, text=True, check=True)
    assert "Kernels: numpy" in ran.stdout and ran.stdout.endswith("[[1.0], [2.0]]\n")
    first, notice = ran.stderr.splitlines()
    assert first == "Nothing said yet"
    assert "were not built" in notice and "Install a C++ compiler" in notice
