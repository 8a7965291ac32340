"""Single images in and out, and the images of a folder in order.

An image is an array of shape (H, W), or (H, W, C) for grey and alpha, RGB or RGBA. Pillow reads and
writes all that it can hold. It has no type for colour beyond 8 bits, and would drop the low byte
without a word, so OpenCV decodes those files. It also garbles several types of TIFF, and is trusted
only with those of unsigned bytes; tifffile decodes the others.
"""

import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from schatten.errors import import_extra

MAX_PIXELS = 100_000_000
_TIFF, _JPEG, _NETPBM = (".tif", ".tiff"), (".jpg", ".jpeg"), (".pbm", ".pgm", ".ppm", ".pnm")
WRITABLE_SUFFIXES = (".png", *_TIFF, *_JPEG, ".webp", ".bmp", ".pgm", ".ppm")
IMAGE_SUFFIXES = frozenset({*WRITABLE_SUFFIXES, *_NETPBM, ".gif", ".jp2", ".avif", ".tga"})
# Pillow hands some other formats, such as EPS, to outside programs.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "PPM", "GIF", "WEBP", "JPEG2000", "AVIF", "TGA")
_DAMAGE = (OSError, SyntaxError, EOFError, struct.error)
_ORIENTATION, _BITS_PER_SAMPLE, _SAMPLE_FORMAT = 274, 258, 339

AnyPath = str | PathLike[str]


def _import(module: str) -> Any:
    return import_extra(module, "vision", "Reading and writing images")


