from pathlib import Path

import numpy as np
import pytest

from schatten.cli import main
from schatten.io.media.images import read_image, write_image

RAMP = (np.add.outer(np.arange(21), np.arange(25))[..., None] * [900, 500, 70]).astype(np.uint16)
MISSING = np.zeros((21, 25), bool)
MISSING[8:11, 5:20] = True


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    holed = RAMP * ~MISSING[..., None]
    write_image("Größe.PNG", holed)
    write_image("erased.png", np.dstack([holed, ~MISSING * np.uint16(65535)]))
    write_image("nan.tif", np.where(MISSING[..., None], np.nan, RAMP))
    for name, mask in ("white", MISSING), ("black", ~MISSING), ("small", MISSING[1:]):
        write_image(f"{name}.png", mask)


@pytest.mark.parametrize(
    "words",
    [
        "Größe.PNG --mask white.png",
        "Größe.PNG --mask black.png --invert-mask",
        "erased.png",
        "nan.tif",
    ],
)
def test_fills_in_full_depth(words, capsys):
    assert main(["inpaint", *words.split(), "-o", "out.tif"]) == 0
    filled = read_image("out.tif")
    np.testing.assert_array_equal(filled[~MISSING], RAMP[~MISSING])
    np.testing.assert_allclose(filled, RAMP, atol=400)
    assert "Filled 45 pixels" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--mask small.png -o out.png", "is 25 x 20 pixels, and the image is 25 x 21"),
        ("-o out.png", "Pass --mask"),
        ("--mask white.png -o out.jpg", "cannot hold uint16"),
        ("--mask white.png -o black.png", "--force"),
        ("--mask white.png -o white.png --force", "never overwritten"),
    ],
)
def test_refusals_write_nothing(words, message, capsys):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(["inpaint", "Größe.PNG", *words.split()]) == 1
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
