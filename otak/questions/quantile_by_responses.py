"""A quantile from the responses of the output's solver: a probability whose threshold moves."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from otak._types import Array
from otak.core.belief import EVERYWHERE, Belief
from otak.core.calls import Calls
from otak.core.domain import Domain
from otak.core.evidence import Given
from otak.core.learner import first_fit
from otak.core.limit_state import LimitState
from otak.core.probability import Step, exactly
from otak.core.surrogate import Surrogate
from otak.core.updated import BEYOND, UpdatedLaw
from otak.inference.calibration import NOTHING
from otak.inference.estimate import Estimate
from otak.inference.study import Study
from otak.questions.by_responses import ByResponses
from otak.questions.quantile import at_level
from otak.results.levels import Levels, history_columns, weighted_quantiles
from otak.sampling.particles import descend_particles
from otak.sampling.population import Population

_POINTS = 3000  # they give a level's probability to about 5 %
_FINAL_POINTS = 30_000  # and these, its slope
_MOST_TRIES = 4  # to weigh a level, since the search for its modes may find one that was lacking
_ON_TARGET = 0.3  # of the probability sought: within this, the level follows from the slope
_SAMPLING_SLACK = 3.0  # standard deviations of a step's sample, which may add to that


class QuantileByResponses(ByResponses):
    """The threshold follows the level that the surrogate gives the `probability` sought."""

    levels: Levels
    """The outputs around the present level, for the next report."""

    def __init__(self, study: Study, probability: float) -> None:
        super().__init__(study)
        self._probability, self._has_level = probability, False

    def step(self, calls: Sequence[Calls], thorough: bool) -> Step | None:
        """None if no level has that probability, as where the output has an atom."""
        if not self._has_level:  # which calls are anomalies depends on the level
            pairs, rng = zip(calls, self.solvers, strict=True), self.study.rng
            first = [first_fit(own, solver.scores, rng) for own, solver in pairs]
            self._descend(first[0], self.question.evidence.on(first))
            self._has_level = True
        question = self.question
        for tries in range(_MOST_TRIES):
            step = self.weigh(calls, thorough, has_moved=tries > 0)
            if not question.odds:
                return step
            sample = question.draw(_FINAL_POINTS if thorough else _POINTS)
            margins = self._margins(step.belief, sample)
            mass, variance = sample.mass(margins <= 0)
            slack = _ON_TARGET * self._probability + _SAMPLING_SLACK * math.sqrt(variance)
            if mass > 0 and abs(mass - self._probability) <= min(slack, self._probability / 2):
                table = Levels.margins_around(0.0, margins, sample.weights)
                read = question.limit_state.problem.components[0]
                self.levels = Levels(table.shifts, read.response(table.outputs))
                self._move(margins, sample)
                return step
            if self._probability / 10 < mass < 10 * self._probability:
                self._move(margins, sample)
            else:
                self._descend(step.belief.surrogate, step.given)
        return None

    def _margins(self, belief: Belief, sample: Population) -> Array:
        return np.nan_to_num(belief.median(sample.u), nan=np.finfo(float).max)

    def _descend(self, surrogate: Surrogate, given: Given) -> None:
        """To a level that is up to one step of subset simulation too rare, given the evidence."""
        belief, rng = Belief(self.question.limit_state, surrogate), self.study.rng
        total = exactly(Domain(EVERYWHERE, given), rng) if given.conditions else 1.0
        law = UpdatedLaw(given, total)
        margin = partial(law.guide, lambda u: self._margins(belief, Population.plain(u)))
        rarest = 10 * self._probability * total
        z, mass, _ = descend_particles(margin, given.dimension, rng, floor=-np.inf, rarest=rarest)
        if total > NOTHING and (margins := margin(z)).min() < BEYOND:
            self._move(margins, Population(z, np.full(len(z), mass / total / len(z)), len(z)))

    def _move(self, margins: Array, sample: Population) -> None:
        problem = self.question.limit_state.problem
        margin = weighted_quantiles(margins, sample.weights, self._probability)
        level = float(problem.components[0].response(margin))
        self.question.limit_state = LimitState(at_level(problem, level, anchor=True))

    def report(self, estimate: Estimate, step: Step) -> None:
        estimate = self.levels.centred(self.with_margins(estimate, step), self._probability)
        self.study.moved = step.belief.limit_state.problem
        self.study.report(estimate, **history_columns(estimate))
