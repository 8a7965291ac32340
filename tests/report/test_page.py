import re
import subprocess
import sys
import warnings
from base64 import b64decode
from html.parser import HTMLParser
from io import BytesIO
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import sparse

import schatten
from benchmarks.common import planted
from schatten.report import render
from schatten.report.names import Names, printable
from schatten.report.table.maps import Map, picture
from tests.report.reading import entries, listed, verdict, whole_text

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
    assert "row 2024-01-18, column sensor 3: it held 99.5," in page.text
    assert "a mix of 2 patterns" in page.text and "2 gaps" in page.text
    assert "noise edge" in page.text and "sensor 11" in page.text
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert not re.search(r"https?:|url\(|@import|<script ", html)


def test_a_table_that_is_not_of_low_rank_says_so_first(fit):
    noise = schatten.decompose(np.random.default_rng(0).normal(5, 1, (400, 6)))
    text = Page(render(noise, title="", notes=["Skipped a <footer>."])).text
    assert text.index("not of low rank") < text.index("The fit")
    assert "Skipped a <footer>." in text
    assert "not of low rank" not in Page(render(fit, title="")).text


def test_the_worst_cell_is_drawn_far_above_its_band(fit):
    html = listed(render(fit, title=""), "cell")["evidence"]["0"]
    band, flagged = (
        np.array(re.findall(r"\d+", re.search(f'class="{kind}" d="(.*?)"', html)[1]), int)
        for kind in ("band", "flagged")
    )
    assert flagged[1] < band[1::2].min() - 700
    assert "99.5 ↑" in html


def test_the_page_needs_no_heavy_library():
    code = "import sys, schatten.report as r, schatten as s; r.render(s.decompose([[1, 2]] * 3), "
    code += "title=''); print({'matplotlib', 'numba', 'pandas'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_heat_map_is_a_png_of_its_colours():
    heat = Map("", np.array([[0, 1, np.nan], [1, 1, 0]]), ("#102030", "#ffeedd"), ("",) * 3, "")
    image = Image.open(BytesIO(b64decode(picture(heat).split(",")[1]))).convert("RGB")
    assert image.size == (3, 2)
    assert image.tobytes().hex() == "102030ffeeddd9d9d9ffeeddffeedd102030"


def test_names_stay_text(fit):
    odd = ["<b>x</b>", r"$\nope{$", "温度", 'a"&\x00b', "\udc80"]
    title = "</title><script>alert(1)</script>"
    rows = pd.Series([f"<i>{k}" for k in range(60)], index=range(100, 160))
    page = Page(html := render(fit, title=title, row_names=rows, column_names=[*odd, *"abcdefg"]))
    assert "<i>17" not in "".join(listed(html, "cell")["evidence"].values())
    assert "b" not in page.tags and "<i>17" not in html and html.count("<script") == 1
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
    "a lone 2": (1 + np.eye(5, 10) * np.eye(5, 1), "it held 2, and now holds 1"),
    "one row": (np.arange(7.0)[None], "No row was removed"),
    "one column": (np.arange(7.0)[:, None], "No row was removed"),
    "tiny float32": (np.float32(1e-12 * planted(40, 30, 2, outliers=0.05).data), "2 patterns"),
    "sparse": (sparse.csr_array(2 + 3 * np.eye(30)), "30 values were replaced"),
}


@pytest.mark.parametrize("case", ODD)
def test_odd_fits_get_a_page_without_warnings(case):
    X, expected = ODD[case]
    page = Page(html := render(schatten.decompose(X), title=case))
    assert expected in page.text
    assert not re.search(r"\b(nan|inf)\b", whole_text(html))


def test_a_completion_reports_gaps_and_not_outliers(table):
    page = Page(render(schatten.complete(table.drop(table.index[17])), title=""))
    assert "Rows with the most gaps" in page.text and "2024-01-06" in page.text
    assert "Residual" in page.text and "Replaced values" not in page.text


