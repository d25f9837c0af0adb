"""From the calls made to an estimate with its error: the two halves of a step of the default."""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from otak._types import Array
from otak.engine.kriging import kriging_fit
from otak.engine.study import Request, Steps, Study
from otak.learning.grouping import Grouping
from otak.learning.system_surrogate import SystemSurrogate
from otak.learning.uncertainty import Uncertainty
from otak.problem.features import feature_maps
from otak.results.estimate import FAILURES_KEPT, Estimate, Stop
from otak.safeguards import Safeguards
from otak.safeguards.audit import suspicion
from otak.safeguards.calibration import NOTHING, Fit, Hindsight
from otak.sampling.clusters import ClusterMixture, Term
from otak.sampling.design_points import design_terms
from otak.sampling.particles import descend_particles
from otak.sampling.population import Population
from otak.surrogates.forms import Features
from otak.surrogates.outputs import LeastGap
from otak.surrogates.piece_selection import PieceSelection
from otak.surrogates.pieces import Piecewise
from otak.surrogates.surrogate import Surrogate

# Shares of the target coefficient of variation; their squares add up to just under 1.
_SURROGATE, _SAMPLING, _UNMODELLED = 0.92, 0.25, 0.25
_USUAL_TARGET = 0.03  # a looser one does not make unmodelled errors larger
_UNSEEN_SHAPES, _UNSEEN_PER_CHECK = 0.7, 0.1  # with pieces or directions; and for a hard model
_STEP_POINTS = (3000, 8000)  # of a step's sample, which need not be much finer than the surrogate
_THOROUGH = 3  # times as many, before a stop
_FINAL_POINTS = (20_000, 10_000_000)
_LONG_SAMPLE, _SPARE = 100_000, 0.8  # past so many points, sampling takes this much of what is left
_BLOCK_NUMBERS = 1_000_000
_PARTICLES_PER_INPUT, _PARTICLES, _MOVES = 50, (600, 1500), 3
_FRESH_EVERY = 4  # steps: a descent takes longer than all the rest of one
_GUIDED = 5  # times as many, where design points follow the modes meanwhile
_FLATTENING = 0.25  # the power of its probability that gives a way to fail its particles
_DESIGN_SHARE = 0.6  # of a density, for the design points of many outputs
# So many calls add one to a step, near the target and far from it: one call barely moves their fit.
_STRIDES, _FAR = (70, 30), 2.0
_RETREAT, _RETREATS = 0.7, 3  # towards the origin: past the ends of a law, all points are one
_COMMON, _RARE = 0.2, 0.05  # probabilities above which plain sampling does as well: first, last


@dataclass(frozen=True)
class Assessment:
    """A step's estimate, with the sample that it was made on."""

    study: Study
    system: SystemSurrogate
    density: ClusterMixture
    estimate: Estimate
    uncertainty: Uncertainty

    @property
    def meets_target(self) -> bool:
        return self.estimate.surrogate_variation < _SURROGATE * self.study.settings.target

    @property
    def sees_no_failure(self) -> bool:
        return not self.estimate.probability and self.estimate.surrogate_variance < NOTHING**2

    def spare(self, tests: Request) -> int:
        """The calls to add to these: a block is filled up, but not to keep a worker busy."""
        study = self.study
        if tests or not study.is_serial:
            return 0 if study.wanted and self.meets_target else study.batch_size - len(tests.u)
        if any(part.has_sides for part in self.system.parts):
            return 1  # calls that serve several outputs are planned one at a time
        pieces = [s for s in self.system.surrogates if isinstance(s, Piecewise)]
        if any(s.is_young(label) for s in pieces for label in range(len(s.smooth))):
            return 1  # each call shows where the next one may go
        is_far = self.estimate.surrogate_variation > _FAR * study.settings.target
        return 1 + min(len(s.values) for s in self.system.surrogates) // _STRIDES[is_far]

    def next_points(self, count: int) -> Request:
        """The calls that reduce the error the most, for their cost."""
        study = self.study
        if count <= 0:
            return Request()
        points, components = self.uncertainty.best_calls(study.costs(), count, study.running)
        if not len(points):  # doubt too thin to be ranked
            points = self.density.draw(count, study.rng).u
            components = self.system.deciding(points)
        for point, component in zip(points, components, strict=True):
            for _ in range(_RETREATS):
                if study.is_new(point[None], component, anywhere=True)[0]:
                    break
                point *= _RETREAT
        return Request(points, components)


