import os
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import schatten
from benchmarks.common import planted
from schatten.report import render
from schatten.report.names import printable

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(html)
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def table():
    X = planted(60, 12, 2, noise=0.01).data
    X[17, 3], X[5, :2] = 99.5, np.nan
    days = pd.date_range("2024-01-01", periods=60)
    return pd.DataFrame(X, days, [f"sensor {k}" for k in range(12)])


@pytest.fixture(scope="module")
def fit(table):
    return schatten.decompose(table)


def test_the_page_names_the_worst_cell_and_requests_nothing(fit):
    html = render(fit, title="Sensors")
    page = Page(html)
    assert "row 2024-01-18, column sensor 3: it holds 99.5," in page.text
    assert "a mix of 2 patterns" in page.text and "2 gaps" in page.text
    assert "noise edge" in page.text and "sensor 11" in page.text
    assert all(link.startswith("data:") for link in page.links)
    assert not re.search(r"https?:|url\(|@import|<script", html)


def test_a_table_that_is_not_of_low_rank_says_so_first(fit):
    noise = schatten.decompose(np.random.default_rng(0).normal(5, 1, (400, 6)))
    text = Page(render(noise, title="", notes=["Skipped a <footer>."])).text
    assert text.index("not of low rank") < text.index("What was found")
    assert "Skipped a <footer>." in text
    assert "not of low rank" not in Page(render(fit, title="")).text


def test_the_worst_cell_is_drawn_far_above_its_band(fit):
    html = render(fit, title="")
    band, chosen = (re.search(f'class="{kind}" d="(.*?)"', html)[1] for kind in ("band", "chosen"))
    heights = [float(y) for y in re.findall(r" ([\d.]+)", band)]
    assert float(re.search(r" ([\d.]+)", chosen)[1]) < min(heights) - 90


def test_the_page_needs_no_matplotlib():
    code = "import sys, schatten.report as r, schatten as s; r.render(s.decompose([[1, 2]] * 3), "
    code += "title=''); print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_names_stay_text(fit):
    odd = ["<b>x</b>", r"$\nope{$", "温度", 'a"&\x00b', "\udc80"]
    title = "</title><script>alert(1)</script>"
    rows = pd.Series([f"<i>{k}" for k in range(60)], index=range(100, 160))
    page = Page(render(fit, title=title, row_names=rows, column_names=[*odd, *"abcdefg"]))
    assert not page.tags & {"script", "b", "i"}
    assert title in page.text and 'row <i>17, column a"& b' in page.text
    assert all(name in page.text for name in odd[:3])


@given(st.text(st.characters(exclude_categories=())), st.integers(3, 30))
def test_any_name_becomes_short_valid_xml(name, longest):
    node = ElementTree.Element("text")
    node.text = printable(name, longest)
    assert len(node.text) <= longest
    assert (ElementTree.fromstring(ElementTree.tostring(node, "utf-8")).text or "") == node.text


def test_the_wrong_number_of_names_is_refused(fit):
    with pytest.raises(ValueError, match="column_names has 2 names, but the fit has 12 columns"):
        render(fit, title="", column_names=["a", "b"])


ODD = {
    "zeros": (np.zeros((6, 5)), "No pattern"),
    "noise": (np.random.default_rng(0).standard_normal((80, 40)), "No pattern"),
    "a lone 2": (1 + np.eye(5, 10) * np.eye(5, 1), "it holds 2, where 1 was expected"),
    "one row": (np.arange(7.0)[None], "What was found"),
    "one column": (np.arange(7.0)[:, None], "What was found"),
    "tiny float32": (np.float32(1e-12 * planted(40, 30, 2, outliers=0.05).data), "2 patterns"),
    "sparse": (sparse.csr_array(2 + 3 * np.eye(30)), "30 cells"),
}


@pytest.mark.parametrize("case", ODD)
def test_odd_fits_get_a_page_without_warnings(case):
    X, expected = ODD[case]
    page = Page(html := render(schatten.decompose(X), title=case))
    assert expected in page.text
    assert not re.search(r"\b(nan|inf)\b", re.sub('"data:.*?"', "", html))


def test_a_completion_reports_gaps_and_not_outliers(table):
    page = Page(render(schatten.complete(table.drop(table.index[17])), title=""))
    assert "Rows with the most gaps" in page.text and "2024-01-06" in page.text
    assert "Residual" in page.text and "Worst" not in page.text


def test_a_fit_that_did_not_converge_says_so(table):
    with pytest.warns(schatten.ConvergenceWarning):
        fit = schatten.decompose(table, solver="admm", max_iter=2)
    assert "had not converged after 2 passes" in Page(render(fit, title="")).text


def test_plot_draws_once_in_a_notebook_and_scales_columns_in_mixed_units():
    X = planted(100, 10, 2, noise=0.1).data * np.logspace(-3, 6, 10) + 1e4
    figure = schatten.decompose(X).plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.canvas.manager is None  # pyplot would show it a second time
    contrast = figure.axes[0].images[0].get_array().std(axis=0)
    assert contrast.min() > 0.5 * contrast.max()


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not on the path")
def test_chromium_draws_the_figure(fit, tmp_path):
    from matplotlib.image import imread

    (tmp_path / "report.html").write_text(render(fit, title="Sensors"), encoding="utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync window-size=1200,3000 screenshot=shot.png"
    flags += " user-data-dir=profile" + " no-sandbox" * (
        sys.platform == "linux" and not os.geteuid()
    )
    command = ["chromium", *(f"--{f}" for f in flags.split()), (tmp_path / "report.html").as_uri()]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=120)
    coloured = np.ptp(imread(tmp_path / "shot.png")[..., :3], axis=2) > 0.2
    assert coloured.mean() > 0.05
