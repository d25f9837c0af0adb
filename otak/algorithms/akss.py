"""Adaptive Kriging with subset sampling."""

import math
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from otak import _checks
from otak._types import Array
from otak.algorithms.base import Algorithm
from otak.algorithms.monte_carlo import spread_design
from otak.algorithms.rare_event import NOTHING_TO_LEARN, Lookout, best_points, fitter, widened
from otak.algorithms.settings import LearningFunctionSetting, PopulationSetting, SurrogateSetting
from otak.algorithms.study import Request, Steps, Study
from otak.learning.errors import misclassification, surrogate_variance
from otak.results.estimate import Estimate, Stop
from otak.sampling.population import largest_population, monte_carlo
from otak.sampling.subset import Replicates, sample_subsets
from otak.surrogates.gaussian_process import GaussianProcess

_OPTIMISM = 2.0
_SCOUT_SIZE = 2000
_MOST_RUNS = 200
_PATIENCE = 100


class _Classification:
    """The Kriging on the subset runs' points, and each level's expected misclassified mass."""

    def __init__(
        self, process: GaussianProcess, runs: Replicates, rng: np.random.Generator
    ) -> None:
        self.population = population = runs.population
        self.mean, self.sd = mean, sd = process.predict(population.u)
        self._levels = runs.levels
        self._wrong = np.bincount(runs.levels, population.weights * misclassification(mean, sd))
        error = surrogate_variance(process, population.u, population.weights, mean, sd, rng, 150)
        self.estimate = replace(
            Estimate.on(population, mean <= 0, error, [process]),
            sampling_variance=runs.variance(mean <= 0),
        )
        probability = self.estimate.probability
        doubt = max(self._wrong.sum(), 2 * math.sqrt(error))
        self.error = min(doubt / probability, 1e9) if probability else 1e9

    def worst_level(self) -> Array:
        return np.flatnonzero(self._levels == np.argmax(self._wrong))


