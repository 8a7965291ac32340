"""How far each sampled frame can be trusted to show the background, judged on thumbnails.

Thumbnails are (K, h, w, C) with NaN in the gaps. `least` is the least noise to assume.
"""

import math

import cv2
import numpy as np
from numpy.typing import NDArray

from schatten.penalties import Penalty
from schatten.vision import robust

_SUSPECT_WEIGHT = 0.003  # the weight of a sample in a cell that something seems to cover
# A cell's change in calm samples over its mean change: 0.3 for noise, less for fits and starts.
_STEADY = 0.175
_POOLED = 9  # cells a side that are judged together, since one alone says little


def moving(thumbnails: NDArray, least: float) -> NDArray:
    """Where each sample differs from both the one before and the one after.

    Even someone who stands in one place for most of the video stirs a little, and so is kept out of
    the background, which no vote among the pixel's values could do.
    """
    change = _change(thumbnails, least)
    usual = robust.scale(_some(change))
    bar = np.maximum(0.15 * _contrast(thumbnails)[1:], 3 * np.maximum(usual, least))
    changed = _grown(change > np.maximum(bar[:, None, None], 6 * _restlessness(change)), 5)
    return np.concatenate([changed[:1], changed[1:] & changed[:-1], changed[-1:]])


def restless(thumbnails: NDArray, least: float) -> NDArray:
    """The parts that hardly ever keep still, as leaves do, unlike a person who stands there."""
    change = _change(thumbnails, least)
    calm, mean = (
        cv2.blur(x, (_POOLED, _POOLED)) for x in (_restlessness(change), change.mean(axis=0))
    )
    return calm > _STEADY * mean


def _change(thumbnails: NDArray, least: float) -> NDArray:
    """From each sample to the next, beyond that of the whole frame's brightness."""
    levels = np.abs(robust.nanmedian(_some(thumbnails).T)) + least
    gains = np.nan_to_num(levels[1:] / levels[:-1], nan=1)
    return _distance(thumbnails[1:] - thumbnails[:-1] * gains[:, None, None, None])


def covered(
    thumbnails: NDArray,
    in_motion: NDArray,
    lit: NDArray,
    factors: NDArray,
    ridge: NDArray,
    least: float,
    penalty: Penalty,
) -> NDArray:
    """Where an object covers each sample, going by backgrounds fitted around what is suspect."""
    contrast = _contrast(thumbnails)
    scale = max(float(np.median(contrast)), 8 * least)
    bar = np.maximum(0.25 * contrast, 4 * least)[:, None, None]
    suspect = in_motion
    for _ in range(3):
        model = _fit(thumbnails, trust(suspect, factors[:, 0]), factors, ridge, scale, penalty)
        distance = _distance(thumbnails - model)
        patches = distance > np.maximum(bar, 10 * _restlessness(distance))
        ghosts = _ghosts(patches & ~lit, thumbnails, model) & ~in_motion
        suspect = _grown(patches & ~lit, 3) & ~ghosts
        with_ghosts = ghosts.sum(axis=0) > max(0.08 * len(ghosts), 1)
        if not with_ghosts.any():
            break
        suspect[:, with_ghosts] = ~ghosts[:, with_ghosts]
    return suspect


def _fit(
    thumbnails: NDArray,
    trusted: NDArray,
    factors: NDArray,
    ridge: NDArray,
    scale: float,
    penalty: Penalty,
) -> NDArray:
    count, channels = len(thumbnails), thumbnails.shape[3]
    seen = np.isfinite(thumbnails).reshape(count, -1)
    values = np.where(seen, thumbnails.reshape(count, -1), 0)
    weights, ridge = np.repeat(trusted, channels, axis=1) * seen, np.repeat(ridge, channels, axis=1)
    # The ridge starts stiff: an object that also sets off the exposure must not pass for light.
    found = robust.regress(factors, values, weights, math.inf, penalty, 16 * ridge)
    for share, stiffness in (0.4, 16), (0.2, 16), (0.2, 4), (0.1, 1):
        cutoff = np.maximum(share * scale, 0.5 * robust.spread(factors, values, weights, found))
        own = stiffness * ridge
        found = robust.regress(factors, values, weights, cutoff, penalty, own, guess=found)
    # It cannot follow a lamp or a screen, so a flexible fit is taken where that is far closer.
    flexible = robust.regress(factors, values, weights, math.inf, penalty, ridge)
    flexible = robust.regress(factors, values, weights, 0.4 * scale, penalty, ridge, guess=flexible)
    misses = [robust.spread(factors, values, weights, x, 0.4 * scale) for x in (found, flexible)]
    found = np.where(misses[1] < misses[0] - 0.08 * scale, flexible, found)
    return (factors @ found).reshape(thumbnails.shape)


