"""The probability of an event, weighed from step to step on the calls of its solver."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from otak._types import Array
from otak.core import density
from otak.core.calls import Calls
from otak.core.estimate import Belief, Paths, Sample
from otak.core.forecasts import Forecasts
from otak.core.groups import Limit
from otak.core.learner import Learner
from otak.core.limit_state import LimitState
from otak.core.scores import Scores
from otak.core.surrogate import Surrogate
from otak.inference.calibration import reliability_index
from otak.inference.estimate import FAILURES_KEPT, Estimate
from otak.sampling.clusters import ClusterMixture
from otak.sampling.population import Population

_FIRST_GUESS = 1e-4  # a probability, which only says which of the first calls lie far out
_STEP_POINTS = 3000  # of a step's sample, which need not be much finer than the surrogate
_THOROUGH = 3  # times as many points, before a stop
_FRESH_EVERY = 3  # steps between two searches for the modes, which take longer than all the rest
_LAST_FITS = 4  # that must agree before a stop: a run would otherwise end on any dip of its error
_FINAL_BLOCK = 20_000  # points: fewer would misjudge their own error
_LONG_SAMPLE = 100_000  # points, past which a final sample settles for what the target leaves it
_MOST_POINTS = 4_000_000  # more would take minutes


@dataclass(frozen=True)
class Step:
    """One belief, and what follows from it."""

    belief: Belief
    sample: Sample
    paths: Paths
    estimate: Estimate


class Probability:
    """Each step starts from the last. A question may move the `limit_state` between two."""

    def __init__(self, limit_state: LimitState, scores: Scores, rng: np.random.Generator) -> None:
        self.limit_state, self._scores, self._rng = limit_state, scores, rng
        self.learner = self._new_learner()
        self._last: Step | None = None
        self._fits: deque[Surrogate] = deque(maxlen=_LAST_FITS)
        self._modes: density.Modes | None = None
        self._age, self._inputs = 0, np.empty(0)
        self._limits: dict[int, Limit] = {}

    def fit(self, calls: Calls) -> Surrogate:
        if not np.array_equal(calls.inputs[: len(self._inputs)], self._inputs):
            self.learner = self._new_learner()  # an earlier call has turned out to be an outlier
        if not np.array_equal(calls.inputs, self._inputs):
            probability = self._last.estimate.probability if self._last else _FIRST_GUESS
            self._fits.append(self.learner.fit(calls, reliability_index(probability), self._limits))
            self._inputs = calls.inputs
        return self._fits[-1]

    def _new_learner(self) -> Learner:
        return Learner(self._scores, self.limit_state.width, self._are_anomalies, self._rng)

    def _are_anomalies(
        self, surrogate: Surrogate, calls: Calls, foreseen: Array, deviations: Array
    ) -> Array:
        centre = self._last.sample.likeliest if self._last else np.zeros(self.limit_state.dimension)
        forecasts = Forecasts(Belief(self.limit_state, Surrogate(surrogate.groups)), centre)
        return forecasts.are_anomalies(calls, foreseen, deviations)

    def weigh(self, surrogate: Surrogate, thorough: bool, has_moved: bool = False) -> Step:
        """If `thorough`, on a larger sample, and allowing for the scatter of the last fits."""
        belief, last, rng = Belief(self.limit_state, surrogate), self._last, self._rng
        self._age += 1
        is_like = last and last.sample.possible and last.belief.surrogate.fields == surrogate.fields
        if thorough or has_moved or not is_like or self._age >= _FRESH_EVERY:
            self._modes, self._age = belief.modes(rng), 0
        sample = belief.sample(self.mixture(), _STEP_POINTS * (_THOROUGH if thorough else 1), rng)
        paths = Paths(belief, sample, rng)
        probability, variance = sample.population.mass(sample.chances)
        error = max(paths.variance, self._scatter(sample)) if thorough else paths.variance
        failures = sample.population.thinned(sample.fails, FAILURES_KEPT)
        estimate = Estimate(min(probability, 1.0), variance, error, failures)
        self._last, self._limits = Step(belief, sample, paths, estimate), paths.limits()
        return self._last

    def mixture(self) -> ClusterMixture:
        """The density of the next sample."""
        last = self._last.sample.possible if self._last else None
        return density.mixture(self._modes, last, self.limit_state.dimension, self._rng)

    def _scatter(self, sample: Sample) -> float:
        """The mean square gap to the last fits, on the same sample."""
        u, weights = sample.population.u, sample.population.weights
        earlier = (Belief(self.limit_state, old).median(u) <= 0 for old in self._fits)
        return float(
            np.mean([(weights @ fails - weights @ sample.fails) ** 2 for fails in earlier])
        )

    def finer(
        self, step: Step, variation: float, enough: float
    ) -> Iterator[tuple[Estimate, float]]:
        """Estimates on a new sample that grows until its error is `variation`, or `enough` if long.

        Each comes with the probability that a formula has no value.
        """
        mixture, totals, kept = self.mixture(), np.zeros(3), list[Population]()
        for size in range(_FINAL_BLOCK, _MOST_POINTS + 1, _FINAL_BLOCK):
            sample, count = step.belief.sample(mixture, _FINAL_BLOCK, self._rng, 2), len(kept) + 1
            totals += *sample.population.mass(sample.chances), sample.undefined
            kept.append(sample.population.thinned(sample.fails, FAILURES_KEPT // count + 1))
            weights: Array = np.concatenate([part.weights for part in kept]) / count
            failures = Population(np.vstack([part.u for part in kept]), weights, size)
            probability = min(totals[0] / count, 1.0)
            estimate = replace(
                step.estimate,
                probability=probability,
                sampling_variance=max(totals[1] / count**2, (probability / size) ** 2),
                failures=failures.thinned(weights > 0, FAILURES_KEPT),
            )
            yield estimate, totals[2] / count
            allowed = max(variation, enough) if size >= _LONG_SAMPLE else variation
            if totals[1] <= (allowed * totals[0]) ** 2:
                return
