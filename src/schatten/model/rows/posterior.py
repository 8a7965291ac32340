"""`Posterior` as release 0.1 pickled it inside a `Decomposition`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


class Posterior:
    def __new__(  # type: ignore[misc]
        cls, centre: NDArray, noise: NDArray, axes: NDArray, sizes: NDArray, precision: Any
    ) -> tuple[NDArray, NDArray, NDArray]:
        return centre, noise, (axes[:, : len(sizes)] * np.sqrt(sizes)).T
