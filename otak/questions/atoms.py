"""A quantile's search from start to end, past the values that an output returns again and again."""

from dataclasses import replace
from functools import partial

import numpy as np

from otak.checks.suite import Checks
from otak.inference.estimate import Estimate, Stop
from otak.inference.estimator import Answer
from otak.inference.learners import SystemLearner
from otak.inference.request import MaySteps, Steps, until
from otak.inference.study import Study
from otak.inference.system import SystemPosterior
from otak.questions.quantile import Quantile, as_atom, level_view, outputs, report_level
from otak.questions.question import Question, converge

LEAST_TIES = 8
"""A few calls tie by chance on a rounded output; so many have been aimed at an atom."""

_JUST_PAST = 0.01  # of the way to the next output: a limit on the atom itself would have no sides
_HELD = (
    10  # calls that must find it rarer to pass the atom, as a surrogate is too soon sure of that
)


def atom_words(atom: float) -> str:
    return f"The output has an atom or a plateau at {atom:.10g}"


def find_quantile(study: Study, probability: float) -> Steps:
    """Whenever the level settles on an atom, find out whether the quantile lies beyond it."""
    start = study.settings.design_size
    while True:
        question = Quantile(study, probability)
        yield from question.catch_up()
        stop = yield from until(converge(question), partial(_is_on_atom, question, start))
        if stop is not None and study.estimate.probability:
            return stop
        if stop := (yield from _look_past(study, question.nearest_output, probability)):
            return stop
        start = len(outputs(study))


def _is_on_atom(question: Quantile, start: int) -> bool:
    """Whether the calls from `start` on, which aim at the level, keep returning one output."""
    y = outputs(question.study)
    aimed = y[max(start, int(np.argmax(y != y[0]))) :]
    return bool(np.ptp(y)) and np.sum(aimed == question.nearest_output) >= LEAST_TIES


class _PastAtom(Question):
    """The probability of a `level` just past an `atom`, which stands for the quantile meanwhile."""

    def __init__(self, study: Study, atom: float, level: float) -> None:
        super().__init__(view := level_view(study, level), SystemLearner(study), Checks(view))
        self._atom = atom

    def answer(self, fitted: SystemPosterior, thorough: bool = False) -> Answer:
        return self.weigh(fitted, thorough)

    def report(self, estimate: Estimate) -> None:
        report_level(self.view, as_atom(estimate, self._atom))


def _look_past(study: Study, atom: float, sought: float) -> MaySteps:
    """Learn the probability of passing the atom; None if that is above the one `sought`."""
    y, sign = outputs(study), study.problem.components[0].sign
    if np.ptp(y):
        gaps, open_at = sign * (atom - y), len(y)
        level = atom - sign * _JUST_PAST * gaps[gaps > 0].min(initial=np.ptp(y))

        def is_decided() -> bool:
            nonlocal open_at
            (low, high), calls = study.estimate.interval(), len(outputs(study))
            open_at = calls if high >= sought else open_at
            return low > sought or calls >= open_at + _HELD

        study.notes["level"] = f"{atom_words(atom)}: many calls return that very value."
        question = _PastAtom(study, atom, level)
        yield from question.catch_up()
        yield from until(converge(question), is_decided)
        del study.notes["level"]
        if study.estimate.probability > sought:
            return None
    y = outputs(study)
    ends = float(y[y < atom].max(initial=-np.inf)), float(y[y > atom].min(initial=np.inf))
    study.estimate = replace(study.estimate, details={"atom": (ends[0], atom, ends[1])})
    return Stop(
        False,
        f"{atom_words(atom)}: {np.sum(y == atom)} calls returned that very value, and to pass it "
        "is less likely than the probability sought. It is given as the quantile, between the next "
        "outputs that were seen; the probability given is that of passing it.",
    )
