"""From the calls made to an estimate with its error: one look of the default method."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from otak._types import Array
from otak.algorithms.study import Request, Study
from otak.learning.audit import border, near_border
from otak.learning.belief import Belief, Doubt, calibration
from otak.problem.features import feature_maps
from otak.results.estimate import Estimate
from otak.sampling.clusters import ClusterMixture
from otak.sampling.designs import farthest
from otak.sampling.particles import descend_particles
from otak.sampling.population import Population
from otak.surrogates.gaussian_process import GaussianProcess
from otak.surrogates.jumps import SteppedProcess
from otak.surrogates.kriging import Kriging
from otak.surrogates.selection import FormSelection, JumpSelection

LARGEST_SAMPLE = 10_000_000
_REMEMBERED_LOOKS = 14


def size_of(probability: float) -> float:
    """What errors are measured against: where failure is the rule, the safe part is the news."""
    return min(probability, max(1 - probability, 0.1))


@dataclass(frozen=True)
class Look:
    belief: Belief
    density: ClusterMixture
    estimate: Estimate
    doubt: Doubt
    calls: int

    @property
    def variation(self) -> float:
        """The error that the surrogates alone put on the estimate, over its `size_of`."""
        scale = size_of(self.estimate.probability)
        return math.sqrt(self.estimate.surrogate_variance) / scale if scale else math.inf

    @property
    def upper_guess(self) -> float:
        return self.estimate.probability + math.sqrt(self.estimate.surrogate_variance)

    @property
    def failures(self) -> Population:
        assert self.estimate.failures is not None
        return self.estimate.failures


class _Learner:
    """One component's process, and how well each of its versions foresaw the next call."""

    def __init__(
        self, study: Study, component: int, fit: FormSelection | Callable[..., GaussianProcess]
    ) -> None:
        self._study, self._component, self._fit = study, component, fit
        self._surprises: list[float] = []
        self._g, self._thorough = np.empty(0), False
        self.factor = 1.0

    def update(self, thorough: bool, hidden: int) -> Array:
        """Fit all but the last `hidden` calls, and return the points that are new."""
        u, g = self._study.data(self._component)
        u, g = (values[: max(len(g) - hidden, 2)] for values in (u, g))
        known = len(self._g)
        if np.array_equal(g, self._g) and thorough <= self._thorough:
            return u[:0]
        if 0 < known < len(g):
            mean, sd = self.process.predict(u[known:])
            sd = (
                np.hypot(sd, getattr(self.process, "noise", 0.0))
                + 1e-9 * np.std(self.process.values)
                + 1e-100
            )
            self._surprises += list((self.process.warp(g[known:]) - mean) / sd)
        selects = isinstance(self._fit, FormSelection)
        self.process: GaussianProcess = self._fit(u, g, thorough) if selects else self._fit(u, g)
        self.factor = calibration(self.process, self._surprises)
        self._g, self._thorough = g, thorough
        return u[known:]

    def rivals(self) -> Sequence[tuple[float, GaussianProcess]]:
        return self._fit.rivals() if isinstance(self._fit, FormSelection) else []


