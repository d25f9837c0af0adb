"""The surrogates of one solver, from step to step of a question."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from otak._geometry import farthest, remoteness
from otak._types import Array
from otak.core.belief import Belief
from otak.core.calls import Calls
from otak.core.forecasts import Forecasts
from otak.core.learner import Learner
from otak.core.limit_state import LimitState
from otak.core.probability import Step
from otak.core.scores import Scores
from otak.core.surrogate import Surrogate

_FIRST_INDEX = 3.7  # a guess of the reliability index, which only says which calls lie far out
_LAST_FITS = 4  # that must agree before a stop: a run would otherwise end on any dip of its error
_USUAL_POINTS = 200  # of another load case: they show the range of its inputs
_MOST_KNOWN = 300  # earlier calls that are learnt from: a fit on more would take seconds


def spread(scores: Array) -> Array:
    """The rows of the calls to learn from: of too many, the latest half and a spread of others."""
    if len(scores) <= _MOST_KNOWN:
        return np.arange(len(scores))
    older, latest = np.split(scores, [-_MOST_KNOWN // 2])
    return np.append(
        np.sort(farthest(older, latest, len(latest))), np.arange(len(older), len(scores))
    )


class Fits:
    """`cases` are the limit states that read the `solver`: first the failure event, if it does."""

    def __init__(
        self, solver: int, cases: Sequence[LimitState], called: Array, rng: np.random.Generator
    ) -> None:
        self._solver, self._limit_state, self._rng = solver, cases[0], rng
        for case in cases[1:]:  # the chart must hold every input that one of them moves
            usual = case.sent_at(rng.standard_normal((_USUAL_POINTS, case.dimension)))
            called = np.vstack([called, usual[np.isfinite(usual).all(axis=1)]])
        self.scores = Scores(cases[0], called, rng)
        self._others = [Scores(case, called, rng) for case in cases[1:]]
        self.latest: deque[Surrogate] = deque(maxlen=_LAST_FITS)
        self._inputs = np.empty(0)
        self.learner = self._new_learner()

    def fit(self, calls: Calls, limit_state: LimitState, step: Step | None) -> Surrogate:
        """For the failure event as it is now, after the last `step`."""
        self._limit_state = limit_state if self._solver == 0 else self._limit_state
        if not np.array_equal(calls.inputs[: len(self._inputs)], self._inputs) and self.latest:
            self.learner = self._new_learner()  # an earlier call has turned out to be an outlier
        if not np.array_equal(calls.inputs, self._inputs):
            self._likeliest = step.likeliest if step else np.zeros(limit_state.dimension)
            self._beta = step.index() if step else _FIRST_INDEX
            paths = step and step.paths.get(self._solver)
            self.latest.append(self.learner.fit(calls, self._beta, paths.limits() if paths else {}))
            self._inputs = calls.inputs
        return self.latest[-1]

    def _new_learner(self) -> Learner:
        width = self._limit_state.width
        return Learner(self.scores, width, self._are_anomalies, self._remoteness, self._rng)

    def _each_remoteness(self, inputs: Array) -> Array:
        each = (self.scores, *self._others)
        return np.array([remoteness(own.whitened(own(inputs)), self._beta) for own in each])

    def _remoteness(self, inputs: Array) -> Array:
        return self._each_remoteness(inputs).min(axis=0)

    def _are_anomalies(
        self, surrogate: Surrogate, calls: Calls, foreseen: Array, deviations: Array
    ) -> Array:
        """Mechanisms are those of failure: a call that serves the evidence alone shows none."""
        if self._solver:
            return np.zeros(len(calls), dtype=bool)
        belief = Belief(self._limit_state, Surrogate(surrogate.groups))
        found = Forecasts(belief, self._likeliest).are_anomalies(calls, foreseen, deviations)
        far, *others = self._each_remoteness(calls.inputs)
        return found & ((far <= 1) | np.all(np.greater(others, 1), axis=0))
