"""Finds the text on a photo: reads it, masks it, and reads again to see that none is left."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from difflib import SequenceMatcher

import cv2
import numpy as np
from numpy.typing import NDArray

from schatten.vision.inpainting.smoothing import fill_smoothly
from schatten.vision.pixels import around
from schatten.vision.text.ink import SAME, Ink, Patch, distance, grown, opacity_of, parts_with
from schatten.vision.text.matte import trimmed
from schatten.vision.text.reading import find_lines, read_mask, scales

_ROUNDS = 3  # removing one ink can uncover another
_SAME_INK = 0.1
_SMALLER, _LARGER = 0.5, 2.2  # the heights of lines that go with one another
_PARALLEL = 15  # degrees, as the box of one or two letters often leans
_FADING = 0.4  # the distance from an ink over which strokes of other colours fade from view
_CLAIMED = 0.25  # a line with this much of it masked has lost its letters
_CAPTION = 3  # lines. The margins of so few take little of the picture, and leave no ghost
_SOFT_EDGE = 2  # pixels. A wider halo is ringing, a shadow or an outline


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
    return search.trimmed(), search.crisp


@dataclass(frozen=True)
class _Style:
    """What the lines of one ink have in common."""

    colour: NDArray
    height: float
    angle: float
    halo: float
    crisp: bool
    outlined: bool
    n_lines: int
    mask: NDArray  # grows as lines are taken


class _Search:
    def __init__(self, planes: NDArray, threads: int) -> None:
        self.original = self.planes = planes  # the latter without the text found so far
        self.threads = threads
        # Of all that is found, crisp ink and the lines that were masked whole are never trimmed.
        self.found, self.crisp, self.boxes = np.zeros((3, *planes.shape[1:]), bool)
        self.styles: list[_Style] = []

    def round(self, scale: float, last: bool, by_colour: bool = False) -> bool:
        """Mask what can be read now. Says whether there is reason to look again."""
        before = self.found.copy()
        view = 0.5 + self.planes[:1] - self.planes[2:3] if by_colour else self.planes
        lines = find_lines(view, scale, self.threads)
        patches = [Patch(self.planes, line) for line in lines if line.legible]
        inks = []
        for patch in patches:
            if last or (ink := self._best_ink(patch)) is None:
                # It has no one colour, or masking has left it legible.
                self.found[patch.window] |= patch.box
                self.boxes[patch.window] |= patch.box
            else:
                inks.append(ink)
        for group in self._by_ink(inks):
            # What an earlier ink has claimed is read again in the next round, if it is still there.
            new = self.found & ~before
            group = [
                ink for ink in group if new[ink.patch.window][ink.patch.core].mean() < _CLAIMED
            ]
            if group:
                self._take(group)
                if len(self.styles) == 1 and not self.styles[0].crisp:
                    self._seek(self.styles[0], scale)
        for line in lines:
            if self.styles and not (line.legible or by_colour):
                self._take_scrap(Patch(self.planes, line))
        if np.array_equal(self.found, before) or self.found.all():
            return False
        rows, columns = around(self.found, 32)
        self.planes = self.original.copy()
        self.planes[:, rows, columns] = fill_smoothly(
            self.original[:, rows, columns], self.found[rows, columns]
        )
        return True

    def trimmed(self) -> NDArray:
        """All that was found. Until now the masks were wide, so that no ghost could be read."""
        if sum(style.n_lines for style in self.styles) <= _CAPTION:
            return self.found
        found = self.crisp | self.boxes
        for style in self.styles:
            if style.outlined or style.halo > _SOFT_EDGE:
                found |= style.mask
            elif style.mask.any():
                found |= trimmed(self.original, style.mask, self.found & ~style.mask, style.colour)
        return found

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
        for ink in _ranked(patch):
            if most < 0.85 and (own := self._fidelity(ink)) > most + 0.1:
                best, most = ink, own
        return best

    def _by_ink(self, inks: list[Ink]) -> Iterator[list[Ink]]:
        """The lines of each ink, the commonest first. It also claims lines that it spells well."""
        known = [style.colour for style in self.styles[:1]]
        while inks:
            colours = np.transpose([ink.colour for ink in inks])
            lengths = np.array([len(ink.patch.line.characters) for ink in inks])
            votes = [lengths @ np.exp(-distance(colours, ink.colour) / 0.03) for ink in inks]
            colour = known.pop(0) if known else inks[np.argmax(votes)].colour
            group, rest = [], []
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
        outlined = 2 * sum(bool(ink.partner.any()) for ink in group) > len(group)
        angle = float(np.median([ink.patch.line.angle for ink in group]))
        mask = np.zeros_like(self.found)
        style = _Style(colour, height, angle, halo, crisp, outlined, len(group), mask)
        self.styles.append(style)
        if crisp:
            self.crisp |= _same_crisp_ink(self.original, colour, int(height))
        for ink in group:
            self._mask(ink, style)

    def _seek(self, style: _Style, scale: float) -> None:
        """The detector stops where the picture is busy. Show it the strokes of this ink alone."""
        apart = distance(self.original, style.colour)
        view = 1 - opacity_of(apart, style.height)[1] * np.exp(-apart / _FADING)
        heights = _SMALLER * style.height, _LARGER * style.height
        for line in find_lines(view[None], scale, self.threads, heights):
            # The picture's own strokes swell the box in this view.
            patch = Patch(self.original, replace(line, height=min(line.height, 1.2 * style.height)))
            ink = Ink(patch, style.colour)
            new = np.count_nonzero(ink.body & ~self.found[patch.window])
            if ink.score <= 0 or ink.confinement < 0.5 or new <= 0.03 * ink.body.sum():
                continue
            if line.legible:
                self._mask(ink, style)
            else:
                self._take_scrap(patch)

    def _take_scrap(self, patch: Patch) -> None:
        """A short or garbled word is text if it has the ink and size of one that was read."""
        line, beside_text = patch.line, self.found[patch.window][patch.within(1, -0.3)].any()
        for style in self.styles:
            # Alone, a single character is more often a spot or a window.
            in_line = beside_text and abs(line.angle - style.angle) < _PARALLEL
            least = 0 if in_line else 1 if style.n_lines > 2 else 2
            if len(line.characters) >= least and _SMALLER < line.height / style.height < _LARGER:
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
            style.mask[patch.window] |= ink.mask(max(style.halo, ink.halo * larger))
            style.mask[patch.window] |= ink.partner
            self.found[patch.window] |= style.mask[patch.window]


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
