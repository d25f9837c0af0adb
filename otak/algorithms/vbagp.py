"""Variance-based active learning on a Monte Carlo population."""

from dataclasses import replace

from otak.algorithms.monte_carlo import GrowingPopulation, spread_design
from otak.algorithms.rare_event import NOTHING_TO_LEARN, Lookout, fitter
from otak.algorithms.study import Request, Steps, Study
from otak.algorithms.variance_based import Balance, VarianceBased
from otak.learning.screening import Screen
from otak.results.estimate import Stop
from otak.results.variance_based import Action
from otak.sampling.population import Population

_CHEAP_POINTS = 300_000
# On all of a large population, EFF spends its calls in tails that hold no probability.
_SHORTLIST = 150


class VbAGP(VarianceBased, GrowingPopulation):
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

    _population_size = 50_000

    def _learn(self, study: Study) -> Steps:
        fit, target = fitter(study, self.getSurrogate()), self._maximum_variation
        u = self._population(study, self.getPopulationSize())
        yield from study.fill_design(self.getInitialDesignSize(), lambda n: spread_design(u, n))
        screen, lookout = Screen(u), Lookout(study)
        while True:
            process = fit()
            balance = Balance(study, process, Population.plain(u), screen, target)
            is_largest = len(u) >= self.getMaximumPopulationSize()
            if balance.is_met:
                points = lookout.last_check(process, balance.estimate)
                if not len(points):
                    return balance.converged()
            elif balance.surrogate_leads or (is_largest and balance.sampling_leaves_room):
                nearly = self._block_size == 1 and balance.is_nearly_learnt
                if not (nearly and len(points := lookout.audit(process, balance.estimate))):
                    points = balance.candidates(
                        self.getLearningFunction(), self._block_size, _SHORTLIST
                    )
            else:
                points = u[:0]
            if len(points):
                balance.report(Action.CALL)
                yield Request(points)
                continue
            if balance.surrogate_leads and balance.any_failure:
                balance.report(Action.STOP)
                return NOTHING_TO_LEARN
            estimate = balance.estimate
            estimate = estimate if balance.any_failure else replace(estimate, probability=0.0)
            grown = self._grown(study, u, estimate, process.mean)
            balance.report(Action.STOP if isinstance(grown, Stop) else Action.SAMPLE)
            if isinstance(grown, Stop):
                return grown
            size = min(balance.larger_size(target, _CHEAP_POINTS), self.getMaximumPopulationSize())
            u = grown[:size] if size <= len(grown) else self._population(study, size)
            screen = Screen(u)
            yield Request()
