"""The calls that could refute an answer. They are chosen in the solver's inputs alone."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.special import ndtr

from otak._geometry import remoteness, slopes
from otak._types import Array
from otak.core import trace
from otak.core.calls import Calls
from otak.core.forecasts import Forecasts
from otak.core.learner import ORDINARY
from otak.core.limit_state import LimitState
from otak.core.mechanism import Mechanism
from otak.core.paths import Point
from otak.core.probability import Step
from otak.core.scores import Scores
from otak.core.search import Search
from otak.problem.levels import MOST_LEVELS, discrete_inputs
from otak.sampling.clusters import k_means

_RAREST = 7.0  # the reliability index beyond which no search is made: solvers diverge out there
_MODE_POINTS = 400  # failing points, which give the share of a mode to a few per cent
_MOST_MODES = 6  # that are audited apart
_LEAST_MODE = 0.04  # of the probability: a smaller mode is left to the allowance
_LARGE_MODE = 0.25  # of the probability: such a mode needs two such calls, not one
# Standard deviations past the middle of a mode's failures, between which a call tests it. Those on
# its limit state would not show a response that levels off behind it.
_DEPTHS = (-0.1, 1.2)
_PAST = 0.5  # standard deviations beyond that index, so that a slightly wrong aim still gets there
_WAYS = 300  # from the best of which the least margin is sought
_DESCENTS = 4  # steps of that search: the aim need not be exact
_LONGEST_GAP = 0.15  # of a swept range: a repair or a building phase lasts about that long
_CASE_CALLS = 2  # of each load case of the evidence: one for the structures that fail, and one more
_FIXED_POINTS = 200  # at which an input must not vary, to count as fixed


class Checks:
    """They hold one `step` against the calls, and its answer stands if they propose none.

    They only read the table of calls, so what one question has ruled out serves the next. The
    `labels` give each call's mechanism, and one matters up to the reliability index `beta`.
    """

    def __init__(
        self,
        step: Step,
        calls: Calls,
        labels: Array,
        scores: Scores,
        beta: float,
        rng: np.random.Generator,
    ) -> None:
        self._step, self._calls, self._labels = step, calls, labels
        self._scores, self._rng = scores, rng
        self._beta = min(beta, _RAREST)
        self._forecasts = Forecasts(step.belief, step.likeliest)
        self._places = scores(calls.inputs)
        forecasts, is_ordinary = self._forecasts, labels == ORDINARY
        self._is_clear = forecasts.margins(calls.inputs, calls.responses) > 0
        own, foreseen = calls.only(is_ordinary), step.belief.surrogate.held_out()[0]
        self._is_clear[is_ordinary] = forecasts.are_clear(own.inputs, own.responses, foreseen)
        clear = np.vstack([self._places[self._is_clear], scores(calls.running)])
        self.search = Search(step.belief, scores, clear, self._beta)

    def traces(self, count: int) -> Iterator[Array]:
        """So many points for each mechanism that may come nearer than the surrogate has it."""
        places, labels = self._places, self._labels
        outside = np.vstack([places[labels == ORDINARY], self._scores(self._calls.failed)])
        mechanisms = self._step.belief.surrogate.mechanisms
        for label, mechanism in zip(np.setdiff1d(labels, [ORDINARY]), mechanisms, strict=True):
            is_known, inside = partial(self._is_known, mechanism), places[labels == label]
            for _ in range(count):
                u = trace.next_point(is_known, self._scores, inside, outside, self._beta, self._rng)
                if u is None:
                    break
                yield u
                inside = np.vstack([inside, self._scores.of_points(u[None])])  # as if it held

    def _is_known(self, mechanism: Mechanism, u: Array) -> Array:
        belief = self._step.belief
        sent = np.nan_to_num(belief.limit_state.sent_at(u))
        return mechanism.holds(sent) | (belief.median(u) <= 0)

    def challenges(self, power: int) -> Iterator[Array]:
        failed, unclear = self._scores(self._calls.failed), self._places[~self._is_clear]
        return self.search.challenges(power, self._forecasts, failed, unclear, self._rng)

    def audits(self) -> Iterator[Array]:
        """Failing points of each mode that too few calls have tested."""
        if not (possible := self._step.possible):
            return
        scores, u = self._scores, possible.resample(_MODE_POINTS, self._rng)
        failing = scores.whitened(scores.of_points(u))
        places, labels = self._near_places(), k_means(failing, _MOST_MODES)
        for label in np.flatnonzero(np.bincount(labels) > _LEAST_MODE * len(u)):
            own = np.flatnonzero(labels == label)
            radius = np.linalg.norm(centre := failing[own].mean(axis=0))
            way = centre / (radius or 1.0)
            wanted = 2 if len(own) > _LARGE_MODE * len(u) else 1
            for row in own[failing[own] @ way > radius][:wanted]:
                depths = places @ way - radius
                if np.sum((depths > _DEPTHS[0]) & (depths < _DEPTHS[1])) < wanted:
                    places = np.vstack([places, failing[row]])
                    yield u[row]

    def descent(self) -> Iterator[Array]:
        """The point of least margin at the index that matters, unless a call stands near it.

        The search keeps to where calls are likely to be clear, and so away from there.
        """
        belief, scores, radius = self._step.belief.unrounded(), self._scores, self._beta + _PAST
        u = self._rng.standard_normal((_WAYS, belief.limit_state.dimension))
        for _ in range(_DESCENTS):
            u *= radius / np.linalg.norm(u, axis=1, keepdims=True)
            best = u[[np.argmin(np.nan_to_num(belief.median(u), nan=np.inf))]]
            slope = np.nan_to_num(slopes(belief.median, best, _PAST))
            u = np.vstack([best, -slope[slope.any(axis=1)]])
        aim = scores.whitened(scores.of_points(best))[0]
        if not np.any(self._near_places() @ aim > aim @ aim - _PAST * np.linalg.norm(aim)):
            yield best[0]

    def gaps(self, axis: int, places: Array) -> Iterator[Array]:
        """Likely failures at some `places` of a swept `axis`, until no long stretch lacks a call.

        The search keeps to its ends, and a solver that reads it may take another course between.
        """
        u = np.tile(self._step.likeliest, (len(places), 1))
        u[:, axis] = places
        own, called = self._scores.whitened(self._scores.of_points(u)), self._near_places()
        for column in np.flatnonzero(self._scores.is_swept):
            reach = _LONGEST_GAP / 2 * np.ptp(own[:, column])
            gaps = np.abs(own[:, [column]] - called[:, column]).min(axis=1, initial=np.inf)
            while gaps[row := np.argmax(gaps)] > reach:
                gaps = np.minimum(gaps, np.abs(own[:, column] - own[row, column]))
                yield u[row]

    def _near_places(self) -> Array:
        """Whitened, of the calls that do not lie too far out."""
        places = self._scores.whitened(np.vstack([self._places, self._scores(self._calls.running)]))
        return places[remoteness(places, self._beta) <= 1]

    def levels(self) -> Iterator[Array]:
        """Levels have no order, so each that matters is called where failure is likely."""
        limit_state = self._step.belief.limit_state
        for own in discrete_inputs(limit_state.problem.space):
            places = own.places[own.weights > ndtr(-self._beta)]
            if self._scores.axes[own.axis] and len(places) <= MOST_LEVELS:
                u = np.tile(self._step.likeliest, (len(places), 1))
                u[:, own.axis] = places
                sent = limit_state.sent_at(u)
                moved = np.ptp(sent, axis=0) > 0
                is_same = np.isclose(sent[:, None], self._calls.inputs)[..., moved]
                yield from u[~np.any(np.all(is_same, axis=2), axis=1)]


def fixed_inputs(limit_state: LimitState) -> Array:
    """The value of each of the solver's inputs that never varies; NaN for the others."""
    u = np.random.default_rng(0).normal(size=(_FIXED_POINTS, limit_state.dimension))
    sent = limit_state.sent_at(u)
    return np.where(np.ptp(sent, axis=0) == 0, sent[0], np.nan)


def load_cases(step: Step, solver: int, calls: Calls) -> Iterator[Point]:
    """Points for the evidence whose load case too few of a solver's `calls` have been made in.

    A solver may take another course there, which no call at failure would show.
    """
    failing = step.centre.copy()
    failing[: len(step.likeliest)] = step.likeliest
    inputs = np.vstack([calls.inputs, calls.running, calls.failed])
    for belief in (belief for belief in step.given.beliefs if belief.solver == solver):
        fixed = fixed_inputs(belief.limit_state)
        made = np.all(np.isclose(inputs, fixed) | np.isnan(fixed), axis=1).sum()
        for u in belief.own(np.array([step.centre, failing]))[min(made, _CASE_CALLS) :]:
            yield belief.limit_state, u
