"""Which surrogate learns each component of a study."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from otak._types import Array
from otak.inference.calibration import CalibratedLearner, reliability_index
from otak.inference.gradient_and_coarse import GradientAndCoarseLearners, gradient_tests
from otak.inference.pairs import MOST_CALLS, Pairs
from otak.inference.request import Request
from otak.inference.study import Study
from otak.inference.system import SystemPosterior
from otak.inference.view import View
from otak.problem.features import feature_maps
from otak.problem.levels import discrete_inputs
from otak.surrogates.gp.few_calls import FewCallsLearner
from otak.surrogates.kriging import KrigingLearner
from otak.surrogates.outputs.grouping import Grouping
from otak.surrogates.posterior import Learner, Posterior
from otak.surrogates.selection import KindSelection

_RETRACED = 14  # calls that a resumed run foresees again: calibration has forgotten older ones
_LEAST_REPLICATES = 2  # so many replicates that never differ show that a model has no noise
_REPLICATED = 0.1  # this share of the calls are replicates, until the noise is clear
_CLEAR_NOISE = 0.3  # of the surrogate's errors at the calls: from there on, it tells noise apart


def plain_learner(
    study: Study, canonical: Callable[[Array], Array] | None = None
) -> KrigingLearner:
    """The user's Kriging; as published, with no prior on its scales."""
    kriging, prior = study.settings["Surrogate"], not study.settings.as_published
    return KrigingLearner(kriging, study.dimension, canonical, prior, study.notes)


def kriging_learner(study: Study) -> KrigingLearner | FewCallsLearner:
    """`plain_learner`, in coordinates over which a smooth model is smooth whatever the law."""
    space = study.problem.space
    if space.is_rough:
        return FewCallsLearner(plain_learner(study), space.unfolded, capped=False)
    return plain_learner(study, study.canonical)


class SystemLearner:
    """The default method's calibrated posterior of every component."""

    def __init__(self, study: Study) -> None:
        self._study, study.seeks_noise = study, not study.settings["Surrogate"]
        self._features = feature_maps(study.problem.space, logs=True)
        is_noisy, count = study.settings.is_stochastic, len(study.problem.components)
        self._coarse = (
            SystemLearner(study.coarse.study)
            if study.coarse and study.uses_gradient_or_coarse
            else None
        )
        self._gradient_and_coarse = GradientAndCoarseLearners(
            study, self._features, self._coarse_posterior
        )
        self._probability = 0.5
        self._each = [self._learner(component, is_noisy) for component in range(count)]
        self._pairs: dict[int, Pairs] = {}
        self._paired = Counter[int]()

    def _learner(self, component: int, is_noisy: bool) -> CalibratedLearner[Posterior]:
        study, space = self._study, self._study.problem.space
        own: Learner[Posterior]
        if study.settings["Surrogate"]:
            own = kriging_learner(study)
        elif envelope := study.problem.components[component].envelope:
            features = feature_maps(space, mixed=True)
            own = Grouping(envelope, features, study.dimension, study.rng, is_noisy)
        else:
            own = KindSelection(study.dimension, self._features, study.rng, space, is_noisy)
        return CalibratedLearner(
            study, self._gradient_and_coarse.beside(own, component, is_noisy), component, is_noisy
        )

    def _coarse_posterior(self, component: int) -> Posterior:
        assert self._coarse is not None
        view = replace(View.of(self._coarse._study), threshold_moves=True)
        return self._coarse.update(view, self._probability).surrogates[component]

    def update(
        self, view: View, probability: float, thorough: bool = False, withheld: Sequence[int] = ()
    ) -> SystemPosterior:
        """`withheld` has the model of each of the last calls that are to be left out."""
        posteriors, self._pairs, self._probability, study = [], {}, probability, self._study
        if self._coarse and study.coarse:
            study.coarse.follow()
        for component, learner in enumerate(self._each):
            data = view.data(component)
            data = data[: max(len(data) - withheld.count(data.component.model), 2)]
            posterior = learner.update(data, probability, thorough)
            if not (learner.is_noisy or self._study.settings["Surrogate"]):
                pairs = Pairs.of(posterior, data, reliability_index(probability))
                if pairs.show_noise:  # all that was learnt so far took it for a shape
                    self._each[component] = learner = self._learner(component, is_noisy=True)
                    posterior = learner.update(data, probability, thorough)
                else:
                    self._pairs[component] = pairs
            posteriors.append(posterior)
        self._study.notes.pop("shape", None)
        for posterior, read in zip(posteriors, view.problem.components, strict=True):
            if advice := posterior.advice(read):
                self._study.notes["shape"] = advice
        self._gradient_and_coarse.note(posteriors)
        return SystemPosterior(view.problem, posteriors)

    def call_coarse(self) -> bool:
        """Call the coarse model, if that removes more error for its cost. Says whether it did."""
        made = self._gradient_and_coarse.call_coarse([learner.widening for learner in self._each])
        for learner in self._each if made else ():
            learner.forget()
        return made

    def close_pairs(self) -> Request:
        """For each model, a call just beside an earlier one, while its errors may be noise."""
        study, request, models = self._study, Request(), set[int]()
        if tests := gradient_tests(study, 2, reliability_index(self._probability)):
            return tests
        free = study.movable()
        free[[own.axis for own in discrete_inputs(study.problem.space)]] = False
        if sweep := study.problem.sweep:
            free[sweep.axis(study.problem.space)] = False
        for component, pairs in self._pairs.items():
            model = study.problem.components[component].model
            is_open = self._paired[model] < MOST_CALLS and not len(study.running(component))
            point = pairs.next_point(free, study.rng) if is_open and model not in models else None
            if point is not None and study.is_new(point[None], component)[0]:
                request += Request(point[None], component)
                self._paired[model] += 1
                models.add(model)
        return request

    def replicates(self, fitted: SystemPosterior) -> Request:
        """For a stochastic model, a second call at the point that is the nearest to the limit.

        A replicate shows the noise whatever the surrogate is. It pays while that is still taken for
        a shape; after that, a call at a new point shows it as well, and more besides.
        """
        study, request = self._study, Request()
        for component in study.problem.one_component_per_model:
            if study.observations(component).echoes >= _LEAST_REPLICATES:
                continue
            data, parts = study.data(component), fitted.surrogates[component].parts
            _, rows, counts = np.unique(data.u, axis=0, return_index=True, return_counts=True)
            is_clear = any(p.noise_law and p.noise_law.share > _CLEAR_NOISE for p in parts)
            wanted = max(_LEAST_REPLICATES, 0 if is_clear else _REPLICATED * len(data))
            single = rows[counts == 1]
            if len(data) - len(rows) < wanted and len(single) and not len(study.running(component)):
                request += Request(data.u[single[[np.argmin(np.abs(data.g[single]))]]], component)
        return study.anew(request)

    def attend(self, view: View, u: Array, weights: Array) -> None:
        for component in range(len(view.problem.components)):
            self._each[view.place(component)].learner.attend(view.inputs.lift(u), weights)


def missed_steps(view: View) -> list[Sequence[int]]:
    """What to withhold at each step, so that a resumed run goes through its last calls again.

    That tells it how well they were foreseen, which the calibration needs.
    """
    study, components = view.study, view.problem.one_component_per_model
    spare = sum(max(len(view.data(c)) - study.settings.design_size, 0) for c in components)
    models = [call.model for call in study.ledger.calls if call.y is not None]
    return [models[-count:] for count in range(min(spare, _RETRACED), 0, -1)]
