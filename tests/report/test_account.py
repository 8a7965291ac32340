"""What a page says was changed, and its verdict on that."""

import re

import numpy as np
import pandas as pd
import pytest

import schatten
from benchmarks.common import planted
from schatten.report import extent, render
from schatten.report.extent import Extent
from schatten.report.listing import Listing, to_draw
from tests.report.reading import entries, listed, opening, text_of, verdict, whole_text


def sensors(m=200):
    return pd.DataFrame(planted(m, 6, 2, noise=0.02).data + 30, columns=list("abcdef"))


def test_it_opens_with_the_counts_the_columns_and_the_reasons():
    X = sensors()
    X.loc[[3, 50], "a"] += 9
    X.loc[70, "c"] -= 9
    X.loc[[10, 11, 12, 13], "f"] = np.nan
    fit = schatten.decompose(X)
    html = render(fit, title="")
    assert opening(html).startswith(
        "3 values were replaced (0.25% of those given), in a (2) and c (1). The reasons: "
        "too high (2); too low (1). 4 gaps were filled, in f."
    )
    assert f"the {fit.outlying_rows.sum()} outlying rows are kept" in opening(html)
    assert html.index('id="account"') < html.index('class="verdict') < html.index("<h2")
    assert verdict(html)[0] == "good"
    assert opening(html) in text_of(fit._repr_html_()) and "schatten-good" in fit._repr_html_()

    unfilled = np.zeros(X.shape, bool)
    unfilled[10, 5] = True
    text = opening(render(fit, title="", unfilled=unfilled))
    assert "3 gaps were filled, in f. 1 gap was left empty, in f." in text


def test_with_no_change_the_verdict_is_not_green():
    grade, text = verdict(render(schatten.decompose(sensors()), title=""))
    assert grade == "plain" and text.startswith("Nothing was changed.")


def test_one_change_in_a_poorly_predicted_column_is_enough_against_green():
    X = sensors().assign(lone=np.random.default_rng(0).normal(30, 1, 200))
    X.loc[:20, "a"] = np.nan
    assert verdict(render(schatten.decompose(X), title=""))[0] == "good"
    X.loc[100, "lone"] = np.nan
    grade, text = verdict(render(schatten.decompose(X), title=""))
    assert grade == "fair" and "1 of the 22 changes is in a column that is poorly" in text
    X.loc[100:160, "lone"] = np.nan
    assert verdict(render(schatten.decompose(X), title=""))[0] == "poor"


@pytest.mark.parametrize(
    ("kept", "new", "objection"),
    [
        ([0.2, 1.5, 3.1], 0, extent.WRONG_SIGN),
        ([0, 1.5, 3.1], -0.1, extent.WRONG_SIGN),
        ([0, *np.linspace(4, 9, 200)], 0, extent.WRONG_SIGN),  # one zero that was missed
        ([0, 1.5, 3.1], 0, extent.NOTHING),
        ([1, 40, 900], 0, extent.NOTHING),  # a count
        ([-3, 1.5, 3.1], -3.3, extent.NOTHING),
        ([20.5, 60, 99.2], 101, extent.PAST_THE_TOP),
        ([0, 1, 1], 0.4, extent.OFF_THE_SCALE),
        ([1, 3, 5], 6, extent.FAR_OUT),
        (np.linspace(983.8, 1034.6), 946, extent.FAR_OUT),
        (np.linspace(983.8, 1034.6), 982, extent.NOTHING),
    ],
)
def test_what_a_column_could_hold(kept, new, objection):
    dense, stored, kept = Extent(1), Extent(1), np.array(kept, float)
    for half in kept[:1], kept[1:]:
        (block := Extent(1)).keep(np.append(half, np.nan)[:, None])
        dense.add(block)
    stored.keep_listed(kept, np.zeros(len(kept), int))
    for each in dense, stored:
        each.put(np.array([new, kept[-1]], float), np.zeros(2, int))
        assert each.worst_new()[0] == [objection]


@pytest.fixture(scope="module")
def cleaned():
    rng = np.random.default_rng(0)
    height = rng.normal(170, 9, 200)
    table = {
        "height": height.round(1),
        "weight": rng.normal(0.9 * height - 85, 3).round(1),
        "arm span": rng.normal(height, 1.5).round(1),
        "shirt": np.array(["S", "M", "L"])[np.digitize(height, [166, 177])],
    }
    table = pd.DataFrame(table, range(1000, 1200))
    table["bmi"] = (table.weight / table.height**2 * 1e4).round(1)
    table.loc[1010, "arm span"] *= 10
    table.loc[1060, "arm span"] = 0
    table.loc[1080, "bmi"] = table.loc[1081, "shirt"] = None
    return table, schatten.clean(table)


def test_the_page_on_a_cleaning_has_its_numbers(cleaned):
    _, result = cleaned
    html, changes = render(result, title=""), result.changes()
    lines = {(int(row), column): rest for row, column, *rest in entries(html, "cell")}
    assert len(lines) == len(changes) == 2
    for row, column, value, replacement, reason, *_ in changes.to_numpy():
        shown = lines[row, column]
        assert [float(text) for text in shown[:2]] == [value, replacement]
        assert shown[-1].startswith(reason) and f"{reason} (1)" in opening(html)
    assert len(entries(html, "suspect")) == len(result.suspect_table())
    bmi, shirt = entries(html, "fill")
    assert bmi == ["1080", "bmi", f"{result.cleaned.bmi[1080]:g}", "from a formula"]
    assert shirt[2] == result.cleaned.shirt[1081] and shirt[3].endswith("% likely")
    assert "height" in listed(html, "cell")["evidence"]["0"]  # which predicts it best
    assert not re.search(r"\b(nan|inf|None)\b", whole_text(html))
    assert opening(html) in text_of(result._repr_html_())


