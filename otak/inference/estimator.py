"""From a posterior to a probability with its error, by importance sampling."""

import math
from collections import deque
from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from otak._types import Array
from otak.inference.calibration import NOTHING, UNCHECKED
from otak.inference.estimate import FAILURES_KEPT, Estimate
from otak.inference.noise import NoiseEffect
from otak.inference.request import Request
from otak.inference.settings import USUAL_TARGET
from otak.inference.system import SystemPosterior
from otak.inference.uncertainty import Uncertainty
from otak.inference.view import View
from otak.sampling.clusters import ClusterMixture, Term
from otak.sampling.design_points import design_terms
from otak.sampling.particles import descend_particles
from otak.sampling.population import Population

# The surrogate's error may take this share of the target coefficient of variation.
SURROGATE_SHARE = 0.92
# Sampling takes this share: the squares of the two add up to a little under 1.
SAMPLING_SHARE = 0.25
# Before a stop, the error is at least the scatter of the answer over so many steps. A run would
# otherwise end on any dip of its variance.
_LAST_STEPS = 4
_LATELY = 0.15  # a step is left out of that if it lies more than this share of the calls back
_STEP_POINTS = (3000, 8000)  # of a step's sample, which need not be much finer than the surrogate
_THOROUGH = 3  # times as many points, before a stop
_FINAL_POINTS = (20_000, 10_000_000)  # fewer would misjudge their own error; more take minutes
# Past so many points, sampling may take some of the error that the surrogate has left.
_LONG_SAMPLE = 100_000
_SPARE = 0.8  # it then takes this share of what is left
# A refitted density leaves this share to the old one, which also covers the points that may fail.
_KEPT_SHARE = 0.3
_BLOCK_NUMBERS = 1_000_000  # drawn at once, which bounds the memory
_PARTICLES_PER_INPUT = 50  # the particles only place the density, so a few for each input will do
_PARTICLES = (600, 1500)  # their number stays between these
_MOVES = 3  # a few moves at each level will do, too
_FRESH_EVERY = 4  # steps between two draws of particles, which take longer than all the rest
_GUIDED = 5  # times as many steps, if design points follow the modes meanwhile
_FLATTENING = 0.25  # each mode keeps particles in proportion to p**0.25, so that rare ones stay
_DESIGN_SHARE = 0.6  # of a density, for the design points of many outputs
# A known point moves inwards by this factor, as past a law's ends all points are one.
_RETREAT = 0.7
_RETREATS = 3  # it does that so many times at most
_COMMON = 0.2  # plain sampling does as well if the particles give a probability over this
_RARE = 0.05  # the last step must also have given one over this


@dataclass(frozen=True)
class Answer:
    """One step's estimate of one event, with what it was made from."""

    view: View
    fitted: SystemPosterior
    """The posteriors as the study has learnt them; `system` has them as the `view` reads them."""
    system: SystemPosterior
    density: ClusterMixture
    estimate: Estimate
    uncertainty: Uncertainty
    noise: NoiseEffect | None = None
    """If the model is known to be noisy."""

    @property
    def meets_target(self) -> bool:
        return self.estimate.surrogate_variation < SURROGATE_SHARE * self.view.study.settings.target

    @property
    def sees_no_failure(self) -> bool:
        return not self.estimate.probability and self.estimate.surrogate_variance < NOTHING**2

    def next_points(self, count: int) -> Request:
        """The calls that reduce the error the most, for their cost."""
        view = self.view
        if count <= 0:
            return Request()
        points, components = self.uncertainty.best_calls(view.study.costs(), count, view.running)
        if not len(points):  # too little is uncertain to rank any
            points = self.density.draw(count, view.rng).u
            points, components = points[:, : view.dimension], self.system.deciding(points)
        if view.study.settings.is_stochastic:
            return view.study.anew(view.lift(Request(points, components)))
        for point, component in zip(points, components, strict=True):
            for _ in range(_RETREATS):
                if view.is_new(point[None], component, anywhere=True)[0]:
                    break
                point *= _RETREAT
        return view.lift(Request(points, components))


