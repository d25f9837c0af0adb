"""The calls that test a gradient by the fixed sizes of a design."""

import numpy as np

from otak._types import Array
from otak.evaluation.gradients import resized_pairs
from otak.inference.request import Request
from otak.inference.study import Study
from otak.problem.constraints import constraint
from otak.problem.design_inputs import DesignInputs
from otak.problem.designs import Designs
from otak.questions.design.landscape import Landscape

_STEPS = (0.01, 0.03)  # shares of a range: they differ, so that two wrong derivatives do not cancel
_NEIGHBOURS = 2  # for the continuous variables, and as many for the integers
_TRIES = 20  # for each kind, as the cheap constraints may rule out most moves


def size_tests(study: Study, inputs: DesignInputs, shares: Array, landscape: Landscape) -> Request:
    """For each model, calls near its limit state that only differ by the sizes of nearby designs.

    A size cannot be moved as any other input is: the model may only know those of a catalogue.
    """
    problem, request, models = study.problem, Request(), set[int]()
    if not (held := list(problem.held or ())) or not study.uses_gradient:
        return request
    maps = [inputs.at(own) for own in (shares, *_neighbours(inputs.designs, shares, study.rng))]
    if len(maps) == 1:
        return request
    study.hold(np.vstack([own.middle() for own in maps]))
    for column in np.argsort(landscape.slacks(shares[None])[0]).tolist():
        z = landscape.tails[column].z[:1]
        lifted = np.vstack([own.lift(z[:, own.own.random]) for own in maps])
        (points := np.tile(lifted[0], (len(maps), 1)))[:, held] = lifted[:, held]
        for component in constraint(problem, landscape.owners[column])[1]:
            data, model = study.data(component), problem.components[component].model
            if data.slopes is None or model in models:
                continue
            models.add(model)
            if not len(resized_pairs(data.u, data.slopes, held)):
                request += Request(np.unique(points, axis=0), component)
    return request


def _neighbours(designs: Designs, shares: Array, rng: np.random.Generator) -> list[Array]:
    """Designs that are allowed. The long step of an integer would hide the error of a size."""
    found: list[Array] = []
    for kind in (designs.is_free, designs.is_integer & (designs.lower < designs.upper)):
        count = len(found) + min(kind.sum(), _NEIGHBOURS)
        for _ in range(_TRIES):
            if len(found) == count:
                break
            whole = 1 / np.maximum(designs.upper - designs.lower, 1.0)
            steps = np.where(designs.is_free, rng.uniform(*_STEPS, len(shares)), whole)
            steps *= kind * rng.choice([-1.0, 1.0], len(shares))
            steps[np.abs(shares + steps - 0.5) > 0.5] *= -1
            near = designs.repaired(shares + steps)
            if near is not None and not any(np.allclose(near, own) for own in (shares, *found)):
                found.append(near)
    return found