def test_the_option_that_it_names_keeps_the_value(cleaned):
    table, result = cleaned
    data = listed(render(result, title=""), "cell")
    note = data["footnotes"][str(data["columns"][0])].replace("\0", str(data["rows"][0]))
    flag, option = note.split("\x01")[1::2]
    assert flag == "--trusted 'arm span':10"
    again = eval(f"clean(frame, {option})", {"clean": schatten.clean, "frame": table})
    assert again.changes().row.tolist() == [1060]


@pytest.mark.parametrize(("count", "said"), [(0, "Nothing was changed"), (1, "too short")])
def test_a_batch_of_hardly_any_new_rows(cleaned, count, said):
    table = cleaned[0].assign(day=pd.date_range("2025-01-01", periods=200))
    cleaner = schatten.TableCleaner().fit(table[:60])
    grade, text = verdict(render(cleaner.clean(table[60 : 60 + count]), title=""))
    assert grade != "good" and said in text


def test_unrelated_entities_that_agree_by_chance_bear_nothing_out():
    rows = pd.MultiIndex.from_product([["a", "b"], pd.date_range("2025", periods=100)])
    X = sensors().set_axis(rows)
    i = (X.c["a"] - X.c["b"]).abs().argmax()
    X.iloc[i, 2] = X.iloc[100 + i, 2]
    html = render(schatten.decompose(X), title="")
    (hint,) = listed(html, "cell")["evidence"].values()
    assert "At the same time, b has" in hint and "agree" not in whole_text(html)


def test_a_cleaning_of_like_columns_words_and_polars():
    polars = pytest.importorskip("polars")
    frame = pd.DataFrame(planted(80, 20, 2, noise=0.02).data + 30).add_prefix("s")
    frame.loc[5, "s3"], frame.loc[6, "s4"] = 90, np.inf
    frame["site"] = ["a", "b", "a", "typo"] + ["a", "b"] * 38
    html = render(schatten.clean(polars.from_pandas(frame), valid={"site": {"a", "b"}}), title="")
    found = {tuple(line[:3]) for line in entries(html, "cell")}
    assert found == {("5", "s3", "90"), ("6", "s4", "inf"), ("3", "site", "typo")}
    html = render(schatten.clean(frame.drop(columns="site")), title="")
    assert ["5", "s3", "90"] in [line[:3] for line in entries(html, "cell")]


def test_a_run_that_no_sibling_can_judge_is_not_green():
    y = 50 + 9 * np.sin(np.arange(400) / 12 * np.pi) + np.random.default_rng(0).normal(size=400)
    y[100] += 15
    assert verdict(render(schatten.decompose_series(y), title=""))[0] == "good"
    y[200:208] -= 12
    fit = schatten.decompose_series(y)
    grade, text = verdict(html := render(fit, title=""))
    assert grade == "fair" and "1 run of values was replaced with no sibling" in text
    assert "a run of unusual values (8); a lone spike (1)" in opening(html)
    assert opening(html) in text_of(fit._repr_html_())


def test_a_list_that_is_cut_short_says_so_and_counts_all(monkeypatch):
    monkeypatch.setattr("schatten.report.table.sections.MOST_CHANGES", 60)
    fit = schatten.decompose(planted(300, 20, 2, outliers=0.03, noise=0.02).data)
    html = render(fit, title="")
    assert opening(html).startswith(f"{fit.n_outliers} values were replaced")
    assert 60 <= len(lines := entries(html, "cell")) < fit.n_outliers
    assert f"Only the first {len(lines)} of the {fit.n_outliers} are listed" in html


def test_lines_give_way_when_their_names_take_too_much_room():
    names = [np.random.default_rng(k).bytes(40).hex() for k in range(1000)]
    lines = Listing("cell", 1000, [("Row", "name")], [names], [0] * 1000, [0] * 1000, [], {})
    text, count = lines.packed(None, 30_000)
    assert 20_000 < len(text) <= 30_000 and 300 < count < 600


def test_every_kind_of_line_gets_its_turn_to_be_drawn():
    kinds = np.array([0] * 500 + [1, 1, 2])
    assert to_draw(kinds, 60)[:30] == list(range(30)) and to_draw(kinds, 60)[-3:] == [500, 501, 502]


def test_a_notebook_is_not_kept_waiting_by_a_large_matrix(monkeypatch):
    monkeypatch.setattr("schatten.report._NOTEBOOK_CELLS", 1000)
    assert schatten.decompose(sensors())._repr_html_() is None


def test_estimates_at_a_limit_are_changes():
    X = sensors()
    html = render(schatten.complete(X.clip(upper=32), above=X > 32), title="")
    assert f"{(X > 32).sum().sum()} values at a limit" in opening(html)
    assert "Nothing was changed" not in verdict(html)[1]


def test_other_things_are_refused():
    fit = schatten.decompose(sensors().to_numpy() * (1 + 1j))
    assert fit._repr_html_() is None
    with pytest.raises(ValueError, match="no report on complex"):
        render(fit, title="")
    with pytest.raises(TypeError, match=r"takes the result of decompose.* not DataFrame"):
        render(sensors(), title="")
