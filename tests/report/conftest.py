import sys

import pytest

from manual.browser import CHROMIUM, Browser


@pytest.fixture(scope="session")
def chromium(tmp_path_factory):
    if sys.platform == "win32" or not CHROMIUM:
        pytest.skip("Chromium is not on the path")
    yield (browser := Browser(tmp_path_factory.mktemp("chromium")))
    browser.close()


@pytest.fixture
def browser(chromium):
    chromium.errors.clear()
    yield chromium
    assert not chromium.errors  # a script that failed, or anything that the page's policy refused
