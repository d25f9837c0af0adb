"""A probability against a parameter, from its estimates at some nodes."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr, ndtri

from otak._types import Array
from otak.inference.estimate import Estimate

_LEAST = 1e-20  # a probability: nothing is claimed under it
_MOST = 1 - 1e-5  # nor over this one
_ONE_DEVIATION = 0.6827
_NOISE = 2.0  # standard deviations by which a node may miss the others' line, and prove no bend
_LOOSE = 0.02  # in reliability index: a larger error between nodes is no longer a small bend
_POINTS_PER_GAP = 200


def score(probability: Array | float) -> Array:
    """Minus the reliability index, on which scale a curve is nearly straight."""
    return ndtri(np.clip(probability, _LEAST, _MOST))


class Curve:
    """A monotone cubic through the scores of the `estimates`, at increasing `places`."""

    def __init__(self, places: Sequence[float], estimates: Sequence[Estimate]) -> None:
        self.places, self._estimates = np.array(places), estimates
        self.scores = score(np.array([estimate.probability for estimate in estimates]))
        self._line = PchipInterpolator(self.places, self.scores)

    @cached_property
    def slack(self) -> Array:
        """The error of the score in the middle of each gap, from leaving out each node in turn."""
        x, z, gaps = self.places, self.scores, np.diff(self.places)
        plain = [Estimate(e.probability, e.sampling_variance, 0.0) for e in self._estimates]
        noise = np.array([np.ptp(score(np.array(e.interval(_ONE_DEVIATION)))) / 2 for e in plain])
        noise[z <= score(0.0)] = np.inf
        bends = np.zeros(len(x))
        for i in range(1, len(x) - 1):
            miss = abs(PchipInterpolator(np.delete(x, i), np.delete(z, i))(x[i]) - z[i])
            allowed = _NOISE * min(noise[i - 1 : i + 2].max(), 2 * noise[i], _LOOSE)
            bends[i] = max(miss - allowed, 0.0) / (gaps[i - 1] * gaps[i])
        return np.maximum(bends[:-1], bends[1:]) * gaps**2 / 4

    def at(self, places: Array, level: float) -> Array:
        """Rows of the probability, and of its lower and upper bounds."""
        x, z = self.places, self._line(places)
        ends = np.array([estimate.interval(level) for estimate in self._estimates])
        gap = np.clip(np.searchsorted(x, places) - 1, 0, len(x) - 2)
        share = (places - x[gap]) / np.diff(x)[gap]
        between = ndtri(0.5 + level / 2) * self.slack[gap] * 4 * share * (1 - share)
        low, high = (
            z + sign * np.hypot(np.interp(places, x, score(end) - self.scores), between)
            for sign, end in zip((-1, 1), ends.T, strict=True)
        )
        # Where the nodes do not follow the curve, it may run anywhere between them.
        loose = (self.slack[gap] > _LOOSE) & (share > 0) & (share < 1)
        least, most = (score(f(ends[gap], ends[gap + 1])) for f in (np.minimum, np.maximum))
        low = np.where(loose, np.minimum(low, least[:, 0]), low)
        high = np.where(loose, np.maximum(high, most[:, 1]), high)
        table = ndtr(np.column_stack([z, low, high]))
        table[:, :2] *= table[:, :2] > 2 * _LEAST
        table[:, 1] = np.minimum(table[:, 1], _MOST)
        table[:, ::2] = np.where(1 - table[:, ::2] < 1.001 * (1 - _MOST), 1.0, table[:, ::2])
        return table

    def grid(self, points: int) -> Array:
        """The nodes, and so many `points` in each gap."""
        return np.unique([np.linspace(a, b, points) for a, b in pairwise(self.places)])

    def crossings(self, probability: float, level: float) -> tuple[Array, bool]:
        """Rows of a place at which the curve has this `probability`, and of its bounds.

        Those are where the band leaves it, and infinite if the band holds it to an end. Also
        returns whether the band holds it somewhere else.
        """
        x = self.grid(_POINTS_PER_GAP)
        centre, low, high = (score(self.at(x, level)) - score(probability)).T

        def root(z: Array, i: int) -> float:
            return float(x[i] + (x[i + 1] - x[i]) * z[i] / (z[i] - z[i + 1]))

        outside, rows = np.maximum(low, -high), []
        unexplained = outside <= 0
        for i in np.flatnonzero(np.diff(centre > 0)).tolist():
            clear = np.flatnonzero(outside > 0)
            first, last = clear[clear <= i].max(initial=-1), clear[clear > i].min(initial=len(x))
            lower = -np.inf if first < 0 else root(low if low[first] > 0 else high, first)
            upper = np.inf if last == len(x) else root(low if low[last] > 0 else high, last - 1)
            rows.append([root(centre, i), lower, upper])
            unexplained[first + 1 : last] = False
        return np.reshape(rows, (-1, 3)), bool(unexplained.any())
