import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from schatten.system import atomic


@pytest.mark.skipif(os.name == "nt", reason="POSIX modes")
def test_a_private_file_stays_private_even_while_it_is_written(tmp_path):
    (old := tmp_path / "model").write_text("old")
    old.chmod(0o600)
    (tmp_path / "link").symlink_to("model")
    with atomic.replacing(tmp_path / "link") as path:
        path.write_text("new")
        assert path.parent.stat().st_mode & 0o077 == 0 and old.read_text() == "old"
    assert (old.read_text(), old.stat().st_mode & 0o777) == ("new", 0o600)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["link", "model"]


def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path):
    (old := tmp_path / "model").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic.replacing(old) as path:
        path.write_text("half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [old] and old.read_text() == "old"
    with pytest.raises(FileNotFoundError, match="no folder"), atomic.replacing(old / "a" / "b"):
        pass


def test_on_windows_the_folder_inherits_its_rights(tmp_path, monkeypatch):
    modes = []  # there, 0o700 is the one mode that Python turns into rights of its own
    monkeypatch.setattr(atomic, "os", SimpleNamespace(name="nt"))
    monkeypatch.setattr(Path, "mkdir", lambda self, mode: modes.append(mode))
    atomic.hidden_folder(tmp_path)
    assert modes == [0o777]
