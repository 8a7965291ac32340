import gc
import os
import signal
import warnings
from pathlib import Path

import pytest
from hypothesis import settings

from schatten import NotLowRankWarning

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# A shell's background jobs ignore Ctrl-C, which several tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)
# With so many libraries loaded, the search for cycles would take a twentieth of the time.
gc.set_threshold(50_000)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Workers take turns, so that only the first compiles the libraries to bytecode."""
    with Path(__file__).open() as lock:
        if os.name == "posix" and "PYTEST_XDIST_WORKER" in os.environ:
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX)
        collected = yield
    gc.freeze()
    return collected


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
