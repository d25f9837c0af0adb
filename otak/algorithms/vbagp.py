"""Variance-based active learning on a Monte Carlo population."""

import math
from typing import Any

import numpy as np

from otak._types import Array
from otak.engine.algorithm import Algorithm
from otak.engine.kriging import best_points, learning_rule
from otak.engine.options import GrowthOption, KrigingOptions, LearningOption
from otak.engine.population import design_from, grown
from otak.engine.safeguards import Safeguards
from otak.inference.calibration import CalibratedLearner
from otak.inference.estimate import Estimate, Stop
from otak.inference.learners import kriging_learner
from otak.inference.request import NOTHING_TO_LEARN, Request, Steps
from otak.inference.study import Study
from otak.learning.errors import SETTLED, misclassification, representatives
from otak.learning.functions import EFFunction
from otak.learning.screening import Screen
from otak.learning.variances import split_variance
from otak.results.variance_based import Action, VarianceBasedResult
from otak.sampling.designs import latin_hypercube
from otak.sampling.population import Population, monte_carlo
from otak.surrogates.kriging import Kriging
from otak.surrogates.posterior import Posterior

_CHEAP_POINTS = 300_000  # up to here, a larger population costs less than a step does
_SHORTLIST = 150  # for each call: on all the points, EFF calls in tails that hold no probability
_LEAST_GROWTH = 1.25  # a population that grows does so by this factor at least
_MOST_GROWTH = 3.0  # it grows by this factor at most, once its points are no longer cheap
_SAMPLING_SHARES = (0.25, 0.5)  # of the variance allowed: while points are cheap, and after
_ROOM = 0.9  # of the variance allowed: beyond, sampling leaves calls nothing to achieve


def menz_defaults(size: int) -> dict[str, Any]:
    return {
        "LearningFunction": EFFunction(),
        "Surrogate": Kriging(),
        "MaximumCoefficientOfVariation": 0.03,
        "PopulationSize": size,
    }


def menz_design(study: Study, u: Array, size: int) -> Array:
    if study.settings.as_published:
        return latin_hypercube(size, study.dimension, study.rng)
    return design_from(study, u, size)


class VbAGP(KrigingOptions, GrowthOption, LearningOption, Algorithm):
    """Variance-based active Gaussian process learning, with Monte Carlo (Menz et al., 2021).

    The variance of the estimate is split between the population and the Kriging. Each step adds
    points to the population or calls the model, whichever lowers the larger part, until the total
    is small enough. It suits probabilities down to about 1e-4, for fewer calls than :class:`AKMCS`.

    Parameters
    ----------
    event : :class:`openturns.ThresholdEvent`
        The failure event.

    Notes
    -----
    Defaults: :class:`EFFunction`, whose threshold plays no part; 12 initial points (d + 2 above
    ten inputs); a population of 5e4 that may grow to 1e7; a total coefficient of variation of
    3 %; at most 1000 calls.

    Examples
    --------
    >>> import openturns as ot
    >>> import otak
    >>> ot.RandomGenerator.SetSeed(0)
    >>> algo = otak.VbAGP(otak.usecases.oscillator().event)
    >>> algo.run()
    >>> algo.getResult().getCoefficientOfVariation() <= 0.03
    True
    """

    _result_class = VarianceBasedResult

    def _defaults(self) -> dict[str, Any]:
        return super()._defaults() | menz_defaults(50_000)

    def _learn(self, study: Study) -> Steps:
        u = monte_carlo(study.seed, self.getPopulationSize(), study.dimension)
        yield from study.fill_design(lambda size: menz_design(study, u, size))
        safeguards, most = Safeguards(study), self.getMaximumPopulationSize()
        fit, screen = CalibratedLearner(study, kriging_learner(study)), Screen(u, safeguards.active)
        while True:
            balance = Balance(study, safeguards, fit(), Population.plain(u), screen)
            request = balance.checks()
            if balance.is_met and not request:
                return balance.converged()
            if not request and (balance.surrogate_leads or (len(u) >= most and balance.has_room)):
                request = balance.next_points()
            if request:
                balance.report(Action.CALL)
                yield request
                continue
            if balance.surrogate_leads and balance.estimate.failures:
                balance.report(Action.STOP)
                return NOTHING_TO_LEARN
            larger = grown(study, len(u), balance.estimate, most, balance.size(_CHEAP_POINTS))
            balance.report(Action.STOP if isinstance(larger, Stop) else Action.SAMPLE)
            if isinstance(larger, Stop):
                return larger
            u, screen = larger, Screen(larger, safeguards.active)
            yield Request()


