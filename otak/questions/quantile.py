"""The level of an output that has a given probability."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from otak._types import Array
from otak.checks.suite import Checks
from otak.evaluation.lattice import lattice_step
from otak.inference.estimate import Estimate
from otak.inference.estimator import Answer, Estimator
from otak.inference.learners import SystemLearner
from otak.inference.request import Steps
from otak.inference.study import Study
from otak.inference.system import SystemPosterior
from otak.inference.view import View
from otak.problem.problem import Problem
from otak.questions.question import Question
from otak.results.levels import Levels, history_columns, weighted_quantiles
from otak.sampling.clusters import ClusterMixture
from otak.sampling.population import Population

_POINTS = 3000  # they give a level's probability to 5 %
_FINAL_POINTS = 30_000  # they give its slope as well
_LEAST_BEYOND = 150  # points beyond a level: with fewer, the density must move towards it
_MOST_MOVES = 25  # of the density: each gains a factor of ten or more
_MOST_TRIES = 3  # to weigh a level, if the particles find a mode that the density lacked
_ON_TARGET = 0.2  # of the probability sought: a level that comes this near is kept
_SAMPLING_SLACK = 3.0  # standard deviations: so is one that only sampling sets apart
_FAR_ANCHOR = 0.15  # in reliability index: the forms of surrogate are made for a limit at 0
_FEW_TIES = 3  # so many tied calls show an atom
_ON = 0.01  # of the outputs' range: a level this near to the atom lies on it
_PAD = 1e-3  # of an output that never varies: the threshold lies so far beyond it


def at_level(problem: Problem, level: float, anchor: bool = False) -> Problem:
    """With its limit at this output. Margins are counted from there too if it is the `anchor`."""
    read = replace(problem.components[0], threshold=level) if anchor else problem.components[0]
    limit = replace(problem.limits[0], offset=float(read.margin(np.array(level))))
    return replace(problem, components=(read,), limits=(limit,))


def outputs(study: Study) -> Array:
    return (data := study.data()).component.value(data.y)


def level_view(study: Study, level: float) -> View:
    study.reseed()
    return replace(
        View.of(study), problem=at_level(study.problem, level, True), threshold_moves=True
    )


def report_level(view: View, estimate: Estimate) -> None:
    view.study.moved = view.problem
    view.study.report(estimate, **history_columns(estimate))


def as_atom(estimate: Estimate, atom: float) -> Estimate:
    return replace(estimate, details={"atom": (-np.inf, atom, np.inf)})


class Quantile(Question):
    """The threshold follows the level that the posterior gives the `probability` sought.

    The posterior is fitted around an *anchor*, which only moves once the level is far from it.
    """

    levels: Levels
    """The outputs around the present level, for the next report."""

    def __init__(self, study: Study, probability: float) -> None:
        view = level_view(study, float(np.median(outputs(study))))
        super().__init__(view, SystemLearner(study), Checks(view, grouped=True))
        self.probability, self.estimator = probability, Estimator(probability)
        self._proposal = ClusterMixture(None, study.dimension)
        self._atom: float | None = None

    @property
    def level(self) -> float:
        problem = self.view.problem
        return float(problem.components[0].response(np.array(problem.limits[0].offset)))

    @property
    def nearest_output(self) -> float:
        return float((y := outputs(self.study))[np.argmin(np.abs(y - self.level))])

    def _move(self, level: float, anchor: bool = False) -> None:
        self.view = replace(self.view, problem=at_level(self.view.problem, level, anchor))

    def fit(self, thorough: bool = False, withheld: Sequence[int] = ()) -> SystemPosterior:
        return self.learner.update(self.view, self.probability, thorough, withheld)

    def step(self, thorough: bool = False, withheld: Sequence[int] = ()) -> Answer:
        read = self.view.problem.components[0]
        if not np.ptp(y := outputs(self.study)):  # nothing fails, so the checks look further out
            self._move(float(y[0] - read.sign * _PAD * (abs(y[0]) or 1.0)), anchor=True)
            self.levels = Levels(np.array([-1.0, 1.0]), y[:2])
            return self.weigh(self.fit(thorough, withheld), thorough)
        self._locate(fitted := self.fit(thorough, withheld))
        ends = self.levels.at(-_FAR_ANCHOR), self.levels.at(_FAR_ANCHOR)
        if is_far := not min(ends) <= read.threshold <= max(ends):
            self.checks.reopen()
        if is_far or thorough:
            self._move(self.level, anchor=True)
            self._locate(fitted := self.fit(thorough, withheld))
        return self.answer(fitted, thorough)

    def answer(self, fitted: SystemPosterior, thorough: bool = False) -> Answer:
        self._atom = None
        self.view.notes.pop("level", None)
        for tries_left in reversed(range(_MOST_TRIES)):
            estimate = (answer := self.weigh(fitted, thorough)).estimate
            self._proposal = answer.density if tries_left else self._proposal
            slack = _SAMPLING_SLACK * math.sqrt(estimate.sampling_variance)
            if abs(estimate.probability - self.probability) <= max(
                _ON_TARGET * self.probability, slack
            ):
                return answer
            if tries_left:
                self._locate(fitted)
        return replace(answer, estimate=self._missed(estimate))

    def _missed(self, estimate: Estimate) -> Estimate:
        """The gap to the probability sought is an error like any other.

        The probability jumps at an atom, and no slope leads off it: that is then the quantile.
        """
        self.view.notes["level"] = (
            "No level was found to have the probability sought: the output may have an atom there."
        )
        variance = estimate.surrogate_variance + (estimate.probability - self.probability) ** 2
        estimate = replace(estimate, surrogate_variance=variance)
        y, nearest = outputs(self.study), self.nearest_output
        is_tie = np.sum(y == nearest) >= _FEW_TIES and abs(nearest - self.level) <= _ON * np.ptp(y)
        if is_tie and not self.study.meets_target(estimate):
            self._atom = nearest
        return estimate

    def _locate(self, fitted: SystemPosterior) -> None:
        """Find the level by cross-entropy steps from the last density, which mostly needs none."""
        if self._proposal.dimension != fitted.dimension:
            self._proposal = ClusterMixture(None, fitted.dimension)
        for _ in range(_MOST_MOVES):
            sample = self._proposal.draw(_POINTS, self.view.rng)
            g = self._margins(fitted, sample)
            level = float(weighted_quantiles(g, sample.weights, self.probability))
            if level >= (reached := np.partition(g, _LEAST_BEYOND)[_LEAST_BEYOND]):
                break
            lowest = sample[g <= reached].resample(_POINTS // 4, self.view.rng)
            self._proposal = ClusterMixture(lowest, fitted.dimension)
        self._move(float(self.view.problem.components[0].response(np.array(level))))
        self._tabulate(g, sample)

    def _margins(self, fitted: SystemPosterior, sample: Population) -> Array:
        return fitted.surrogates[0].combine(fitted.means(sample.u))

    def _tabulate(self, g: Array, sample: Population) -> None:
        problem, step = self.view.problem, lattice_step(outputs(self.study) - self.level)
        table = Levels.margins_around(problem.limits[0].offset, g, sample.weights)
        lattice = (self.nearest_output, step) if step else None
        self.levels = Levels(table.shifts, problem.components[0].response(table.outputs), lattice)

    def conclude(self, answer: Answer) -> Steps:
        sample = answer.density.draw(_FINAL_POINTS, self.view.rng)
        self._tabulate(self._margins(answer.fitted, sample), sample)
        return (yield from super().conclude(answer))

    def report(self, estimate: Estimate) -> None:
        if self._atom is None:
            report_level(self.view, self.levels.centred(estimate, self.probability))
        else:
            report_level(self.view, as_atom(estimate, self._atom))
