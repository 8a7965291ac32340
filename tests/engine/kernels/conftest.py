import copy

import numpy as np
import pytest

from schatten.engine import kernels

COMPILED = kernels.available()[1:]


@pytest.fixture(params=COMPILED)
def instructions(request):
    with kernels.using(request.param):
        yield


@pytest.fixture
def compare():
    """Run a kernel's reference, then it on each set of instructions, and compare the arguments.

    The tolerance is relative to each entry, plus the array's usual entry.
    """

    assert COMPILED

    def arrays(arguments):
        for each in arguments:
            if isinstance(each, tuple):
                yield from arrays(each)
            elif isinstance(each, np.ndarray):
                yield each

    def usual(array):
        sizes = np.abs(array[np.isfinite(array) & (array != 0)], dtype=float)
        return np.median(sizes) if sizes.size else 0

    def run(name, *arguments, tolerance):
        before, expected = copy.deepcopy(arguments), copy.deepcopy(arguments)
        getattr(kernels.reference, name)(*expected)
        floors = [tolerance * usual(theirs) for theirs in arrays(expected)]
        for instructions in COMPILED:
            for ours, first in zip(arrays(arguments), arrays(before), strict=True):
                ours[...] = first  # in place, as a copy would lose a view's strides
            with kernels.using(instructions):
                getattr(kernels, name)(*arguments)
            triples = zip(arrays(arguments), arrays(expected), floors, strict=True)
            for k, (ours, theirs, floor) in enumerate(triples):
                where = f"array {k}, on {instructions}"
                np.testing.assert_allclose(ours, theirs, tolerance, floor, err_msg=where)

    return run
