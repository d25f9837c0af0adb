"""Outputs that a solver has rounded."""

import math
from fractions import Fraction

import numpy as np

from otak._types import Array

_LEAST_VALUES = 5  # so many values on a lattice are no coincidence
_MOST_VALUES = 8  # only so many are read, the nearest to 0
_LATTICE_STEPS = 10_000  # any values would fit a lattice of many more steps
_LATTICE_ERROR = 1e-11  # they must lie on it to within this share of their range
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly, and need no random numbers
_FINE = 0.1  # of the margins' range: longer steps are levels of the model, not its last digit


def lattice_step(g: Array) -> float:
    """The step to which the margins nearest to 0 have been rounded, or 0."""
    values = np.unique(g)
    values = np.sort(values[np.argsort(np.abs(values))[:_MOST_VALUES]])
    if len(values) < _LEAST_VALUES:
        return 0.0
    places = (values - values[0]) / np.ptp(values)
    ratios = [Fraction(place).limit_denominator(_LATTICE_STEPS) for place in places]
    steps = math.lcm(*(ratio.denominator for ratio in ratios))
    exact = np.abs(places - np.array(ratios, dtype=float)).max() < _LATTICE_ERROR
    return float(np.ptp(values)) / steps if exact and steps <= _LATTICE_STEPS else 0.0


def dithered(g: Array) -> Array:
    """Each rounded margin, moved within its step: tied values would make a perfect piece."""
    if (step := lattice_step(g)) > _FINE * np.ptp(g):
        return g
    return g + step * ((_GOLDEN * np.arange(1, len(g) + 1)) % 1 - 0.5)
