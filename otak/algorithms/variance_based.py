"""What the two variance-based methods share: one step of the flow chart of Menz et al. (2021)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from otak._types import Array
from otak.algorithms.base import Algorithm
from otak.algorithms.rare_event import best_points, widened
from otak.algorithms.settings import LearningFunctionSetting, SurrogateSetting
from otak.algorithms.study import Study
from otak.learning.errors import misclassification, representatives
from otak.learning.functions import EFFunction
from otak.learning.screening import Screen
from otak.learning.variances import split_variance
from otak.results.estimate import Estimate, Stop
from otak.results.variance_based import Action, VarianceBasedResult
from otak.sampling.population import Population
from otak.surrogates.gaussian_process import GaussianProcess

_SETTLED = 6.0


class Balance:
    """The split of the variance for one Kriging on one population (steps 4 to 7)."""

    def __init__(
        self,
        study: Study,
        process: GaussianProcess,
        population: Population,
        screen: Screen,
        target: float,
    ) -> None:
        self._study, self._process, self._screen = study, process, screen
        for full in (False, True):
            screen.update(process, _SETTLED, full)
            live = screen.mean <= 0
            live[screen.rows] = True
            self._live = population[live], screen.mean[live], screen.sd[live]
            self.split = split = split_variance(process, *self._live, target, study.rng)
            allowed = (target * split.probability) ** 2
            self.is_met = split.total.upper <= allowed
            if screen.is_full or not self.is_met:
                break
        counted = Estimate.on(population, screen.mean <= 0, 0.0, [process])
        self.any_failure = counted.probability > 0
        self.is_met &= self.any_failure
        self.surrogate_leads = split.surrogate.value > split.sampling.value
        self.surrogate_matters = split.surrogate.value > allowed / 4
        self.is_nearly_learnt = split.surrogate.value < 4 * allowed
        self.sampling_leaves_room = split.sampling.upper < 0.9 * allowed
        sampling = split.sampling.value + split.joint
        if not 0 < counted.probability < 1 - 1e-9:  # a count without scatter has an error still
            sampling = max(sampling, counted.sampling_variance)
        self.estimate = Estimate(
            min(split.probability, 1.0),
            sampling,
            split.surrogate.value,
            counted.failures,
            [process],
            details={"split": split},
        )
        self._size = population.size

    def candidates(self, function: Callable[..., Any], count: int, most: int = 0) -> Array:
        """The next points by the learning function (step 9), out of `most` drawn by their doubt."""
        screen, rows = self._screen, self._screen.rows
        if most and self.any_failure:
            doubt = np.sqrt(misclassification(screen.mean[rows], screen.sd[rows]))
            rows = rows[representatives(doubt, most * count, self._study.rng)[0]]
        prediction = screen.mean[rows], screen.sd[rows]
        return best_points(self._study, self._process, screen.u[rows], prediction, function, count)

    def larger_size(self, target: float, cheap: int) -> int:
        """A size that takes half of the variance allowed, or a quarter while points are cheap."""
        variance, allowed = self.estimate.sampling_variance, (target * self.split.probability) ** 2
        alone = self._size * (min(variance / allowed, 1e3) if allowed else 1e3)
        size = np.clip(cheap, 2 * alone, 4 * alone)
        return math.ceil(np.clip(size, 1.25 * self._size, max(cheap, 3 * self._size)))

    def report(self, action: Action) -> None:
        estimate, split = self.estimate, self.split
        parts = {"sampling": split.sampling, "surrogate": split.surrogate, "total": split.total}
        shifts = {"sampling": split.joint}  # which the sampling variance of a result includes
        bounds = {
            f"{name}Variance{side}": bound + shifts.get(name, 0.0)
            for name, part in parts.items()
            for side, bound in (("Lower", part.lower), ("Upper", part.upper))
        }
        self._study.report(
            estimate if action is Action.STOP and self.is_met else widened(estimate, *self._live),
            jointVariance=split.joint,
            totalVariance=estimate.variance,
            **bounds,
            populationSize=self._size,
            action=action.value,
        )

    def converged(self) -> Stop:
        self.report(Action.STOP)
        return Stop(
            True,
            f"The total coefficient of variation is {self.estimate.variation:.1%}, on "
            f"{self._size} points.",
        )


class VarianceBased(Algorithm, SurrogateSetting, LearningFunctionSetting):
    """The settings of the methods that lower whichever variance is the larger."""

    _result_class = VarianceBasedResult
    _maximum_variation = 0.03

    def _default_learning_function(self) -> Callable[..., Any]:
        return EFFunction()