class Estimator:
    """Weighs one event from step to step, each time starting from the last sample.

    `probability` is a first guess of the answer.
    """

    def __init__(self, probability: float = 0.5) -> None:
        self._probability, self._size = probability, _STEP_POINTS[0]
        self._terms: list[list[Term]] = []
        self._last: Population | None = None
        self._particles: Array | None = None
        self._age = self._parts = 0
        self._past: deque[tuple[int, SystemPosterior]] = deque(maxlen=_LAST_STEPS)

    def forget_sample(self) -> None:
        """The event or the posterior has moved far, so the particles must start afresh."""
        self._last = None

    def weigh(self, view: View, fitted: SystemPosterior, thorough: bool = False) -> Answer:
        """If `thorough`, on a larger sample, and allowing for the scatter of the last answers."""
        system, rng = view.read(fitted), view.rng
        density = self._density(view, system, thorough)
        population = density.draw(self._size * (_THOROUGH if thorough else 1), rng)
        means, sds = system.predict_noise_free(population.u)
        values = system.noisy(population.u, means)
        uncertainty = Uncertainty(system, population, values, sds, rng)
        failed = system.fails(values)
        probability = float(population.weights @ failed)
        error, noise = uncertainty.variance(), None
        if system.noise_laws and probability:
            noise = NoiseEffect(system, population, means, sds)
            error = noise.added_to(error)
        if thorough:
            error = max(error, self._scatter(view, population, probability))
        elif not self._past or self._past[-1][0] != len(view.study.ledger.calls):
            self._past.append((len(view.study.ledger.calls), fitted))
        inputs, typical = population.of_inputs(view.dimension), noise and noise.typical()
        estimate = Estimate.on(inputs, failed, float(error), system.surrogates, noise=typical)
        if noise:
            estimate = replace(estimate, probability=min(noise.probability, 1.0))
        weights, self._probability = population.weights * uncertainty.chance, estimate.probability
        self._last = Population(population.u, weights, population.size)[weights > 0]
        if probability and not self._terms:  # with many outputs, a point costs too much
            enough = max(error, (USUAL_TARGET * probability) ** 2)
            wanted = len(population) * estimate.sampling_variance / enough
            self._size = int(np.clip(wanted, *_STEP_POINTS))
        return Answer(view, fitted, system, density, estimate, uncertainty, noise)

    def _scatter(self, view: View, sample: Population, probability: float) -> float:
        """The mean square gap to the last posteriors, on the same event and the same `sample`."""
        since = (1 - _LATELY) * len(view.study.ledger.calls)
        past = [view.read(fitted) for calls, fitted in self._past if calls >= since]
        gaps = [sample.weights @ (old.margin(sample.u) <= 0) - probability for old in past]
        return float(np.mean(np.square(gaps))) if gaps else 0.0

    def _density(self, view: View, system: SystemPosterior, thorough: bool) -> ClusterMixture:
        """Fitted to particles, and to the last step's sample, which keeps modes that they lose."""
        self._age += 1
        if self._last and self._last.u.shape[1] != system.dimension:
            self._last = None
        many = [states for part in system.parts if (states := part.limit_states)]
        if system.has_noise:  # design points leave the noise out
            many, self._terms = [], []
        if thorough or self._age % _FRESH_EVERY == 1:
            self._terms = [design_terms(states, view.dimension) for states in many]
        if (
            thorough
            or self._age >= _FRESH_EVERY * (_GUIDED if len(many) == len(system.parts) else 1)
            or len(system.parts) != self._parts
            or not self._last
        ):
            self._particles, self._age = self._descend(view, system), 0
            self._parts = len(system.parts)
        if (u := self._particles) is None:
            return ClusterMixture(None, system.dimension)
        if self._last:
            u = np.vstack([u, self._last.resample(len(u) // 2, view.rng)])
        mixture = ClusterMixture(u, system.dimension, system.deciding_part(u))
        # Too few of the points fall to each of many outputs to place its term.
        for count, terms in enumerate(self._terms):
            mixture.add(terms, _DESIGN_SHARE / (1 + count * _DESIGN_SHARE))
        return mixture

    def _descend(self, view: View, system: SystemPosterior) -> Array | None:
        """With the error as one more normal input, particles also go where failure is possible.

        Each way to fail has its own, or the likeliest would draw them all.
        """
        dimension, margins = system.dimension, system.perturbed_margins()
        size = np.clip(_PARTICLES_PER_INPUT * dimension, *_PARTICLES) / math.sqrt(len(margins))
        found = [descend_particles(m, dimension + 1, view.rng, int(size), _MOVES) for m in margins]
        total = sum(rough for _, rough, _ in found)
        if total > _COMMON and self._probability > _RARE:
            return None
        return np.vstack([u[: int(size * (p / total) ** _FLATTENING), :-1] for u, p, _ in found])


def final_estimate(answer: Answer) -> Generator[Request, None, Estimate]:
    """On a new sample that is large enough for the target."""
    target, measured = answer.view.study.settings.target, answer.estimate.surrogate_variation
    spare = spare_variation(measured, target)
    final = yield from _resampled(answer, SAMPLING_SHARE * target, spare)
    return with_allowance(final, measured, target)


def unchecked(estimate: Estimate, least: float = 0.0) -> Estimate:
    """With the error of a surrogate that no check has borne out: a share `least` at the least."""
    variance = max(UNCHECKED**2 * estimate.surrogate_variance, (least * estimate.scale) ** 2)
    return replace(estimate, surrogate_variance=variance)


def least_error(target: float) -> float:
    """A step or a small mode can lie between the calls, however well the surrogate fits them.

    A looser target leaves wider gaps between them, so this floor grows as its root.
    """
    return SURROGATE_SHARE * min(target, math.sqrt(target * USUAL_TARGET))


def _allowed(measured: float, target: float) -> float:
    return max(measured, least_error(target))


def spare_variation(measured: float, target: float) -> float:
    """What a long sample may take of the target, beside a `measured` error of the surrogate."""
    return _SPARE * math.sqrt(max(target**2 - _allowed(measured, target) ** 2, 0.0))


def with_allowance(final: Estimate, measured: float, target: float) -> Estimate:
    """With the `measured` error of its surrogate, and an allowance for what that cannot show."""
    variance, own = ((v * final.scale) ** 2 for v in (_allowed(measured, target), measured))
    details = {**final.details, "allowance": variance - own}
    return replace(final, surrogate_variance=variance, details=details)


def _sharpened(answer: Answer, variation: float) -> ClusterMixture:
    """The density of the last step, refitted to its failing points if it would need a long sample.

    In many inputs, the particles descend from too few ancestors to place a centre well.
    """
    system, rough = answer.system, answer.estimate
    # The failing points lack the coordinates of a noise, which the density needs.
    if not rough.failures or system.dimension > answer.view.dimension:
        return answer.density
    allowed = (variation * rough.probability) ** 2
    if rough.sampling_variance * rough.failures.size <= _LONG_SAMPLE * allowed:
        return answer.density
    u = rough.failures.resample(len(rough.failures), answer.view.rng)
    density = ClusterMixture(u, system.dimension, system.deciding_part(u))
    density.add(answer.density.terms, _KEPT_SHARE)
    return density


def _resampled(
    answer: Answer, variation: float, enough: float
) -> Generator[Request, None, Estimate]:
    """Sample until the error is `variation`, or `enough` if that takes long."""
    rng, dimension = answer.view.rng, answer.view.dimension
    system, rough, density = answer.system, answer.estimate, _sharpened(answer, variation)
    (least, most), totals = _FINAL_POINTS, np.zeros(2)
    block = min(least, _BLOCK_NUMBERS // dimension)
    kept: list[Population] = []
    doubt, is_sure = 0.0, False
    while (size := len(kept) * block) < least or (
        totals[1] > (variation * totals[0]) ** 2 and size < most
    ):
        population = density.draw(block, rng)
        if is_sure:  # on a large design, variances take most of the time
            chance = failed = system.fails(system.means(population.u))
        else:  # the sign of the mean alone would lean low: uncertainty adds more than it removes
            means, sds = system.predict(population.u)
            failed, chance = system.fails(means), system.chance(means, sds)
            doubt += population.weights @ np.abs(chance - failed)
        totals += population.mass(chance)
        is_sure = is_sure or doubt < SAMPLING_SHARE * variation * totals[0]
        kept.append(
            population.of_inputs(dimension).thinned(failed, FAILURES_KEPT // (len(kept) + 1) + 1)
        )
        if len(kept) * block >= _LONG_SAMPLE:
            variation = max(variation, enough)
        yield Request()
    weights: Array = np.concatenate([part.weights for part in kept]) / len(kept)
    failures = Population(np.vstack([part.u for part in kept]), weights, size)
    probability = min(totals[0] / len(kept), 1.0)
    return replace(
        rough,
        probability=probability,
        sampling_variance=max(totals[1] / len(kept) ** 2, (probability / size) ** 2),
        failures=failures.thinned(weights > 0, FAILURES_KEPT),
    )
