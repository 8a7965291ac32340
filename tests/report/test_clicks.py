import numpy as np
import pandas as pd
import pytest

import schatten
from benchmarks.common import planted
from schatten.report import render

ROWS, COLUMNS, VALUES = (f"#cells-list summary > :nth-child({k})" for k in (1, 2, 3))
OPEN = "#cells-list [open] summary > :first-child"


@pytest.fixture(scope="module")
def table():
    X = planted(200, 12, 2, noise=0.02).data
    for k in range(14):  # the later the row, the worse
        X[5 + 10 * k, k % 12] = (-1) ** k * 20 * 1.5**k
    names = [f"s{k}" for k in range(11)] + ['"><img src=x onerror=alert(1)>' + "long" * 20]
    return render(schatten.decompose(pd.DataFrame(X, columns=names)), title="Sensors")


def test_headings_sort_by_number_and_not_by_text(browser, table):
    browser.open(table)
    assert len(browser.texts(ROWS)) == 10
    browser.click("#cells-list .more")
    browser.click("#cells-list .head :nth-child(1) > button")
    assert browser.texts(ROWS) == [str(5 + 10 * k) for k in range(14)]
    for descending in True, False:
        browser.click("#cells-list .head :nth-child(3) > button")
        values = [float(text.replace(",", "")) for text in browser.texts(VALUES)]
        assert values == sorted(values, reverse=descending)
    browser.click("#columns-list th:nth-child(3) button")
    assert browser.texts("#columns-list td:nth-child(3)")[:3] == ["2", "2", "1"]


def test_typing_filters_and_a_click_opens_an_entry(browser, table):
    browser.open(table)
    browser.click("#cells-list input")
    browser.call("Input.insertText", text="S2")
    assert browser.texts(ROWS) == ["25"] and browser.texts("#cells-list output") == ["1 of 14"]
    assert not browser.texts("#cells-list figcaption")
    browser.click("#cells-list details:not([hidden]) summary")
    assert "Its column, against what was expected" in browser.texts("#cells-list figcaption")


def test_a_columns_count_shows_its_cells_and_a_ring_its_entry(browser, table):
    browser.open(table)
    browser.click("#columns-list [data-only='1']")
    assert browser.texts(COLUMNS) == ["s1", "s1"]  # and not s10
    browser.click(".cells a[href='#cell-0']")  # which that filter hides
    assert "125" in browser.texts(OPEN)
    browser.click(".large a[href='#row-2'] circle")
    assert browser.texts("#row-2 figcaption")
    assert 0 <= browser.value("document.getElementById('row-2').getBoundingClientRect().y") < 900


@pytest.mark.parametrize("width", [660, 880])
def test_the_table_of_columns_fits_a_narrow_window(browser, table, width):
    browser.open(table, width)
    box = "document.querySelector('.scroll')"
    assert browser.value(f"{box}.scrollWidth") == browser.value(f"{box}.clientWidth")


def test_a_phone_needs_no_scrolling_sideways(browser, table):
    y = pd.Series(np.sin(np.arange(300)), pd.date_range("2025-01-01", periods=300, freq="h"))
    y.iloc[[50, 200]] = 9, 5
    for html in table, render(schatten.decompose_series(y), title="long" * 30):
        browser.open(html, width=360)
        browser.value("document.querySelectorAll('details').forEach(e => e.open = true)")
        assert browser.value("document.documentElement.scrollWidth") <= 360
    browser.click("#event-1 summary")
    assert not browser.texts("#event-1 figcaption")
    browser.click(".long a[href='#event-1'] circle")
    assert browser.texts("#event-1 figcaption")[0] == "Thu 2025-01-09 08:00"
