from fractions import Fraction

import numpy as np
import pytest

pytest.importorskip("av")

import tifffile
from scipy.ndimage import binary_dilation

from benchmarks.common import f_measure
from benchmarks.video import planted
from schatten.cli import main
from schatten.io.media.images import list_images, read_image, write_image
from schatten.io.media.video import open_video
from schatten.io.media.video_output import VideoWriter
from schatten.vision import separate_video
from schatten.vision.motion import scene


def video(n_frames=20, **options):
    return tuple(map(np.array, zip(*planted(n_frames, **options), strict=True)))


def run(source, *options):
    return main(["video", str(source), "-o", str(source.parent / "out"), *map(str, options)])


def masks_in(folder):
    return np.array([read_image(path) > 0 for path in list_images(folder / "out" / "masks")])


def test_a_video_file_gives_every_output(tmp_path, capsys):
    frames, backgrounds, masks = video()
    with VideoWriter(tmp_path / "clip.mp4", Fraction(12)) as writer:
        for frame in frames:
            writer.write(frame)
    assert run(tmp_path / "clip.mp4") == 0
    assert "20 frames of 96 x 72" in capsys.readouterr().out
    found = masks_in(tmp_path)  # compression smears the square's colour by a pixel or two
    assert found[masks].mean() > 0.98
    assert found[~binary_dilation(masks, np.ones((1, 7, 7)))].mean() < 0.002
    assert np.abs(read_image(tmp_path / "out" / "still.png") - backgrounds[0]).mean() < 5
    objects = frames * masks[..., None]
    for name, shown in ("background", backgrounds), ("foreground", objects), ("preview", frames):
        written = open_video(tmp_path / "out" / f"{name}.mp4")
        pixels = np.array([frame for _, frame in written.frames()], float)
        assert written.rate == 12
        assert np.abs(pixels[:, :, :96] - shown).mean() < 7

    assert run(tmp_path / "clip.mp4") == 1
    assert "--force" in capsys.readouterr().err
    assert run(tmp_path / "clip.mp4", "--force", "--fps", 50) == 0
    assert open_video(tmp_path / "out" / "preview.mp4").rate == 50


@pytest.mark.parametrize("stabilize", [False, True])
def test_streaming_agrees_with_the_library(tmp_path, monkeypatch, stabilize):
    monkeypatch.setattr(scene, "_LONGEST_STRETCH", 10)
    frames = video(height=51, width=67, shake=2 * stabilize)[0].astype(np.uint16) * 16
    missing = np.zeros(frames.shape[1:3], bool)
    missing[20:22] = True
    tifffile.imwrite(tmp_path / "stack.tif", frames)
    write_image(tmp_path / "mask.png", missing)
    options = "--mask", tmp_path / "mask.png", *["--stabilize"] * stabilize
    assert run(tmp_path / "stack.tif", *options) == 0
    expected = separate_video(frames, missing, stabilize)
    assert f_measure(masks_in(tmp_path), expected.foreground) > 0.999
    np.testing.assert_array_equal(read_image(tmp_path / "out" / "still.png"), expected.still)


def test_says_that_it_stabilized_unless_told_not_to(tmp_path, capsys):
    tifffile.imwrite(tmp_path / "stack.tif", video(shake=3)[0])
    assert run(tmp_path / "stack.tif") == 0
    assert "was stabilized" in capsys.readouterr().out
    assert run(tmp_path / "stack.tif", "--no-stabilize", "--force") == 0
    assert "was stabilized" not in capsys.readouterr().out


def test_uneven_timing_and_hlg_tags_are_kept(tmp_path):
    av, frames = pytest.importorskip("av"), video()[0]
    starts = np.cumsum([0, *[20] * 10, 900, *[100] * 8])  # milliseconds
    with av.open(str(tmp_path / "clip.mp4"), "w") as container:
        stream = container.add_stream("libx264", 50, width=96, height=72)
        codec = stream.codec_context
        codec.time_base, codec.color_primaries, codec.color_trc = Fraction(1, 1000), 9, 18
        for pixels, start in zip(frames, starts, strict=True):
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
            frame.pts = int(start)
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    assert run(tmp_path / "clip.mp4") == 0
    for name in "background", "foreground", "preview":
        with av.open(str(tmp_path / "out" / f"{name}.mp4")) as container:
            shown = list(container.decode(video=0))
            np.testing.assert_allclose([frame.time for frame in shown], starts / 1000, atol=1e-3)
            assert container.duration / 1000 == pytest.approx(starts[-1], abs=110)
            assert (shown[0].color_primaries, shown[0].color_trc) == (9, 18)
    assert np.abs(shown[0].to_ndarray(format="rgb24")[:, :96] - frames[0].astype(int)).mean() < 7


def test_float_frames_with_gaps(tmp_path):
    frames, _, masks = video()
    frames = frames[..., 2].astype(np.float32) / 255
    frames[3, ::4, ::4] = np.nan
    tifffile.imwrite(tmp_path / "stack.tif", frames)
    assert run(tmp_path / "stack.tif") == 0
    assert f_measure(masks_in(tmp_path), masks) > 0.9
    assert read_image(tmp_path / "out" / "still.tif").dtype == np.float32


def test_failures_are_explained_and_leave_nothing(tmp_path, capsys):
    (folder := tmp_path / "frames").mkdir()
    frames = video(4)[0]

    def refused(source, *options):
        assert run(source, *options) == 1
        assert sorted(path.name for path in tmp_path.iterdir()) == ["frames", "mask.png"]
        return capsys.readouterr().err

    write_image(tmp_path / "mask.png", np.zeros((9, 9), bool))
    write_image(folder / "0.png", frames[0])
    assert "single frame" in refused(folder)
    assert "single frame" in refused(tmp_path / "mask.png")
    assert "does not exist" in refused(tmp_path / "absent.mp4")
    for k, frame in enumerate(frames):
        write_image(folder / f"{k}.png", frame)
    assert "9 x 9 pixels" in refused(folder, "--mask", tmp_path / "mask.png")
    write_image(folder / "4.png", frames[0, :50])
    assert "4.png is 96 x 50" in refused(folder)