def _ghosts(patches: NDArray, thumbnails: NDArray, model: NDArray) -> NDArray:
    """The patches whose rim is in the model and not the sample: objects that it has taken in."""
    grown = _grown(patches, 3)
    rims, (count, labels) = grown & _grown(~patches, 3), _labelled(grown)
    seen, modelled = (
        np.bincount(labels[rims], _distance(_slopes(stack, rims)), count)
        for stack in (thumbnails, model)
    )
    return grown & (modelled > 1.15 * seen)[labels]


def _labelled(masks: NDArray) -> tuple[int, NDArray]:
    """Connected components, of each mask by itself."""
    sheet = np.pad(masks, ((0, 0), (0, 1), (0, 0))).view(np.uint8)
    count, labels = cv2.connectedComponents(sheet.reshape(-1, sheet.shape[2]), connectivity=4)
    return count, labels.reshape(sheet.shape)[:, :-1]


def relit(thumbnails: NDArray, in_motion: NDArray, least: float) -> NDArray:
    """Where a sample is the mean scene in another light than the rest of it, as under a lamp."""
    known = np.isfinite(thumbnails) & ~in_motion[..., None]
    values = np.where(known, thumbnails, 0)
    mean = values.sum(axis=0) / np.maximum(known.sum(axis=0, dtype=np.float32), 1)
    gains = robust.nanmedian((_some(thumbnails) / _some(np.where(mean, mean, np.nan)[None])).T)
    expected = np.nan_to_num(gains)[:, None, None, None] * mean
    change = np.nan_to_num(thumbnails - expected)

    def local(a: NDArray, b: NDArray) -> NDArray:
        products = sum(a[..., c] * b[..., c] for c in range(a.shape[-1])) / a.shape[-1]
        return np.stack([cv2.blur(image, (5, 5)) for image in products])

    size, brightness = (np.sqrt(np.abs(local(x, x))) for x in (change, expected))
    bar = np.maximum(0.15 * _contrast(thumbnails), 4 * least)[:, None, None]
    changed = size > bar
    scaled = np.abs(local(change, expected)) > 0.95 * size * brightness
    # The inside of a plain object on a plain ground looks scaled too, but it does not fade out.
    count, labels = _labelled(changed & scaled)
    edge = (labels > 0) & _grown(labels == 0, 3)
    soft = edge & _grown(~changed, 3)
    n_soft, n_edge = (np.bincount(labels[part], minlength=count) for part in (soft, edge))
    return (n_soft > 0.3 * n_edge)[labels]


def _slopes(stack: NDArray, where: NDArray) -> NDArray:
    k, y, x = np.nonzero(where)
    last_y, last_x = where.shape[1] - 1, where.shape[2] - 1
    down = stack[k, np.minimum(y + 1, last_y), x] - stack[k, np.maximum(y - 1, 0), x]
    across = stack[k, y, np.minimum(x + 1, last_x)] - stack[k, y, np.maximum(x - 1, 0)]
    return np.nan_to_num(np.concatenate([down, across], axis=1))


def trust(suspect: NDArray, brightness: NDArray) -> NDArray:
    """Weights (K, h * w): little in a suspect cell, and less near one than far from any."""
    count, reach = len(suspect), max(suspect.shape[1:]) / 8
    down, across = (_smoother(np.arange(side), reach) for side in suspect.shape[1:])
    nearby = (down @ suspect.astype(np.float32) @ across.T).reshape(count, -1)
    nearby = _smoother(np.arange(count), count / 128) @ nearby
    weights = (
        np.where(suspect.reshape(count, -1), np.float32(_SUSPECT_WEIGHT), 1) / (nearby + 0.02) ** 2
    )
    # Samples compete only with those in like light: a dark room says nothing of the lit one.
    return weights / (_smoother(brightness, 0.15 * np.abs(brightness).max()) @ weights)


def _smoother(positions: NDArray, width: float) -> NDArray:
    """The matrix of Gaussian averages."""
    apart = np.abs(positions[:, None] - positions) / width
    matrix = np.exp(-0.5 * np.minimum(apart, 5) ** 2) * (apart < 5)
    return (matrix / matrix.sum(axis=1, keepdims=True)).astype(np.float32)


def _some(stack: NDArray) -> NDArray:
    flat = stack.reshape(len(stack), -1)
    return flat[:, :: 7 if flat.shape[1] > 1000 else 1]


def _contrast(thumbnails: NDArray) -> NDArray:
    return np.ma.masked_invalid(_some(thumbnails)).std(axis=1).filled(0).astype(np.float32)


def _distance(differences: NDArray) -> NDArray:
    """The root mean square over the channels; 0 in the gaps."""
    squares = sum(np.square(channel) for channel in np.moveaxis(differences, -1, 0))
    return np.sqrt(np.fmax(squares / differences.shape[-1], 0))


def _restlessness(distances: NDArray) -> NDArray:
    """What each cell shows even in its calm samples, as leaves and water do."""
    return np.sort(distances, axis=0)[len(distances) // 5]


def _grown(masks: NDArray, size: int) -> NDArray:
    square = np.ones((size, size), np.uint8)
    return np.stack([cv2.dilate(mask.view(np.uint8), square) for mask in masks]).view(bool)
