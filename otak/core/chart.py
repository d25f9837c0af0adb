"""The coordinates in which a surrogate reads a solver's physical inputs."""

from dataclasses import dataclass, replace

import numpy as np

from otak._storable import Storable
from otak._types import Array

# Of an input's median: under this its logarithm goes on as a line, since a normal law reaches 0.
_NEAR_ZERO = 0.1
_LEAST_RATIO = 1e-4  # the same for a law that stays positive
_FIXED_REACH = 4.0  # the coordinate of the farthest call, along an input that the law now fixes


@dataclass(frozen=True)
class Chart(Storable):
    """Some `columns` of the inputs, centred and scaled; where `logs` holds, their logarithms."""

    columns: Array
    medians: Array
    spreads: Array
    """Relative to the median."""
    floors: Array
    """The least ratio to the median whose logarithm is taken; NaN if the input changes sign."""
    logs: Array

    @classmethod
    def of(cls, usual: Array, lowest: Array, called: Array) -> "Chart":
        """From a sample of the inputs, the values nearest to 0 that they take, and the calls."""
        medians = np.median(usual, axis=0)
        is_random = np.ptp(usual, axis=0) > 0
        reach = np.abs(called - medians).max(axis=0, initial=0.0)
        is_moved = reach > np.abs(medians) * np.finfo(np.float32).eps
        columns = np.flatnonzero(is_random | is_moved)
        spreads = np.where(is_random, usual.std(axis=0), reach / _FIXED_REACH)[columns]
        usual, medians, lowest = usual[:, columns], medians[columns], lowest[columns]
        with np.errstate(all="ignore"):
            ratios, least = usual / medians, lowest / medians
            has_sign = (ratios > 0).all(axis=0)
            logarithms = np.log(np.where(has_sign, ratios, 1.0))
        floors = np.where(least > 0, np.maximum(_NEAR_ZERO * least, _LEAST_RATIO), _NEAR_ZERO)
        logs = has_sign & (_skew(logarithms) < _skew(usual))
        return cls(columns, medians, spreads, np.where(has_sign, floors, np.nan), logs)

    def variants(self) -> list["Chart"]:
        """This chart; then one in which a product is a plane, and one in which a sum is."""
        masks = self.logs, np.isfinite(self.floors), np.zeros_like(self.logs)
        return [replace(self, logs=mask) for mask in {m.tobytes(): m for m in masks}.values()]

    def __call__(self, inputs: Array) -> Array:
        gaps, logs = inputs[:, self.columns] - self.medians, self.logs
        ratios = 1 + gaps[:, logs] / self.medians[logs]
        held = np.maximum(ratios, self.floors[logs])
        gaps[:, logs] = (np.log(held) + (ratios - held) / held) * self.medians[logs]
        return gaps / self.spreads

    def inverse(self, points: Array) -> Array:
        """Inputs that have these coordinates; the columns that it does not read are 0."""
        gaps, logs = points * self.spreads, self.logs
        logarithms = gaps[:, logs] / self.medians[logs]
        held = np.clip(logarithms, np.log(self.floors[logs]), -np.log(np.finfo(float).eps))
        gaps[:, logs] = (np.exp(held) * (1 + logarithms - held) - 1) * self.medians[logs]
        inputs = np.zeros((len(points), self.columns[-1] + 1))
        inputs[:, self.columns] = self.medians + gaps
        return inputs


@dataclass(frozen=True)
class ChartChange(Storable):
    """From the coordinates of one chart to those of another."""

    source: Chart
    target: Chart

    def __call__(self, points: Array) -> Array:
        return self.target(self.source.inverse(points))


def _skew(sample: Array) -> Array:
    centred = sample - sample.mean(axis=0)
    return np.abs(
        np.mean(
            (centred / np.where(np.ptp(sample, axis=0) > 0, centred.std(axis=0), np.inf)) ** 3,
            axis=0,
        )
    )