def _fit(study: Study, component: int, features: Sequence[Features | None]) -> Fit[Surrogate]:
    if study.settings["Surrogate"]:
        return kriging_fit(study)
    if envelope := study.problem.components[component].envelope:
        features = feature_maps(study.problem.space, mixed=True)
        return Grouping(
            envelope, lambda: study.observations(component).y, features, study.dimension, study.rng
        )
    return PieceSelection(study.dimension, features, study.rng)


class Estimator:
    """Learns each component, and weighs the system's failure by importance sampling."""

    def __init__(self, study: Study, safeguards: Safeguards, catch_up: bool = True) -> None:
        # A restart must not draw the very points of the run before it.
        study.rng = np.random.default_rng([*study.seed, len(study.ledger.calls)])
        self._study, features = study, feature_maps(study.problem.space, logs=True)
        self._fits = [
            safeguards.fit(_fit(study, component, features), component)
            for component in range(len(study.problem.components))
        ]
        self._terms: list[list[Term]] = []
        self._last: Population | None = None
        self._particles: Array | None = None
        self._age = self._parts = 0
        self._hindsight, self._size = Hindsight(study), _STEP_POINTS[0]
        for step in self.missed_steps() if catch_up else ():
            step()

    def missed_steps(self) -> list[Callable[[], Assessment]]:
        """A resumed run goes through its last calls again, to know how well they were foreseen."""
        study = self._study
        sizes = (len(study.data(c)[1]) for c in study.problem.one_component_per_model)
        spare = sum(max(size - study.settings.design_size, 0) for size in sizes)
        models = [call.model for call in study.ledger.calls if call.y is not None]
        counts = range(min(spare, Hindsight.STEPS), 0, -1)
        return [partial(self.assess, False, models[-count:]) for count in counts]

    def assess(self, thorough: bool, withheld: Sequence[int] = ()) -> Assessment:
        return self.weigh(self.fit(thorough, withheld), thorough)

    def fit(self, thorough: bool = False, withheld: Sequence[int] = ()) -> SystemSurrogate:
        """`withheld` has the model of each of the last calls that are to be left out."""
        pairs = zip(self._fits, self._study.problem.components, strict=True)
        processes = [fit(thorough, withheld.count(read.model)) for fit, read in pairs]
        self._study.notes.pop("pieces", None)
        for surrogate, read in zip(processes, self._study.problem.components, strict=True):
            if isinstance(surrogate, Piecewise):
                word = "least" if surrogate.sign * read.sign > 0 else "largest"
                self._study.notes["pieces"] = (
                    f"{read.name} has kinks or jumps, as the {word} of {len(surrogate.smooth)} "
                    "smooth outputs would. If the model has them, give them apart in a system "
                    "event: that takes fewer calls, and hides none."
                )
        return SystemSurrogate(self._study.problem, processes)

    def weigh(self, system: SystemSurrogate, thorough: bool = False) -> Assessment:
        """If `thorough`, on a larger sample, and with the errors that a process cannot know of."""
        rng, density = self._study.rng, self._density(system, thorough)
        population = density.draw(self._size * (_THOROUGH if thorough else 1), rng)
        means, sds = system.predict(population.u)
        uncertainty = Uncertainty(system, population, means, sds, rng)
        self._attend(system, uncertainty)
        smooth = float(population.weights @ system.fails(means))
        failed = system.fails(system.with_noise(means, rng))
        error = uncertainty.variance()
        if thorough and smooth:
            error = self._hindsight.widened(error, population, smooth)
        error += ((population.weights @ failed - smooth) / 2) ** 2  # the noise may not be uniform
        estimate = Estimate.on(population, failed, float(error), system.surrogates)
        stakes = population.weights * uncertainty.chance
        self._last = Population(population.u, stakes, population.size)[stakes > 0]
        if not thorough:
            self._hindsight.record(system, estimate)
        if smooth and not self._terms:  # with many outputs, a point costs too much
            enough = max(error, (_USUAL_TARGET * smooth) ** 2)
            wanted = len(population) * estimate.sampling_variance / enough
            self._size = int(np.clip(wanted, *_STEP_POINTS))
        return Assessment(self._study, system, density, estimate, uncertainty)

    def _density(self, system: SystemSurrogate, thorough: bool) -> ClusterMixture:
        """Fitted to particles, and to the last step's sample, which keeps modes that they lose."""
        self._age += 1
        gaps = [cast(LeastGap, part) for part in system.parts if part.has_sides]
        if thorough or self._age % _FRESH_EVERY == 1:
            self._terms = [design_terms(gap.sides, self._study.dimension) for gap in gaps]
        if (
            thorough
            or self._age >= _FRESH_EVERY * (_GUIDED if len(gaps) == len(system.parts) else 1)
            or len(system.parts) != self._parts
            or not self._last
        ):
            self._particles, self._age, self._parts = self._descend(system), 0, len(system.parts)
        if (u := self._particles) is None:
            return ClusterMixture(None, self._study.dimension)
        if self._last:
            u = np.vstack([u, self._last.resample(len(u) // 2, self._study.rng)])
        mixture = ClusterMixture(u, self._study.dimension, system.deciding_part(u))
        # Too few of the points fall to each of many outputs to place its term.
        for count, terms in enumerate(self._terms):
            mixture.add(terms, _DESIGN_SHARE / (1 + count * _DESIGN_SHARE))
        return mixture

    def _attend(self, system: SystemSurrogate, uncertainty: Uncertainty) -> None:
        """Tell each fit of many outputs which of them carry the doubt."""
        u, doubts = uncertainty.doubtful
        for calibrated, surrogate in zip(self._fits, system.surrogates, strict=True):
            gap = cast(LeastGap, surrogate.parts[0])
            if isinstance(calibrated.fit, Grouping) and len(u) and gap.groups:
                calibrated.fit.attend(gap.outputs[gap.critical(u)[2]], doubts)

    def _descend(self, system: SystemSurrogate) -> Array | None:
        """With the error as one more normal input, particles cover both failure and doubt.

        Each way to fail has its own, or the likeliest would draw them all.
        """
        dimension, rng, margins = self._study.dimension, self._study.rng, system.perturbed_margins()
        size = np.clip(_PARTICLES_PER_INPUT * dimension, *_PARTICLES) / math.sqrt(len(margins))
        found = [descend_particles(m, dimension + 1, rng, int(size), _MOVES) for m in margins]
        total = sum(rough for _, rough, _ in found)
        if total > _COMMON and self._study.estimate.probability > _RARE:
            return None
        return np.vstack([u[: int(size * (p / total) ** _FLATTENING), :-1] for u, p, _ in found])

    def conclude(self, assessment: Assessment) -> Steps:
        """Report the estimate on a new sample, large enough for the target."""
        target, rough = self._study.settings.target, assessment.estimate
        variation = math.hypot(rough.surrogate_variation, _UNMODELLED * min(target, _USUAL_TARGET))
        variation = max(variation, self._unseen(assessment.system) * min(target, _USUAL_TARGET))
        spare = _SPARE * math.sqrt(max(target**2 - variation**2, 0.0))
        final = yield from self._resampled(assessment, _SAMPLING * target, spare)
        self._study.report(
            final := replace(final, surrogate_variance=(variation * final.scale) ** 2)
        )
        if final.variation <= target:
            return Stop(
                True, "The coefficient of variation is met, and the answer stood its tests."
            )
        return Stop(
            False,
            f"The surrogate is good enough, but {_FINAL_POINTS[1]} points on it only reach a "
            f"coefficient of variation of {final.variation:.2%}. Ask for less.",
        )

    def _unseen(self, system: SystemSurrogate) -> float:
        """The least error that is claimed, as a share of the target: small modes go unseen."""
        has_shapes = system.is_flexible or len(system.parts) > len(system.surrogates)
        share = _UNSEEN_SHAPES * has_shapes + _UNSEEN_PER_CHECK * suspicion(self._study)
        return min(share, _SURROGATE)

    def _resampled(
        self, assessment: Assessment, variation: float, enough: float
    ) -> Generator[Request, None, Estimate]:
        rng, dimension = self._study.rng, self._study.dimension
        system, rough, density = assessment.system, assessment.estimate, assessment.density
        (least, most), totals = _FINAL_POINTS, np.zeros(2)
        block = min(least, _BLOCK_NUMBERS // dimension)
        kept: list[Population] = []
        while (size := len(kept) * block) < least or (
            totals[1] > (variation * totals[0]) ** 2 and size < most
        ):
            population = density.draw(block, rng)
            means, sds = system.predict(population.u)
            failed = system.fails(means := system.with_noise(means, rng))
            # The sign of the mean alone would lean low: doubt adds more than it takes away.
            totals += population.mass(system.chance(means, sds))
            kept.append(population.thinned(failed, FAILURES_KEPT // (len(kept) + 1) + 1))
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
