import json

import numpy as np
import pytest

pytest.importorskip("cv2")

from benchmarks.alignment import corner_error, photo, planted
from schatten.cli import main
from schatten.io.media.images import read_image, write_image


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


def fill(folder, dtype=np.uint8, suffix="png"):
    images, true = planted([photo("astronaut", 96)] * 6, 64, occlusion=0.03)
    white = np.iinfo(dtype).max if np.dtype(dtype).kind == "u" else 1
    for k, image in enumerate(images):
        write_image(folder / f"vue[{k}].{suffix}", (image.clip(0, 1) * white).astype(dtype))
    return true


def run(folder, *options):
    return main(["align", str(folder), "-o", str(folder.parent / "out"), *map(str, options)])


def test_a_tiff_stack(tmp_path, capsys):
    tifffile = pytest.importorskip("tifffile")
    images, true = planted([photo("astronaut", 96)] * 6, 64, occlusion=0.03)
    tifffile.imwrite(tmp_path / "stack.tif", (images.clip(0, 1) * 4095).astype(np.uint16))
    assert run(tmp_path / "stack.tif") == 0
    stored = json.loads((tmp_path / "out" / "transforms.json").read_text())["transforms"]
    assert corner_error(np.array(list(stored.values())), true, (64, 64)) < 0.2
    assert read_image(tmp_path / "out" / "low_rank" / "000006.png").dtype == np.uint16
    write_image(tmp_path / "one.png", np.zeros((9, 9), np.uint8))
    assert run(tmp_path / "one.png", "--force") == 1
    assert "TIFF stack" in capsys.readouterr().err


def test_writes_every_output_and_names_a_stray(folder, capsys):
    true, out = fill(folder), folder.parent / "out"
    write_image(folder / "zèbre.jpg", np.dstack([photo("coffee", 64) * 255] * 3).astype(np.uint8))
    assert run(folder) == 0
    printed = capsys.readouterr()
    assert "zèbre.jpg would not align" in printed.err
    assert "6 of 7" in printed.out
    stored = json.loads((out / "transforms.json").read_text())
    assert stored["failed"] == ["zèbre.jpg"]
    assert corner_error(np.array(list(stored["transforms"].values()))[:6], true, (64, 64)) < 0.2
    assert set(np.unique(read_image(out / "aligned" / "vue[0].png")[..., 3])) == {0, 255}
    assert [len(list((out / part).iterdir())) for part in ("low_rank", "sparse")] == [7, 7]
    before, after = (read_image(out / f"mean_{when}.png") / 255 for when in ("before", "after"))
    assert np.sum(np.diff(after, axis=0) ** 2) > 2 * np.sum(np.diff(before, axis=0) ** 2)
    assert run(folder) == 1
    assert "--force" in capsys.readouterr().err


@pytest.mark.parametrize(("dtype", "suffix"), [(np.uint16, "png"), (np.float32, "tif")])
def test_depth_start_and_size(folder, dtype, suffix):
    true, start = fill(folder, dtype, suffix), folder.parent / "start.json"
    matrices = {f"vue[{k}].{suffix}": matrix.tolist() for k, matrix in enumerate(true)}
    start.write_text(json.dumps({"transforms": matrices}), encoding="utf-16")
    assert run(folder, "--initial", start, "--size", "48x40") == 0
    image = read_image(folder.parent / "out" / "low_rank" / f"vue[0].{suffix}")
    assert (image.shape, image.dtype) == ((40, 48), dtype)
    found = json.loads((folder.parent / "out" / "transforms.json").read_text())["transforms"]
    np.testing.assert_allclose(list(found.values()), true, atol=0.3)


def test_failures_are_explained_and_leave_nothing(folder, capsys):
    def refused(*options):
        assert run(folder, *options) != 0
        assert not (folder.parent / "out").exists()
        return capsys.readouterr().err

    write_image(folder / "small.png", np.zeros((20, 30), np.uint8))
    assert "single image" in refused()
    fill(folder)
    assert "small.png is 30 x 20" in refused()
    assert "640x480" in refused("--size", "big")
    for content, message in ("[1,", "line 1"), ('{"transforms": {}}', "matrix for small.png"):
        (folder / "start.json").write_text(content)
        assert message in refused("--initial", folder / "start.json")
