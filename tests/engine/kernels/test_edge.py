"""Arrays that do not fit together are refused before a kernel can read or write past them."""

import numpy as np
import pytest

from schatten.engine import kernels
from tests.engine.kernels import problems

each_kernel = pytest.mark.parametrize("name", kernels.reference.__all__)
FAULTS = {
    "a row short": lambda array: array[:-1],
    "a column short": lambda array: array[..., :-1].copy(),
    "a further axis": lambda array: array[..., None],
    "no axes": lambda array: np.zeros((), array.dtype),
    "another type": lambda array: np.zeros(array.shape, np.float16),
    "entries apart": lambda array: np.repeat(array, 2, axis=-1)[..., ::2],
}
# Lengths that no other array has to match: the kernel, the array's place, and the change.
FREE = {
    ("add_gram", 0, "a row short"),
    ("describe", 0, "a column short"),
    ("fit_mixture", 0, "a column short"),
    ("fit_mixture", 1, "a column short"),
    ("fit_tails", 2, "a column short"),
    ("fit_tails", 5, "entries apart"),  # it has one
    ("pursuit_step", 1, "a row short"),
    ("pursuit_step", 1, "a column short"),
}


def variants(arguments, change):
    """With one array at a time changed."""
    for k, each in enumerate(arguments):
        if isinstance(each, np.ndarray):
            yield *arguments[:k], change(each), *arguments[k + 1 :]
        elif isinstance(each, tuple):
            yield from (
                (*arguments[:k], new, *arguments[k + 1 :]) for new in variants(each, change)
            )


@each_kernel
@pytest.mark.parametrize("fault", FAULTS)
def test_each_array_is_checked(name, fault):
    kernel, arguments = getattr(kernels, name), getattr(problems, name)(6, 5)
    kernel(*arguments)
    for k, changed in enumerate(variants(arguments, FAULTS[fault])):
        if (name, k, fault) in FREE:
            continue
        with pytest.raises(ValueError, match=r"wrong|too few|contiguous|starts|outside"):
            kernel(*changed)


@each_kernel
def test_a_read_only_array_is_never_written(name):
    kernel, refused, frozen = getattr(kernels, name), 0, []

    def read_only(array):
        frozen[:] = array, array.copy()
        return np.broadcast_to(array, array.shape)

    for changed in variants(getattr(problems, name)(6, 5), read_only):
        try:
            kernel(*changed)
        except TypeError:
            refused += 1
        np.testing.assert_array_equal(*frozen)
    assert refused


def test_an_array_that_is_not_aligned_is_read_but_never_written():
    odd = np.zeros(33, np.uint8)[1:].view(float).reshape(2, 2)
    odd[:], gram = [[1, 2], [3, 4]], np.zeros((2, 2))
    kernels.add_gram(odd, gram)
    assert gram.tolist() == [[10, 14], [14, 20]]
    with pytest.raises(ValueError, match="gram is not aligned"):
        kernels.add_gram(gram, odd)


@pytest.mark.parametrize(("name", "position"), [("weigh", 1), ("sampled_product", 2)])
@pytest.mark.parametrize(
    ("part", "place", "value"), [(0, 0, -1), (0, 1, 99), (0, -1, 99), (1, 0, -1), (1, -1, 5)]
)
def test_compressed_rows_stay_within_the_matrix(name, position, part, place, value):
    arguments = getattr(problems, name)(6, 5)
    arguments[position][part][place] = value
    with pytest.raises(ValueError, match=["starts do not run", "columns lie outside"][part]):
        getattr(kernels, name)(*arguments)


@pytest.mark.parametrize("hidden", [[-1, 3], [3, 30], [4, 3]])
def test_hidden_cells_stay_within_the_matrix(hidden):
    values, _, *rest = problems.pursuit_step(6, 5)
    with pytest.raises(ValueError, match="hidden is not places in order"):
        kernels.pursuit_step(values, np.array(hidden), *rest)


def test_an_unknown_penalty():
    with pytest.raises(ValueError, match="order is not 0, 2 or 3"):
        kernels.admm_step(*problems.admm_step(6, 5, order=4))
