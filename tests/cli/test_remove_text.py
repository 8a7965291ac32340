import numpy as np

from benchmarks.common import f_measure
from benchmarks.lettering import lines_of_text
from benchmarks.photos import bundled_photos, psnr
from schatten.cli import main
from schatten.io.media.images import read_image, write_image


def test_removes_text_keeps_alpha_and_then_finds_none(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    photo, words = bundled_photos(96)["chelsea"], lines_of_text((96, 96)) > 0
    alpha = np.tile(np.arange(96, dtype=np.uint8), (96, 1))
    write_image("in.png", np.dstack([np.where(words[..., None], 255, photo), alpha]))
    assert main(["remove-text", "in.png", "-o", "out.png", "--save-mask", "mask.png"]) == 0
    restored = read_image("out.png")
    assert f_measure(read_image("mask.png") > 0, words) > 0.99
    assert psnr(restored[..., :3], photo) > 30
    np.testing.assert_array_equal(restored[..., 3], alpha)

    assert main(["remove-text", "out.png", "-o", "again.png"]) == 0
    assert "Found no text" in capsys.readouterr().out
    np.testing.assert_array_equal(read_image("again.png"), restored)

    assert main(["remove-text", "in.png", "-o", "both.png", "--save-mask", "both.png"]) == 1
    assert "same file" in capsys.readouterr().err


def test_region(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    photo, words = bundled_photos(96)["chelsea"], lines_of_text((96, 96)) > 0
    write_image("in.png", np.where(words[..., None], 255, photo))
    assert main(["remove-text", "in.png", "-o", "out.png", "--region", "0,32,96,64"]) == 0
    np.testing.assert_array_equal(read_image("out.png")[:32], read_image("in.png")[:32])
    assert psnr(read_image("out.png")[32:], photo[32:]) > 30
    assert main(["remove-text", "in.png", "-o", "bad.png", "--region", "96x64"]) == 2
    assert "left,top,width,height" in capsys.readouterr().err
