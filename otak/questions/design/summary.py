"""What the result of a design reads, however its run has ended."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from otak._types import Array
from otak.inference.estimate import Estimate, Stop
from otak.inference.study import Study
from otak.inference.system import SystemPosterior
from otak.inference.tails import CLEARANCE, Margin
from otak.problem.design_inputs import DesignInputs
from otak.questions.design.constraint import margins_of, view_of
from otak.questions.design.search import Search
from otak.questions.member import provisional
from otak.results.updated import updated_law

SAFER = 10.0
_UNAFFECTED = 1.5  # times the logarithm of that: a constraint with more slack can take it for free


def completed(
    study: Study, inputs: DesignInputs, targets: Sequence[float], estimate: Estimate, stop: Stop
) -> Estimate:
    """`estimate`, with the design in its own units and every constraint weighed there."""
    designs = inputs.designs
    details = {**estimate.details, "names": designs.names, "targets": tuple(targets)}
    details["bounds"] = designs.lower, designs.upper
    if (shares := details.get("shares")) is not None:
        fitted, at = SystemPosterior(study.problem, estimate.surrogates), inputs.at(shares)
        if "estimates" not in details:
            views = (view_of(study, index, at.exact()) for index in range(len(targets)))
            found = (provisional(view, fitted, stop) for view in views)
            details["estimates"] = [replace(own, surrogates=()) for own in found]
        details.setdefault("stops", [stop] * len(targets))
        cost, law = designs.cost(shares), updated_law(estimate, study.problem.space)
        margins = margins_of(study, fitted, details.get("clearance", CLEARANCE), law)
        safer = _safer_costs(study, inputs, targets, margins, details)
        details |= {"design": designs.values(shares), "cost": designs.sign * cost, "inputs": at}
        details["safer"] = designs.sign * np.maximum(safer, cost)
    return replace(estimate, details=details)


def _safer_costs(
    study: Study,
    inputs: DesignInputs,
    targets: Sequence[float],
    margins: Sequence[Margin],
    details: Mapping[str, Any],
) -> Array:
    """The least cost near the design if one target is made safer; infinite if none is feasible."""
    shares, slacks = details["shares"], details["slacks"]
    rng = np.random.default_rng([*study.seed, 5])
    search, costs = (
        Search(inputs, targets, study.settings.target, rng),
        np.full(len(targets), -np.inf),
    )
    landscape = search.around(margins, shares)
    for index in np.flatnonzero(slacks < _UNAFFECTED * math.log(SAFER)).tolist():
        search.samplers[index].target /= SAFER
        best = search.local(search.renewed(landscape, shares, index), shares)[0]
        costs[index] = math.inf if best.lack else best.cost
        search.samplers[index].target = targets[index]
    return costs
