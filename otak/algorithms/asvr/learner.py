"""What adaptive support vector regression does in one step, and remembers for the next."""

import math
from dataclasses import replace

import numpy as np

from otak._geometry import farthest
from otak._types import Array
from otak.algorithms.asvr.descent import Descent
from otak.algorithms.asvr.disagreement import Comparison, Ratios
from otak.inference.calibration import error_size
from otak.inference.estimate import Estimate, Stop
from otak.inference.study import Study
from otak.learning.errors import draw
from otak.sampling.clusters import ClusterMixture
from otak.sampling.particles import SMALLEST_PROBABILITY, descend_particles
from otak.sampling.population import largest_population
from otak.sampling.subset import sample_below
from otak.surrogates.svr.regression import SVR, AveragedSVR, ErrorModel
from otak.surrogates.svr.tuning import Tuner

_PARTICLES = 500  # the importance density is fitted to so many from each source
_MOVES = 3  # each particle makes so many moves at a level
_COMMON = 0.1  # a probability above which plain sampling does as well
_ERROR_POINTS = 10_000  # the points on which the error is computed
_MOST_POINTS = 1_000_000  # the sample does not grow past this, unless the user has set it so
_MOST_GROWTH = 4.0  # it grows by this factor at most in one step
_ROUGH_SHARE = 1 / 3  # of the population, while the level is still falling
_RETUNED = 0.015  # a search is not worth its cubic cost until this share of the training is new
_NET_SHARE = 0.2  # of the misjudged probability, what is left once the two signs have cancelled
_UNSEEN = 3  # the rule of three: with no such call in n, the share is under 3 / n at 95 %
_LARGEST_BOUND = 0.6  # the level starts at the median
_ROOM = 0.9  # of the target: beyond, sampling leaves calls nothing to achieve
_SPARE = 20  # candidates drawn for each call, as some are known or repeated
_SCAN_SHARE = 0.2  # this share of the calls each move one input alone
_SCANS_FROM = 100  # fewer calls are not enough to rank the inputs
_SCAN_REACH = 2.3  # a scan draws its input within so many standard deviations
_SCAN_SLACK = 0.3  # it may lie this much farther out than the median particle


