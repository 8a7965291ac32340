"""The pass over the data in each iteration of the pursuit.

A block keeps two m x n arrays: `clean`, which is D - S, and `dual`, the multiplier over mu. S is
never formed, so that the size of an outlier adds nothing to the rounding.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.engine import kernels
from schatten.engine.blocks import Block
from schatten.engine.kernels.layout import Factors, Pursuing, padded_zeros
from schatten.solvers.convex.held_out import hidden_in


class Step(NamedTuple):
    """L is `image @ to_U @ Vt`, where `image` is what the last pass left in the block."""

    to_U: NDArray
    Vt: NDArray  # padded
    basis: NDArray  # for the next image; padded
    width: int  # of that
    rules: Pursuing


class Sums(NamedTuple):
    image_gram: NDArray
    pull: NDArray  # the image's transpose times the matrix to threshold
    squares: NDArray  # norms of L - clean, of the change in `clean`, and of `dual`


def begin(block: Block, step: Step) -> Sums:
    """From L = 0, keeping no multiplier: `clean` is the data, clipped, with zeros in the gaps."""
    state, dtype = block.state, step.basis.dtype
    state.sample = []  # the survey's, which beside a wide matrix is no small thing
    state.clean, state.dual = np.zeros(block.shape, dtype), np.zeros(block.shape, dtype)
    state.image = np.zeros((block.shape[0], 0), dtype)
    return sweep(block, step._replace(rules=step.rules._replace(decay=0)))


def sweep(block: Block, step: Step) -> Sums:
    (m, n), state, width, dtype = block.shape, block.state, step.width, step.basis.dtype
    clean = state.clean = block.writable(state.clean)
    dual = state.dual = block.writable(state.dual)
    image, pull = np.zeros((m, width), dtype), padded_zeros(width, n, dtype)
    gram, squares = np.zeros((width, width)), np.zeros(3)
    for rows, tile in block.tiles():
        factors = Factors(state.image[rows] @ step.to_U, step.Vt, step.basis, image[rows], pull)
        data, hidden = tile.dense(), hidden_in(block, rows)
        kernels.pursuit_step(data, hidden, step.rules, factors, clean[rows], dual[rows], squares)
    state.image = image
    kernels.add_gram(image, gram)
    return Sums(gram, pull[:, :n], squares)


def finish(block: Block, to_U: NDArray) -> None:
    """Leave the block with `U` alone."""
    state = block.state
    del state.clean, state.dual
    state.U = state.image @ to_U.astype(state.image.dtype)
    del state.image
