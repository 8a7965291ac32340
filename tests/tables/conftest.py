import numpy as np
import pandas as pd
import pytest

import schatten


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def _people(m, seed):
    rng = np.random.default_rng(seed)
    male = rng.random(m) < 0.5
    height = rng.normal(165 + 13 * male, 6)
    table = {
        "id": np.arange(1, m + 1),
        "sex": np.where(male, "m", "f"),
        "height": height.round(1),
        "weight": rng.normal(0.9 * height - 85, 3).round(1),
        "span": rng.normal(height, 1.5).round(1),
        "shoe": np.clip(np.round(height / 5 + rng.normal(6, 0.5, m)), 37, 44).astype(int),
        "shirt": np.array(["S", "M", "L"])[np.digitize(height, [166, 177])],
    }
    return pd.DataFrame(table)


@pytest.fixture(scope="session")
def people():
    """Makes a valid table of so many people."""
    return lambda m=150, seed=0: _people(m, seed)


@pytest.fixture(scope="session")
def spoilt():
    """A table with one mistake of each kind and two gaps, its truth, and its `Cleaning`."""
    truth = _people(250, 0)
    truth.loc[30, ["sex", "height", "weight", "span"]] = "m", 181.3, 79.4, 181.0
    truth.loc[40, ["sex", "height", "weight", "span"]] = "f", 163.0, 62.2, 163.4
    table = truth.copy()
    table.loc[10, "height"] *= 10
    table.loc[20, "weight"] *= -1
    table.loc[30, "span"] = 811.0
    table.loc[40, "height"] = 193.0
    table.loc[50, ["height", "weight"]] = truth.loc[50, ["weight", "height"]].to_numpy()
    table.loc[60, "weight"] = 0
    table.loc[[70, 71], "span"] = -9999
    table.loc[80, "weight"] = table.loc[81, "shirt"] = None
    return table, truth, schatten.clean(table)


@pytest.fixture(scope="session")
def panel():
    """Twenty countries over twelve dates, of very different sizes."""
    rng = np.random.default_rng(1)
    steps = rng.normal(0.06, 0.02, (2, 20, 12)).cumsum(axis=2)
    sizes = np.exp(rng.normal([[[15]], [[8]]], 1.5, (2, 20, 1)) + steps).reshape(2, -1).round()
    life = (rng.normal(55, 9, (20, 1)) + rng.normal(1.2, 0.5, (20, 12)).cumsum(axis=1)).round(2)
    keys = {
        "country": np.repeat([f"C{k}" for k in range(20)], 12),
        "year": np.tile(np.arange(1952, 2012, 5), 20),
    }
    return pd.DataFrame(keys | {"life": life.ravel(), "pop": sizes[0], "gdp": sizes[1]})