class Learner:
    """The level, the last models, and their estimates."""

    def __init__(self, study: Study, tuner: Tuner) -> None:
        self._study, self._tuner, self._target = study, tuner, study.settings.target
        self._descent = Descent(study.settings["TrainingSize"])
        self.models: list[SVR] = []
        self._u = self._particles = np.empty((0, study.dimension))
        self._g = np.empty(0)
        self._tuned_at = 0
        self._error_model: ErrorModel | None = None
        self._surprises: list[float] = []
        self._last: list[tuple[float, ...]] = []
        self._size = self._smallest = study.settings["PopulationSize"]
        room = largest_population(study.dimension) // (2 * AveragedSVR.MEMBERS)
        self._largest = max(self._size, min(_MOST_POINTS, room))

    @property
    def level(self) -> float:
        return self._descent.level

    def widen(self, count: int) -> None:
        self._descent.widen(self._g, count)

    def meets_target(self, estimate: Estimate) -> bool:
        return estimate.variation <= self._target

    def verdict(self) -> Stop:
        return Stop(True, "The last models agree, and the coefficient of variation holds.")

    def train(self, u: Array, g: Array) -> Ratios:
        """Lower the level, add a model of the margins `g` at `u`, and compare it with the last."""
        predicted = self.models[-1].mean(u) if self.models else None
        if self._error_model is not None and predicted is not None:
            new = slice(len(self._u), None)
            self._surprises += list(self._error_model.surprises(u[new], g[new], predicted[new]))
        self._u, self._g = u, g
        self._descent.lower(g)
        rows = self._descent.training(g, predicted)
        if search := len(g) - self._tuned_at >= _RETUNED * len(rows):
            self._tuned_at = len(g)
        model = self._tuner.fit(u[rows], g[rows], self._descent.ceiling, self._study.rng, search)
        self.models = [*self.models[-AveragedSVR.MEMBERS :], model]
        if self._descent.level == 0:
            widening = max(error_size(self._surprises, len(g)), 1.0)
            self._error_model = ErrorModel(model, u, rows, widening)
        self._found = self._compare()
        return self._found.ratios()

    def _compare(self) -> Comparison:
        """Find the set under the level on both models, and draw a population around it."""
        study, level, last = self._study, self._descent.level, self.models[-1]
        dimension, rng, sources = study.dimension, study.rng, [self._particles]
        sizes = dimension, study.settings["SubsetSize"], study.settings["ConditionalProbability"]
        for surrogate in (last, AveragedSVR(self.models)):
            points, rough, _ = sample_below(surrogate.mean, level, *sizes, rng)
            sources.append(rng.permutation(points)[:_PARTICLES])
        if (error_at := self._error_model) is not None and rough < _COMMON:
            # With the error as one more normal input, particles also go where failure may hide.
            def uncertain(x: Array) -> Array:
                return last.mean(x[:, 1:]) + x[:, 0] * error_at(x[:, 1:])

            points = descend_particles(uncertain, dimension + 1, rng, _PARTICLES, _MOVES)[0]
            sources.append(points[:, 1:])
        particles = np.vstack(sources)
        mixture = ClusterMixture(
            particles if len(particles) and rough < _COMMON else None, dimension
        )
        population = mixture.draw(int(self._size * (_ROUGH_SHARE if level > 0 else 1)), rng)
        found = Comparison(
            self.models,
            population,
            level,
            self._u,
            self._g,
            study.canonical,
            study.avoided(population.u),
        )
        self._particles = population.u[:0]
        if found.probability:
            shares = population.weights * found.under / found.probability
            self._particles = population.u[rng.choice(len(shares), 2 * _PARTICLES, p=shares)]
        if error_at is not None:
            found.weigh(error_at, _ERROR_POINTS, self._descent.ceiling)
        if level > 0 and study.canonical is not None and not found.candidates().any():
            self._descent.rank //= 2  # discrete inputs may not have 25 points under the level
        return found

    def estimate(self) -> Estimate:
        """The mean of the last five probabilities at level 0; before that, a guess and a bound."""
        study, found = self._study, self._found
        average = AveragedSVR(self.models, study.canonical)
        if found.level > 0:
            _, rough, reached = descend_particles(
                average.mean, study.dimension, study.rng, _PARTICLES, 2
            )
            bound = min(found.probability or _UNSEEN / len(self._g), _LARGEST_BOUND)
            guess = min(rough, bound) if reached else 0.0
            variance = max(guess, bound / 2) ** 2
            return Estimate(guess, 0.0, variance, None, [average], below=guess, above=bound)
        now = Estimate.on(found.population, found.under, 0.0, [average])
        if now.probability:  # sampling is cheap: it takes a small part of the target
            growth = min((2 * now.variation / self._target) ** 2, _MOST_GROWTH)
            self._size = int(np.clip(growth * self._size, self._smallest, self._largest))
        missed, false = found.misjudged()
        error = math.hypot(found.scatter(), _NET_SHARE * (missed + false))
        self._last = [
            *self._last[1 - AveragedSVR.MEMBERS :],
            (now.probability, now.sampling_variance, error, missed - false),
        ]
        probability, variance, error, excess = map(float, np.mean(self._last, axis=0))
        unseen = 0.0 if (self._g > 0).any() else _UNSEEN / len(self._g)  # no call has been safe
        return replace(
            now,
            probability=probability,
            sampling_variance=variance / len(self._last),
            surrogate_variance=error**2,
            below=max(-excess, 0.0) + unseen,
            above=max(excess, 0.0),
        )

    def enrich(self, count: int) -> Array:
        """Distinct points, best first; at level 0, half of `count` go where errors may hide."""
        rng, found = self._study.rng, self._found
        scouts = draw(found.gains(), math.ceil(count / 2), rng)
        drawn = draw(found.population.weights * found.candidates(), _SPARE * count, rng)
        # If the models agree everywhere, the points nearest to the level make up the number.
        gaps = np.where(found.unknown, np.abs(found.average - found.level), np.inf)
        nearest = np.argsort(gaps)[: min(_SPARE**2 * count, found.unknown.sum())]
        points = found.points[np.concatenate([scouts, drawn, nearest])]
        points = np.vstack([self._scans(int(_SCAN_SHARE * count)), points])
        return points[np.sort(np.unique(points, axis=0, return_index=True)[1])[: _SPARE * count]]

    def _scans(self, count: int) -> Array:
        """Points under the level with one input drawn again, the farthest that the kernel can see.

        The training set only follows the modes that the first calls met. Others lie along the
        inputs that the output varies fast with.
        """
        rng, model = self._study.rng, self.models[-1]
        u = self._particles[:_PARTICLES].copy()
        if not len(u) or len(self._g) < _SCANS_FROM:
            return u[:0]
        odds = model.kernel.gamma**2 / np.sum(model.kernel.gamma**2)
        inputs = rng.choice(len(odds), len(u), p=odds)
        u[np.arange(len(u)), inputs] = rng.uniform(-_SCAN_REACH, _SCAN_REACH, len(u))
        likely = (
            np.linalg.norm(u, axis=1)
            <= np.median(np.linalg.norm(self._particles, axis=1)) + _SCAN_SLACK
        )
        u = u[likely]
        return u[farthest(model.kernel.scaled(u), model.kernel.scaled(self._u), count)]

    def obstacle(self, estimate: Estimate) -> str | None:
        """Why more calls would not help, if so."""
        if reason := self._descent.obstacle(self._study.problem.components[0]):
            return reason
        if 0 < self._found.probability < SMALLEST_PROBABILITY:
            return f"The probability is below {SMALLEST_PROBABILITY:g}. Check the threshold."
        if len(self._last) == AveragedSVR.MEMBERS and len(self._found.population) == self._largest:
            variation = math.sqrt(estimate.sampling_variance) / (estimate.probability or math.inf)
            if variation > _ROOM * self._target:
                return (
                    f"The population is at its limit of {self._largest} points, with a sampling "
                    f"error of {variation:.2%}. Raise setMaximumCoefficientOfVariation."
                )
        return None