class Assessment:
    """Learns each component, by `kriging` if given, and weighs the system's failure."""

    def __init__(
        self, study: Study, kriging: Kriging | None, design_size: int, target: float
    ) -> None:
        self._study, self._design_size, self._target = study, design_size, target
        features = feature_maps(study.problem.space)
        self._learners = [
            _Learner(
                study,
                c,
                study.fitter(kriging, c)
                if kriging
                else JumpSelection(study.dimension, features, study.rng),
            )
            for c in range(len(study.problem.components))
        ]
        self._past: deque[Look] = deque(maxlen=_REMEMBERED_LOOKS)
        self._size = 3000
        self._audits, self._asked = 0, False
        self._replay()

    def _replay(self) -> None:
        """Go through the last calls again: a resumed run must know how well they were foreseen."""
        study = self._study
        sizes = {c.model: len(study.data(i)[1]) for i, c in enumerate(study.problem.components)}
        spare = sum(max(size - self._design_size, 0) for size in sizes.values())
        models = [call.model for call in study.ledger.calls if call.y is not None]
        for count in range(min(spare, _REMEMBERED_LOOKS + 2), 0, -1):
            self.look(hidden=models[-count:])

    def is_calm(self, look: Look) -> bool:
        """Whether the surrogates hold the answer nearly known, so that calls go to auditing it."""
        return look.variation < 1.3 * self._target

    def audits_needed(self) -> int:
        """More if the model was hard to learn, or with a learnt direction, which can overfit."""
        processes = [learner.process for learner in self._learners]
        effort = max(len(process.u) for process in processes) - self._design_size
        turned = any(
            isinstance(process, SteppedProcess) or getattr(process.kernel, "axes", None) is not None
            for process in processes
        )
        return min(
            1 + 3 * turned + 8 * self._is_likely + max(effort, 0) // 15, _REMEMBERED_LOOKS - 2
        )

    @property
    def _is_likely(self) -> bool:
        """A safe pocket could then hide in the bulk, where the challenges do not look."""
        return bool(self._past) and self._past[-1].estimate.probability > 0.5

    @property
    def is_audited(self) -> bool:
        return self._audits >= self.audits_needed()

    @property
    def audits_left(self) -> int:
        return max(self.audits_needed() - self._audits, 0)

    def audit(self, look: Look, count: int) -> Request:
        """Points of the predicted limit state, as far as can be from the calls made on it."""
        belief, failures = look.belief, look.failures
        points = border(failures, belief.margin, self._study.rng)
        if bulk := self._is_likely and (self._audits % 3 > 0 or not len(points)):
            points = failures.u[self._study.rng.choice(len(failures), 40)]
            points = points[np.argsort(-belief.margin(points))[:15]]
        wanted = belief.deciding(points)
        free = np.zeros(len(points), dtype=bool)
        for component in np.unique(wanted):
            free[wanted == component] = self._study.is_new(points[wanted == component], component)
        points, wanted = points[free], wanted[free]
        if not len(points):
            self._audits = _REMEMBERED_LOOKS  # there is no limit state to be tested
            return Request()
        design = np.vstack([self._study.data(c)[0] for c in np.unique(wanted)])
        if not bulk:
            design = design[near_border(design, failures, belief.margin)]
        rows = farthest(points, design, count)
        self._audits += len(rows)
        self._asked = True
        return Request(points[rows], wanted[rows])

    def look(self, thorough: bool = False, hidden: Sequence[int] = ()) -> Look:
        """If `thorough`, on a larger sample, and with the errors that the process cannot know of.

        `hidden` has the model of each of the last calls that are to be left out.
        """
        study, rng = self._study, self._study.rng
        pairs = zip(self._learners, study.problem.components, strict=True)
        new = np.vstack([learner.update(thorough, hidden.count(c.model)) for learner, c in pairs])
        if len(new) and self._past and self.is_calm(last := self._past[-1]) and not self._asked:
            self._audits += bool(near_border(new, last.failures, last.belief.margin).any())
        self._asked = False
        processes = [learner.process for learner in self._learners]
        belief = Belief(
            study.problem, processes, [learner.factor for learner in self._learners], study.avoided
        )
        density = self._density(belief)
        population = density.draw(self._size * (3 if thorough else 1), rng)
        means, sds = belief.predict(population.u)
        doubt = belief.doubt(population, means, sds, rng)
        smooth = float(population.weights @ belief.fails(means))
        failed = belief.fails(belief.with_noise(means, rng))
        error = belief.squared_error(doubt, rng)
        if thorough and smooth:
            error = self._hindsight(population, smooth, error)
            error += self._dissent(belief, population, means, smooth)
        error += ((population.weights @ failed - smooth) / 2) ** 2  # the noise may not be uniform
        estimate = Estimate.on(population, failed, float(error), processes)
        look = Look(belief, density, estimate, doubt, len(study.ledger.calls) - len(hidden))
        if not thorough:
            self._past.append(look)
        if look.variation > 3 * self._target:
            self._audits = 0
        if smooth:
            # Sampling need not be much finer than the surrogate.
            wanted = (
                look.estimate.sampling_variance * len(population) / max(error, (0.03 * smooth) ** 2)
            )
            self._size = int(np.clip(wanted, 3000, 8000))
        return look

    def refinement(self, look: Look, costs: Array, count: int) -> Request:
        """The calls that reduce the error the most, for the `costs` of the models."""
        points, components = look.belief.best_calls(look.doubt, costs, count)
        if len(points):
            return Request(points, components)
        points = look.density.draw(count, self._study.rng).u  # doubt too thin to be ranked
        return Request(points, look.belief.deciding(points))

    def provisional(self, look: Look, hidden: float) -> Estimate:
        """The estimate to give if a limit ends the run here, before it has stood its tests."""
        estimate = look.estimate
        recent = np.array([past.estimate.probability for past in self._past][-8:])
        drift = float(np.mean((recent - estimate.probability) ** 2))
        return replace(
            estimate, surrogate_variance=4 * estimate.surrogate_variance + drift, above=hidden
        )

    def _density(self, belief: Belief) -> ClusterMixture:
        dimension = self._study.dimension
        size = int(np.clip(50 * dimension, 600, 1500))
        particles, rough, _ = descend_particles(
            belief.shaken_margin, dimension + 1, self._study.rng, size, 3
        )
        return ClusterMixture(particles[:, :-1] if rough < 0.2 else None, dimension)

    def _hindsight(self, population: Population, probability: float, error: float) -> float:
        """`error`, raised if the last estimates were further from this one than they claimed."""
        claimed, gaps = [], []
        needed = self.audits_needed()
        earlier = list(self._past)[:-1]
        ages = np.array([self._past[-1].calls - look.calls for look in earlier])
        # The windows are in calls, and hold one look at least however large a step is.
        long, short = (
            max(min(int(np.sum(ages <= size)), size), 1) for size in (max(needed, 5), needed)
        )
        for look in earlier[-long:]:
            past = population.weights @ (look.belief.margin(population.u) <= 0)
            gaps.append(np.log(np.clip(past / probability, 0.1, 10.0)))
            claimed.append(max(look.variation, 0.01))
        if not gaps:
            return error
        ratios = np.minimum(np.square(gaps) / np.square(claimed), 100)
        excess = np.average(ratios, weights=0.7 ** np.arange(len(gaps))[::-1])
        drift = np.mean(np.square(gaps[-short:])) * probability**2
        return max(error, drift, excess * max(error, (0.005 * probability) ** 2))

    def _dissent(
        self, belief: Belief, population: Population, means: list[Array], probability: float
    ) -> float:
        """The mean squared gap to the probability under forms that are nearly as likely."""
        total = 0.0
        for component, learner in enumerate(self._learners):
            rivals = learner.rivals()
            for odds, rival in rivals:
                others = list(means)
                others[component] = learner.process.warp(rival.unwarp(rival.mean(population.u)))
                gap = population.weights @ belief.fails(others) - probability
                total += gap**2 * odds / (1 + sum(odds for odds, _ in rivals))
        return total

    def sharpened(self, look: Look, variation: float) -> Estimate:
        """The estimate of `look` on a new sample, large enough for this sampling `variation`."""
        rng, belief, rough = self._study.rng, look.belief, look.estimate
        # The density of a look also has to cover the doubt; this one is fitted to failure alone.
        density, block = look.density, min(20_000, 1_000_000 // self._study.dimension)
        if rough.probability < 0.05 and self._study.dimension <= 12:
            density = ClusterMixture(look.failures.resample(1500, rng), self._study.dimension)
        kept, totals, parts = [], np.zeros(2), 0
        while parts * block < 20_000 or (
            totals[1] > (variation * totals[0]) ** 2 and parts * block < LARGEST_SAMPLE
        ):
            population = density.draw(block, rng)
            failed = belief.fails(
                belief.with_noise([p.mean(population.u) for p in belief.processes], rng)
            )
            totals += population.mass(failed)
            parts += 1
            kept.append(population.thinned(failed, 20_000 // parts + 1))
        weights, size = np.concatenate([part.weights for part in kept]) / parts, parts * block
        failures = Population(np.vstack([part.u for part in kept]), weights, size)
        failures = failures.thinned(weights > 0, 20_000)
        probability = min(totals[0] / parts, 1.0)
        return replace(
            rough,
            probability=probability,
            sampling_variance=max(totals[1] / parts**2, (probability / size) ** 2),
            surrogate_variance=(look.variation * size_of(probability)) ** 2,
            failures=failures,
        )
