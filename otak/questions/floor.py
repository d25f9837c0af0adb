"""An event that only has to be shown to be rarer than some floor."""

from dataclasses import replace

from otak.inference.calibration import UNCHECKED
from otak.inference.estimate import Estimate

UNDER_FLOOR = 3.0
"""A probability needs no accuracy this factor under its floor."""


def unchecked(estimate: Estimate) -> Estimate:
    return replace(estimate, surrogate_variance=UNCHECKED**2 * estimate.surrogate_variance)


def is_under(estimate: Estimate, floor: float) -> bool:
    return unchecked(estimate).interval()[1] < floor / UNDER_FLOOR


def bounded(estimate: Estimate, floor: float) -> Estimate:
    """Under the floor, no more has been tested than that it lies there."""
    return replace(estimate, below=1.0, above=estimate.above + floor / UNDER_FLOOR)
