import warnings
from pathlib import Path

import pytest
from hypothesis import settings

from schatten import NotLowRankWarning

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the research data in ../shared/data is not redistributable, and is absent")
    return folder


@pytest.fixture(autouse=True)
def noise_may_be_fitted():
    """Many tests fit pure noise on purpose, some of them with other warnings made errors."""
    warnings.simplefilter("ignore", NotLowRankWarning)
