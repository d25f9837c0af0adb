"""Adaptive Kriging with subset sampling."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from otak import _checks
from otak._types import Array
from otak.algorithms.akmcs import echard_defaults
from otak.engine.algorithm import Algorithm
from otak.engine.kriging import best_points, estimate_on, learning_rule
from otak.engine.options import KrigingOptions, LearningOption
from otak.engine.population import design_from
from otak.engine.safeguards import Safeguards
from otak.inference.calibration import CalibratedLearner
from otak.inference.estimate import Stop
from otak.inference.learners import kriging_learner
from otak.inference.request import NOTHING_TO_LEARN, Request, Steps
from otak.inference.study import Study
from otak.learning.errors import SETTLED, misclassification
from otak.sampling.population import largest_population, monte_carlo
from otak.sampling.subset import Replicates, sample_subsets
from otak.surrogates.posterior import Posterior

_POINTS = 10_000  # this is the default size of a level
_LEAST_POINTS = 500  # a smaller level is refused
_MOST_LEVELS = 25  # whose points are all kept
_OPTIMISM = 2.0  # standard deviations under the mean, so the last level has what may fail
_ROUGH_POINTS = 2000  # of a level, while the Kriging still changes from run to run
# A sample follows the Kriging that it was drawn on, so it serves for few more calls.
_LEAST_CALLS_A_RUN = 3
_GROWTH_A_RUN = 1.1  # it also serves until the calls have grown by this factor
_MOST_RUNS = 200
_PATIENCE = 100  # the error must make progress within so many calls
_PROGRESS = 0.8  # progress is a fall to this share of the least error so far


class _Classification:
    """The Kriging on the subset runs' points, and each level's expected misclassified mass."""

    def __init__(self, study: Study, process: Posterior, runs: Replicates) -> None:
        self._study, self._process, self._runs = study, process, runs
        self._mean, self._sd = mean, sd = process.predict(runs.population.u)
        self._wrong = np.bincount(
            runs.levels, runs.population.weights * misclassification(mean, sd)
        )
        estimate = estimate_on(study, process, runs.population, mean, sd)
        self.estimate = replace(estimate, sampling_variance=runs.variance(mean <= 0))
        error = max(self._wrong.sum(), 2 * math.sqrt(estimate.surrogate_variance))
        self.error = min(error / estimate.probability, 1e9) if estimate.probability else 1e9
        self.is_learnt = self.error <= study.settings.target
        if study.settings.as_published:
            self.is_learnt = learning_rule(study, process).is_met(mean, sd)
        self.columns = {"subsetRuns": len(runs), "levels": runs.depth, "modellingError": self.error}

    def next_points(self) -> Array:
        """In the level that matters the most; as published, or if it has none left, in any."""
        study, u = self._study, self._runs.population.u
        worst = np.flatnonzero(self._runs.levels == np.argmax(self._wrong))
        for rows in (slice(None),) if study.settings.as_published else (worst, slice(None)):
            score = learning_rule(study, self._process).on(self._mean[rows])
            points = best_points(study, self._process, u[rows], self._sd[rows], score)
            if len(points):
                break
        return points


class AKSS(KrigingOptions, LearningOption, Algorithm):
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

    def _defaults(self) -> dict[str, Any]:
        own = {"PopulationSize": _POINTS}
        return super()._defaults() | echard_defaults(self.getAsPublished()) | own

    def setPopulationSize(self, size: int) -> None:
        """Set the number of points of a level: 500 at least, and ten blocks of a tenth."""
        most = largest_population(self._dimension) // _MOST_LEVELS
        if _checks.integer("size", size, _LEAST_POINTS) > most:
            raise ValueError(
                f"size must be at most {most} points a level, for the memory limit; got {size}. "
                "For more precision, lower setMaximumCoefficientOfVariation."
            )
        self._set("PopulationSize", int(size))

    def _learn(self, study: Study) -> Steps:
        crude = monte_carlo(study.seed, _POINTS, study.dimension)
        yield from study.fill_design(lambda size: design_from(study, crude, size))
        safeguards, target, size = (
            Safeguards(study),
            study.settings.target,
            self.getPopulationSize(),
        )
        fit = CalibratedLearner(study, kriging_learner(study))
        runs, rough, more = Replicates(), safeguards.active, 1
        best, best_at = math.inf, len(study.ledger.calls)
        while len(runs) < _MOST_RUNS and not runs.is_full:
            if not _add_run(study, fit(), runs, min(size, _ROUGH_POINTS) if rough else size):
                if stop := (yield from safeguards.look_further([fit()])):
                    return stop
                continue
            for _ in range(more - 1):
                yield Request()
                _add_run(study, fit(), runs, size)
            calls = len(study.ledger.calls)
            fresh = state = _Classification(study, fit(), runs)
            enough = _GROWTH_A_RUN * calls + _LEAST_CALLS_A_RUN
            while not state.is_learnt and len(study.ledger.calls) < enough:
                study.report(safeguards.provisional(state.estimate), **state.columns)
                points = state.next_points()
                if not len(points):
                    return NOTHING_TO_LEARN
                yield Request(points)
                state = _Classification(study, fit(), runs)
            request = safeguards.request(state.estimate) if fresh.is_learnt else Request()
            if fresh.is_learnt and not (request or rough) and study.meets_target(state.estimate):
                study.report(state.estimate, **state.columns)
                return Stop(
                    True,
                    f"Every level is classified, and the coefficient of variation holds over "
                    f"{len(runs)} subset run(s) of {runs.depth} level(s).",
                )
            study.report(safeguards.provisional(state.estimate), **state.columns)
            if fresh.error < _PROGRESS * best or fresh.error <= target:
                best, best_at = fresh.error, calls
            elif calls > best_at + _PATIENCE * math.sqrt(self.getBlockSize()):
                return Stop(
                    False,
                    f"The last {calls - best_at} calls have not made the sign any clearer: the "
                    "margin may have a plateau or a jump. Try otak.AdaptiveReliability.",
                )
            if rough or (fresh.error > 2 * target and not fresh.is_learnt):
                runs, rough = Replicates(), safeguards.active and not fresh.is_learnt
            rough |= bool(request) and not len(runs)
            # Reading all the runs again after each new one would cost their square.
            missing = min(state.estimate.variation / target, math.sqrt(2)) ** 2 - 1
            more = int(len(runs) * missing / 2) if fresh.is_learnt else 1
            yield request
        return Stop(
            False,
            f"After {len(runs)} subset runs the coefficient of variation is "
            f"{state.estimate.variation:.1%}. Loosen the target, or use otak.AKMIS.",
        )


def _add_run(study: Study, process: Posterior, runs: Replicates, size: int) -> bool:
    """Say if subset sampling got down to the limit state; as published, it follows the mean."""

    def lower_bound(u: Array) -> Array:
        mean, sd = process.predict(u)
        return mean - _OPTIMISM * sd

    subsets = None
    if study.settings.as_published:
        subsets = sample_subsets(process.mean, study.dimension, size, study.rng)
    subsets = subsets or sample_subsets(lower_bound, study.dimension, size, study.rng)
    if subsets is not None:
        mean, sd = process.predict(subsets.population.u)
        runs.add(subsets, mean <= SETTLED * sd)
    return subsets is not None