def test_a_fit_that_did_not_converge_says_so(table):
    with pytest.warns(schatten.ConvergenceWarning):
        fit = schatten.decompose(table, solver="admm", max_iter=2)
    html = render(fit, title="", notes=["Warning: No convergence in 2 iterations."])
    assert "No convergence was reached in 2 passes" in html and html.count("No convergence") == 1
    assert verdict(html)[0] != "good"


def test_plot_draws_once_in_a_notebook_and_scales_columns_in_mixed_units():
    X = planted(100, 10, 2, noise=0.1).data * np.logspace(-3, 6, 10) + 1e4
    figure = schatten.decompose(X).plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.canvas.manager is None  # pyplot would show it a second time
    contrast = figure.axes[0].images[0].get_array().std(axis=0)
    assert contrast.min() > 0.5 * contrast.max()


@pytest.mark.parametrize("held", [True, False])
def test_each_cell_gets_the_word_for_its_context(held, monkeypatch):
    monkeypatch.setattr("schatten.report.table.windows._HELD_CELLS", 2**18 * held)
    X = planted(300, 20, 2, noise=0.05).data + 20
    X[0, 1] += 7
    X[50, 2] *= 10
    X[100:105, 3] = 0
    X[150:154, 4] += [5, 6, 7, 8]
    X[299, 5:8] += 9
    found = entries(render(schatten.decompose(X), title=""), "cell")
    words = {(int(row), int(column)): word.split(", ")[1] for row, column, *_, word in found}
    expected = {(0, 1): "alone", (50, 2): "factor of 10", (102, 3): "stuck", (151, 4): "run"}
    assert words.items() >= (expected | {(299, 6): "with its row"}).items()


def test_no_hint_excuses_a_value_far_outside_its_column():
    X = planted(300, 20, 2, noise=0.05).data + 20
    X[9, :3] += 900, 9, 9
    X[30, 4:6] = 0, 27
    data = listed(render(schatten.decompose(X), title=""), "cell")
    cells = zip(data["rows"], data["columns"], strict=True)
    hints = {cell: data["evidence"][str(k)] for k, cell in enumerate(cells)}
    assert "where the others run from" in hints[9, 0] and "unusual case" not in hints[9, 0]
    assert "column 4 holds 0, which looks impossible" in hints[30, 5]


def test_a_value_that_only_breaks_a_bound_is_not_called_a_misfit():
    X = planted(100, 10, 2, noise=0.05).data
    html = render(schatten.decompose(X, bounds=(None, X.max() - 1e-6)), title="")
    found = [line[:2] for line in entries(html, "cell") if line[-1] == "out of bounds"]
    assert found == [[str(k) for k in divmod(X.argmax(), 10)]]


def test_one_broken_column_does_not_crowd_out_the_others():
    X = planted(2000, 10, 2, noise=0.05).data
    X[::25, 3] += 50
    X[7, 8] += 3
    html = render(schatten.decompose(X), title="")
    assert [row for row, column, *_ in entries(html, "cell") if column == "8"] == ["7"]
    assert "Column 3 alone has 80 of the outliers" in html


def test_the_outlying_rows_are_the_librarys():
    X = planted(300, 20, 2, noise=0.05).data
    X[40] *= 12 / np.abs(X[40]).std()
    X[80] += np.random.default_rng(0).normal(0, 0.3, 20)
    fit = schatten.decompose(X)
    found, rows = entries(render(fit, title=""), "row"), fit.row_table()
    assert [int(line[0]) for line in found] == rows.row[rows.outlying].tolist()
    kinds = {line[0]: line[-1] for line in found}
    assert kinds["40"] in ("extreme", "both") and kinds["80"] == "off pattern"


def test_warnings_come_first_and_once(fit):
    notes = ["Read it.", "Warning: Odd <cell>.", "Warning: Odd <cell>."]
    text = Page(render(fit, title="", notes=notes)).text
    order = "Odd <cell>.", "Replaced values", "Whole rows", "Read it.", "Spectrum"
    assert sorted(order, key=text.index) == list(order) and text.count("Odd") == 1
    assert verdict(render(fit, title="", notes=notes))[0] == "fair"


