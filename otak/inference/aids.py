"""What a solver offers besides its values: whether it is in use, and what to say of it."""

import numpy as np

from otak._geometry import remoteness, slopes
from otak._types import Array
from otak.evaluation.dataset import Dataset
from otak.evaluation.gradients import TEST_STEP, close_pairs
from otak.inference.request import Request
from otak.inference.study import Study
from otak.surrogates.posterior import Posterior

_STEP, _COMPARED = 0.2, 12  # for the slope of a surrogate; the calls nearest the limit state
_ONE_INPUT = 0.6  # of the squared error: with so much on one input, that input is named


def gradient_tests(study: Study, rounds: int, beta: float = np.inf) -> Request:
    """For each model with fewer than so many tested pairs, a call beside the one nearest the limit.

    It moves every input, so that an error on any one of them shows.
    """
    request, models = Request(), set[int]()
    for component, read in enumerate(study.problem.components):
        data = study.data(component)
        if data.slopes is None or read.model in models or len(study.running(component)):
            continue
        pairs, movable = close_pairs(data.u, data.slopes), study.movable()
        usable = np.isfinite(data.slopes).all(axis=1) & (remoteness(data.u, beta) <= 1)
        usable[pairs.ravel()] = False
        if len(pairs) < rounds and usable.any():
            row = np.flatnonzero(usable)[np.argmin(np.abs(data.g[usable]))]
            signs = np.random.default_rng([*study.seed, row]).choice([-1.0, 1.0], study.dimension)
            point = data.u[[row]] + TEST_STEP * signs * movable / np.sqrt(movable.sum())
            if study.is_new(point, component)[0]:
                request += Request(point, component)
                models.add(read.model)
    return request


def gradient_note(study: Study, component: int, posterior: Posterior, is_used: bool) -> str:
    """Why the gradient of a component is not used; empty if it is."""
    name, seen = study.problem.components[component].name, study.observations(component)
    if (data := study.data(component)).slopes is not None:
        return (
            ""
            if is_used
            else f"The values of {name} alone gave a better surrogate than its gradient did."
        )
    if (given := seen.slopes(study.problem.components[component])) is None:
        return f"The gradient of {name} failed at most calls, so only its values are used."
    return (
        f"The gradient of {name} disagrees with its values, and was dropped."
        f"{_culprit(study, data, given, posterior)} Check its signs and units, or whether the "
        "output has steps or noise."
    )


def _culprit(study: Study, data: Dataset, given: Array, posterior: Posterior) -> str:
    """The `given` gradients are held against the slope of a surrogate that has not seen them."""
    rows = np.flatnonzero(np.isfinite(given).all(axis=1))
    rows = rows[np.argsort(np.abs(data.g[rows]))[:_COMPARED]]
    found = slopes(lambda u: posterior.unwarp(posterior.mean(u)), data.u[rows], _STEP)
    errors = np.sum((given[rows] - found) ** 2, axis=0)
    axis = int(np.argmax(errors))
    axes = [axis] if errors[axis] > _ONE_INPUT * errors.sum() else list(range(len(errors)))
    if not (size := np.sum(found[:, axes] ** 2)):
        return ""
    ratio = np.sum(given[rows][:, axes] * found[:, axes]) / size
    if len(axes) == 1:
        name = study.problem.input_names[study.problem.space.random[axis]]
        return f" Its largest error is on {name}, where it is {ratio:.2g} times the true slope."
    return f" On the whole it is {ratio:.2g} times the true slope."
