"""The falling level of adaptive support vector regression, and its training set."""

import math

import numpy as np

from otak._types import Array

_WINDOW = 75  # calls in which the probability under the level falls about twentyfold


class Descent:
    """The `level` is the 25th lowest margin until that is 0; the `ceiling` is the `size`-th.

    Models are trained on the calls under the ceiling. At level 0 it stops falling, so that the
    training set grows with every call near the limit state.
    """

    def __init__(self, size: int) -> None:
        self.level = self.ceiling = self._top = math.inf
        self.rank, self._size = 25, size
        self._guards: set[int] = set()
        self._past: list[tuple[int, float]] = []

    def lower(self, g: Array) -> None:
        """Bring the level and the ceiling down to the margins `g`."""
        ordered = np.sort(g)
        if self.level > 0:
            level = ordered[max(min(self.rank, len(g) // 2), 1) - 1]
            if np.sum(g == level) > 2 and ordered[0] < level:  # a plateau: aim under it
                level = (level + ordered[ordered < level][-1]) / 2
            self.level = max(min(self.level, float(level)), 0.0)
            size = max(self._size, 2 * int(np.sum(g <= self.level)) + 50)
            self._top = float(ordered[:size][-1])
            self._past.append((len(g), self.level))
        # Some calls above the level always stay, or nothing would tell where it lies.
        above = ordered[: np.sum(g <= self.level) + 25][-1]
        self.ceiling = max(self._top, float(above), self.level)

    def widen(self, g: Array, count: int) -> None:
        """Let `count` more calls into the training set."""
        self._size = max(self._size, int(np.sum(g <= self.ceiling)) + count)
        self._top = float(np.sort(g)[: self._size][-1])

    def training(self, g: Array, predicted: Array | None) -> Array:
        """The calls under the ceiling, and the others that were ever `predicted` under the level.

        Without those, a false failure region would be called again and again, to no effect.
        """
        if predicted is not None:
            low = predicted <= self.level
            self._guards.update(np.flatnonzero(low & (g > self.ceiling)).tolist())
        return np.union1d(np.flatnonzero(g <= self.ceiling), np.array(list(self._guards), int))

    @property
    def stalled(self) -> bool:
        """Whether the level falls ever slower, and too slowly to reach 0."""
        calls, levels = np.transpose(self._past)
        if self.level == 0 or calls[-1] - calls[0] < 2 * _WINDOW:
            return False
        first, second = np.interp(calls[-1] - np.array([2, 1]) * _WINDOW, calls, levels)
        return bool(second - self.level <= min(first - second, 0.03 * self.level))
