"""Which surrogate learns each component of a study."""

from collections.abc import Callable, Sequence

from otak._types import Array
from otak.inference.calibration import CalibratedLearner
from otak.inference.drift import STEPS_KEPT
from otak.inference.study import Study
from otak.inference.system import SystemPosterior
from otak.inference.view import View
from otak.problem.features import feature_maps
from otak.surrogates.gp.few_calls import FewCallsLearner
from otak.surrogates.kriging import KrigingLearner
from otak.surrogates.outputs.grouping import Grouping
from otak.surrogates.posterior import Learner, Posterior
from otak.surrogates.selection import KindSelection


def plain_learner(
    study: Study, canonical: Callable[[Array], Array] | None = None
) -> KrigingLearner:
    """The user's Kriging; as published, with no prior on its scales."""
    kriging, prior = study.settings["Surrogate"], not study.settings.as_published
    return KrigingLearner(kriging, study.dimension, canonical, prior, study.notes)


def kriging_learner(study: Study) -> KrigingLearner | FewCallsLearner:
    """`plain_learner`, in coordinates over which a smooth model is smooth whatever the law."""
    if (space := study.problem.space).is_rough:
        return FewCallsLearner(plain_learner(study), space.unfolded, capped=False)
    return plain_learner(study, study.canonical)


def _learners(study: Study) -> list[Learner[Posterior]]:
    components, space = study.problem.components, study.problem.space
    if study.settings["Surrogate"]:
        return [kriging_learner(study) for _ in components]
    features = feature_maps(space, logs=True)
    return [
        Grouping(read.envelope, feature_maps(space, mixed=True), study.dimension, study.rng)
        if read.envelope
        else KindSelection(study.dimension, features, study.rng, space)
        for read in components
    ]


class SystemLearner:
    """The default method's calibrated posterior of every component."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._each = [CalibratedLearner(study, own, c) for c, own in enumerate(_learners(study))]

    def update(
        self, view: View, probability: float, thorough: bool = False, withheld: Sequence[int] = ()
    ) -> SystemPosterior:
        """`withheld` has the model of each of the last calls that are to be left out."""
        posteriors = []
        for component, learner in enumerate(self._each):
            data = view.data(component)
            data = data[: max(len(data) - withheld.count(data.component.model), 2)]
            posteriors.append(learner.update(data, probability, thorough))
        self._study.notes.pop("shape", None)
        for posterior, read in zip(posteriors, view.problem.components, strict=True):
            if advice := posterior.advice(read):
                self._study.notes["shape"] = advice
        return SystemPosterior(view.problem, posteriors)

    def attend(self, u: Array, weights: Array) -> None:
        for calibrated in self._each:
            calibrated.learner.attend(u, weights)


def missed_steps(view: View) -> list[Sequence[int]]:
    """What to withhold at each step, so that a resumed run goes through its last calls again.

    That tells it how well they were foreseen, which the calibration needs.
    """
    study, components = view.study, view.problem.one_component_per_model
    spare = sum(max(len(view.data(c)) - study.settings.design_size, 0) for c in components)
    models = [call.model for call in study.ledger.calls if call.y is not None]
    return [models[-count:] for count in range(min(spare, STEPS_KEPT), 0, -1)]
