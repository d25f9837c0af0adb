"""Adaptive Kriging with mixture importance sampling."""

import math
from dataclasses import replace

import numpy as np
import openturns as ot
from scipy.special import log_ndtr

from otak import _checks
from otak._types import Array
from otak.algorithms.base import Algorithm
from otak.algorithms.rare_event import NOTHING_TO_LEARN, Lookout, fitter, new_points, widened
from otak.algorithms.settings import PopulationSetting, SurrogateSetting
from otak.algorithms.study import Request, Steps, Study
from otak.learning.centres import CentreSearch
from otak.learning.errors import misclassification, surrogate_variance
from otak.results.estimate import Estimate, Stop
from otak.results.mixture import AKMISResult
from otak.sampling.designs import latin_hypercube
from otak.sampling.mixture import Mixture
from otak.sampling.particles import SMALLEST_PROBABILITY
from otak.sampling.population import Population, largest_population
from otak.surrogates.gaussian_process import GaussianProcess

_SCOUTS = 10_000
_MOST_TERMS_A_STEP = 4
_MOST_STEPS_WITHOUT_CALL = 150
_DESIGN_WIDTH = 2.0
_LEAST_SPREAD = 0.2


class _Reading:
    """The Kriging on a sample of the mixture, and the two errors of Eq. 18 and 20."""

    def __init__(self, process: GaussianProcess, mixture: Mixture, most: int | None) -> None:
        population = mixture.population(most)
        mean, sd = process.predict(population.u)
        self.is_full = len(population) == len(mixture)
        details = {"centres": mixture.centres, "draws": mixture.draws}
        self._process = process
        self._sampled = Estimate.on(population, mean <= 0, 0.0, [process], details=details)
        rows = np.flatnonzero(np.abs(mean) < 8 * sd)
        self.doubtful: Population = population[rows]
        self.mean, self.sd = mean[rows], sd[rows]
        wrong = self.doubtful.weights * misclassification(self.mean, self.sd)
        probability, self._wrong = self._sampled.probability, float(wrong.sum())
        self.expected = probability + float(wrong @ np.sign(self.mean))
        self.modelling = wrong.sum() / probability if probability else math.inf
        self.sampling = self._sampled.variation * math.sqrt(len(population) / len(mixture))

    def estimate(self, rng: np.random.Generator) -> Estimate:
        u, weights, effort = self.doubtful.u, self.doubtful.weights, 300 if self.is_full else 100
        error = surrogate_variance(
            self._process, u, weights, self.mean, self.sd, rng, effort, effort
        )
        # At a kink the errors are all of one sign, which the paths do not know.
        return replace(self._sampled, surrogate_variance=max(error, (0.6 * self._wrong) ** 2))


