"""Adaptive Kriging with mixture importance sampling."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from otak import _checks
from otak._types import Array
from otak.engine.algorithm import Algorithm
from otak.engine.kriging import best_points, estimate_on
from otak.engine.options import KrigingOptions
from otak.engine.safeguards import Safeguards
from otak.inference.calibration import CalibratedLearner
from otak.inference.estimate import Stop
from otak.inference.learners import kriging_learner
from otak.inference.request import NOTHING_TO_LEARN, Request, Steps
from otak.inference.study import Study
from otak.learning.centres import CentreSearch, log_chance
from otak.learning.errors import SETTLED, misclassification
from otak.results.mixture import AKMISResult
from otak.sampling.designs import latin_hypercube
from otak.sampling.mixture import Mixture
from otak.sampling.particles import SMALLEST_PROBABILITY
from otak.sampling.population import largest_population
from otak.surrogates.kriging import Kriging
from otak.surrogates.posterior import Posterior

_POINTS_PER_INPUT = 10_000  # this is the paper's figure
_MOST_INPUTS = 10  # to count more inputs would only fill the memory
_SHORTLIST = 10_000  # points on which calls are chosen; only a stop needs them all
_ROUGH_SAMPLE = 2000  # for the probability in Eq. 17
_MOST_TERMS_A_STEP = 4
_MOST_STEPS_WITHOUT_CALL = 150
_DESIGN_WIDTH = 2.0  # a hypercube of the inputs' own law ends far short of a rare limit state
_MEMORY_SHARE = 4  # a mixture is copied when it is read
_ONE_SIDED = 0.6  # of the misclassified mass: at a kink, errors are all of one sign


class _Classification:
    """The Kriging on `most` points of the mixture, and the two errors of Eq. 18 and 20."""

    def __init__(
        self, study: Study, process: Posterior, mixture: Mixture, most: int | None
    ) -> None:
        self._study, self._process = study, process
        self._population = population = mixture.population(most)
        self._mean, self._sd = mean, sd = process.predict(population.u)
        self.is_full = len(population) == len(mixture)
        wrong = float(population.weights @ misclassification(mean, sd))
        estimate = estimate_on(study, process, population, mean, sd)
        floor = 0.0 if study.settings.as_published else (_ONE_SIDED * wrong) ** 2
        self.estimate = replace(
            estimate,
            surrogate_variance=max(estimate.surrogate_variance, floor),
            details={"centres": mixture.centres, "draws": mixture.draws},
        )
        variance = estimate.sampling_variance * len(population) / len(mixture)
        self.modelling, self.sampling = (
            error / estimate.probability if estimate.probability else math.inf
            for error in (wrong, math.sqrt(variance))
        )

    def next_points(self, power: float) -> Array:
        """Eq. 11 and 12, in logarithms."""
        rows = np.flatnonzero(np.abs(self._mean) < SETTLED * self._sd)
        rows = rows if len(rows) else np.flatnonzero(self._sd)
        population, gap, sd = self._population[rows], np.abs(self._mean[rows]), self._sd[rows]
        unit = float(np.std(self._process.values))
        if not self._study.settings.as_published and len(rows):
            # In the output's unit, the power of a small error is finer than the points are dense,
            # and the weights would count for nothing beside the luck of lying on the limit state.
            wrong = population.weights * misclassification(gap, sd) + np.finfo(float).tiny
            unit = np.average(sd, weights=wrong)

        def score(among: Array, sd: Array) -> Array:
            spread = np.maximum(unit * (sd / unit) ** power, 1e-100)
            return np.log(population.weights[among]) + log_ndtr(-gap[among] / spread)

        return best_points(self._study, self._process, population.u, sd, score)


class AKMIS(KrigingOptions, Algorithm):
    """Adaptive Kriging with mixture importance sampling (Persoons et al., 2022).

    Each step adds a unit Gaussian to the sampling density where it lowers the variance the most,
    and calls the model where a wrong sign would weigh the most. It suits very rare events, with
    one failure mode or several, in up to about ten inputs.

    Parameters
    ----------
    event : :class:`openturns.ThresholdEvent`
        The failure event.

    Notes
    -----
    Defaults, for d inputs: d + 3 initial points; ``setPopulationSize``, here the points that each
    Gaussian brings, d times 1e4; a power of 3; a modelling error of 4 %; a coefficient of
    variation of 0.4 % from sampling and of 5 % in all; at most 1000 calls.

    Examples
    --------
    >>> import openturns as ot
    >>> import otak
    >>> ot.RandomGenerator.SetSeed(0)
    >>> algo = otak.AKMIS(otak.usecases.oscillator(k3=1.0).event)
    >>> algo.run()
    >>> print(f"{algo.getResult().getReliabilityIndex():.1f}")
    4.5
    """

    _result_class = AKMISResult

    def _defaults(self) -> dict[str, Any]:
        inputs = self._dimension if self.getAsPublished() else min(self._dimension, _MOST_INPUTS)
        return {
            "InitialDesignSize": self._dimension + 3,
            "PopulationSize": inputs * _POINTS_PER_INPUT,
            "Surrogate": Kriging(),
            "Power": 3.0,
            "MaximumModellingError": 0.04,
            "MaximumSamplingError": 0.004,
        }

    def setPower(self, power: float) -> None:
        """Set the power of the standard deviation in the learning function; more explores more."""
        self._set("Power", _checks.positive("power", power, 10.0))

    def getPower(self) -> float:
        """Return the power of the standard deviation in the learning function."""
        return self._settings["Power"]

    def setMaximumModellingError(self, error: float) -> None:
        """Set the limit on the expected misclassified probability, over the estimate."""
        self._set("MaximumModellingError", _checks.positive("error", error, 1.0))

    def getMaximumModellingError(self) -> float:
        """Return the limit on the expected misclassified probability, over the estimate."""
        return self._settings["MaximumModellingError"]

    def setMaximumSamplingError(self, error: float) -> None:
        """Set the limit on the coefficient of variation that comes from sampling alone."""
        self._set("MaximumSamplingError", _checks.positive("error", error, 1.0))

    def getMaximumSamplingError(self) -> float:
        """Return the limit on the coefficient of variation that comes from sampling alone."""
        return self._settings["MaximumSamplingError"]

    def _learn(self, study: Study) -> Steps:
        safeguards, dimension, idle = Safeguards(study), study.dimension, 0
        width = _DESIGN_WIDTH if safeguards.active else 1.0
        yield from study.fill_design(lambda n: width * latin_hypercube(n, dimension, study.rng))
        fit = CalibratedLearner(study, kriging_learner(study))
        draws, room = self.getPopulationSize(), largest_population(dimension)
        most = min(max(room // _MEMORY_SHARE, _MEMORY_SHARE * draws), room)
        mixture = Mixture(study.seed, np.zeros((1, dimension)), draws, most)
        sampling_limit = min(self.getMaximumSamplingError(), study.settings.target / 2)
        has_steps = study.problem.space.has_atoms or study.problem.space.is_rough
        while idle < _MOST_STEPS_WITHOUT_CALL:
            process = fit()
            search = CentreSearch(process, mixture.centres, study.rng, safeguards.active, has_steps)
            if search.peak_mass < SMALLEST_PROBABILITY and (safeguards.active or idle):
                if stop := (yield from safeguards.look_further([process])):
                    return stop
                continue
            covered = _extend(mixture, process, search)
            for size in (_SHORTLIST, None) if safeguards.active else (None,):
                state = _Classification(study, process, mixture, size)
                learnt = self._is_learnt(state, sampling_limit)
                request = (safeguards.request if learnt else safeguards.early_request)(
                    state.estimate
                )
                done = learnt and covered and state.sampling <= sampling_limit and not request
                # In the paper, every step makes a call.
                if not (request or done) and not (learnt and safeguards.active):
                    request = Request(state.next_points(self.getPower()))
                if state.is_full or not done:
                    break
            study.report(
                state.estimate if done else safeguards.provisional(state.estimate),
                populationSize=len(mixture),
                centres=len(mixture.centres),
                modellingError=min(state.modelling, 1e9),
            )
            if done:
                return Stop(
                    True,
                    f"The modelling error is {state.modelling:.1%} and the sampling error "
                    f"{state.sampling:.2%}, on {len(mixture)} points around "
                    f"{len(mixture.centres)} centres.",
                )
            idle = 0 if request else idle + 1
            yield request
        if not learnt:
            return NOTHING_TO_LEARN
        return Stop(
            False,
            f"The sampling error stays at {state.sampling:.2%} with {len(mixture.centres)} "
            "centres. Raise setMaximumSamplingError or setPopulationSize.",
        )

    def _is_learnt(self, state: _Classification, sampling: float) -> bool:
        """Eq. 18, and the total target; as published, only a target that the user has set."""
        estimate, settings = state.estimate, self._settings
        allowed = estimate.probability**2 * (settings.target**2 - sampling**2)
        if settings.as_published and "MaximumCoefficientOfVariation" not in settings.given:
            allowed = math.inf
        is_precise = estimate.surrogate_variance <= allowed
        return is_precise and state.modelling <= self.getMaximumModellingError()


def _extend(mixture: Mixture, process: Posterior, search: CentreSearch) -> bool:
    """Add a term; and more while some mass is out of reach. Say if none is left so."""
    sample = mixture.population(_ROUGH_SAMPLE)
    chances = np.exp(log_chance(*process.predict(sample.u)))
    probability = max(float(sample.weights @ chances), search.peak_mass)
    centre, _ = search.next_centre(mixture.centres, probability)
    for _ in range(_MOST_TERMS_A_STEP):
        mixture.add(centre)
        centre, missed = search.next_centre(mixture.centres, probability)
        if not missed:
            return True
    return False
