"""Finds the text on a photo: reads it, masks it, and reads again to see that none is left."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from itertools import count

import cv2
import numpy as np
from numpy.typing import NDArray

from schatten.vision.inpainting.smoothing import fill_smoothly
from schatten.vision.pixels import around
from schatten.vision.text.ink import SAME, Ink, Patch, distance, grown, parts_with
from schatten.vision.text.reading import Line, find_lines, read_mask, scales

_ROUNDS = 3  # removing one ink can uncover another
_TRIED = 3  # inks that are put to the recogniser
_SAME_INK = 0.1
_SEQUEL = 2.5  # how far past a line's end to look at a time, in heights


def find_text(
    planes: NDArray, gaps: NDArray, threads: int, report: Callable[[float], None]
) -> tuple[NDArray, NDArray]:
    """The pixels that text touches, and those of them that are crisp text, and so beyond doubt."""
    search, zooms = _Search(_without_gaps(planes, gaps), threads), scales(planes.shape[1:])
    for k, scale in enumerate(zooms):
        for turn in range(_ROUNDS):
            report((k + turn / _ROUNDS) / len(zooms))
            if not search.round(scale, last=turn == _ROUNDS - 1):
                break
    # The detector goes mostly by brightness, and an orange date stamp may differ only in colour.
    if len(planes) > 2 and np.ptp(planes[0] - planes[2]) > _SAME_INK:
        search.round(zooms[0], last=False, by_colour=True)
    return search.found, search.crisp


@dataclass(frozen=True)
class _Style:
    """What the lines of one ink have in common."""

    colour: NDArray
    height: float
    halo: float
    crisp: bool
    n_lines: int


class _Search:
    def __init__(self, planes: NDArray, threads: int) -> None:
        self.original = self.planes = planes  # the latter without the text found so far
        self.threads = threads
        self.found, self.crisp = np.zeros((2, *planes.shape[1:]), bool)
        self.styles: list[_Style] = []

    def round(self, scale: float, last: bool, by_colour: bool = False) -> bool:
        """Mask what can be read now. Says whether there is reason to look again."""
        before = np.count_nonzero(self.found)
        view = 0.5 + self.planes[:1] - self.planes[2:3] if by_colour else self.planes
        lines = find_lines(view, scale, self.threads)
        patches = [Patch(self.planes, line) for line in lines if line.legible]
        inks = []
        for patch in patches:
            if last or (ink := self._best_ink(patch)) is None:
                # It has no one colour, or masking has left it legible.
                self.found[patch.window] |= patch.box
            else:
                inks.append(ink)
        for group in self._by_ink(inks):
            self._take(group)
        for line in lines:
            if self.styles and not (line.legible or by_colour):
                self._take_scrap(Patch(self.planes, line))
        if np.count_nonzero(self.found) == before or self.found.all():
            return False
        rows, columns = around(self.found, 32)
        self.planes = self.original.copy()
        self.planes[:, rows, columns] = fill_smoothly(
            self.original[:, rows, columns], self.found[rows, columns]
        )
        return True

    def _fidelity(self, ink: Ink) -> float:
        """How nearly the strokes of this ink alone say what the line says, from 0 to 1."""
        said, wanted = self._read(ink), ink.patch.line.characters
        # The picture behind the letters spells them too, as a stencil does.
        return SequenceMatcher(None, said, wanted, autojunk=False).ratio() * ink.confinement**0.5

    def _read(self, ink: Ink) -> str:
        x, y = np.subtract(ink.patch.line.centre, ink.patch.origin)
        return read_mask(ink.body, replace(ink.patch.line, centre=(x, y)), self.threads)

    def _best_ink(self, patch: Patch) -> Ink | None:
        best, most = None, -1.0
        for ink in _ranked(patch)[:_TRIED]:
            if most < 0.85 and (own := self._fidelity(ink)) > most + 0.15:
                best, most = ink, own
        return best

    def _by_ink(self, inks: list[Ink]) -> Iterator[list[Ink]]:
        """The lines of each ink, the commonest first. It also claims lines that it spells well."""
        while inks:
            colours = np.transpose([ink.colour for ink in inks])
            lengths = np.array([len(ink.patch.line.characters) for ink in inks])
            votes = [lengths @ np.exp(-distance(colours, ink.colour) / 0.03) for ink in inks]
            colour, group, rest = inks[np.argmax(votes)].colour, [], []
            for ink in inks:
                other = Ink(ink.patch, colour)
                if distance(ink.colour, colour) < _SAME_INK:
                    group.append(other if other.scatter <= ink.scatter + SAME else ink)
                elif other.score > 0 and self._fidelity(other) > max(
                    self._fidelity(ink) - 0.3, 0.2
                ):
                    group.append(other)
                else:
                    rest.append(ink)
            yield group
            inks = rest

    def _take(self, group: list[Ink]) -> None:
        """Mask the lines of one ink. Their median outvotes a line that lies on a busy part."""
        height = float(np.median([ink.patch.line.height for ink in group]))
        halo = float(np.median([ink.halo for ink in group]))
        crisp = not halo and 2 * sum(ink.crisp for ink in group) > len(group)
        colour = min(group, key=lambda ink: ink.scatter).colour
        self.styles.append(style := _Style(colour, height, halo, crisp, len(group)))
        if crisp:
            self.crisp |= _same_crisp_ink(self.original, colour, int(height))
        for ink in group:
            self._mask(ink, style)
            if not crisp:
                self._follow(ink.patch.line, ink.colour, style)

    def _follow(self, line: Line, colour: NDArray, style: _Style) -> None:
        """The detector stops where the picture is busy. Read on, in this ink alone."""
        turn = np.radians(line.angle)
        for direction in np.outer([-1, 1], [np.cos(turn), np.sin(turn)]):
            for reach in count(line.width / 2 + 0.4 * _SEQUEL * line.height, 2 * line.height):
                x, y = line.centre + reach * direction
                if not (0 <= x < self.found.shape[1] and 0 <= y < self.found.shape[0]):
                    break
                piece = replace(line, centre=(x, y), width=_SEQUEL * line.height)
                ink = Ink(Patch(self.planes, piece), colour)
                if ink.score <= 0 or ink.confinement < 0.5 or len(self._read(ink)) < 2:
                    break
                self._mask(ink, style)

    def _take_scrap(self, patch: Patch) -> None:
        """A short or garbled word is text if it has the ink and size of one that was read."""
        line, beside_text = patch.line, self.found[patch.window].any()
        for style in self.styles:
            # Alone, a single character is more often a spot or a window.
            least = 0 if beside_text else 1 if style.n_lines > 2 else 2
            if len(line.characters) >= least and 0.5 < line.height / style.height < 2.2:
                ink, rivals = Ink(patch, style.colour), _ranked(patch)
                if rivals and ink.score > rivals[0].score / 2 and ink.scatter < _SAME_INK:
                    self._mask(ink, style)

    def _mask(self, ink: Ink, style: _Style) -> None:
        patch = ink.patch
        if style.crisp:
            exact = distance(patch.planes, style.colour) <= SAME
            self.crisp[patch.window] |= exact & patch.box & (ink.opacity > 0.05)
            self.found |= self.crisp
        # Crisp ink may already account for the line, whatever its own seemed to be.
        elif self.crisp[patch.window][patch.core].sum() < 0.08 * patch.core.sum():
            # Larger letters may have a wider outline.
            larger = patch.line.height > 1.5 * style.height and style.halo > 0
            self.found[patch.window] |= ink.mask(max(style.halo, ink.halo * larger))


def _ranked(patch: Patch) -> list[Ink]:
    inks = (Ink(patch, colour) for colour in patch.colours)
    return sorted((ink for ink in inks if ink.score > 0), key=lambda ink: -ink.score)


def _same_crisp_ink(planes: NDArray, colour: NDArray, height: int) -> NDArray:
    """Crisp ink is known by its very colour, so words that the detector missed can be had too."""
    apart = distance(planes, colour)
    exact = apart <= SAME
    # Whatever in the photo has that colour fades into the shades next to it.
    soft = grown((apart < 0.012) & ~exact)
    wide = cv2.morphologyEx(exact.view(np.uint8), cv2.MORPH_OPEN, np.ones((height // 2 + 1,) * 2))
    sharp = exact & ~parts_with(exact, soft, 0.3) & ~parts_with(exact, wide)
    strokes = parts_with(sharp, cv2.blur(sharp.astype(np.float32), (5, 5)) > 0.19)
    return sharp & grown(strokes, height // 4)


def _without_gaps(planes: NDArray, gaps: NDArray) -> NDArray:
    """Copying the nearest pixel keeps strokes whole, and their colour exact."""
    if not gaps.any():
        return planes
    from scipy.ndimage import distance_transform_edt

    nearest = (distance_transform_edt(g, return_distances=False, return_indices=True) for g in gaps)
    return np.stack([plane[tuple(at)] for plane, at in zip(planes, nearest, strict=True)])