def natural_key(name: str) -> tuple[list[int | str], str]:
    """Sort by this to put frame2 before frame10."""
    parts = re.split(r"(\d+)", name.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name


def _local(path: AnyPath) -> Path:
    if not Path(path).exists():
        if re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", str(path)):
            raise ValueError(f"{path} is not a local file. Download it first.")
        raise FileNotFoundError(f"{path} does not exist.")
    return Path(path)


def list_images(folder: AnyPath) -> list[Path]:
    """The images in a folder, in natural order, without hidden files and those of other kinds."""
    folder = _local(folder)
    if not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file. Give a folder of images.")
    paths = [
        path
        for path in folder.iterdir()
        if path.suffix.lower() in IMAGE_SUFFIXES and path.name[0] != "." and path.is_file()
    ]
    if not paths:
        raise ValueError(f"{folder} holds no images, such as PNG, JPEG or TIFF files.")
    return sorted(paths, key=lambda path: natural_key(path.name))


def check_size(width: int, height: int, name: object) -> None:
    if width * height > MAX_PIXELS:
        raise ValueError(
            f"{name} is {width} x {height} pixels, past the limit of "
            f"{MAX_PIXELS // 10**6} million. Crop it or scale it down."
        )


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """The file in Pillow, not yet decoded; None if it is a TIFF of a type that Pillow lacks."""
    Image = _import("PIL.Image")
    Image.init()
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about size, which is checked here, and odd metadata
        try:
            yield Image.open(file, formats=[name for name in _FORMATS if name in Image.OPEN])
        except Image.DecompressionBombError as error:
            raise ValueError(
                f"{path} is past the limit of {MAX_PIXELS // 10**6} million pixels. "
                "Crop it or scale it down."
            ) from error
        except Image.UnidentifiedImageError as error:
            if not is_tiff(path):
                raise ValueError(
                    f"{path} is not an image that can be read. Save it as PNG, JPEG or TIFF."
                ) from error
            yield None
        except _DAMAGE as error:
            raise damaged(path) from error


def damaged(path: Path, detail: str = "") -> ValueError:
    return ValueError(f"{path} is damaged or cut off{detail}. Copy or export it again.")


def read_image(path: AnyPath) -> NDArray:
    """One image, upright, in the file's own type: uint8, uint16, float32 and so on.

    Palette, CMYK and one-bit images become RGB or grey, and transparency becomes an alpha channel.
    """
    path = _local(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give one image file.")
    with _opened(path) as image:
        if image is not None:
            check_size(image.width, image.height, path)
            if image.format != "MPO":  # a camera's JPEG, whose other frames are previews
                _check_single(getattr(image, "n_frames", 1), path)
            if image.format == "TIFF":
                tags = image.tag_v2
                if suits_pillow(tags.get(_BITS_PER_SAMPLE, 1), tags.get(_SAMPLE_FORMAT, 1)):
                    return from_pillow(image)
            elif not _is_deep_colour(image):
                return from_pillow(image)
            else:
                grey = str(image.tile[0].args).startswith("LA")
                pixels = _decode_with_opencv(path)
                return _upright(pixels[..., [0, 3]] if grey else pixels, image.getexif())
    return _read_tiff(path)


def read_colour_profile(path: AnyPath) -> bytes | None:
    """The ICC profile that says which colours the values from `read_image` mean, if any."""
    with _opened(_local(path)) as image:
        usable = image is not None and image.mode not in ("CMYK", "LAB")
        return image.info.get("icc_profile") if usable else None


def _check_single(n_frames: int, path: Path) -> None:
    if n_frames > 1:
        raise ValueError(f"{path} holds {n_frames} images. Save the one you want by itself.")


def suits_pillow(bits: Any, sample_format: Any) -> bool:
    """Whether a TIFF's samples are unsigned, and of 8 bits at most."""
    return bool(np.max(bits) <= 8 and np.max(sample_format) == 1)


def _is_deep_colour(image: Any) -> bool:
    if len(image.getbands()) == 1:
        return False
    if image.format == "PPM":
        return image.tile[0].codec_name != "raw" and image.tile[0].args[-1] > 255
    return image.format == "PNG" and ";16" in str(image.tile[0].args)


def from_pillow(image: Any) -> NDArray:
    netpbm = image.format == "PPM"
    image.load()  # for a TIFF, this also applies the orientation and removes its tag
    exif = image.getexif()
    if image.mode == "P":
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    elif image.mode in ("L", "RGB") and image.has_transparency_data:
        image = image.convert(image.mode + "A")
    elif image.mode not in ("L", "LA", "RGB", "RGBA", "F") and not image.mode.startswith("I"):
        alpha = image.mode in ("PA", "RGBa", "La")
        image = image.convert("L" if image.mode == "1" else "RGBA" if alpha else "RGB")
    pixels = np.array(image)
    dtype = np.uint16 if netpbm and image.mode == "I" else pixels.dtype.newbyteorder("=")
    return _upright(pixels.astype(dtype, copy=False), exif)


def _upright(pixels: NDArray, tags: Any) -> NDArray:
    orientation = tags.get(_ORIENTATION, 1)
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return np.ascontiguousarray(pixels)


def _swap_red_and_blue(pixels: NDArray) -> NDArray:
    return pixels if pixels.ndim == 2 else pixels[..., [2, 1, 0, 3][: pixels.shape[2]]]


def _decode_with_opencv(path: Path) -> NDArray:
    cv2 = _import("cv2")
    # From memory, because OpenCV cannot open a non-ASCII path on Windows.
    pixels = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
    if pixels is None:
        raise damaged(path)
    return np.ascontiguousarray(_swap_red_and_blue(pixels))


def _read_tiff(path: Path) -> NDArray:
    tifffile = _import("tifffile")
    try:
        tiff = tifffile.TiffFile(path)
    except (*_DAMAGE, ValueError) as error:
        raise damaged(path) from error
    with tiff:
        if not len(tiff.pages):
            raise damaged(path)
        _check_single(len(tiff.pages), path)
        page = tiff.pages[0]
        check_tiff_page(page, path)
        try:
            return from_tifffile(page, page.asarray())
        except Exception as error:  # each codec has its own errors
            raise damaged(path) from error


def check_tiff_page(page: Any, path: Path) -> None:
    """Refuse a page that tifffile cannot give as grey or RGB."""
    check_size(page.imagewidth, page.imagelength, path)
    if page.samplesperpixel > 4 or page.photometric not in (0, 1, 2) or page.imagedepth > 1:
        raise ValueError(f"{path} is neither grey nor RGB. Save it as one of those.")
    if page.compression not in _import("tifffile").TIFF.DECOMPRESSORS or page.predictor > 2:
        _import("imagecodecs")  # or its absence would pass for damage


def from_tifffile(page: Any, pixels: NDArray) -> NDArray:
    """A page's stored samples as an image."""
    pixels = pixels.reshape(page.shape)
    pixels = np.moveaxis(pixels, 0, -1) if page.axes[0] == "S" else pixels
    if page.photometric == 0 and pixels.dtype.kind == "u":  # 0 is white
        np.atleast_3d(pixels)[..., 0] ^= 2**page.bitspersample - 1
    return _upright(pixels, {_ORIENTATION: page.tags.valueof(_ORIENTATION)})


def check_writable(path: AnyPath, dtype: DTypeLike, channels: int) -> None:
    """Refuse a file name whose format would lose the image's depth or its alpha channel."""
    suffix, dtype = Path(path).suffix.lower(), np.dtype(dtype)
    if suffix not in WRITABLE_SUFFIXES:
        raise ValueError(
            f"{Path(path).name} does not name an image format. "
            f"End it with one of {', '.join(WRITABLE_SUFFIXES)}."
        )
    able: tuple[str, ...]
    if dtype == np.uint16:
        able = _TIFF if channels == 2 else (".png", *_TIFF)
    elif dtype not in (np.uint8, np.bool_):
        able = _TIFF
    else:
        able = (".png", *_TIFF, ".webp") if channels in (2, 4) else WRITABLE_SUFFIXES
    if suffix not in able:
        alpha = " with alpha" * (channels in (2, 4))
        raise ValueError(
            f"A {suffix} file cannot hold {dtype.name} pixels{alpha}. End the name with {able[0]}."
        )


def write_image(path: AnyPath, image: NDArray, *, colour_profile: bytes | None = None) -> None:
    """Write in the format that the suffix names, losslessly unless that is JPEG.

    A boolean image becomes black and white. This writes straight to `path`: take that from
    `io.output` to have the file appear only when it is whole.
    """
    path, channels = Path(path), 1 if image.ndim == 2 else image.shape[2]
    check_writable(path, image.dtype, channels)
    suffix = path.suffix.lower()
    image = image.reshape(image.shape[:2]) if channels == 1 else image
    if image.dtype == np.bool_:
        image = image * np.uint8(255)
    if image.dtype == np.uint8 or (suffix == ".png" and channels == 1):
        options: dict[str, Any] = {"icc_profile": colour_profile} if colour_profile else {}
        if suffix in _JPEG:
            options |= {"quality": 95, "subsampling": 0}
        elif suffix == ".webp":
            options |= {"lossless": True, "exact": True}
        _import("PIL.Image").fromarray(image).save(path, **options)
    elif suffix == ".png":
        path.write_bytes(_import("cv2").imencode(".png", _swap_red_and_blue(image))[1])
    else:
        _import("tifffile").imwrite(
            path,
            image,
            photometric="rgb" if channels > 2 else "minisblack",
            planarconfig="contig" if channels > 1 else None,
            extrasamples=["unassalpha"] if channels in (2, 4) else None,
            compression="zlib",
            iccprofile=colour_profile,
            metadata=None,
        )
