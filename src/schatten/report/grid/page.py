"""The page on a grid: its maps, with a slider for time, and its worst outliers."""

from base64 import b64encode
from collections.abc import Sequence
from hashlib import sha256
from io import BytesIO
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex, to_rgb
from numpy.typing import NDArray
from PIL import Image

from schatten.grids.result import GridDecomposition, fitted_of
from schatten.io.words import counted
from schatten.report import words
from schatten.report.grid.scenes import GAP, LAND, OUTLIER, Scene, Scenes, colour_range, label
from schatten.report.names import printable

_HERE = Path(__file__).parent
_MOST_PIXELS, _MOST_STEPS = 2_300_000, 1000  # of each of the three maps, which keeps under 10 MB
_SHADES, _MOST_BARS, _LISTED = 128, 400, 25
_WARNING = "Warning: "


def _palette(colours: str) -> bytes:
    shades = colormaps[colours](np.linspace(0, 1, _SHADES))[:, :3]
    return np.uint8(255 * np.vstack([shades, *map(to_rgb, (GAP, LAND, OUTLIER))])).tobytes()


def _picture(values: NDArray, ends: tuple[float, float], palette: bytes, *marks: NDArray) -> str:
    """`marks` are the land, and any outliers."""
    levels = np.clip((values.astype(float) - ends[0]) / (ends[1] - ends[0]), 0, 1) * (_SHADES - 1)
    shades = np.nan_to_num(levels.round(), nan=_SHADES).astype(np.uint8)
    for shade, marked in enumerate(marks, _SHADES + 1):
        shades[marked] = shade
    image = Image.fromarray(shades)
    image.putpalette(palette)
    image.save(buffer := BytesIO(), "png")
    return "data:image/png;base64," + b64encode(buffer.getvalue()).decode()


def _scale(ends: tuple[float, float], colours: str) -> dict[str, Any]:
    stops = ", ".join(map(to_hex, colormaps[colours](np.linspace(0, 1, 9))))
    return {"stops": stops, "ends": [words.number(end, 4) for end in ends]}


def _bars(shares: NDArray) -> str:
    """An SVG path in a box of 1000 x 100, which shows the largest share of each stretch."""
    starts = np.unique(np.linspace(0, len(shares), _MOST_BARS, endpoint=False).astype(int))
    edges = np.append(starts[1:], len(shares)) * 1000 / len(shares)
    tops = 100 * (1 - np.maximum.reduceat(shares, starts))
    return (
        "M0 100" + "".join(f"V{y:.1f}H{x:.1f}" for y, x in zip(tops, edges, strict=True)) + "V100z"
    )


def _account(fit: GridDecomposition, scenes: Scenes, reaches: list[NDArray]) -> list[str]:
    n_steps, units = scenes.fitted.shape[0], f" {scenes.units}".rstrip()
    n_cells, time = n_steps * scenes.n_sea, scenes.name(0)
    share = words.percent(fit.n_missing, n_cells)
    lines = [f"{counted(fit.n_missing, 'gap')} filled, which is {share} of the cells."]
    if lost := np.count_nonzero(scenes.counts[0] == scenes.n_sea):
        lines[0] += f" Nothing at all was observed at {lost:,} of the {n_steps:,} steps of {time}."
    if scenes.fitted.votes is not None:
        share = words.percent(fit.n_outliers, n_cells - fit.n_missing)
        lines.append(f"{counted(fit.n_outliers, 'outlier')} replaced: {share} of the values.")
    if len(sizes := np.concatenate([each[each == each] for each in reaches])):
        usual, worst = map(words.number, np.quantile(sizes, [0.5, 0.99]))
        lines.append(
            f"A typical fill is good to ±{usual}{units} nine times in ten, and the least sure "
            f"ones to ±{worst}. That was measured on cells hidden in the shape of the gaps."
        )
    if fit.n_land:
        places = counted(fit.n_land // n_steps, "place")
        lines.append(f"{places} left empty as land, never observed along {time}.")
    return lines


def _outliers(fit: GridDecomposition) -> dict[str, Any]:
    table = fit.outlier_table().head(_LISTED)
    rows = [
        [*map(label, where), *words.value_and_expected(value, expected, 6), words.number(score)]
        for *where, value, expected, score in table.itertuples(index=False)
    ]
    return {"heads": [printable(str(name), 40) for name in table], "rows": rows}


def _frames(scenes: Scenes, steps: NDArray, maps: list[Scene]) -> dict[str, Any]:
    values = colour_range([each.after for each in maps])
    doubts = 0.0, colour_range([each.reach for each in maps])[1]
    palettes, times, frames = (_palette("viridis"), _palette("magma_r")), scenes.labels(0), []
    for step, each in zip(steps.tolist(), maps, strict=True):
        gaps, outliers = scenes.counts[:, step]
        facts = [f"{words.percent(gaps, scenes.n_sea)} filled"]
        facts += [counted(outliers, "outlier")] * bool(outliers)
        pictures = [
            _picture(each.before, values, palettes[0], each.land, each.outliers),
            _picture(each.after, values, palettes[0], each.land),
            _picture(each.reach, doubts, palettes[1], each.land),
        ]
        caption = f"{scenes.name(0)} {label(times[step])}: {', '.join(facts)}"
        frames.append({"at": (step + 0.5) / len(times), "text": caption, "pictures": pictures})
    scales = [_scale(values, "viridis")] * 2 + [_scale(doubts, "magma_r")]
    return {"frames": frames, "scales": scales, "span": [label(times[0]), label(times[-1])]}


def grid_page(fit: GridDecomposition, title: str, notes: Sequence[str]) -> str:
    scenes = Scenes(fitted_of(fit))
    n_steps, (height, width) = scenes.fitted.shape[0], scenes.at(0).land.shape
    count = min(n_steps, _MOST_STEPS, _MOST_PIXELS // (height * width + 1000))
    steps = np.linspace(0, n_steps - 1, count).round().astype(int)
    maps = [scenes.at(step) for step in steps.tolist()]
    said, script = [printable(note, 2000) for note in notes], (_HERE / "page.js").read_text("utf-8")
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader([_HERE, _HERE.with_name("templates")]),
        undefined=jinja2.StrictUndefined,
        autoescape=True,
    )
    return templates.get_template("grid.html").render(
        title=printable(title, 200),
        account=_account(fit, scenes, [each.reach for each in maps]),
        warnings=[note.removeprefix(_WARNING) for note in said if note.startswith(_WARNING)],
        notes=[note for note in said if not note.startswith(_WARNING)],
        scenes=scenes,
        n_steps=n_steps,
        first=scenes.telling_step(steps),
        aspect=min(max(width / height, 0.5), 4),
        bars=_bars(scenes.counts.sum(axis=0) / scenes.n_sea),
        outliers=_outliers(fit) if fit.n_outliers else None,
        colours={"gap": GAP, "land": LAND, "outlier": OUTLIER},
        script=script,
        script_hash=b64encode(sha256(script.encode()).digest()).decode(),
        **_frames(scenes, steps, maps),
    )
