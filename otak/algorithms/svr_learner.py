"""What adaptive support vector regression does in one step, and remembers for the next."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from otak._types import Array
from otak.algorithms.study import Study
from otak.learning.descent import Descent
from otak.learning.disagreement import Comparison, draw
from otak.results.estimate import Estimate
from otak.sampling.clusters import ClusterMixture
from otak.sampling.designs import directions, farthest
from otak.sampling.particles import SMALLEST_PROBABILITY, descend_particles
from otak.sampling.population import largest_population
from otak.sampling.subset import sample_below
from otak.surrogates.svr import SVR, AveragedSVR, Doubt
from otak.surrogates.svr_tuning import Tuner

_PARTICLES = 500  # from each source, to fit the importance density to
_DOUBTED = 10_000  # the points on which the doubt is computed
_NET_SHARE = 0.2  # of the misjudged probability, what is left once the two signs have cancelled


def probes(study: Study, known: Array, probability: float, count: int) -> Array:
    """Points far from the `known` ones, where a missed mode with 2 % of `probability` fails."""
    radius = -ndtri(0.02 * np.clip(probability, SMALLEST_PROBABILITY, 1.0))
    sphere = radius * directions(max(2000, count), study.dimension, study.rng)
    return sphere[farthest(sphere, known, count)]


class Learner:
    """The level, the last models, and their estimates; `target` is a coefficient of variation."""

    def __init__(
        self, study: Study, tuner: Tuner, training: int, population: int, target: float
    ) -> None:
        self._study, self._tuner, self._target = study, tuner, target
        self.descent = Descent(training)
        self._models: list[SVR] = []
        self._u = self._particles = np.empty((0, study.dimension))
        self._g = np.empty(0)
        self._tuned_at = 0
        self._doubt: Doubt | None = None
        self._surprises: list[float] = []
        self._last: list[tuple[float, ...]] = []
        self._size = self._smallest = population
        self._largest = max(population, min(1_000_000, largest_population(study.dimension) // 8))

    def train(self, u: Array, g: Array) -> None:
        """Lower the level, and add a model of the margins `g` at `u`."""
        predicted = self._models[-1].mean(u) if self._models else None
        if self._doubt is not None and predicted is not None:
            new = slice(len(self._u), None)
            self._surprises += list(self._doubt.surprises(u[new], g[new], predicted[new]))
        self._u, self._g = u, g
        self.descent.lower(g)
        rows = self.descent.training(g, predicted)
        # A search is not worth its cubic cost until the training set has changed by 1.5 %.
        if search := len(g) - self._tuned_at >= 0.015 * len(rows):
            self._tuned_at = len(g)
        model = self._tuner.fit(u[rows], g[rows], self.descent.ceiling, self._study.rng, search)
        self._models = [*self._models[-AveragedSVR.MEMBERS :], model]
        if self.descent.level == 0:
            self._doubt = Doubt(model, u, rows, self._surprises[-40:])

    def compare(self, size: int, conditional: float) -> Comparison:
        """Find the set under the level on both models, and draw a population around it."""
        study, level, last = self._study, self.descent.level, self._models[-1]
        dimension, rng, sources = study.dimension, study.rng, [self._particles]
        for surrogate in (last, AveragedSVR(self._models)):
            points, rough = sample_below(surrogate.mean, level, dimension, size, conditional, rng)
            sources.append(rng.permutation(points)[:_PARTICLES])
        if (doubt := self._doubt) is not None and rough < 0.1:
            # With the error as one more normal input, particles also go where failure may hide.
            def uncertain(x: Array) -> Array:
                return last.mean(x[:, 1:]) + x[:, 0] * doubt(x[:, 1:])

            points = descend_particles(uncertain, dimension + 1, rng, _PARTICLES, 3)[0]
            sources.append(points[:, 1:])
        particles = np.vstack(sources)
        mixture = ClusterMixture(particles if len(particles) and rough < 0.1 else None, dimension)
        population = mixture.draw(self._size // 3 if level > 0 else self._size, rng)
        found = Comparison(
            self._models,
            population,
            level,
            self._u,
            self._g,
            study.snap,
            study.avoided(population.u),
        )
        self._particles = population.u[:0]
        if found.probability:
            shares = population.weights * found.under / found.probability
            self._particles = population.u[rng.choice(len(shares), 2 * _PARTICLES, p=shares)]
        if doubt is not None:
            found.weigh(doubt, _DOUBTED, self.descent.ceiling)
        if level > 0 and study.snap is not None and not found.candidates().any():
            self.descent.rank //= 2  # discrete inputs may not have 25 points under the level
        return found

    def estimate(self, found: Comparison) -> Estimate:
        """The mean of the last five probabilities at level 0; before that, a guess and a bound."""
        study = self._study
        average = AveragedSVR(self._models, study.snap)
        if found.level > 0:
            _, rough, reached = descend_particles(average.mean, study.dimension, study.rng, 200, 2)
            bound = min(found.probability or 3 / len(self._g), 0.6)
            guess = min(rough, bound) if reached else 0.0
            variance = max(guess, bound / 2) ** 2
            return Estimate(guess, 0.0, variance, None, [average], below=guess, above=bound)
        now = Estimate.on(found.population, found.under, 0.0, [average])
        if now.probability:  # sampling is cheap: it takes a small part of the target
            growth = min((2 * now.variation / self._target) ** 2, 4.0)
            self._size = int(np.clip(growth * self._size, self._smallest, self._largest))
        missed, false = found.misjudged()
        error = math.hypot(found.scatter(), _NET_SHARE * (missed + false))
        self._last = [
            *self._last[-4:],
            (now.probability, now.sampling_variance, error, missed - false),
        ]
        probability, variance, error, excess = map(float, np.mean(self._last, axis=0))
        unseen = 0.0 if (self._g > 0).any() else 3 / len(self._g)  # no call has been safe
        return replace(
            now,
            probability=probability,
            sampling_variance=variance / len(self._last),
            surrogate_variance=error**2,
            below=max(-excess, 0.0) + unseen,
            above=max(excess, 0.0),
        )

    def enrich(self, found: Comparison, count: int) -> Array:
        """Distinct points, best first; at level 0, half of `count` go where errors may hide."""
        rng = self._study.rng
        scouts = draw(found.stakes(), math.ceil(count / 2), rng)
        drawn = draw(found.population.weights * found.candidates(), 20 * count, rng)
        # If the models agree everywhere, the points nearest to the level make up the number.
        gaps = np.where(found.unknown, np.abs(found.average - found.level), np.inf)
        nearest = np.argsort(gaps)[: min(200 * count, found.unknown.sum())]
        points = found.points[np.concatenate([scouts, drawn, nearest])]
        points = np.vstack([self._scans(count // 5), points])
        return points[np.sort(np.unique(points, axis=0, return_index=True)[1])[: 4 * count]]

    def _scans(self, count: int) -> Array:
        """Points under the level with one input drawn again, the farthest that the kernel can see.

        The training set only follows the modes that the first calls met. Others lie along the
        inputs that the output varies fast with.
        """
        rng, model = self._study.rng, self._models[-1]
        u = self._particles[:400].copy()
        if not len(u) or len(self._g) < 100:
            return u[:0]
        odds = model.kernel.gamma**2 / np.sum(model.kernel.gamma**2)
        u[np.arange(len(u)), rng.choice(len(odds), len(u), p=odds)] = rng.uniform(-2.3, 2.3, len(u))
        likely = (
            np.linalg.norm(u, axis=1) <= np.median(np.linalg.norm(self._particles, axis=1)) + 0.3
        )
        u = u[likely]
        return u[farthest(model.kernel.scaled(u), model.kernel.scaled(self._u), count)]

    def obstacle(self, found: Comparison, estimate: Estimate) -> str | None:
        """Why more calls would not help, if so."""
        if self.descent.stalled or (found.level > 0 and self.descent.rank == 0):
            return (
                f"The output has stopped falling towards the threshold, at {self._level():.6g}: "
                "it is on a plateau, or the event cannot be reached. Check the threshold, or add "
                "a failing point with setInitialDesign."
            )
        if 0 < found.probability < SMALLEST_PROBABILITY:
            return f"The probability is below {SMALLEST_PROBABILITY:g}. Check the threshold."
        if len(self._last) == 5 and len(found.population) == self._largest == self._size:
            variation = math.sqrt(estimate.sampling_variance) / (estimate.probability or math.inf)
            if variation > 0.9 * self._target:
                return (
                    f"The population is at its limit of {self._largest} points, with a sampling "
                    f"error of {variation:.2%}. Raise setMaximumCoefficientOfVariation."
                )
        return None

    def _level(self) -> float:
        return float(self._study.problem.components[0].response(np.array(self.descent.level)))

    def columns(self) -> dict[str, float]:
        """What the history keeps of the step."""
        model = self._models[-1]
        smoothness = {f"smoothness{i}": nu for i, nu in enumerate(model.kernel.smoothness)}
        return {"level": self._level(), "trainingSize": len(model.g), **smoothness}
