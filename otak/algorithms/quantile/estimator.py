"""The default's estimate, at the level that the surrogate gives the probability sought."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from otak._types import Array
from otak.algorithms.adaptive.assessment import Assessment, Estimator
from otak.algorithms.quantile.study import LevelStudy, at_level
from otak.engine.study import Steps
from otak.learning.system_surrogate import SystemSurrogate
from otak.results.levels import Levels, weighted_quantiles
from otak.safeguards import Safeguards
from otak.sampling.clusters import ClusterMixture
from otak.sampling.population import Population
from otak.surrogates.surrogate import Surrogate

_POINTS, _FINAL_POINTS = 3000, 30_000  # a level to 5 % of its probability; a slope to 5 %
_LEAST_BEYOND = 150  # points beyond a level: with fewer, the density must move towards it
_MOST_MOVES = 25  # of the density: each gains a factor of ten or more
_MOST_TRIES = 3  # to weigh a level, if the particles find a mode that the density lacked
_ON_TARGET, _SAMPLING_SLACK = 0.2, 3.0  # in the logarithm of the probability; standard deviations
_FAR_ANCHOR = 0.15  # in reliability index: the forms of surrogate are made for a limit at 0
_FEW_TIES, _ON = 3, 0.01  # calls that show an atom at a level that is missed; within, of the range
_PAD = 1e-3  # of an output that never varies: the threshold lies so far beyond it


class _Following(SystemSurrogate):
    """Hindsight must hold the surrogates of earlier steps against the level of this one."""

    def __init__(self, study: LevelStudy, surrogates: Sequence[Surrogate]) -> None:
        super().__init__(study.problem, surrogates)
        self._study, self._own = study, study.problem

    def margin(self, u: Array) -> Array:
        if self._study.problem is self._own:
            return super().margin(u)
        return SystemSurrogate(at_level(self._own, self._study.level), self.surrogates).margin(u)


class LevelEstimator(Estimator):
    """Moves the study's level before each estimate."""

    def __init__(self, study: LevelStudy, safeguards: Safeguards) -> None:
        self._levels, self._safeguards = study, safeguards
        self._probability = study.settings["Probability"]
        self._proposal = ClusterMixture(None, study.dimension)
        self._withheld: Sequence[int] = ()
        study.move(float(np.median(study.outputs())), anchor=True)
        super().__init__(study, safeguards)

    def fit(self, thorough: bool = False, withheld: Sequence[int] = ()) -> SystemSurrogate:
        study, self._withheld = self._levels, withheld
        if not np.ptp(y := study.outputs()):  # nothing fails, so the safeguards look further out
            pad = study.problem.components[0].sign * _PAD * (abs(y[0]) or 1.0)
            study.move(float(y[0] - pad), anchor=True)
        return super().fit(thorough, withheld)

    def weigh(self, system: SystemSurrogate, thorough: bool = False) -> Assessment:
        study = self._levels
        if not np.ptp(y := study.outputs()):
            study.levels = Levels(np.array([-1.0, 1.0]), y[:2])
            return super().weigh(system, thorough)
        self._locate(system.surrogates[0])
        ends = study.levels.at(-_FAR_ANCHOR), study.levels.at(_FAR_ANCHOR)
        if (is_far := not min(ends) <= study.anchor <= max(ends)) or thorough:
            if is_far:
                self._safeguards.reopen()
            study.move(study.level, anchor=True)
            system = self.fit(thorough, self._withheld)
            self._locate(system.surrogates[0])
        for _ in range(_MOST_TRIES - 1):
            assessment = super().weigh(_Following(study, system.surrogates), thorough)
            self._proposal = assessment.density
            if self._is_on_target(assessment):
                return assessment
            self._locate(system.surrogates[0])
        assessment = super().weigh(_Following(study, system.surrogates), thorough)
        return assessment if self._is_on_target(assessment) else self._missed(assessment)

    def _is_on_target(self, assessment: Assessment) -> bool:
        estimate = assessment.estimate
        self._levels.atom = None
        self._levels.notes.pop("level", None)
        slack = _SAMPLING_SLACK * math.sqrt(estimate.sampling_variance)
        return abs(estimate.probability - self._probability) <= max(
            _ON_TARGET * self._probability, slack
        )

    def _missed(self, assessment: Assessment) -> Assessment:
        """The gap to the probability sought is an error like any other.

        The probability jumps at an atom, and no slope leads off it: that is then the quantile.
        """
        study = self._levels
        study.notes["level"] = (
            "No level was found to have the probability sought: the output may have an atom there."
        )
        estimate = assessment.estimate
        variance = estimate.surrogate_variance + (estimate.probability - self._probability) ** 2
        estimate = replace(estimate, surrogate_variance=variance)
        y, nearest = study.outputs(), study.nearest()
        is_tie = np.sum(y == nearest) >= _FEW_TIES and abs(nearest - study.level) <= _ON * np.ptp(y)
        if is_tie and not study.meets_target(estimate):
            study.atom = nearest
        return replace(assessment, estimate=estimate)

    def _locate(self, surrogate: Surrogate) -> None:
        """By cross-entropy steps from the last density, which mostly needs none."""
        study, rng = self._levels, self._levels.rng
        for _ in range(_MOST_MOVES):
            sample = self._proposal.draw(_POINTS, rng)
            g = _margins(surrogate, sample, rng)
            level = float(weighted_quantiles(g, sample.weights, self._probability))
            if level >= (reached := np.partition(g, _LEAST_BEYOND)[_LEAST_BEYOND]):
                break
            lowest = sample[g <= reached].resample(_POINTS // 4, rng)
            self._proposal = ClusterMixture(lowest, study.dimension)
        study.move(float(study.problem.components[0].response(np.array(level))))
        self._tabulate(g, sample)

    def _tabulate(self, g: Array, sample: Population) -> None:
        study, problem = self._levels, self._levels.problem
        table = Levels.margins_around(problem.limits[0].offset, g, sample.weights)
        outputs = problem.components[0].response(table.outputs)
        study.levels = Levels(table.shifts, outputs, study.lattice())

    def conclude(self, assessment: Assessment) -> Steps:
        sample = assessment.density.draw(_FINAL_POINTS, rng := self._levels.rng)
        self._tabulate(_margins(assessment.system.surrogates[0], sample, rng), sample)
        return (yield from super().conclude(assessment))


def _margins(surrogate: Surrogate, sample: Population, rng: np.random.Generator) -> Array:
    values = [
        part.mean(sample.u) + part.noise * rng.standard_normal(len(sample))
        for part in surrogate.parts
    ]
    return surrogate.combine(values)