HOURS = pd.date_range("2024-01-01", periods=48, freq="h")


@pytest.mark.parametrize(
    ("labels", "name"),
    [
        (HOURS, "2024-01-01 00:00"),
        (HOURS.astype(str).tolist(), "2024-01-01 00:00"),
        (HOURS.tz_localize("Asia/Tokyo"), "2024-01-01 00:00+09:00"),
        (HOURS + pd.Timedelta("1.5s"), "2024-01-01 00:00:01.500000"),
        (HOURS[::24], "2024-01-01"),
        (pd.Index([7, 8], name="patient"), "patient 7"),
        (pd.MultiIndex.from_product([["Oslo"], [3]], names=["town", "week"]), "Oslo / week 3"),
    ],
)
def test_rows_are_named_as_a_person_would(labels, name):
    assert Names(labels)(0) == name


def cycles(count, columns):
    hours = pd.date_range("2025-03-03", periods=count, freq="h")
    noise = np.random.default_rng(0).normal(size=(count, len(columns)))
    return pd.DataFrame(
        50 + 9 * np.sin(np.arange(count) / 12 * np.pi)[:, None] + noise, hours, columns
    )


def test_each_event_gets_its_time_and_the_word_for_its_context():
    y = cycles(1000, ["north", "<b>south", "east"])
    y.iloc[96:102, 0] = 0
    y.iloc[300, 1] += 30
    y.iloc[500:508, :2] -= 20
    y.iloc[700:712, 2] += 15
    y.iloc[840:864, 2] += 25 * np.hanning(24)
    html = render(schatten.decompose_series(y[::-1]), title="")
    found = {
        (series, word): (start, span) for start, series, span, *_, word in entries(html, "event")
    }
    assert found["north", "run, stuck: replaced"] == ("2025-03-07 00:00", "6 hours")
    assert found["<b>south", "spike: replaced"] == ("2025-03-15 12:00", "1 hour")
    assert found["east", "abrupt run: replaced"] == ("2025-04-01 04:00", "12 hours")
    assert {("north", "shared: kept"), ("east", "gradual run: replaced")} <= {*found}
    assert "a cycle of 1 day" in html and "b" not in Page(html).tags


ODD_SERIES = {
    "array": lambda y: y.to_numpy(),
    "matrix": lambda y: np.column_stack([y, np.full(len(y), np.nan)]),
    "nullable": lambda y: y.astype("Float64").mask(y < 43),
    "constant": lambda y: y.where(y > 99, 1),
    "periods": lambda y: y.set_axis(pd.period_range("1990-01", periods=len(y), freq="M")),
    "durations": lambda y: y.set_axis(y.index - y.index[0]),
    "repeated words": lambda y: y.set_axis(list("abcd") * (len(y) // 4)),
    "two levels": lambda y: y.set_axis(pd.MultiIndex.from_arrays([y.index.day, y.index.hour])),
    "absent and repeated": lambda y: y.iloc[np.r_[:60, 55:61, 90 : len(y)]],
    "polars": lambda y: pytest.importorskip("polars").Series("y", y.to_numpy()),
    "xarray": lambda y: y.to_xarray(),
}


@pytest.mark.parametrize("case", ODD_SERIES)
def test_any_form_of_series_gets_a_page_with_its_spike(case):
    y = cycles(200, ["y"]).y
    y.iloc[150] = 123
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of the empty series
        fit = schatten.decompose_series(ODD_SERIES[case](y))
    html = render(fit, title="")
    assert entries(html, "event")[0][-5] == "123"
    assert not re.search(r"\b(nan|inf)\b", whole_text(html))


def test_a_long_series_keeps_a_lone_spike_in_few_points():
    y = np.random.default_rng(0).normal(size=20_000)
    y[12_345] = 12
    html = render(schatten.decompose_series(y, None), title="")
    heights = re.findall(r" (\d+)", re.search('class="trace" d="(.*?)"', html)[1])
    assert len(heights) < 2000 and min(map(int, heights)) == 25
