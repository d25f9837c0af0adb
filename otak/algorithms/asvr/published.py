"""A step of adaptive support vector regression, as Bourinet describes it."""

import numpy as np

from otak._types import Array
from otak.algorithms.asvr.descent import Descent
from otak.algorithms.asvr.disagreement import Ratios
from otak.inference.estimate import Estimate, Stop
from otak.inference.study import Study
from otak.sampling.population import Population
from otak.sampling.subset import sample_below
from otak.surrogates.svr.regression import SVR, AveragedSVR
from otak.surrogates.svr.tuning import Tuner


class PublishedLearner:
    """Items (a) to (g) of the paper: all is read off the last levels of two subset simulations.

    Its N_min is read as a minimum: the lowest calls of phase 1 are joined by all the later ones.
    If those were ranked too, failed calls would push the safe ones out, no model would learn from
    a call that refutes it, and the models would agree on a false failure region.
    """

    def __init__(self, study: Study, tuner: Tuner) -> None:
        if "PopulationSize" in study.settings.given:
            raise ValueError("As published, ASVR has no population: use setSubsetSize.")
        self._study, self._tuner, self._size = study, tuner, study.settings["TrainingSize"]
        self._descent, self.level = Descent(self._size), np.inf
        self.models: list[SVR] = []
        self._samples = [np.empty((0, study.dimension))] * 2
        self._probabilities: list[tuple[float, float, float]] = []
        self._ranked = self._refuted = 0

    def train(self, u: Array, g: Array) -> Ratios:
        """Lower the level, add a model, and return Eq. 8."""
        study, settings, settling = self._study, self._study.settings, self.level == 0
        self._ranked = self._ranked if settling else len(g)
        lowest, left_out = np.split(np.argsort(g[: self._ranked]), [self._size])
        rows = np.append(lowest, np.arange(self._ranked, len(g)))
        self._descent.lower(g)
        self.level = level = self._descent.level
        before = self.models or None
        model = self._tuner.fit(u[rows], g[rows], np.inf, study.rng)
        self.models = [*self.models[-AveragedSVR.MEMBERS + 1 :], model]
        old, old_average = (before or self.models)[-1], AveragedSVR(before or self.models)
        self._average = average = AveragedSVR(self.models, study.canonical)
        self._refuted = int(np.sum((average.mean(u[left_out]) <= 0) & (g[left_out] > 0)))
        sizes = study.dimension, settings["SubsetSize"], settings["ConditionalProbability"]
        (new, single, _), (averaged, mean, variation) = (
            sample_below(surrogate.mean, level, *sizes, study.rng) for surrogate in (model, average)
        )
        last, last_averaged = self._samples
        last = last[old.mean(last) <= level]
        last_averaged = last_averaged[old_average.mean(last_averaged) <= level]
        gained, lost = old.mean(new) > level, model.mean(last) > level  # B1 and B2
        self._candidates = new if level > 0 else np.vstack([new[gained], last[lost]])
        self._samples = [new, averaged]
        kept = self._probabilities[-AveragedSVR.MEMBERS + 1 :] * settling
        self._probabilities = [*kept, (mean, (variation * mean) ** 2, (single - mean) ** 2)]
        return (
            _ratio(gained, lost),
            _ratio(old_average.mean(averaged) > level, average.mean(last_averaged) > level),
            _ratio(model.mean(averaged) > level, average.mean(new) > level),
        )

    def widen(self, count: int) -> None:
        self._size += count

    def estimate(self) -> Estimate:
        """The paper gives no error: the surrogate's is the gap between model and average."""
        probability, variance, gap = map(float, np.mean(self._probabilities, axis=0))
        if self.level > 0:  # the probability under the level is only a bound
            return Estimate(0.0, 0.0, 0.0, None, [self._average], above=probability or 1.0)
        u = self._samples[1]
        failures = Population(u, np.full(len(u), probability / max(len(u), 1)), len(u))
        variance /= len(self._probabilities)
        below = probability if self._refuted else 0.0  # any share of it may be false
        return Estimate(probability, variance, gap, failures, [self._average], below=below)

    def verdict(self) -> Stop:
        """The paper stops here in any case; its models can agree on what calls have refuted."""
        if not self._refuted:
            return Stop(True, "The third phase has ended.")
        return Stop(
            False,
            f"The third phase has ended, but the surrogate fails at {self._refuted} call(s) that "
            "were safe, and too high for its training set. The probability may be far too high: "
            "raise setTrainingSize, or use setAsPublished(False).",
        )

    def meets_target(self, estimate: Estimate) -> bool:
        """The paper has no target; one that the user has set is kept."""
        is_set = "MaximumCoefficientOfVariation" in self._study.settings.given
        return self._study.meets_target(estimate) if is_set else estimate.probability > 0

    def enrich(self, count: int) -> Array:
        """Chains repeat their points, and two models may agree on all of theirs."""
        rng, u = self._study.rng, np.unique(self._candidates, axis=0)
        return np.vstack([rng.permutation(u)[:count], rng.permutation(self._samples[0])[:count]])

    def obstacle(self, estimate: Estimate) -> str | None:
        """The paper has no rule for a level that stalls: only the budget ends such a run."""
        return None


def _ratio(first: Array, second: Array) -> float:
    """An empty sample agrees with nothing."""
    return float(np.mean([share.mean() if len(share) else 1.0 for share in (first, second)]))
