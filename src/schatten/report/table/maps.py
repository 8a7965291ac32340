"""The three heat maps, as numbers from 0 to 1 with their legends, for any way of drawing them."""

import struct
import zlib
from base64 import b64encode
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.report.table.digest import Digest
from schatten.report.words import plain
from schatten.result import Decomposition, details_of

GAP = "#d9d9d9"
RINGED = 5  # of the worst outliers
_MIXED_UNITS = 5  # a column this many times wider than is typical would wash out the others
_CROWDED = 0.6  # with outliers in more of the pixels than this, their number says more than size

# Points of viridis (van der Walt and Smith), and of Cynthia Brewer's RdBu and Oranges.
_VALUES = "#440154", "#3b528b", "#21918c", "#5ec962", "#fde725"
_SIGNED = "#053061", "#4393c3", "#f7f7f7", "#d6604d", "#67001f"
_COUNTS = "#fff5eb", "#fd8d3c", "#7f2704"
_MILDEST = 0.35  # of the colours on its side, so that a lone pixel shows on white


class Map(NamedTuple):
    title: str
    levels: NDArray  # NaN where `blank` shows
    colours: tuple[str, ...]  # evenly spaced from level 0 to 1
    marks: tuple[str, str, str]  # what the levels 0, 1/2 and 1 stand for
    label: str
    blank: str = GAP


def has_mixed_units(digest: Digest) -> bool:
    centre, spread = digest.centre, digest.spread
    if len(centre) < 8:
        return False
    typical, widest = np.median(spread), max(np.ptp(centre), spread.max())
    return bool(widest > _MIXED_UNITS * typical or typical > _MIXED_UNITS**2 * spread.min())


def is_crowded(digest: Digest) -> bool:
    return bool((digest.counts > 0).mean() > _CROWDED and digest.counts.max() > 1)


def _between(title: str, values: NDArray, low: float, high: float, *legend: Any) -> Map:
    colours, label = legend
    marks = plain(low), plain((low + high) / 2), plain(high)
    return Map(title, (np.clip(values, low, high) - low) / (high - low), colours, marks, label)


def _values(digest: Digest, rank: int) -> list[Map]:
    data, expected, label = digest.shown["value"], digest.shown["expected"], "value"
    if has_mixed_units(digest):
        with np.errstate(over="ignore"):
            data, expected = ((x - digest.centre) / digest.spread for x in (data, expected))
        label = "standard deviations from the column's mean"
    inliers = data[np.abs(digest.shown["score"]) <= digest.cutoff]
    low, high = np.quantile(np.concatenate([expected.ravel(), inliers]), [0.005, 0.995])
    if high - low <= 1e-6 * abs(high):  # a constant: leave room on both sides for what is not
        room = np.nanmax(np.abs(data - high), initial=abs(high)) or 1.0
        low, high = low - room, high + room
    both = {"Data": data, f"Low-rank part (rank {rank})": expected}
    return [_between(title, values, low, high, _VALUES, label) for title, values in both.items()]


def _outliers(digest: Digest) -> Map:
    title, cutoff = f"Outliers ({digest.n_flagged:,})", digest.cutoff
    if is_crowded(digest):
        most = digest.counts.max()
        return _between(title, digest.counts, 0, most, _COUNTS, "outliers in each pixel")
    sizes = np.where(digest.counts > 0, np.abs(digest.peaks), np.nan)
    top = np.nanmax(sizes, initial=2 * cutoff)
    levels = np.sign(digest.peaks) * np.interp(np.log(sizes), np.log([cutoff, top]), [_MILDEST, 1])
    marks = f"-{plain(top)}", f"±{cutoff:.1f}", f"+{plain(top)}"
    label = "standard deviations from the expected value"
    return Map(title, (1 + levels) / 2, _SIGNED, marks, label, "#ffffff")


def heat_maps(fit: Decomposition, digest: Digest) -> list[Map]:
    if details_of(fit).robust:
        return [*_values(digest, fit.rank), _outliers(digest)]
    legend, limit = (_SIGNED, "standard deviations from the expected value"), digest.cutoff
    residual = _between("Residual", digest.shown["score"], -limit, limit, *legend)
    return [*_values(digest, fit.rank), residual]


def _chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def picture(heat: Map) -> str:
    """As the data URL of a PNG with a palette. Loading Pillow would cost a fifth of the page."""
    *colours, blank = (list(bytes.fromhex(c[1:])) for c in (*heat.colours, heat.blank))
    stops = np.linspace(0, 1, len(colours))
    shades = [np.interp(np.linspace(0, 1, 255), stops, each) for each in np.transpose(colours)]
    palette = np.vstack([np.transpose(shades), blank]).astype(np.uint8)
    pixels = np.nan_to_num(heat.levels * 254, nan=255).round().astype(np.uint8)
    chunks = {
        b"IHDR": struct.pack(">II5B", *pixels.shape[::-1], 8, 3, 0, 0, 0),
        b"PLTE": palette.tobytes(),
        b"IDAT": zlib.compress(np.pad(pixels, ((0, 0), (1, 0))).tobytes()),  # 0 is "no filter"
        b"IEND": b"",
    }
    png = b"\x89PNG\r\n\x1a\n" + b"".join(_chunk(*chunk) for chunk in chunks.items())
    return "data:image/png;base64," + b64encode(png).decode()


def spectrum(fit: Decomposition) -> tuple[NDArray, NDArray, NDArray]:
    """The components' numbers, their singular values over the noise edge, and which are fitted."""
    values, edge, n_fitted = details_of(fit).spectrum
    values = np.asarray(values[: 2 * n_fitted + 10], float) / (edge or 1.0)
    numbers = np.flatnonzero(values > 1e-3) + 1
    return numbers, values[numbers - 1], numbers <= n_fitted


def convergence(fit: Decomposition) -> tuple[str, str, NDArray]:
    """A title, what is measured, and its value in each pass."""
    changes = np.array([step.change for step in fit.history], float)
    measure = "change in the fit" if details_of(fit).solver == "adaptive" else "stopping criterion"
    title = "Convergence" if fit.converged else "Convergence (not reached)"
    return title, measure, np.clip(np.nan_to_num(changes, nan=1), 1e-16, 1e16)
