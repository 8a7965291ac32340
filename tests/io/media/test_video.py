from fractions import Fraction

import numpy as np
import pytest

pytest.importorskip("av")

import av
import tifffile
from PIL import Image

from schatten.io.media.images import write_image
from schatten.io.media.video import open_video
from schatten.io.media.video_output import VideoWriter

FRAMES = np.random.default_rng(0).integers(0, 256, (30, 24, 32, 3), np.uint8)


def read(path):
    video = open_video(path)
    frames = np.array([frame for _, frame in video.frames()])
    assert video.n_frames == len(frames)
    return frames


def encode(path, frames=FRAMES, codec="ffv1", layout="bgr0", prepare=None, **options):
    with av.open(str(path), "w", container_options=options) as container:
        stream = container.add_stream(codec, 10)
        own = stream.codec_context
        own.height, own.width, own.pix_fmt = *frames.shape[1:3], layout
        if prepare:
            prepare(stream)
        for frame in frames:
            given = "rgb24" if frame.ndim == 3 else layout
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, given)))
        container.mux(stream.encode(None))
    return path


def test_a_video_file_is_read_exactly(tmp_path):
    path = encode(tmp_path / "été.MKV")
    np.testing.assert_array_equal(read(path), FRAMES)
    assert open_video(path).rate == 10
    assert [number for number, _ in open_video(path).frames({2, 9})] == [2, 9]
    deep = FRAMES[..., 0].astype(np.uint16) * 200
    assert (read(encode(tmp_path / "deep.mkv", deep, layout="gray16le"))[..., 0] == deep).all()


@pytest.mark.parametrize(("turns", "mirrored"), [(1, False), (2, False), (3, False), (1, True)])
def test_rotation_is_applied(tmp_path, turns, mirrored):
    def prepare(stream):
        stream.set_display_rotation(90 * turns, hflip=mirrored)

    path = encode(tmp_path / "phone.mov", codec="png", layout="rgb24", prepare=prepare)
    upright = np.rot90(FRAMES, turns, axes=(1, 2))
    np.testing.assert_array_equal(read(path), upright[:, :, ::-1] if mirrored else upright)


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.mp4", {}), ("b.mp4", {"movflags": "faststart"}), ("c.mkv", {}), ("d.avi", {})],
)
def test_a_cut_off_video_is_refused(tmp_path, name, options):
    path = encode(tmp_path / name, codec="libx264", layout="yuv420p", **options)
    assert len(read(path)) == len(FRAMES)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ValueError, match="cut off"):
        read(path)


def test_a_title_that_is_not_utf8(tmp_path):
    path = encode(tmp_path / "a.mkv", prepare=lambda stream: stream.metadata.update(title="Cafe"))
    path.write_bytes(path.read_bytes().replace(b"Cafe", b"Caf\xe9"))
    np.testing.assert_array_equal(read(path), FRAMES)


def test_a_varying_rate_becomes_its_mean(tmp_path):
    with av.open(str(tmp_path / "a.mkv"), "w") as container:
        stream = container.add_stream("ffv1", 30, width=32, height=24)
        for pixels, time in zip(FRAMES, [0, 1, 2, 6, 12], strict=False):
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
            frame.pts = time
            container.mux(stream.encode(frame))
    assert open_video(tmp_path / "a.mkv").rate == 10


def test_a_playlist_opens_no_other_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    encode(tmp_path / "other.mkv")
    (tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile other.mkv\n")
    with pytest.raises(ValueError, match="not a video"):
        read(tmp_path / "list.mp4")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [("a.mp4", "", "empty"), ("notes.txt", "some words\n" * 500, "video")],
)
def test_other_files_are_refused(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / name)


def test_a_folder_is_read_in_natural_order(tmp_path):
    for number, frame in zip((2, 10, 100), FRAMES, strict=False):
        write_image(tmp_path / f"frame{number}.PNG", frame)
    (tmp_path / "Thumbs.db").write_text("stray")
    np.testing.assert_array_equal(read(tmp_path), FRAMES[:3])
    write_image(tmp_path / "frame11.png", FRAMES[0, :20])
    with pytest.raises(ValueError, match=r"frame11\.png is 32 x 20 .*frame2\.PNG is 32 x 24"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("frames", "options"),
    [
        (FRAMES, {"compression": "zlib"}),
        (FRAMES.astype(np.uint16) * 257, {"byteorder": ">"}),
        (FRAMES[..., 0].astype(np.float32), {"bigtiff": True}),
        (FRAMES[..., 0], {"imagej": True, "truncate": True}),
    ],
)
def test_a_tiff_stack_is_read_exactly(tmp_path, frames, options):
    tifffile.imwrite(path := tmp_path / "stack.tif", frames, **options)
    np.testing.assert_array_equal(read(path).reshape(frames.shape), frames)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match="cut off"):
        read(path)


def test_a_tiff_stack_with_lzw_and_a_palette(tmp_path):
    pages = [Image.fromarray(frame).quantize() for frame in FRAMES[:4]]
    pages[0].save(
        tmp_path / "a.tif", save_all=True, append_images=pages[1:], compression="tiff_lzw"
    )
    assert (read(tmp_path / "a.tif") == [np.array(page.convert("RGB")) for page in pages]).all()


def test_a_stack_of_several_channels_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES[..., 0].reshape(15, 2, 24, 32), imagej=True)
    with pytest.raises(ValueError, match="one channel"):
        read(tmp_path / "a.tif")


def test_written_video_suits_a_browser_and_keeps_colour_and_rate(tmp_path):
    colour, path = np.full((21, 33, 3), [200, 40, 90], np.uint8), tmp_path / "a.mp4"
    with VideoWriter(path, Fraction(30000, 1001), Fraction(4, 3)) as writer:
        for _ in range(5):
            writer.write(colour)
    with av.open(str(path)) as container:
        codec = container.streams.video[0].codec_context
        assert (codec.name, codec.pix_fmt) == ("h264", "yuv420p")
    assert path.read_bytes().index(b"moov") < path.read_bytes().index(b"mdat")
    video = open_video(path)
    assert (video.rate, video.pixel_aspect) == (Fraction(30000, 1001), Fraction(4, 3))
    assert read(path).shape == (5, 22, 34, 3)
    np.testing.assert_allclose(read(path)[:, :21, :33] - colour.astype(int), 0, atol=4)
