"""Variance-based active learning with importance sampling."""

from otak.algorithms.monte_carlo import spread_design
from otak.algorithms.rare_event import NOTHING_TO_LEARN, Lookout, fitter
from otak.algorithms.settings import PopulationSetting
from otak.algorithms.study import Request, Steps, Study
from otak.algorithms.variance_based import Balance, VarianceBased
from otak.learning.screening import Screen
from otak.results.estimate import Stop
from otak.results.variance_based import Action
from otak.sampling.nais import adapt
from otak.sampling.particles import SMALLEST_PROBABILITY
from otak.sampling.population import largest_population, monte_carlo

_LEVEL_SIZE = 2000
_CHEAP_POINTS, _MOST_POINTS = 30_000, 1_000_000


class VbAGPIS(VarianceBased, PopulationSetting):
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

    _population_size = 10_000

    def _learn(self, study: Study) -> Steps:
        fit, target = fitter(study, self.getSurrogate()), self._maximum_variation
        dimension, size, first = (
            study.dimension,
            self.getPopulationSize(),
            self.getInitialDesignSize(),
        )
        most = max(size, min(_MOST_POINTS, largest_population(dimension) // 2))
        crude = monte_carlo(study.seed, max(10_000, first), dimension)
        yield from study.fill_design(first, lambda n: spread_design(crude, n))
        lookout, adapted_to = Lookout(study), None
        while True:
            process = fit()
            if adapted_to is None:
                adaptation = adapt(process.predict, dimension, _LEVEL_SIZE, study.rng)
                population, adapted_to = adaptation.population(size, study.rng), process
                screen = Screen(population.u)
            balance = Balance(study, process, population, screen, target)
            stale, lost = (
                adapted_to is not process,
                balance.split.probability < SMALLEST_PROBABILITY,
            )
            second_design = len(study.ledger.calls) < first + 2 * dimension
            points = crude[:0]
            # A population that must be this large has a poor density, which a call also renews.
            leads = balance.surrogate_leads or (size >= most // 8 and balance.surrogate_matters)
            if not lost and (second_design or (leads and not balance.is_met)):
                points = balance.candidates(self.getLearningFunction(), self._block_size)
            if not len(points) and balance.is_met and not stale:
                points = lookout.last_check(process, balance.estimate)
                if not len(points):
                    return balance.converged()
            if len(points):
                balance.report(Action.CALL)
            elif stale:  # before a stop too: an old density may not reach all of the doubt
                balance.report(Action.ADAPT)
                adapted_to = None
            elif lost or not balance.any_failure:
                if stop := (yield from lookout.probe(process, self._block_size)):
                    return stop
                adapted_to = None
            elif balance.surrogate_leads or size >= most:
                balance.report(Action.STOP)
                if balance.surrogate_leads:
                    return NOTHING_TO_LEARN
                return Stop(
                    False,
                    f"The population is at its limit of {size} points, with a coefficient of "
                    f"variation of {balance.estimate.variation:.1%}. Loosen the target; with "
                    "many inputs, use otak.AdaptiveReliability or otak.AKSS.",
                )
            else:
                balance.report(Action.SAMPLE)
                size = min(balance.larger_size(target, _CHEAP_POINTS), most)
                population = adaptation.extended(population, size, study.rng)
                screen = Screen(population.u)
            yield Request(points)
