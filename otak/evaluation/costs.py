"""What a call costs."""

from collections.abc import Sequence

import numpy as np

from otak._types import Array
from otak.evaluation.ledger import Call
from otak.problem.problem import Problem


def _owners(problem: Problem) -> Array:
    return np.array([component.model for component in problem.components])


def model_costs(problem: Problem, calls: Sequence[Call]) -> Array:
    """The cost of one call of each model: as given, else its median seconds, else 1.

    A model that has not been timed yet is taken to be like the others.
    """
    if problem.costs is not None:
        return np.bincount(_owners(problem), problem.costs)
    durations: list[list[float]] = [[] for _ in problem.models]
    for call in calls:
        if call.duration:
            durations[call.model].append(call.duration)
    timed = {model: np.median(seconds) for model, seconds in enumerate(durations) if seconds}
    typical = np.median(list(timed.values())) if timed else 1.0
    return np.array([timed.get(model, typical) for model in range(len(problem.models))])


def component_costs(problem: Problem, calls: Sequence[Call]) -> Array:
    """The cost of each component; the outputs of one model share its measured cost equally."""
    if problem.costs is not None:
        return np.array(problem.costs)
    owners = _owners(problem)
    return (model_costs(problem, calls) / np.bincount(owners))[owners]


def paid_calls(problem: Problem, calls: Sequence[Call]) -> Array:
    """The number of calls of each model that were paid for."""
    models = np.array([call.model for call in calls if call.paid], dtype=int)
    return np.bincount(models, minlength=len(problem.models))
