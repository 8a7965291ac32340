import re
import subprocess
import sys

import pytest

import schatten
from manual.examples import ROOT


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The build is strict: a broken link or anchor, or a page left out, fails it."""
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", folder]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    return folder


def test_pages_load_nothing_from_any_host(site):
    loaded = r"<(?:script|link|img|iframe)\b[^>]*?\b(?:src|href)=\"([^\"]*)"
    for page in site.rglob("*.html"):
        addresses = re.findall(loaded, page.read_text("utf-8"))
        assert addresses and [each for each in addresses if "//" in each] == [], page.name


def test_the_reference_comes_from_the_docstrings(site):
    overview = (site / "reference.html").read_text("utf-8")
    assert [name for name in schatten.__all__ if f"api/schatten.{name}.html" not in overview] == []
    page = (site / "api" / "schatten.LowRankDetector.html").read_text("utf-8")
    for documented in schatten.LowRankDetector, schatten.LowRankDetector.decompose:
        assert documented.__doc__.splitlines()[0][:25] in page


def test_parameters_that_share_an_entry_keep_their_own_defaults(site):
    text = re.sub(r"<.*?>|\s", "", (site / "api" / "schatten.RobustPCA.html").read_text("utf-8"))
    assert re.findall(r"random_state\(\w+,default:(.*?)\)", text) == ["0"]
