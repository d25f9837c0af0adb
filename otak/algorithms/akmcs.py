"""AK-MCS."""

from otak.algorithms.base import Algorithm
from otak.algorithms.monte_carlo import GrowingPopulation, spread_design
from otak.algorithms.refinement import refine
from otak.algorithms.settings import LearningFunctionSetting, SurrogateSetting
from otak.algorithms.study import Request, Steps, Study
from otak.results.estimate import Stop
from otak.results.monte_carlo import AKMCSResult
from otak.sampling.population import Population


class AKMCS(Algorithm, SurrogateSetting, GrowingPopulation, LearningFunctionSetting):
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

    def _learn(self, study: Study) -> Steps:
        fit, target = study.fitter(self.getSurrogate()), self._maximum_variation
        u = self._population(study, self.getPopulationSize())
        yield from study.fill_design(self.getInitialDesignSize(), lambda n: spread_design(u, n))
        while True:
            estimate = yield from refine(
                study,
                Population.plain(u),
                fit,
                self.getLearningFunction(),
                self._block_size,
                tolerance=target / 2,
            )
            if estimate.variation <= target:
                return Stop(
                    True,
                    f"The learning rule and the coefficient of variation hold on {len(u)} points.",
                )
            grown = self._grown(study, u, estimate, estimate.surrogates[0].mean)
            if isinstance(grown, Stop):
                return grown
            u = grown
            yield Request()
