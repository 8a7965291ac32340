import copy

import numpy as np
import pytest

from schatten.engine import kernels


@pytest.fixture(params=kernels.available()[1:])
def instructions(request):
    with kernels.using(request.param):
        yield


@pytest.fixture
def compare(instructions):
    """Run a kernel and its reference on copies of the arguments, and compare all of them after.

    The tolerance is relative to each entry, plus the array's usual entry.
    """

    def arrays(arguments):
        for each in arguments:
            if isinstance(each, tuple):
                yield from arrays(each)
            elif isinstance(each, np.ndarray):
                yield each

    def run(name, *arguments, tolerance):
        expected = copy.deepcopy(arguments)
        getattr(kernels.reference, name)(*expected)
        getattr(kernels, name)(*arguments)
        for k, (ours, theirs) in enumerate(zip(arrays(arguments), arrays(expected), strict=True)):
            sizes = np.abs(theirs[np.isfinite(theirs) & (theirs != 0)], dtype=float)
            floor = tolerance * (np.median(sizes) if sizes.size else 0)
            np.testing.assert_allclose(ours, theirs, tolerance, floor, err_msg=f"array {k}")

    return run
