"""The pages in a real browser. These are in one file, so that it starts once."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import schatten
from benchmarks.common import planted
from schatten.report import page, render

ROWS, COLUMNS, VALUES, NEW = (f"#cells-list summary > :nth-child({k})" for k in (1, 2, 3, 4))
OPEN = "#cells-list [open] summary > :first-child"
OPEN_ALL = "document.querySelectorAll('details:not([open]) > summary').forEach(e => e.click())"
# Of the charts' labels and linked rings: those that leave their figure, or cover one another.
COLLISIONS = """[...document.querySelectorAll('.chart, .cells')].flatMap(chart => {
  const frame = chart.getBoundingClientRect(), found = [];
  for (const kind of ['text:not(.spot)', '.spot', 'a circle, .cells > a']) {
    const marks = [...chart.querySelectorAll(kind)].filter(e => e.getBoundingClientRect().width);
    const boxes = marks.map(e => e.getBoundingClientRect());
    boxes.forEach((a, k) => {
      const cut = a.left < frame.left - 1 || a.right > frame.right + 1;
      const covers = b => a.left < b.right - 1 && b.left < a.right - 1
        && a.top < b.bottom - 1 && b.top < a.bottom - 1;
      if ((cut && marks[k].matches('text')) || boxes.slice(0, k).some(covers))
        found.push(marks[k].outerHTML);
    });
  }
  return found;
})"""


def numbers(texts):
    return [float(text.replace(",", "")) for text in texts]


@pytest.fixture(scope="module")
def table():
    X = planted(200, 12, 2, noise=0.02).data
    for k in range(14):  # the later the row, the worse
        X[5 + 10 * k, k % 12] = (-1) ** k * 20 * 1.5**k
    X[:, 3] *= 1e-5  # whose axis has long labels
    names = [f"s{k}" for k in range(11)] + ['"><img src=x onerror=alert(1)>' + "long" * 20]
    return render(schatten.decompose(pd.DataFrame(X, columns=names)), title="Sensors")


@pytest.fixture(scope="module")
def stones():
    """Sizes that are all positive, one of which is a zero, and a price that the fit takes to 0."""
    rng = np.random.default_rng(0)
    size = rng.uniform(4, 9, 300)
    frame = pd.DataFrame({name: size + rng.normal(0, 0.03, 300) for name in "xyz"})
    frame["price"] = 100 * (size - 3.5) + rng.normal(0, 5, 300)
    frame.loc[10, ["x", "y", "z", "price"]] = 3.3, 3.3, 3.3, 400
    frame.loc[20, "z"] = 0
    return schatten.decompose(frame, outliers="many")


@pytest.fixture(scope="module")
def airports():
    """Three stations, one after the other. A storm hits all, and one has a glitch of its own."""
    rng, hours = np.random.default_rng(0), pd.date_range("2013-01-01", periods=100, freq="h")
    warmth = 5 * np.sin(np.arange(100) / 9)
    parts = {
        station: pd.DataFrame(
            np.outer(warmth, [1, 0.8, -2, 1.5])
            + np.array([10, 5, 1010, 60])
            + rng.normal(0, 0.1, (100, 4)),
            hours,
            ["temp", "dew", "pressure", "humid"],
        )
        for station in ("EWR", "JFK", "LGA")
    }
    for part in parts.values():
        part.loc[hours[40], "pressure"] -= 25
    parts["JFK"].loc[hours[70], "temp"] += 9
    return pd.concat(parts, names=["origin", "time"])


@pytest.fixture(scope="module")
def series():
    hours = pd.date_range("2025-01-01", periods=700, freq="h")
    y = pd.Series(50 + 9 * np.sin(np.arange(700) / 12 * np.pi), hours, name="load")
    y += np.random.default_rng(0).normal(0, 0.5, 700)
    y["2025-01-05 18:00":"2025-01-07 05:00"] += 12
    y.iloc[[200, 203, 260]] += [30, 20, 25]
    y.iloc[420:470], y.iloc[470:] = np.nan, y.iloc[470:] + 40
    return y, render(schatten.decompose_series(y), title="long" * 30)


def test_headings_sort_by_number_and_not_by_text(browser, table):
    browser.open(table)
    assert len(browser.texts(ROWS)) == 10
    browser.click("#cells-list .more")
    browser.click("#cells-list .head :nth-child(1) > button")
    assert browser.texts(ROWS) == [str(5 + 10 * k) for k in range(14)]
    for descending in True, False:
        browser.click("#cells-list .head :nth-child(3) > button")
        values = numbers(browser.texts(VALUES))
        assert values == sorted(values, reverse=descending)
    browser.click("#columns-list th:nth-child(2) button")
    assert browser.texts("#columns-list td:nth-child(2)")[:3] == ["2", "2", "1"]


def test_focus_goes_from_show_all_to_the_first_new_line(browser, table):
    browser.open(table)
    browser.value("document.querySelector('#cells-list .more').focus()")
    browser.press("Enter", 13)
    assert browser.value("document.activeElement.parentElement.id") == "cell-10"
    browser.press("Tab", 9)
    assert browser.value("document.activeElement.parentElement.id") == "cell-11"


def test_typing_filters_with_exact_matches_first_and_a_click_opens_an_entry(browser, table):
    browser.open(table)
    browser.type("#cells-list input", "25")
    assert browser.texts(ROWS)[0] == "25" and "125" in browser.texts(ROWS)[1:]
    assert "the 1 exact first" in browser.texts("#cells-list output")[0]
    browser.type("#cells-list input", "S2")
    assert browser.texts(ROWS) == ["25"] and browser.texts("#cells-list output") == ["1 of 14"]
    assert not browser.texts("#cells-list figcaption")
    browser.click("#cells-list summary")
    assert "All of s2, against what was expected" in browser.texts("#cells-list figcaption")
    assert "Expected" in browser.texts("#cells-list th")
    assert "Predicted" not in browser.texts("#cells-list")[0]
    assert "--labels" in browser.texts("#cells-list code")


def test_a_count_shows_its_cells_and_a_ring_its_entry(browser, table):
    browser.open(table)
    browser.click("#columns-list [data-only='1']")
    assert browser.texts(COLUMNS) == ["s1", "s1"]  # and not s10
    browser.click(".cells a[href='#cell-0']")  # which that filter may hide
    assert "135" in browser.texts(OPEN)
    browser.click(".large a[href='#row-0'] circle")
    assert browser.texts("#row-0 figcaption")
    assert 0 <= browser.value("document.getElementById('row-0').getBoundingClientRect().y") < 900
    assert len(rows := browser.texts("#rows-list summary > :first-child")) == 10
    assert all(int(row) % 10 == 5 for row in rows)  # those that were made odd


def test_the_box_and_the_list_agree_after_going_back(browser, table):
    def state():
        box = browser.value("document.querySelector('#cells-list input').value")
        return box, browser.texts(COLUMNS)

    browser.open(table)
    browser.type("#cells-list input", "s2")
    browser.click("#columns-list [data-only='1']")
    browser.value("history.back()")
    browser.wait("!location.hash")
    assert state() == ("s2", ["s2"])
    browser.open("<body data-ready>Another page")
    browser.go_back()
    assert state() == ("s2", ["s2"])


def test_a_count_leads_to_all_its_entries_and_a_range_is_the_whole_columns(browser, monkeypatch):
    monkeypatch.setattr("schatten.fitted.summaries._SAMPLE_CELLS", 1000)
    monkeypatch.setattr("schatten.report.table.sections._DRAWN", 20)
    monkeypatch.setattr("schatten.report.table.sections._FEWER_DRAWN", 20)
    X = planted(3000, 10, 2, noise=0.05).data
    X[::25, 3] += 50
    fit = schatten.decompose(X)
    browser.open(render(fit, title=""))
    browser.click("#columns-list [href='#cells'][data-only='3']")
    assert browser.texts(COLUMNS) == ["3"] * fit.outliers[:, 3].sum() and fit.n_outliers >= 120
    browser.click("#cells-list details:last-child summary")  # one that was not drawn beforehand
    assert browser.texts("#cells-list details:last-child .spot") == [
        browser.texts(VALUES)[-1] + " ↑"
    ]
    kept = np.where(fit.outliers, np.nan, X)
    ends = np.transpose([np.nanmin(kept, axis=0), np.nanmax(kept, axis=0)]).ravel()
    assert numbers(browser.texts(".range span")) == pytest.approx(ends, rel=1e-4)


def test_impossible_values_get_no_green_and_no_excuse(browser, stones):
    browser.open(render(stones, title=""))
    assert stones.low_rank.price[10] < 0 == stones.cleaned.price[10]
    (text,) = browser.texts(".verdict.poor")
    assert "A new value in price is 0, where the others run from" in text
    browser.value(OPEN_ALL)
    lines = dict(zip(browser.texts(ROWS), browser.texts("#cells-list .hint"), strict=True))
    assert "stands for a value that was not measured" in lines["20"]
    assert "new value is itself odd" in lines["10"]
    cells = zip(browser.texts(ROWS), browser.texts(COLUMNS), strict=True)
    in_file = [stones.cleaned.loc[int(row), column] for row, column in cells]
    assert numbers(browser.texts(NEW)) == pytest.approx(in_file, rel=1e-3)
    own = browser.texts("#cells-list .bars tr:nth-child(2) td:nth-child(3)")
    assert own == browser.texts(NEW)


@pytest.mark.parametrize("job", ["decompose", "clean"])
def test_a_storm_is_shown_beside_the_other_stations(browser, airports, job):
    if job == "clean":  # which sees that they agree, and has only the glitch to show
        browser.open(render(schatten.clean(airports.reset_index()), title=""))
    else:
        browser.open(render(schatten.decompose(airports), title=""))
        assert "3 of the replaced values agree with" in browser.texts(".verdict.fair")[0]
        browser.type("#cells-list input", "EWR pressure")
        browser.value(OPEN_ALL)
        (hint,) = browser.texts("#cells-list .hint")
        assert f"JFK has {airports.pressure['JFK'].iloc[40]:.5g}" in hint
        assert "suggests a real event" in hint
    browser.type("#cells-list input", "temp")
    browser.value(OPEN_ALL)
    assert browser.texts(ROWS) == ["JFK / 2013-01-03 22:00"]
    assert "real event" not in browser.texts("#cells-list .hint")[0]
    assert browser.texts("#cells-list .key") == ["JFK", "EWR", "LGA"]
    assert (
        browser.value("document.querySelectorAll('#cells-list path[class^=sibling]').length") == 2
    )
    ticks = browser.texts("#cells-list .chart:first-child text:not(.y, .spot)")
    assert "Jan 04" in ticks and set(ticks) <= {"Jan 03", "Jan 04", "12:00"}


def test_a_page_with_no_odd_row_says_so(browser):
    X = np.outer(np.linspace(1, 2, 40), [1, 2, 3, 4]) + np.resize([0.01, -0.01, 0], (40, 4))
    browser.open(render(schatten.decompose(X), title=""))
    assert "No row is outlying, so none is listed." in browser.texts(".aside p")
    assert not browser.texts("#rows-list")


def test_an_event_has_its_peak_and_its_size_and_is_found_by_a_date_inside_it(browser, series):
    y, html = series
    browser.open(html)
    browser.type("#events-list input", "2025-01-06")
    start, _, peak, _, size, *_ = browser.texts("#events-list summary > *")
    assert start == "2025-01-05 18:00" and browser.texts("#events-list output")[0][:4] == "1 of"
    assert float(peak) == pytest.approx(y["2025-01-05 18:00":"2025-01-07 05:00"].max(), rel=1e-5)
    assert float(size) == pytest.approx(12, abs=1.5)
    browser.type("#events-list input", "shift")
    assert float(browser.texts("#events-list summary > *")[4]) == pytest.approx(40, abs=2)
    browser.click(".long a[href='#event-0'] circle")
    assert browser.texts("#event-0 figcaption")


@pytest.fixture(scope="module")
def pages(table, series, airports):
    return series[1], render(schatten.decompose(airports), title=""), table


def test_the_verdict_stands_once(browser):
    noise = schatten.decompose(np.random.default_rng(0).normal(5, 1, (100, 6)))
    browser.open(render(noise, title="", notes=["Warning: It is not of low rank."]))
    assert browser.texts("body")[0].count("not of low rank") == 1


@pytest.mark.parametrize("width", [360, 660, 1200])
def test_nothing_is_cut_or_hidden_at_any_width(browser, pages, width):
    for html in pages:
        browser.open(html, width)
        browser.value(OPEN_ALL)
        assert browser.value("document.documentElement.scrollWidth") <= width
        assert browser.value(COLLISIONS) == []
    assert len(browser.texts(VALUES)) == len(browser.texts(NEW)) == 10
    box = "document.querySelector('.scroll')"
    assert width < 400 or browser.value(f"{box}.scrollWidth") == browser.value(f"{box}.clientWidth")


def test_a_hundred_thousand_changes_fit_and_only_a_few_become_elements(
    browser, stones, monkeypatch
):
    """The lines are made up, since fitting that many would take long. See benchmarks/report.py."""
    rng, count, fill = np.random.default_rng(0), 100_000, page.fill

    def swollen(template, title, notes, account, lists, **parts):
        rows = rng.permutation(count).tolist()
        figures = [[f"{x:.6g}" for x in own] for own in rng.normal(size=(3, count)).tolist()]
        fields = [[f"station {i}" for i in rows], ["z"] * count, *figures, ["too low"] * count]
        more = {"rows": rows, "columns": [2] * count, "reasons": fields[-1], "rings": []}
        lists = [replace(lists[0], total=count, fields=fields, **more)]
        return fill(template, title, notes, account, lists, **parts)

    monkeypatch.setattr(page, "fill", swollen)
    browser.open(html := render(stones, title=""))
    assert len(html.encode()) < 10**7 and "Only the first" not in html
    browser.type("#cells-list input", "station 77")
    assert browser.texts(ROWS)[0] == "station 77" and len(browser.texts(ROWS)) == 50
    assert "of 100,000" in browser.texts("#cells-list output")[0]
