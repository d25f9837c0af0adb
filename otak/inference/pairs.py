"""Close pairs of calls, which tell a solver's noise from a shape that is not learnt yet.

Two calls a thousandth of a standard deviation apart give the same output but for the slope,
whatever the shape. With noise they differ as much as any two calls do.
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

MOST_PAIRS = 4
"""For each model."""

_APART = 1e-3  # standard deviations: ten times a deck's usual rounding
_CLOSE = 3 * _APART  # calls within this distance are a pair, since a solver may round its inputs
_SLOPE_STEP = 0.3  # wide enough that noise does not spoil the surrogate's slope
_STEEPER = 2.0  # times that slope: what a smooth model may do between the two calls
# Sizes of noise, over the slope. The first moves a probability of 1e-4 by under 1 %, even if it is
# all of one sign. The second is the least that one pair must be able to rule out.
_HARMLESS, _SOUGHT = 2e-3, 1e-2
# Of the surrogate's median error: a smaller gap cannot explain it, and may be the slope of ripples
# that it has not learnt. Noise seldom gives so small a gap.
_LEAST_GAP = 0.05
_BY_CHANCE = 0.01  # that a noisy model gives pairs so alike; under this it is taken to have none
_NEAREST = 8  # calls to the limit state, whose errors may be noise
_PROOF = 2  # pairs that differ: one alone may lie across a jump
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
            rows = near[np.column_stack([own, others])[is_pair]]
        return cls(posterior, data, near, rows)

    def _slopes(self, rows: Array) -> Array:
        return slopes(self.posterior.mean, self.data.u[rows], _SLOPE_STEP)

    def _gaps(self) -> tuple[Array, Array]:
        """Between the two outputs of each pair, over the slope; and whether that is too much."""
        if not len(self.rows):
            return np.empty(0), np.empty(0, dtype=bool)
        (first, second), data = self.rows.T, self.data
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

    @property
    def show_noise(self) -> bool:
        differ = self._gaps()[1]
        return bool(differ.sum() >= max(_PROOF, len(differ) / 2))

    def next_point(self, free: Array, rng: np.random.Generator) -> Array | None:
        """Where to call to make one more pair, moving along the `free` axes; None if it is settled.

        The move follows the limit state, so that an error on the slope does not count.
        """
        anchors = self.near[~np.isin(self.near, self.rows)]
        if not len(anchors) or not free.any():
            return None
        slope = self._slopes(anchors[:1])[0]
        error = float(np.sqrt(np.mean(self._errors[:_NEAREST] ** 2)))
        size, (gaps, differ) = np.linalg.norm(slope), self._gaps()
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
