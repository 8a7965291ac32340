"""How the factor steps are faring, by the objective's falls: those measured, and those to come."""

import math

_PATIENCE = 2  # passes without progress
_KEPT_PROMISE = 0.25  # a step that gains less than this share has landed on the far slope
_SLOWEST_RATE = 0.8  # of convergence that is allowed for


class Progress:
    def __init__(self) -> None:
        self.promised: tuple[float, ...] = ()  # the fall that each step's quadratic model promised
        self._since, self._n_idle, self._n_short = math.inf, 0, 0

    def note(self, gain: float, negligible: float) -> None:
        """Count the passes since the objective last fell by more than is negligible."""
        short = self.promised and max(gain, negligible) < _KEPT_PROMISE * self.promised[-1]
        self._n_short = self._n_short + 1 if short else 0
        self._since, self._n_idle = self._since + gain, self._n_idle + 1
        if self._since > negligible:
            self._since, self._n_idle = 0.0, 0

    def idle(self, patience: int = 1) -> bool:
        return self._n_idle >= patience * _PATIENCE

    @property
    def overshooting(self) -> bool:
        return self._n_short >= _PATIENCE

    @property
    def slow(self) -> bool:
        return len(self.promised) >= 4 and self.promised[-1] > 0.1 * self.promised[-4]

    @property
    def to_come(self) -> float:
        """What is left to gain after the last step, if steps go on shrinking as they did."""
        before, last = self.promised[-2:]
        rate = min(math.sqrt(last / max(before, 1e-300)), _SLOWEST_RATE)
        return last * max(rate / (1 - rate), 0.3) ** 2