class Balance:
    """The split of the variance for one Kriging on one population (steps 4 to 7)."""

    def __init__(
        self,
        study: Study,
        safeguards: Safeguards,
        process: Posterior,
        population: Population,
        screen: Screen,
    ) -> None:
        self._study, self._safeguards, self._process = study, safeguards, process
        self._screen, self._size, target = screen, population.size, study.settings.target
        self._weights = population.weights
        for full in (False, True):
            screen.update(process, SETTLED, full)
            live = screen.mean <= 0
            live[screen.rows] = True
            self.split = split = split_variance(
                process, population[live], screen.mean[live], screen.sd[live], target, study.rng
            )
            self._allowed = (target * split.probability) ** 2
            if screen.is_full or split.total.upper > self._allowed:
                break
        counted = Estimate.on(population, screen.mean <= 0, 0.0, [process])
        self.is_met = split.total.upper <= self._allowed and counted.probability > 0
        self.surrogate_leads = split.surrogate.value > split.sampling.value
        self.has_room = split.sampling.upper < _ROOM * self._allowed
        sampling = split.sampling.value + split.joint
        if not 0 < counted.probability < 1 - 1e-9:  # a count without scatter has an error still
            sampling = max(sampling, counted.sampling_variance)
        self.estimate = Estimate(
            min(split.probability, 1.0),
            sampling,
            split.surrogate.value,
            counted.failures,
            [process],
            details={"jointVariance": split.joint},
        )

    def checks(self) -> Request:
        """The calls of the safeguards, once they can stand in for the last of step 9."""
        if self.is_met:
            return self._safeguards.request(self.estimate)
        return self._safeguards.early_request(self.estimate) if self.surrogate_leads else Request()

    def next_points(self) -> Request:
        """Step 9; with safeguards, on points that are drawn by their chance of a wrong sign."""
        study, screen, rows = self._study, self._screen, self._screen.rows
        if self._safeguards.active:
            wrong = np.sqrt(misclassification(screen.mean[rows], screen.sd[rows]))
            worth = wrong * self._weights[rows]
            if worth.any():
                rows = rows[representatives(worth, _SHORTLIST * study.batch_size, study.rng)[0]]
        score = learning_rule(study, self._process).on(screen.mean[rows])
        return Request(best_points(study, self._process, screen.u[rows], screen.sd[rows], score))

    def size(self, cheap: int) -> int:
        """The size that the population should grow to, if `cheap` points cost next to nothing."""
        alone = self._size * self.estimate.sampling_variance / max(self._allowed, 1e-300)
        size = np.clip(cheap, alone / _SAMPLING_SHARES[1], alone / _SAMPLING_SHARES[0])
        most = max(cheap, _MOST_GROWTH * self._size)
        return math.ceil(np.clip(size, _LEAST_GROWTH * self._size, most))

    def report(self, action: Action, final: bool = False) -> None:
        estimate, split = self.estimate, self.split
        parts = {"sampling": split.sampling, "surrogate": split.surrogate, "total": split.total}
        shifts = {"sampling": split.joint}  # which the sampling variance of a result includes
        bounds = {
            f"{name}Variance{side}": bound + shifts.get(name, 0.0)
            for name, part in parts.items()
            for side, bound in (("Lower", part.lower), ("Upper", part.upper))
        }
        self._study.report(
            estimate if final else self._safeguards.provisional(estimate),
            surrogateVariance=estimate.surrogate_variance,
            jointVariance=split.joint,
            totalVariance=estimate.variance,
            **bounds,
            populationSize=self._size,
            action=action.value,
        )

    def converged(self) -> Stop:
        self.report(Action.STOP, final=True)
        return Stop(
            True,
            f"The total coefficient of variation is {self.estimate.variation:.1%}, on "
            f"{self._size} points.",
        )
