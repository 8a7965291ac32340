import cv2
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms, ImageOps

from schatten.io.media import images
from schatten.io.media.images import list_images, natural_key, read_image, write_image
from schatten.io.media.video import open_video


def noise(dtype, channels):
    values = np.random.default_rng(0).random((7, 5, channels))
    top = np.iinfo(dtype).max if np.dtype(dtype).kind == "u" else 3
    return (values * top).astype(dtype).squeeze()


def assert_same(found, expected):
    np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("dtype", "suffix"),
    [
        ("u1", ".PNG"),
        ("u1", ".tif"),
        ("u2", ".png"),
        ("u2", ".TIFF"),
        ("f4", ".tif"),
        ("f8", ".tif"),
    ],
)
def test_round_trip_loses_nothing(tmp_path, dtype, suffix, channels):
    path, image = tmp_path / f"größe 写真{suffix}", noise(dtype, channels)
    if (dtype, suffix, channels) == ("u2", ".png", 2):
        with pytest.raises(ValueError, match=r"End the name with \.tif"):
            write_image(path, image)
        return
    write_image(path, image)
    assert_same(read_image(path), image)


@pytest.mark.parametrize("name", ["lzw.tif", "deep.ppm", "deep.png"])
@pytest.mark.parametrize("channels", [1, 3])
def test_reads_16_bits_from_another_writer(tmp_path, name, channels):
    image = noise("u2", channels)
    path = tmp_path / (name.replace("ppm", "pgm") if channels == 1 else name)
    cv2.imwrite(str(path), image[..., ::-1] if channels == 3 else image)
    assert_same(read_image(path), image)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_agrees_with_pillow(tmp_path, orientation):
    exif, stored = Image.Exif(), noise("u1", 3)
    exif[274] = orientation
    for name in "a.png", "a.tif":
        Image.fromarray(stored).save(tmp_path / name, exif=exif)
    with Image.open(tmp_path / "a.png") as image:
        upright = np.array(ImageOps.exif_transpose(image))
    tags = [(274, "H", 1, orientation)]
    tifffile.imwrite(tmp_path / "deep.tif", stored.astype("u2"), extratags=tags)
    assert_same(read_image(tmp_path / "a.png"), upright)
    assert_same(read_image(tmp_path / "a.tif"), upright)
    assert_same(read_image(tmp_path / "deep.tif"), upright.astype("u2"))


def test_palette_gives_colours_and_transparency(tmp_path):
    image = Image.fromarray(np.array([[0, 1]], np.uint8))
    image.putpalette([10, 20, 30, 40, 50, 60])
    image.save(tmp_path / "plain.png")
    image.save(tmp_path / "clear.png", transparency=1)
    assert read_image(tmp_path / "plain.png").tolist() == [[[10, 20, 30], [40, 50, 60]]]
    assert read_image(tmp_path / "clear.png")[0, :, 3].tolist() == [255, 0]


def test_colour_profile_is_kept(tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    write_image(tmp_path / "a.jpg", noise("u1", 3), colour_profile=profile)
    assert images.read_colour_profile(tmp_path / "a.jpg") == profile


@pytest.mark.parametrize(("name", "dtype"), [("a.png", "u1"), ("a.png", "u2"), ("a.tif", "f4")])
def test_cut_off_file_is_named(tmp_path, name, dtype):
    path = tmp_path / name
    write_image(path, noise(dtype, 3))
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(ValueError, match=f"{name} is damaged or cut off"):
        read_image(path)


def test_refusals(tmp_path, monkeypatch):
    (tmp_path / "words.png").write_text("words")
    tifffile.imwrite(tmp_path / "stack.tif", np.zeros((5, 6, 7), np.uint8))
    write_image(tmp_path / "large.png", noise("u1", 1))
    with pytest.raises(ValueError, match="not an image"):
        read_image(tmp_path / "words.png")
    with pytest.raises(ValueError, match="holds 5 images"):
        read_image(tmp_path / "stack.tif")
    with pytest.raises(ValueError, match="not a local file"):
        read_image(f"file://{tmp_path}/large.png")
    with pytest.raises(FileNotFoundError, match="does not exist"):
        read_image(tmp_path / "absent.png")
    with pytest.raises(ValueError, match="cannot hold uint8 pixels with alpha"):
        write_image(tmp_path / "a.jpg", noise("u1", 4))
    monkeypatch.setattr(images, "MAX_PIXELS", 34)
    with pytest.raises(ValueError, match="5 x 7 pixels, past the limit"):
        read_image(tmp_path / "large.png")


def test_folder_is_in_natural_order_without_strays(tmp_path):
    (tmp_path / "old.png").mkdir()
    with pytest.raises(ValueError, match="holds no images"):
        list_images(tmp_path)
    for name in "f10.png", "F2.JPG", "f1.png", "._f1.png", "Thumbs.db", "notes.txt":
        (tmp_path / name).touch()
    assert [path.name for path in list_images(tmp_path)] == ["f1.png", "F2.JPG", "f10.png"]


@given(st.text(st.characters(exclude_categories=["Nd"])), st.lists(st.integers(0, 10**9)))
def test_natural_order_is_numeric_order(prefix, numbers):
    names = [f"{prefix}{number}.png" for number in sorted(numbers)]
    shuffled = np.random.default_rng(0).permutation(len(names))
    assert sorted([names[k] for k in shuffled], key=natural_key) == names


@pytest.mark.parametrize("compression", [None, "zlib", "lzw"])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("dtype", "channels"), [*((d, 1) for d in ("i1", "i2", "u2", "i4", "u4", "f4")), ("u2", 3)]
)
def test_every_type_of_tiff_alone_and_in_a_stack(tmp_path, dtype, channels, order, compression):
    ends = np.finfo("f2") if dtype == "f4" else np.iinfo(dtype)
    stack = np.linspace(float(ends.min), float(ends.max), 70 * channels).astype(dtype)
    stack = stack.reshape(2, 7, 5, channels)
    how = {"byteorder": order, "compression": compression, "predictor": compression == "lzw"}
    how["photometric"] = "rgb" if channels == 3 else "minisblack"
    tifffile.imwrite(tmp_path / "one.tif", stack[1].squeeze(), **how)
    tifffile.imwrite(tmp_path / "two.tif", stack.squeeze(), **how)
    assert_same(read_image(tmp_path / "one.tif"), stack[1].squeeze())
    assert_same(np.array([frame for _, frame in open_video(tmp_path / "two.tif").frames()]), stack)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_a_tiff_in_which_0_is_white(tmp_path, dtype):
    tifffile.imwrite(tmp_path / "a.tif", ~noise(dtype, 1), photometric="miniswhite")
    assert_same(read_image(tmp_path / "a.tif"), noise(dtype, 1))
