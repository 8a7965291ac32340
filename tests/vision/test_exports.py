import sys

import pytest

from schatten import vision


@pytest.mark.parametrize("name", vision.__all__)
def test_each_export_loads_or_names_the_extra(name, monkeypatch):
    assert getattr(vision, name).__name__ == name
    monkeypatch.setitem(sys.modules, "cv2", None)
    with pytest.raises(ModuleNotFoundError, match=r'pip install "\.\[vision\]"'):
        getattr(vision, name)
