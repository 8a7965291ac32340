"""Anderson acceleration, for the slow directions that gaps leave to EM."""

import numpy as np
from numpy.typing import NDArray

_DEPTH = 4  # steps remembered
_RIDGE = 1e-4  # beside the squared differences: steps that repeat each other say nothing more


class Anderson:
    """Mixes the last few results of a fixed-point map so that their steps cancel best."""

    def __init__(self) -> None:
        self._points: list[NDArray] = []
        self._steps: list[NDArray] = []

    def forget(self) -> None:
        self._points, self._steps = [], []

    def next(self, point: NDArray, image: NDArray, weights: NDArray) -> NDArray:
        """Where to go from `point`, which the map takes to `image`. `weights` set the norm."""
        if self._points and self._points[-1].shape != point.shape:
            self.forget()
        self._points = [*self._points[1 - _DEPTH :], image]
        self._steps = [*self._steps[1 - _DEPTH :], image - point]
        if len(self._steps) < 2:
            return image
        changes = np.diff(self._steps, axis=0) * weights
        gram = changes @ changes.T
        gram += np.diag(_RIDGE * gram.diagonal() + 1e-300)
        mix = np.linalg.solve(gram, changes @ (self._steps[-1] * weights))
        return image - mix @ np.diff(self._points, axis=0)
