"""From the probability at one level of an output to a quantile and its interval."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from otak._types import Array
from otak.inference.estimate import Estimate

# Changes of the reliability index: fine enough for a tenth of the usual interval, and no farther
# than a sample made for one level can see.
_OUTWARD = np.geomspace(0.002, 0.7, 16)
_SHIFTS = np.concatenate([-_OUTWARD[::-1], [0.0], _OUTWARD])


def weighted_quantiles(values: Array, weights: Array, masses: Array | float) -> Array:
    """The least of the `values` at or under which lie these `masses`."""
    order = np.argsort(values)
    rows = np.searchsorted(np.cumsum(weights[order]), masses)
    return values[order[np.minimum(rows, len(values) - 1)]]


@dataclass(frozen=True)
class Levels:
    """The `outputs` at which the reliability index is higher by `shifts` than at the estimate's.

    Outputs that are rounded lie on a `lattice`: one of them, and the step.
    """

    shifts: Array
    outputs: Array
    lattice: tuple[float, float] | None = None

    @classmethod
    def margins_around(cls, level: float, margins: Array, weights: Array) -> "Levels":
        """From a weighted sample of the margin."""
        mass = np.clip(weights @ (margins <= level), 1e-300, 0.9)
        outputs = weighted_quantiles(margins, weights, ndtr(ndtri(mass) - _SHIFTS))
        return cls(_SHIFTS, np.where(_SHIFTS == 0, level, outputs))

    @classmethod
    def of(cls, estimate: Estimate) -> "Levels":
        """Details are plain, so that they can be stored."""
        return cls(**estimate.details["levels"])

    def at(self, shift: float) -> float:
        """Beyond the table, the output goes on in line with the index."""
        end = 0 if shift < 0 else -1
        if abs(shift) <= abs(self.shifts[end]):
            return float(np.interp(shift, self.shifts, self.outputs))
        slope = (self.outputs[-1] - self.outputs[0]) / (self.shifts[-1] - self.shifts[0])
        return float(self.outputs[end] + slope * (shift - self.shifts[end]))

    def rounded(self, output: float, way: np.ufunc = np.rint) -> float:
        """Rounding keeps the order of outputs, so it turns a quantile into a quantile."""
        if self.lattice is None or not math.isfinite(output):
            return output
        known, step = self.lattice
        return float(known + step * way((output - known) / step))

    def centred(self, estimate: Estimate, probability: float) -> Estimate:
        """`estimate`, moved to the level that has this `probability`."""
        if not 0 < estimate.probability < 1:
            return replace(estimate, details={**estimate.details, "levels": vars(self)})
        ratio = probability / estimate.probability
        shift = float(ndtri(estimate.probability) - ndtri(probability))
        outputs = np.array([self.at(shift + step) for step in self.shifts])
        return replace(
            estimate,
            probability=probability,
            sampling_variance=ratio**2 * estimate.sampling_variance,
            surrogate_variance=ratio**2 * estimate.surrogate_variance,
            details={**estimate.details, "levels": vars(replace(self, outputs=outputs))},
        )


def quantile(estimate: Estimate) -> float:
    """NaN before there is a surrogate."""
    if "atom" in estimate.details:
        return estimate.details["atom"][1]
    if "levels" not in estimate.details:
        return math.nan
    levels = Levels.of(estimate)
    return levels.rounded(levels.at(0.0))


def bounds(estimate: Estimate, level: float = 0.95) -> tuple[float, float]:
    """The levels whose probability may be the one sought; infinite while it may be anything."""
    low, high = estimate.interval(level)
    if "atom" in estimate.details:
        return estimate.details["atom"][::2]
    if "levels" not in estimate.details or not 0 < low <= high < 1:
        return -math.inf, math.inf
    levels, index = Levels.of(estimate), ndtri(estimate.probability)
    ends = sorted(levels.at(float(ndtri(end) - index)) for end in (low, high))
    return levels.rounded(ends[0], np.floor), levels.rounded(ends[1], np.ceil)


def history_columns(estimate: Estimate) -> dict[str, float]:
    low, high = bounds(estimate)
    return {"quantile": quantile(estimate), "quantileLower": low, "quantileUpper": high}


def written(value: float, low: float, high: float) -> list[str]:
    """With six digits, or as many as it takes to tell the bounds apart."""
    digits = 6
    if value and 0 < high - low < math.inf:
        digits = min(max(digits, 3 + int(math.log10(abs(value) / (high - low)))), 16)
    return [f"{number:.{digits}g}" for number in (value, low, high)]