class AKMIS(Algorithm, SurrogateSetting, PopulationSetting):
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
    _power = 3.0
    _maximum_modelling = 0.04
    _maximum_sampling = 0.004

    def __init__(self, event: ot.RandomVector) -> None:
        super().__init__(event)
        self._population_size = min(self._problem.space.dimension, 10) * 10_000

    def setPower(self, power: float) -> None:
        """Set the power of the standard deviation in the learning function; more explores more."""
        self._power = _checks.positive("power", power, 10.0)
        self._restart()

    def getPower(self) -> float:
        """Return the power of the standard deviation in the learning function."""
        return self._power

    def setMaximumModellingError(self, error: float) -> None:
        """Set the limit on the expected misclassified probability, over the estimate."""
        self._maximum_modelling = _checks.positive("error", error, 1.0)
        self._restart()

    def getMaximumModellingError(self) -> float:
        """Return the limit on the expected misclassified probability, over the estimate."""
        return self._maximum_modelling

    def setMaximumSamplingError(self, error: float) -> None:
        """Set the limit on the coefficient of variation that comes from sampling alone."""
        self._maximum_sampling = _checks.positive("error", error, 1.0)
        self._restart()

    def getMaximumSamplingError(self) -> float:
        """Return the limit on the coefficient of variation that comes from sampling alone."""
        return self._maximum_sampling

    def _default_design_size(self) -> int:
        return self._problem.space.dimension + 3

    def _learn(self, study: Study) -> Steps:
        dimension, fit = study.dimension, fitter(study, self.getSurrogate())
        yield from study.fill_design(
            self.getInitialDesignSize(),
            lambda size: _DESIGN_WIDTH * latin_hypercube(size, dimension, study.rng),
        )
        draws, room = self.getPopulationSize(), largest_population(dimension)
        most = min(max(room // 4, 4 * draws), room)
        mixture = Mixture(study.seed, np.zeros((1, dimension)), draws, most)
        lookout, idle = Lookout(study), 0
        sampling_limit = min(self._maximum_sampling, self._maximum_variation / 2)
        while idle < _MOST_STEPS_WITHOUT_CALL:
            process = fit()
            search = CentreSearch(process, mixture.centres, study.rng)
            if search.peak_mass < SMALLEST_PROBABILITY:
                if stop := (yield from lookout.probe(process, self._block_size)):
                    return stop
                continue
            covered = self._extend(mixture, process, search)
            for scouts in (_SCOUTS, None):  # they say when the whole population is worth reading
                reading = _Reading(process, mixture, scouts)
                estimate = reading.estimate(study.rng)
                learnt = reading.modelling <= self._maximum_modelling
                learnt &= estimate.surrogate_variance <= estimate.probability**2 * (
                    self._maximum_variation**2 - sampling_limit**2
                )
                if learnt:
                    points = lookout.last_check(process, estimate, search)
                else:
                    nearly = (
                        self._block_size == 1 and reading.modelling <= 2.5 * self._maximum_modelling
                    )
                    if not (nearly and len(points := lookout.audit(process, estimate))):
                        points = self._next_points(study, process, reading)
                done = learnt and covered and reading.sampling <= sampling_limit and not len(points)
                if reading.is_full or not done:
                    break
            study.report(
                estimate if done else widened(estimate, reading.doubtful, reading.mean, reading.sd),
                populationSize=len(mixture),
                centres=len(mixture.centres),
                modellingError=min(reading.modelling, 1e9),
            )
            if done:
                return Stop(
                    True,
                    f"The modelling error is {reading.modelling:.1%} and the sampling error "
                    f"{reading.sampling:.2%}, on {len(mixture)} points around "
                    f"{len(mixture.centres)} centres.",
                )
            idle = 0 if len(points) else idle + 1
            yield Request(points)
        if not learnt:
            return NOTHING_TO_LEARN
        return Stop(
            False,
            f"The sampling error stays at {reading.sampling:.2%} with {len(mixture.centres)} "
            "centres. Raise setMaximumSamplingError or setPopulationSize.",
        )

    @staticmethod
    def _extend(mixture: Mixture, process: GaussianProcess, search: CentreSearch) -> bool:
        """Add a term, and more while some mass is out of reach; say if none is left so."""
        probability = max(_Reading(process, mixture, _SCOUTS // 5).expected, search.peak_mass)
        centre, _ = search.next_centre(mixture.centres, probability)
        for _ in range(_MOST_TERMS_A_STEP):
            mixture.add(centre)
            centre, missed = search.next_centre(mixture.centres, probability)
            if not missed:
                return True
        return False

    def _next_points(self, study: Study, process: GaussianProcess, reading: _Reading) -> Array:
        """Eq. 11 and 12, in logarithms."""
        unit = np.std(process.values)
        log_weights, gap = np.log(reading.doubtful.weights), np.abs(reading.mean) / unit

        def score(rows: Array, sd: Array) -> Array:
            # A power of a small doubt is finer than the points are dense, and the weights would
            # count for nothing beside the luck of lying on the limit state.
            spread = np.maximum((sd / unit) ** self._power, _LEAST_SPREAD * sd / unit + 1e-100)
            return log_weights[rows] + log_ndtr(-gap[rows] / spread)

        return new_points(study, process, reading.doubtful.u, reading.sd, score, self._block_size)
