"""An event that only has to be shown to be rarer than some floor."""

from dataclasses import replace

from otak.inference.estimate import Estimate
from otak.inference.estimator import unchecked

UNDER_FLOOR = 3.0
"""A probability needs no accuracy this factor under its floor."""


def is_under(estimate: Estimate, floor: float) -> bool:
    return unchecked(estimate).interval()[1] < floor / UNDER_FLOOR


def bounded(estimate: Estimate, floor: float) -> Estimate:
    """Under the floor, no more has been tested than that it lies there."""
    return replace(estimate, below=1.0, above=estimate.above + floor / UNDER_FLOOR)
