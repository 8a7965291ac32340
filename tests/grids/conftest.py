import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter


def _smooth(rng, shape, widths, mode="reflect"):
    field = gaussian_filter(rng.normal(size=shape), widths, mode=mode)
    return field / field.std()


@pytest.fixture(scope="session")
def smooth():
    return _smooth


@pytest.fixture(scope="session")
def ocean():
    """A slowly changing field with a coast, and the same under clouds, with one day lost."""
    rng, shape = np.random.default_rng(0), (20, 18, 22)
    truth = 15 + _smooth(rng, shape, (2.5, 3, 3)) + rng.normal(0, 0.03, shape)
    truth[:, :4, :5] = np.nan
    clouds = _smooth(rng, shape, (0, 2, 2)) > 0.4
    clouds[7] = True
    coords = {
        "time": pd.date_range("2024-03-01", periods=shape[0]),
        "lat": 35 + np.arange(shape[1]) / 4,
        "lon": np.arange(shape[2]) / 4 - 5,
    }
    attrs = {"units": "degC", "long_name": "temperature", "valid_range": [-2.0, 40.0]}
    truth = xr.DataArray(truth, coords, name="sst", attrs=attrs)
    return truth, truth.copy(data=np.where(clouds, np.nan, truth))
