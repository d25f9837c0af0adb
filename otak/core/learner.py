"""Fitting the surrogate of a solver as its calls come in."""

from collections.abc import Callable, Mapping

import numpy as np

from otak._types import Array
from otak.core.calls import Calls
from otak.core.design import SPARE_CALLS
from otak.core.digits import Digits
from otak.core.groups import GroupLearner, Limit
from otak.core.mechanism import Mechanism, MechanismLearner
from otak.core.scores import Scores
from otak.core.surrogate import Surrogate

_MOST_APART = 6  # responses with a process of their own: more would take long, and gain little
_SURPRISE = 3.0  # standard deviations, for a call to join a mechanism; half as many if expected
_REACH = 2.0  # standard deviations of a border, within which a call may lie inside it
_ALIGNED = 0.7  # the cosine between the errors of two calls that may show one mechanism
_MOST_MECHANISMS = 4  # with more, the responses are just rough
# Of the calls. A true border has calls on both its sides; with more, the ordinary fit is at fault,
# and would never get the calls that mend it.
_MOST_IN_MECHANISMS = 2 / 3
_REPLAYS = 25  # fits, with which earlier calls are gone through
ORDINARY = -1
"""The label of a call that lies in no mechanism."""

Judge = Callable[[Surrogate, Calls, Array, Array], Array]
"""Which calls are anomalies, given the responses foreseen and the errors in deviations."""


