"""The pass over the data in each iteration of the pursuit, and its entry-wise steps.

A block keeps two m x n arrays: `clean`, which is D - S, and `dual`, the multiplier over mu. S is
never formed, so that the size of an outlier adds nothing to the rounding.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine.blocks import Block
from schatten.engine.tiles import DenseTile
from schatten.solvers.convex.held_out import hidden_in
from schatten.solvers.convex.subspace import precise_gram

_BAND_ENTRIES, _LEAST_BAND_ROWS = 2**15, 128


class Step(NamedTuple):
    """L is `(image @ to_U) @ V.T`, where `image` is what the last pass left in the block."""

    to_U: NDArray
    V: NDArray
    basis: NDArray  # for the next image
    gain: float
    gaps: bool
    limit: float  # on an entry of `dual`: soft thresholding sends the rest to S
    trust: float  # or, in completion, the share of a residual that goes to `dual`
    relaxation: float
    decay: float  # mu over the next mu


class Sums(NamedTuple):
    image_gram: NDArray
    pull: NDArray
    squares: NDArray  # norms of L - clean, of the change in `clean`, and of `dual`


def _squared(values: NDArray) -> float:
    return float(np.vdot(values, values))


def _to_dual(residual: NDArray, hidden: NDArray, step: Step) -> None:
    """What is left of a residual when S has taken its share, in place. In a gap S takes all."""
    if step.limit < np.inf:
        np.clip(residual, -step.limit, step.limit, out=residual)
    else:
        residual *= step.trust
    if step.gaps:
        np.copyto(residual, 0, where=np.isnan(residual))
    residual.put(hidden, 0)


def _split(
    data: NDArray, L: NDArray, clean: NDArray, dual: NDArray, hidden: NDArray, step: Step
) -> list[float]:
    """Update S and the multiplier, and turn L into the next matrix to threshold. Spends `data`."""
    L -= clean
    infeasibility = _squared(L)
    L *= step.relaxation
    L -= dual
    data -= clean
    np.subtract(data, L, out=dual)
    _to_dual(dual, hidden, step)
    L += dual
    clean += L
    squares = [infeasibility, _squared(L), _squared(dual)]
    if step.decay != 1:
        dual *= step.decay
    np.add(clean, dual, out=L)
    return squares


def _scaled(block: Block, values: NDArray, step: Step) -> NDArray:
    with np.errstate(over="ignore"):  # an outlier may become infinite: it is only ever clipped
        out = block.scratch.get("scaled", values.shape, step.basis.dtype)
        return np.multiply(values, values.dtype.type(step.gain), out=out)


def _bands(block: Block) -> Iterator[tuple[slice, DenseTile]]:
    """Tiles cut smaller, since a step has four arrays of a tile's size to keep in the cache."""
    height = max(_BAND_ENTRIES // block.shape[1], _LEAST_BAND_ROWS)
    for rows, tile in block.tiles():
        top = rows.start
        for band in np.array_split(tile.dense(), max(round(tile.shape[0] / height), 1)):
            yield slice(top, top := top + len(band)), DenseTile(band, block.scratch)


def begin(block: Block, step: Step) -> Sums:
    """From L = 0 and no multiplier: `clean` is the data, clipped, with zeros in the gaps."""
    state, dtype = block.state, step.basis.dtype
    state.sample = []  # the survey's, which beside a wide matrix is no small thing
    state.clean, state.dual = np.empty(block.shape, dtype), np.zeros(block.shape, dtype)
    state.image, sums = _empty_image(block, step.basis)
    for rows, tile in _bands(block):
        state.clean[rows] = _scaled(block, tile.values, step)
        _to_dual(state.clean[rows], hidden_in(block, rows), step)
        _add_products(state.clean[rows], step.basis, state.image[rows], sums)
    return sums


def sweep(block: Block, step: Step) -> Sums:
    state = block.state
    clean = state.clean = block.writable(state.clean)
    dual = state.dual = block.writable(state.dual)
    image, sums = _empty_image(block, step.basis)
    for rows, tile in _bands(block):
        data, M = (
            _scaled(block, tile.values, step),
            tile.product(state.image[rows] @ step.to_U, step.V),
        )
        sums.squares[:] += _split(data, M, clean[rows], dual[rows], hidden_in(block, rows), step)
        _add_products(M, step.basis, image[rows], sums)
    state.image = image
    return sums


def _empty_image(block: Block, basis: NDArray) -> tuple[NDArray, Sums]:
    width = basis.shape[1]
    sums = Sums(np.zeros((width, width)), np.zeros_like(basis), np.zeros(3))
    return np.empty((block.shape[0], width), basis.dtype), sums


def _add_products(M: NDArray, basis: NDArray, image: NDArray, sums: Sums) -> None:
    np.matmul(M, basis, out=image)
    sums.image_gram[:] += precise_gram(image)
    sums.pull[:] += M.T @ image


def finish(block: Block, to_U: NDArray) -> None:
    """Leave the block with `U` alone."""
    state = block.state
    del state.clean, state.dual
    state.U = state.image @ to_U.astype(state.image.dtype)
    del state.image
