import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

import schatten


@pytest.fixture(scope="module")
def cleaner(people):
    return schatten.TableCleaner(valid={"weight": (1, None)}).fit(people())


@pytest.fixture
def later(people):
    table = people(8, seed=5)
    table.loc[1, "height"] *= 10
    table.loc[2, ["sex", "span"]] = None
    table.loc[3, "shirt"], table.loc[4, "weight"] = "XXL", -1
    return table


def test_new_rows_are_cleaned_by_name_with_unseen_levels(cleaner, later, people):
    result, truth = cleaner.clean(later.iloc[:, ::-1].assign(extra="x")), people(8, seed=5)
    assert list(result.cleaned) == [*later.columns[::-1], "extra"]
    assert result.changes()[["row", "column"]].values.tolist() == [[1, "height"], [4, "weight"]]
    assert result.cleaned.height.equals(truth.height) and result.cleaned.shirt[3] == "XXL"
    assert abs(result.cleaned.span[2] - truth.span[2]) < 5 and result.cleaned.sex[2] in "mf"
    with pytest.raises(ValueError, match="lacks the model's column 'span'"):
        cleaner.transform(later.drop(columns="span"))


def test_a_saved_model_gives_the_same_answer(cleaner, later, tmp_path):
    cleaner.save(path := tmp_path / "people.model")
    loaded = schatten.load(path)
    assert loaded.get_params() == cleaner.get_params()
    assert loaded.transform(later).equals(pickle.loads(pickle.dumps(cleaner)).transform(later))
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="damaged"):
        schatten.load(path)


def test_an_unseen_entity_is_its_own_context(panel):
    new = panel[panel.country == "C0"].copy()
    new.loc[5, "life"] = None
    cleaner = schatten.TableCleaner(repair=False).fit(panel[panel.country != "C0"])
    assert abs(cleaner.transform(new).life[5] - panel.life[5]) < 1


def test_it_works_in_a_pipeline_on_arrays(people):
    table = people(60)
    X = table[["height", "span"]].to_numpy(copy=True)
    X[::7, 0] = np.nan
    pipeline = clone(make_pipeline(schatten.TableCleaner(repair=False), Ridge()))
    assert pipeline.fit(X, table.weight).score(X, table.weight) > 0.8
    named = schatten.TableCleaner(repair=False).set_output(transform="pandas")
    assert isinstance(named.fit_transform(X), pd.DataFrame)