class AKSS(Algorithm, SurrogateSetting, PopulationSetting, LearningFunctionSetting):
    """Adaptive Kriging with subset sampling.

    ``ot.SubsetSampling`` runs on the Kriging, which is refined on the samples of whichever level
    may be misclassified the most, until the last level is classified and no other hides a
    failure. It suits rare events of any shape that a Kriging can learn.

    Parameters
    ----------
    event : :class:`openturns.ThresholdEvent`
        The failure event.

    Notes
    -----
    Defaults: :class:`UFunction`, whose threshold plays no part; 12 initial points (d + 2 above ten
    inputs); ``setPopulationSize``, here the points of a level, 1e4; a coefficient of variation of
    5 %, which independent subset runs are averaged to meet; at most 1000 calls.

    Examples
    --------
    >>> import openturns as ot
    >>> import otak
    >>> ot.RandomGenerator.SetSeed(0)
    >>> algo = otak.AKSS(otak.usecases.oscillator(k3=1.0).event)
    >>> algo.run()
    >>> print(f"{algo.getResult().getReliabilityIndex():.1f}")
    4.5
    """

    _population_size = 10_000

    def setPopulationSize(self, size: int) -> None:
        """Set the number of points of a level: 500 at least, and ten blocks of a tenth."""
        # The points of every level are kept.
        most = largest_population(self._problem.space.dimension) // 25
        if _checks.integer("size", size, 500) > most:
            raise ValueError(
                f"size must be at most {most} points a level, for the memory limit; got {size}. "
                "For more precision, lower setMaximumCoefficientOfVariation."
            )
        super().setPopulationSize(size)

    def _learn(self, study: Study) -> Steps:
        fit, target = fitter(study, self.getSurrogate()), self._maximum_variation
        first = self.getInitialDesignSize()
        crude = monte_carlo(study.seed, max(10_000, first), study.dimension)
        yield from study.fill_design(first, lambda n: spread_design(crude, n))
        lookout, runs, scouting = Lookout(study), Replicates(), True
        best, best_at, more = math.inf, len(study.ledger.calls), 1
        while True:
            process, size = fit(), self.getPopulationSize()
            if not self._add_run(
                study, process, runs, min(size, _SCOUT_SIZE) if scouting else size
            ):
                if stop := (yield from lookout.probe(process, self._block_size)):
                    return stop
                continue
            for _ in range(more - 1):
                yield Request()
                self._add_run(study, process, runs, size)
            calls = len(study.ledger.calls)
            fresh = state = self._classify(study, process, runs)
            # These samples follow the Kriging that they were drawn on: it must not move far.
            while state.error > target and len(study.ledger.calls) < calls + 3 + calls // 10:
                if not (yield from self._call(study, fit(), state)):
                    return NOTHING_TO_LEARN
                state = self._classify(study, fit(), runs)
            if fresh.error < 0.8 * best or fresh.error <= target:
                best, best_at = fresh.error, calls
            elif calls > best_at + _PATIENCE * math.sqrt(self._block_size):
                return Stop(
                    False,
                    f"The last {calls - best_at} calls have not made the sign any clearer: the "
                    "margin may have a plateau or a jump. Try otak.AdaptiveReliability.",
                )
            estimate, points = state.estimate, crude[:0]
            if fresh.error <= target:
                points = lookout.last_check(process, estimate)
                if not len(points) and not scouting and estimate.variation <= target:
                    study.report(estimate, **self._columns(runs, state))
                    return Stop(
                        True,
                        f"Every level is classified, and the coefficient of variation holds over "
                        f"{len(runs)} subset run(s) of {runs.depth} level(s).",
                    )
            if len(runs) >= _MOST_RUNS or runs.is_full:
                return Stop(
                    False,
                    f"After {len(runs)} subset runs the coefficient of variation is "
                    f"{estimate.variation:.1%}. Loosen the target, or use otak.AKMIS.",
                )
            if scouting or fresh.error > 2 * target:
                runs, scouting = Replicates(), fresh.error > target or bool(len(points))
            # Reading all the runs again after each new one would cost their square.
            needed = min(estimate.variation / target, 2.0) ** 2 - 1
            more = int(len(runs) * min(needed, 1.0) / 2) if fresh.error <= target else 1
            yield Request(points)

    @staticmethod
    def _add_run(study: Study, process: GaussianProcess, runs: Replicates, size: int) -> bool:
        """Descend on a lower bound of the margin, so that the last level holds the doubt too."""

        def lower_bound(u: Array) -> Array:
            mean, sd = process.predict(u)
            return mean - _OPTIMISM * sd

        subsets = sample_subsets(lower_bound, study.dimension, size, study.rng)
        if subsets is not None:
            mean, sd = process.predict(subsets.population.u)
            runs.add(subsets, mean <= 7 * sd)
        return subsets is not None

    def _classify(
        self, study: Study, process: GaussianProcess, runs: Replicates
    ) -> _Classification:
        state = _Classification(process, runs, study.rng)
        estimate = widened(state.estimate, state.population, state.mean, state.sd)
        study.report(estimate, **self._columns(runs, state))
        return state

    @staticmethod
    def _columns(runs: Replicates, state: _Classification) -> dict[str, float]:
        return {"subsetRuns": len(runs), "levels": runs.depth, "modellingError": state.error}

    def _call(
        self, study: Study, process: GaussianProcess, state: _Classification
    ) -> Generator[Request, None, bool]:
        """Call the model in the level that matters the most; say if any point was left to call."""
        for rows in (state.worst_level(), slice(None)):
            u, prediction = state.population.u[rows], (state.mean[rows], state.sd[rows])
            function = self.getLearningFunction()
            if len(
                points := best_points(study, process, u, prediction, function, self._block_size)
            ):
                yield Request(points)
                return True
        return False
