"""Variance-based active learning with importance sampling."""

from typing import Any

from otak.algorithms.vbagp import Balance, menz_defaults, menz_design
from otak.engine.algorithm import Algorithm
from otak.engine.options import KrigingOptions, LearningOption
from otak.engine.safeguards import Safeguards
from otak.inference.calibration import CalibratedLearner
from otak.inference.estimate import Stop
from otak.inference.learners import kriging_learner
from otak.inference.request import NOTHING_TO_LEARN, Request, Steps
from otak.inference.study import Study
from otak.learning.screening import Screen
from otak.results.variance_based import Action, VarianceBasedResult
from otak.sampling.nais import adapt
from otak.sampling.particles import SMALLEST_PROBABILITY
from otak.sampling.population import largest_population, monte_carlo

_POINTS = 10_000  # this is the default size of the last sample of NAIS
_LEVEL_POINTS = 2000  # the samples before it only place the density, so they are smaller
_CHEAP_POINTS = 30_000  # so many points cost next to nothing
_MOST_POINTS = 1_000_000  # the population does not grow past this, unless the user has set it so


class VbAGPIS(KrigingOptions, LearningOption, Algorithm):
    """Variance-based active learning, with importance sampling (Menz et al., 2021).

    As :class:`VbAGP`, on a population from non-parametric adaptive importance sampling (NAIS) of
    the Kriging. It suits rare events, with one failure mode or several, in up to about ten inputs.

    Parameters
    ----------
    event : :class:`openturns.ThresholdEvent`
        The failure event.

    Notes
    -----
    Defaults: :class:`EFFunction`, whose threshold plays no part; 12 initial points (d + 2 above
    ten inputs), then 2 d more from the first NAIS run; a population of 1e4 that may grow to 1e6; a
    total coefficient of variation of 3 %; at most 1000 calls.

    Examples
    --------
    >>> import openturns as ot
    >>> import otak
    >>> ot.RandomGenerator.SetSeed(0)
    >>> algo = otak.VbAGPIS(otak.usecases.oscillator(force=(0.6, 0.1)).event)
    >>> algo.run()
    >>> print(f"{algo.getResult().getReliabilityIndex():.1f}")
    4.3
    """

    _result_class = VarianceBasedResult

    def _defaults(self) -> dict[str, Any]:
        return super()._defaults() | menz_defaults(_POINTS)

    def _learn(self, study: Study) -> Steps:
        dimension, size, rng = study.dimension, self.getPopulationSize(), study.rng
        crude = monte_carlo(study.seed, _POINTS, dimension)
        yield from study.fill_design(lambda size: menz_design(study, crude, size))
        safeguards, adapted_to = Safeguards(study), None
        fit, ours = CalibratedLearner(study, kriging_learner(study)), safeguards.active
        most = max(size, min(_MOST_POINTS, largest_population(dimension) // 2))
        while True:
            process = fit()
            if adapted_to is None:
                level = _LEVEL_POINTS if ours else self.getPopulationSize()
                adaptation = adapt(process.predict, dimension, level, rng, defensive=ours)
                if ours:
                    adaptation = adaptation.around(study.data().u, process.predict, _POINTS, rng)
                population, adapted_to = adaptation.population(size, rng), process
                screen = Screen(population.u, ours)
            balance = Balance(study, safeguards, process, population, screen)
            # An old density may miss uncertain points: with safeguards, it allows no stop.
            stale, lost = (
                adapted_to is not process,
                balance.split.probability < SMALLEST_PROBABILITY,
            )
            second_design = len(study.ledger.calls) < study.settings.design_size + 2 * dimension
            request = Request()
            if second_design or (not balance.is_met and balance.surrogate_leads):
                request = Request() if lost and ours else balance.next_points()
            may_stop = balance.is_met and not (request or (stale and ours))
            if may_stop and not (request := balance.checks()):
                return balance.converged()
            if request:
                balance.report(Action.CALL)
            elif stale:
                balance.report(Action.ADAPT)
                adapted_to = None
            elif lost or not balance.estimate.failures:
                if stop := (yield from safeguards.look_further([process])):
                    return stop
                adapted_to = None
            elif balance.surrogate_leads:
                balance.report(Action.STOP)
                return NOTHING_TO_LEARN
            elif size >= most:
                balance.report(Action.STOP)
                return Stop(
                    False,
                    f"The population is at its limit of {size} points, with a coefficient of "
                    f"variation of {balance.estimate.variation:.1%}. Loosen the target; with "
                    "many inputs, use otak.AdaptiveReliability or otak.AKSS.",
                )
            else:
                balance.report(Action.SAMPLE)
                size = min(balance.size(_CHEAP_POINTS), most)
                population = adaptation.extended(population, size, rng)
                screen = Screen(population.u, ours)
            yield request
