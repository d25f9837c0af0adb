"""AK-MCS."""

from collections.abc import Callable, Generator
from functools import cache, partial
from typing import Any

import numpy as np
import openturns as ot

from otak._types import Array
from otak.engine.algorithm import Algorithm
from otak.engine.kriging import best_points, estimate_on, learning_rule
from otak.engine.options import GrowthOption, KrigingOptions, LearningOption
from otak.engine.population import design_from, grown
from otak.engine.safeguards import Safeguards
from otak.inference.calibration import CalibratedLearner
from otak.inference.estimate import Estimate, Stop
from otak.inference.learners import kriging_learner
from otak.inference.request import Request, Steps
from otak.inference.settings import DOZEN
from otak.inference.study import Study
from otak.learning.functions import UFunction
from otak.learning.screening import Screen
from otak.results.monte_carlo import AKMCSResult
from otak.sampling.population import Population, monte_carlo
from otak.surrogates.kriging import Kriging
from otak.surrogates.posterior import Posterior


@cache
def _default_kriging(as_published: bool) -> Kriging:
    """Defaults are read thousands of times in a run, and OpenTURNS's models are slow to build."""
    return Kriging(ot.SquaredExponential([3.0])) if as_published else Kriging()


def echard_defaults(as_published: bool) -> dict[str, Any]:
    """The AK methods were published with a dozen points and a squared-exponential kernel."""
    defaults = {"LearningFunction": UFunction(), "Surrogate": _default_kriging(as_published)}
    return defaults | {"InitialDesignSize": DOZEN} if as_published else defaults


class AKMCS(KrigingOptions, GrowthOption, LearningOption, Algorithm):
    """Active learning with Kriging on a Monte Carlo population (Echard et al., 2011).

    A Kriging learns the sign of the margin on a population, which grows until the coefficient of
    variation is met. It suits probabilities down to about 1e-5.

    Parameters
    ----------
    event : :class:`openturns.ThresholdEvent`
        The failure event.

    Notes
    -----
    Defaults: :class:`UFunction`, 12 initial points (d + 2 above ten inputs), a population of 1e5
    that may grow to 1e7, a coefficient of variation of 5 %, at most 1000 calls.

    Examples
    --------
    >>> import openturns as ot
    >>> import otak
    >>> ot.RandomGenerator.SetSeed(0)
    >>> algo = otak.AKMCS(otak.usecases.oscillator().event)
    >>> algo.run()
    >>> print(f"{algo.getResult().getProbabilityEstimate():.2f}")
    0.03
    """

    _result_class = AKMCSResult

    def _defaults(self) -> dict[str, Any]:
        own = {"PopulationSize": 100_000}
        return super()._defaults() | echard_defaults(self.getAsPublished()) | own

    def _learn(self, study: Study) -> Steps:
        u = monte_carlo(study.seed, self.getPopulationSize(), study.dimension)
        yield from study.fill_design(lambda size: design_from(study, u, size))
        safeguards = Safeguards(study)
        fit = CalibratedLearner(study, kriging_learner(study))
        while True:
            estimate = yield from classify(study, safeguards, fit, Population.plain(u))
            if study.meets_target(estimate):
                return converged(len(u))
            larger = grown(study, len(u), estimate, self.getMaximumPopulationSize())
            if isinstance(larger, Stop):
                return larger
            u = larger
            yield Request()


def converged(size: int) -> Stop:
    return Stop(True, f"The learning rule and the coefficient of variation hold on {size} points.")


def classify(
    study: Study, safeguards: Safeguards, fit: CalibratedLearner, population: Population
) -> Generator[Request, None, Estimate]:
    """Call the model until the learning function's rule holds on the whole population.

    With safeguards, the Kriging's own error must be under half the target too.
    """
    screen, full = Screen(population.u, skipping=safeguards.active), False
    foresaw: Callable[[Posterior], bool] | None = None
    while True:
        process = fit()
        criterion = learning_rule(study, process)
        screen.update(process, criterion.settled_beyond, full)
        estimate = estimate_on(study, process, population, screen.mean, screen.sd)
        u, mean, sd = population.u[screen.rows], screen.mean[screen.rows], screen.sd[screen.rows]
        precise = estimate.surrogate_variation <= study.settings.target / 2
        learnt = criterion.is_met(mean, sd) and (
            precise or not estimate.failures or not safeguards.active
        )
        request = Request()
        if not learnt:
            request = Request(best_points(study, process, u, sd, criterion.on(mean)))
        # Checks go on without a full pass for as long as their calls fall on the side foreseen.
        is_current, foresaw = screen.is_full or (foresaw and foresaw(process)), None
        if not request and is_current and (request := safeguards.request(estimate)):
            foresaw = partial(_agree, request.u, process)
        if full := not request and not screen.is_full:
            continue
        if not request:
            study.report(estimate, populationSize=population.size)
            return estimate
        study.report(safeguards.provisional(estimate), populationSize=population.size)
        yield request


def _agree(u: Array, old: Posterior, new: Posterior) -> bool:
    return bool(len(u)) and np.array_equal(old.mean(u) > 0, new.mean(u) > 0)
