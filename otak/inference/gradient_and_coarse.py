"""What a solver offers besides its values: whether it is in use, and what to say of it."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from otak._geometry import remoteness, slopes
from otak._types import Array
from otak.evaluation.dataset import Dataset
from otak.evaluation.gradients import TEST_STEP, close_pairs
from otak.inference.request import Request
from otak.inference.study import Study
from otak.problem.features import Map
from otak.surrogates.contest import Contest
from otak.surrogates.linked import LinkLearner
from otak.surrogates.posterior import Learner, Posterior
from otak.surrogates.slopes.fit import SlopeLearner

_STEP = 0.2  # this finite difference gives the slope of a surrogate
_COMPARED = 12  # gradients are held against it at so many calls, the nearest to the limit state
_ONE_INPUT = 0.6  # of the squared error: with so much on one input, that input is named


class GradientAndCoarseLearners:
    """The learners that have a gradient or a coarse model, each in a `Contest` with the usual one.

    `coarse` gives the posterior of a component of the coarse model.
    """

    def __init__(
        self, study: Study, features: Sequence[Map], coarse: Callable[[int], Posterior]
    ) -> None:
        self._study, self._features, self._coarse = study, features, coarse
        self._contests: dict[int, Contest] = {}
        self._links: dict[int, LinkLearner] = {}

    def beside(
        self, plain: Learner[Posterior], component: int, is_noisy: bool
    ) -> Learner[Posterior]:
        """`plain` alone, if this component has neither or has shown noise."""
        study = self._study
        helped: Learner[Posterior] | None = None
        self._contests.pop(component, None)
        if study.data(component).slopes is not None:
            helped = SlopeLearner(self._features)
        elif study.coarse and study.coarse.is_useful:
            helped = self._links[component] = LinkLearner(partial(self._coarse, component))
        if helped is None or is_noisy:
            return plain
        self._contests[component] = Contest(helped, plain)
        return self._contests[component]

    def _is_used(self, component: int) -> bool:
        return component in self._contests and self._contests[component].is_helped

    def note(self, posteriors: Sequence[Posterior]) -> None:
        """Tell the user of each gradient or coarse model that the `posteriors` do not rest on."""
        study, unused = self._study, [c for c in range(len(posteriors)) if not self._is_used(c)]
        if study.uses_gradient:
            words = " ".join(_gradient_note(study, c, posteriors[c]) for c in unused)
        elif self._links:
            names = ", ".join(study.problem.components[c].name for c in unused)
            words = names and (
                f"The coarse model misleads on {names}, or is no longer needed: the model's own "
                "calls alone gave a better surrogate."
            )
        else:
            return
        study.notes.pop("gradient or coarse", None)
        if words:
            study.notes["gradient or coarse"] = words

    def call_coarse(self, widenings: Sequence[float]) -> bool:
        """Where that pays, given the factor that calibration puts on each component's link."""
        coarse, made = self._study.coarse, 0
        for component, link in self._links.items():
            uncertain, link.uncertain = link.uncertain, None
            if not (coarse and coarse.is_affordable() and self._is_used(component)):
                continue
            if link.last and uncertain and len(uncertain[0]):
                u = uncertain[0]
                own, linked = link.last.covariances(u)
                linked = linked * widenings[component] ** 2
                weights = uncertain[1] / np.sqrt(own.diagonal() + linked.diagonal() + 1e-300)
                made += coarse.call(Request(coarse.worthwhile(u, weights, (own, linked)), 0))
        return bool(made)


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


def _gradient_note(study: Study, component: int, posterior: Posterior) -> str:
    """Why the gradient of a component is not used."""
    name, seen = study.problem.components[component].name, study.observations(component)
    data = study.data(component)
    if data.slopes is not None:
        return f"The values of {name} alone gave a better surrogate than its gradient did."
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
