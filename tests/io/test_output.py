import errno
import os
import signal
from pathlib import Path

import pytest

from schatten.io.output import new_file, new_folder

NAMES = ["a.txt", "masks/[0-9]*.png"]


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


def fill(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def test_a_file_appears_only_when_whole(tmp_path):
    target = tmp_path / "new" / "x.csv"
    with new_file(target) as path:
        path.write_text("1")
        assert path.name == "x.csv" and not target.parent.exists()
    assert contents(tmp_path) == {"new/x.csv": "1"}


def test_existing_output_is_refused_before_the_work(tmp_path):
    fill(tmp_path, {"a.txt": "old"})
    for output in new_file(tmp_path / "a.txt"), new_folder(tmp_path, NAMES):
        with pytest.raises(FileExistsError, match="--force"), output:
            pytest.fail("the work started")


def test_force_replaces_earlier_output_and_nothing_else(tmp_path):
    fill(tmp_path, {"a.txt": "old", "masks/7.png": "old", "masks/mine.png": "x", "notes": "y"})
    with new_folder(tmp_path, NAMES, force=True) as folder:
        fill(folder, {"a.txt": "new", "masks/1.png": "new"})
    expected = {"a.txt": "new", "masks/1.png": "new", "masks/mine.png": "x", "notes": "y"}
    assert contents(tmp_path) == expected


def test_an_input_is_never_overwritten_even_through_a_link(tmp_path):
    fill(tmp_path, {"a.txt": "data"})
    (tmp_path / "link").symlink_to("a.txt")
    rules = {"force": True, "inputs": [tmp_path / "a.txt"]}
    for output in new_file(tmp_path / "link", **rules), new_folder(tmp_path, NAMES, **rules):
        with pytest.raises(FileExistsError, match="is an input"), output:
            pass


def test_a_folder_is_never_replaced_by_a_file_nor_a_file_by_a_folder(tmp_path):
    fill(tmp_path, {"out.zarr/thesis.tex": "x"})
    with pytest.raises(OSError, match="a folder"), new_file(tmp_path / "out.zarr", force=True):
        pass
    with pytest.raises(OSError, match="a file"), new_folder(tmp_path / "out.zarr/thesis.tex", []):
        pass


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "full")])
def test_a_failure_leaves_the_old_output(tmp_path, error):
    fill(tmp_path, {"a.txt": "old"})
    with pytest.raises(type(error)), new_folder(tmp_path, NAMES, force=True) as folder:
        fill(folder, {"a.txt": "half"})
        raise error
    assert contents(tmp_path) == {"a.txt": "old"} and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("interrupt", [False, True])
def test_trouble_between_renames_leaves_all_old_or_all_new(tmp_path, monkeypatch, interrupt):
    old, new = (dict.fromkeys(["a.txt", "masks/1.png"], text) for text in ("old", "new"))
    fill(tmp_path, old)
    replace, calls = Path.replace, []

    def troubled(self, target):
        calls.append(target)
        if len(calls) == 3:
            os.kill(os.getpid(), signal.SIGINT) if interrupt else (tmp_path / "absent").stat()
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", troubled)
    expected = KeyboardInterrupt if interrupt else OSError
    with pytest.raises(expected), new_folder(tmp_path, NAMES, force=True) as folder:
        fill(folder, new)
    assert contents(tmp_path) == (new if interrupt else old)


@pytest.mark.skipif(os.name == "nt", reason="POSIX modes")
def test_a_replaced_file_keeps_its_mode_and_a_new_one_gets_the_usual(tmp_path):
    fill(tmp_path, {"a.txt": "old", "b.txt": "old", "usual": ""})
    for name in "a.txt", "b.txt":
        (tmp_path / name).chmod(0o600)
    with new_folder(tmp_path, NAMES, force=True) as folder:
        fill(folder, {"a.txt": "new", "masks/1.png": "new"})
    with new_file(tmp_path / "b.txt", force=True) as path:
        path.write_text("new")
    modes = [(tmp_path / n).stat().st_mode & 0o777 for n in ("a.txt", "b.txt", "masks/1.png")]
    assert modes == [0o600, 0o600, (tmp_path / "usual").stat().st_mode & 0o777]
