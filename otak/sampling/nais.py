"""Non-parametric adaptive importance sampling on a surrogate (Menz et al., 2021, Appendix B)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr

from otak._types import Array
from otak.sampling.mixture import density_ratio
from otak.sampling.population import Population

_QUANTILE = 0.1  # each level keeps this share of its sample, as in the paper
_STALL = 1e-3  # a level has stalled if its threshold falls by less than this share
_MOST_LEVELS = 30
_KERNELS = 200  # a resample, so that a density costs a fixed time
_WIDE_SHARE = 0.25  # this share of a wide law bounds the weights
_BANDWIDTHS = (0.15, 1.0)  # so does a bandwidth that stays between these
_BLOCK = 256

Predict = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class KernelDensity:
    """Gaussian kernels of a diagonal `bandwidth`, and a `wide` share of unit width.

    Narrow kernels alone have lighter tails than the normal law, and so unbounded weights.
    """

    centres: Array
    bandwidth: Array
    wide: float

    @classmethod
    def fit(cls, u: Array, log_weights: Array, defensive: bool) -> "KernelDensity":
        """Silverman's rule on a systematic resample."""
        running = np.cumsum(np.exp(log_weights - log_weights.max()))
        rows = np.searchsorted(running, running[-1] * (np.arange(_KERNELS) + 0.5) / _KERNELS)
        count, dimension = len(np.unique(rows)), u.shape[1]
        factor = (4 / ((dimension + 2) * count)) ** (1 / (dimension + 4))
        bandwidth = factor * u[rows].std(axis=0)
        if defensive or count <= dimension:  # a handful of points has no spread to go by
            return cls(u[rows], np.clip(bandwidth, *_BANDWIDTHS), _WIDE_SHARE * defensive)
        return cls(u[rows], bandwidth, 0.0)

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Points, and the standard normal density over this one at each."""
        widths = np.where(rng.random((size, 1)) < self.wide, 1.0, self.bandwidth)
        u = self.centres[rng.integers(len(self.centres), size=size)]
        u += widths * rng.standard_normal(u.shape)
        ratio = self.wide * density_ratio(u, self.centres)
        scaled, centres = u / self.bandwidth, self.centres / self.bandwidth
        own, others = np.sum(u**2 - scaled**2, axis=1), np.sum(centres**2, axis=1, keepdims=True)
        own = own / 2 - np.log(self.bandwidth).sum()
        for start in range(0, size, _BLOCK):
            rows = slice(start, start + _BLOCK)
            exponents = centres @ scaled[rows].T - others / 2 + own[rows]
            ratio[rows] += (1 - self.wide) * np.exp(np.clip(exponents, -700, 700)).sum(axis=0)
        return u, len(self.centres) / ratio


@dataclass(frozen=True)
class Adaptation:
    """The last density, the points of the levels that led to it, and their thresholds."""

    density: KernelDensity
    visited: Array
    thresholds: tuple[float, ...]

    def around(
        self, calls: Array, predict: Predict, size: int, rng: np.random.Generator
    ) -> "Adaptation":
        """One more level, with kernels on the `calls` too.

        A descent follows the mean where it is unlearnt, and can lose a mode that calls have shown.
        """
        centres = np.vstack([self.density.centres, calls])
        u, ratios = replace(self.density, centres=centres).draw(size, rng)
        log_weights = _log_chance(0.0, *predict(u)) + np.log(ratios)
        return replace(self, density=KernelDensity.fit(u, log_weights, True))

    def population(self, size: int, rng: np.random.Generator) -> Population:
        """A sample of the density, after the visited points, which have no weight."""
        nothing = Population(self.visited, np.zeros(len(self.visited)), 0)
        return self.extended(nothing, size, rng)

    def extended(self, population: Population, size: int, rng: np.random.Generator) -> Population:
        """`population`, with new draws that bring it to `size`."""
        u, ratios = self.density.draw(size - population.size, rng)
        weights = np.concatenate([population.weights * population.size, ratios]) / size
        return Population(np.vstack([population.u, u]), weights, size)


def _log_chance(level: float, mean: Array, sd: Array) -> Array:
    return log_ndtr(np.clip((level - mean) / np.maximum(sd, 1e-100), -1e6, 1e6))


def adapt(
    predict: Predict,
    dimension: int,
    size: int,
    rng: np.random.Generator,
    defensive: bool = True,
) -> Adaptation:
    """Lower a threshold to 0 with `size` points a level, weighted by their chance to be under it.

    Where the surrogate's mean flattens out, the threshold stalls and the descent ends there.
    """
    u, ratios = rng.standard_normal((size, dimension)), np.ones(size)
    visited, known, thresholds = np.empty((0, dimension)), np.empty((3, 0)), [np.inf]
    while True:
        mean, sd = predict(u)
        visited = np.vstack([visited, u])
        known = np.hstack([known, [mean, sd, np.log(ratios)]])
        threshold = max(float(np.quantile(mean, _QUANTILE)), 0.0)
        stalled = threshold > (1 - _STALL) * thresholds[-1] or len(thresholds) >= _MOST_LEVELS
        thresholds.append(threshold)
        level = 0.0 if stalled else threshold
        density = KernelDensity.fit(visited, _log_chance(level, *known[:2]) + known[2], defensive)
        if level == 0.0:
            return Adaptation(density, visited, tuple(thresholds[1:]))
        u, ratios = density.draw(size, rng)