class Learner:
    """It sets the calls that show a mechanism apart, so that they do not bend the ordinary fit.

    Of many responses, those that matter are learnt apart, and the rest share one process.
    """

    def __init__(
        self,
        scores: Scores,
        width: int,
        judge: Judge,
        remoteness: Callable[[Array], Array],
        rng: np.random.Generator,
    ) -> None:
        """`remoteness` is over 1 at the inputs that lie too far out to matter."""
        self._scores, self._width, self._judge, self._rng = scores, width, judge, rng
        self._remoteness = remoteness
        self._groups: list[GroupLearner] = []
        self._group(list(range(width)) if width <= _MOST_APART else [])
        self._mechanisms: list[MechanismLearner] = []
        self._active: list[int] = []  # those that have calls
        self._last: Surrogate | None = None
        self.labels = np.empty(0, dtype=int)
        """The mechanism of each call."""

    def _group(self, apart: list[int]) -> None:
        known = {tuple(group.columns): group for group in self._groups}
        rest = tuple(np.setdiff1d(np.arange(self._width), apart))
        self._groups = [
            known.get(columns) or GroupLearner(self._scores.chart, np.array(columns), self._rng)
            for columns in (*((column,) for column in apart), rest)
            if columns
        ]
        self._apart = apart

    def fit(self, calls: Calls, beta: float, limits: Mapping[int, Limit]) -> Surrogate:
        """`limits` are those of the responses that hold much of the error, the first the most."""
        if wanted := [column for column in limits if column not in self._apart]:
            self._group([*self._apart, *wanted][:_MOST_APART])
        if self._last is None:  # earlier calls are foreseen in turn, as if they were made now
            first = self._scores.rank + SPARE_CALLS
            for size in range(first, len(calls), max(len(calls) - first, 0) // _REPLAYS + 1):
                self._fit(calls.only(np.arange(size)), beta, {})
        return self._fit(calls, beta, limits)

    def _fit(self, calls: Calls, beta: float, limits: Mapping[int, Limit]) -> Surrogate:
        new = np.arange(len(self.labels), len(calls))
        self.labels = np.append(self.labels, np.full(len(new), ORDINARY))
        if self._last is not None and len(new):
            self._sort(self._last, calls, new, *self._last.forecasts(calls.only(new)))
        ordinary = self._ordinary(calls, beta, limits)
        if self._review(ordinary, calls):
            ordinary = self._ordinary(calls, beta, limits)
        mechanisms = self._fitted_mechanisms(ordinary, calls, beta)
        self._last = Surrogate(ordinary.groups, mechanisms, Digits.of(calls.responses))
        return self._last

    def _ordinary(self, calls: Calls, beta: float, limits: Mapping[int, Limit]) -> Surrogate:
        calls = calls.only(self.labels == ORDINARY)
        far = self._remoteness(calls.inputs)
        return Surrogate(
            [own.fit(calls, far, beta, limits.get(int(own.columns[0]))) for own in self._groups]
        )

    def _review(self, ordinary: Surrogate, calls: Calls) -> bool:
        """Sort the calls again on this fit; say whether any has moved."""
        before = self.labels.copy()
        if np.mean(before != ORDINARY) > _MOST_IN_MECHANISMS:
            self.labels[:] = ORDINARY
            return True
        if len(rows := np.flatnonzero(before != ORDINARY)):
            foreseen, deviations = ordinary.forecasts(own := calls.only(rows))
            # A wide forecast must not excuse a call, or the fit would take in a hinge by degrees.
            is_large = self._judge(ordinary, own, foreseen, np.full(len(rows), np.inf))
            pairs = zip(before[rows], own.responses - foreseen, strict=True)
            is_faint = [self._mechanisms[label].is_faint(errors) for label, errors in pairs]
            self.labels[rows[((deviations < _SURPRISE / 2) | is_faint) & ~is_large]] = ORDINARY
        rows = np.flatnonzero(before == ORDINARY)
        if self._last is not None and len(rows) > self._scores.rank + 2 * SPARE_CALLS:
            self._sort(ordinary, calls, rows, *ordinary.held_out(), only_worst=True)
        return bool(np.any(self.labels != before))

    def _sort(
        self,
        surrogate: Surrogate,
        calls: Calls,
        rows: Array,
        foreseen: Array,
        deviations: Array,
        only_worst: bool = False,
    ) -> None:
        """Give each of these `rows` that is not ordinary to the mechanism that it is most like."""
        errors = calls.responses[rows] - foreseen
        is_anomaly = self._judge(surrogate, calls.only(rows), foreseen, deviations)
        for i in np.argsort(-deviations):
            label = self._likest(
                calls.inputs[rows[i]], errors[i], deviations[i], bool(is_anomaly[i])
            )
            if label == ORDINARY and is_anomaly[i]:
                label = self._new_mechanism(calls, errors[i])
            self.labels[rows[i]] = label
            if only_worst and label != ORDINARY:  # it may be what spoils the others' forecasts
                return

    def _likest(self, inputs: Array, errors: Array, deviations: float, is_anomaly: bool) -> int:
        assert self._last is not None
        for label, fitted in zip(self._active, self._last.mechanisms, strict=True):
            learner = self._mechanisms[label]
            excess = fitted.excess_at(inputs[None])(np.zeros((1, fitted.fields - 1)))
            mean, sd = fitted.region.widened(fitted.chart(inputs[None]), fitted.widening)
            is_expected = learner.depths(errors) > learner.depths(excess).item() / 2
            is_off = deviations > (_SURPRISE / 2 if is_expected else _SURPRISE)
            may_hold = mean[0] < _REACH * sd[0] and not learner.is_faint(errors)
            if learner.alignments(errors) > _ALIGNED and (is_anomaly or (may_hold and is_off)):
                return label
        return ORDINARY

    def _new_mechanism(self, calls: Calls, errors: Array) -> int:
        for label, learner in enumerate(self._mechanisms):
            if learner.alignments(errors) > _ALIGNED:
                return label
        if len(self._mechanisms) >= _MOST_MECHANISMS:
            return ORDINARY
        usual = calls.responses[: self._scores.rank + SPARE_CALLS]
        scales = usual.std(axis=0) + np.abs(usual.mean(axis=0)) + np.finfo(float).tiny ** 0.25
        self._mechanisms.append(MechanismLearner(self._scores.chart, errors, scales))
        return len(self._mechanisms) - 1

    def _fitted_mechanisms(self, ordinary: Surrogate, calls: Calls, beta: float) -> list[Mechanism]:
        self._active = np.setdiff1d(self.labels, [ORDINARY]).tolist()
        outside, fitted = calls.only(self.labels == ORDINARY), []
        for label in self._active:
            own = calls.only(self.labels == label)
            excess = own.responses - ordinary.predict(own.inputs)
            errors = outside.responses - ordinary.held_out()[0]
            fitted.append(
                self._mechanisms[label].fit(own.inputs, excess, outside.inputs, errors, beta)
            )
        return fitted


def first_fit(calls: Calls, scores: Scores, rng: np.random.Generator) -> Surrogate:
    """On the calls of an initial design, before there is an event to tell anomalies by."""
    calls = calls.only(np.arange(min(len(calls), scores.rank + SPARE_CALLS)))
    columns, near = np.arange(calls.responses.shape[1]), np.zeros(len(calls))
    return Surrogate([GroupLearner(scores.chart, columns, rng).fit(calls, near, np.inf, None)])
