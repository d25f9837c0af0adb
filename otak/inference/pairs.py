"""Close pairs of calls, which tell a solver's noise from a shape that is not learnt yet.

Two calls a thousandth of a standard deviation apart give the same output but for the slope,
whatever the shape. With noise they differ as much as any two calls do. A pair that differs may
still lie on a steep ripple or across a jump, which a third call on its line tells from noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from otak._geometry import remoteness, slopes
from otak._types import Array
from otak.evaluation.dataset import Dataset
from otak.evaluation.lattice import lattice_step
from otak.surrogates.posterior import Posterior

MOST_CALLS = 6
"""For each model: three pairs, each with its third call."""

_APART = 1e-3  # standard deviations: ten times a deck's usual rounding
_CLOSE = 3 * _APART  # calls within this distance are a pair, since a solver may round its inputs
_SLOPE_STEP = 0.3  # wide enough that noise does not spoil the surrogate's slope
_STEEPER = 2.0  # times that slope: what a smooth model may do between the two calls
# A noise of this size, over the slope, moves a probability of 1e-4 by under 1 %, even if it is all
# of one sign.
_HARMLESS = 2e-3
_SOUGHT = 1e-2  # this is the least size, over the slope, that one pair must be able to rule out
# Of the surrogate's median error: a smaller gap cannot explain it, and may be the slope of ripples
# that it has not learnt. Noise seldom gives so small a gap.
_LEAST_GAP = 0.05
_BY_CHANCE = 0.01  # that a noisy model gives pairs so alike; under this it is taken to have none
_NEAREST = 8  # calls to the limit state, whose errors may be noise
_BEYOND = 1.5  # times the length of a pair, to its third call: over 1, so the pair stays the nearer
_BENT = 0.5  # of a pair's gap: a ripple's third call lies nearer to its line, even if it is rounded
_MOST_QUIET = 2  # pairs, unless half of them differ
_LEAST_NOISE_SHARE = 0.5  # of those errors: if rounding explains that much, it is no news


@dataclass(frozen=True)
class Pairs:
    """What the close pairs among the calls of one component say, beside its `posterior`."""

    posterior: Posterior
    data: Dataset
    near: Array
    """The rows of the calls that count at the reliability index, the nearest to the limit first."""
    rows: Array
    """The two rows of each pair."""

    @classmethod
    def of(cls, posterior: Posterior, data: Dataset, beta: float) -> "Pairs":
        near = np.flatnonzero(remoteness(data.u, beta) <= 1)
        near, rows = near[np.argsort(np.abs(data.g[near]))], np.empty((0, 2), dtype=int)
        if len(near) > 1:
            gaps, others = (v[:, 1] for v in KDTree(data.u[near]).query(data.u[near], 2))
            own = np.arange(len(near))
            is_pair = (gaps < _CLOSE) & (others[others] == own) & (own < others)
            rows = np.sort(near[np.column_stack([own, others])[is_pair]], axis=1)
        return cls(posterior, data, near, rows)

    def _slopes(self, rows: Array) -> Array:
        return slopes(self.posterior.mean, self.data.u[rows], _SLOPE_STEP)

    def _gaps(self, rows: Array) -> tuple[Array, Array]:
        """Between the outputs of each two `rows`, over the slope; and whether that is too much."""
        if not len(rows):
            return np.empty(0), np.empty(0, dtype=bool)
        (first, second), data = rows.T, self.data
        moves, rises = data.u[second] - data.u[first], self._slopes(first)
        gaps = np.abs(data.g[second] - data.g[first] - np.sum(moves * rises, axis=1))
        gaps = np.maximum(gaps - 1.5 * lattice_step(data.g), 0.0)
        is_large = gaps > _LEAST_GAP * np.median(self._errors)
        gaps /= np.linalg.norm(rises, axis=1) + np.finfo(float).tiny ** 0.5
        is_steep = gaps > _STEEPER * np.maximum(np.linalg.norm(moves, axis=1), _APART)
        return gaps, is_large & is_steep

    @cached_property
    def _errors(self) -> Array:
        """The sizes of the surrogate's leave-one-out errors, the nearest to the limit first."""
        values = self.posterior.values
        return np.abs(values - self.posterior.leave_one_out()[0])[np.argsort(np.abs(values))]

    def _third(self, pair: Array) -> tuple[Array, int | None]:
        """The place for the third call of a `pair`, and its row if it has been made."""
        first, second = self.data.u[pair]
        place = second + _BEYOND * (second - first)
        gaps = np.linalg.norm(self.data.u - place, axis=1)
        row = int(np.argmin(gaps))
        return place, None if row in pair or gaps[row] > _CLOSE else row

    def _is_rough(self, pair: Array) -> bool:
        """Whether its third call differs from both others, and lies off their line."""
        if (third := self._third(pair)[1]) is None:
            return False
        u, g = self.data.u[[*pair, third]], self.data.g[[*pair, third]]
        lengths, rises = np.linalg.norm(np.diff(u, axis=0), axis=1), np.diff(g)
        bend = abs(rises[1] * lengths[0] - rises[0] * lengths[1])
        differs = self._gaps(np.column_stack([pair, [third, third]]))[1]
        return bool(differs.all() and bend > _BENT * abs(rises[0]) * lengths[0])

    @property
    def show_noise(self) -> bool:
        differ = self._gaps(self.rows)[1]
        return bool(2 * differ.sum() >= len(differ)) and any(map(self._is_rough, self.rows[differ]))

    def next_point(self, free: Array, rng: np.random.Generator) -> Array | None:
        """Where to call next for a pair, moving along the `free` axes; None if it is settled.

        The move follows the limit state, so that an error on the slope does not count.
        """
        gaps, differ = self._gaps(self.rows)
        thirds = [self._third(pair) for pair in self.rows[differ]]
        for pair, (place, row) in zip(self.rows[differ], thirds, strict=True):
            if row is None:
                return np.where(free, place, self.data.u[pair[1]])
        taken = [*self.rows.ravel(), *(row for _, row in thirds if row is not None)]
        anchors = self.near[~np.isin(self.near, taken)]
        if not len(anchors) or not free.any():
            return None
        slope = self._slopes(anchors[:1])[0]
        error = float(np.sqrt(np.mean(self._errors[:_NEAREST] ** 2)))
        size = np.linalg.norm(slope)
        if 2 * differ.sum() < max(len(differ), 1):
            chance = np.prod(np.minimum(gaps * size / max(error, _SOUGHT * size, 1e-300), 1.0))
            is_rounding = lattice_step(self.data.g) > _LEAST_NOISE_SHARE * error
            is_settled = chance < _BY_CHANCE or len(gaps) >= _MOST_QUIET
            if is_settled or is_rounding or not error > _HARMLESS * size > 0:
                return None
        way, slope = rng.standard_normal(len(free)) * free, slope * free
        if free.sum() > 1 and slope.any():
            way -= slope * (way @ slope) / (slope @ slope)
        return self.data.u[anchors[0]] + _APART * way / np.linalg.norm(way)
