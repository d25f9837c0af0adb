"""The probability of an event given some evidence, weighed on the surrogates of their solvers."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from otak._types import Array
from otak.core.belief import EVERYWHERE, Belief, Margin
from otak.core.domain import Domain, Sample
from otak.core.evidence import Evidence, Given
from otak.core.integral import Integral
from otak.core.limit_state import LimitState
from otak.core.paths import Paths
from otak.core.surrogate import Surrogate
from otak.core.updated import UpdatedLaw
from otak.inference.calibration import NOTHING, reliability_index
from otak.inference.estimate import Estimate
from otak.sampling.population import Population

_LONG_SAMPLE = 5  # blocks, past which a final sample settles for what the target leaves it
_MOST_BLOCKS = 200  # more would take minutes


@dataclass(frozen=True)
class Step:
    """What follows from one surrogate of each solver."""

    belief: Belief
    given: Given
    estimate: Estimate
    errors: Array
    """The variance that the surrogates put on the probability of each domain."""
    variation: float
    """The largest relative error that they put on the answer."""
    paths: dict[int, Paths]
    """Of each solver, for the domain that has this error."""
    possible: Population
    """The points that may fail, weighted by that chance."""
    likeliest: Array
    """The point nearest to the origin that fails; the origin, if none does."""
    centre: Array
    """The mean point, given the evidence; if that is impossible, one that comes near it."""
    rarest: float
    """The least probability of failing on one occasion that the answer rests on."""

    @property
    def shift(self) -> float:
        """How far the evidence has moved the inputs of the failure event."""
        return float(np.linalg.norm(self.belief.own(self.centre[None])))

    def index(self, share: float = 1.0) -> float:
        """How far from the origin a mode may lie that has this `share` of that probability."""
        return reliability_index(share * max(self.rarest, NOTHING)) + self.shift


class Probability:
    """Each step starts from the last. A question may move the `limit_state` between two."""

    def __init__(
        self,
        limit_state: LimitState,
        evidence: Evidence,
        rng: np.random.Generator,
        domains: int = 1,
    ) -> None:
        self.limit_state, self.evidence, self._rng = limit_state, evidence, rng
        self._integrals = [Integral(rng, domains) for _ in range(domains)]
        self._evidence = Integral(rng) if evidence.facts else None

    def weigh(
        self,
        surrogates: Sequence[Surrogate],
        thorough: bool,
        has_moved: bool = False,
        earlier: Sequence[Surrogate] = (),
    ) -> Step:
        """The error is at least the scatter of the `earlier` surrogates of the event's solver."""
        belief, given = Belief(self.limit_state, surrogates[0]), self.evidence.on(surrogates)
        known = (
            self._evidence.weigh(Domain(EVERYWHERE, given), thorough) if self._evidence else None
        )
        pairs = zip(self._integrals, self._domains(belief, given), strict=True)
        samples = [integral.weigh(domain, thorough, has_moved) for integral, domain in pairs]
        paths = [self._paths(sample, known) for sample in samples]
        errors = np.array([sum(own.variance for own in each.values()) for each in paths])
        if earlier:
            olds = [replace(belief, surrogate=old) for old in earlier]
            errors = np.maximum(errors, [self._scatter(sample, olds) for sample in samples])
        estimate = self._completed(self._estimate(errors))
        variations, failing = self._variations(estimate, errors), samples[-1].failing.u
        likeliest = failing[np.argsort(np.linalg.norm(failing, axis=1))[:1]].sum(axis=0)
        return Step(
            belief,
            given,
            estimate,
            errors,
            float(variations.max()),
            paths[int(np.argmax(variations))],
            _pooled([sample.possible for sample in samples], self.limit_state.dimension),
            likeliest[: self.limit_state.dimension],
            self._centre(given, known),
            self._rarest(estimate),
        )

    def _domains(self, failure: Margin, given: Given) -> list[Domain]:
        return [Domain(failure, given)]

    def domain(self, failure: Margin, given: Given) -> Domain:
        """That of the answer, with another margin of `failure`."""
        return self._domains(failure, given)[-1]

    @property
    def total(self) -> float:
        """What the integrals are divided by: the weight of the points that the evidence leaves."""
        return max(self._evidence.masses[0], NOTHING) if self._evidence else 1.0

    @property
    def odds(self) -> float:
        """About the prior probability of such evidence; 0 if no inputs give it."""
        if self._evidence is None:
            return 1.0
        readings, total = self._evidence.domain.given.readings, self.total
        return min(readings.odds if readings else 1.0, total) if total > NOTHING else 0.0

    def _paths(self, sample: Sample, known: Sample | None) -> dict[int, Paths]:
        doubts = list(sample.doubts(1 / self.total))
        if known:
            doubts += known.doubts(-sample.possible.weights.sum() / self.total**2)
        solvers = {own.belief.solver for own in doubts}
        return {s: Paths([d for d in doubts if d.belief.solver == s], self._rng) for s in solvers}

    def _scatter(self, sample: Sample, olds: Sequence[Belief]) -> float:
        """The mean square gap to other beliefs, on the same sample."""
        gaps = [sample.population.weights @ (sample.again(old) - sample.medians) for old in olds]
        return float(np.mean(np.square(gaps))) / self.total**2

    def _centre(self, given: Given, known: Sample | None) -> Array:
        if known is None or self._evidence is None:
            return np.zeros(given.dimension)
        if known.possible:
            return np.average(known.possible.u, axis=0, weights=known.possible.weights)
        if given.readings and not given.readings.is_possible:
            return given.readings.likeliest
        return given.place(self._evidence.mixture().terms[-1].centre[None])[0][0]

    def _estimate(self, errors: Array) -> Estimate:
        own = self._integrals[0]
        probability = min(own.masses[0] / self.total, 1.0)
        variance = own.variances[0] / self.total**2 + (probability * self._evidence_variation) ** 2
        return Estimate(probability, variance, errors[0])

    def _completed(self, estimate: Estimate) -> Estimate:
        """With its failing points, and `above` by the probability that a formula has no value."""
        if not self.odds:
            return Estimate.unknown()
        last, details = self._integrals[-1], dict(estimate.details)
        if self._evidence:
            details["updated"] = self._evidence.points(self.total, self.evidence.axes)
        failures = last.points(self.total, np.arange(self.limit_state.dimension))
        return replace(
            estimate, failures=failures, above=last.undefined / self.total, details=details
        )

    def _variations(self, estimate: Estimate, errors: Array) -> Array:
        """The relative error that the surrogates put on each domain."""
        is_found = estimate.probability > NOTHING
        return np.array([estimate.surrogate_variation if is_found else math.inf])

    def _rarest(self, estimate: Estimate) -> float:
        return estimate.scale

    def _sampling_variations(self) -> list[float]:
        own = self._integrals[0]
        return [math.sqrt(own.variances[0]) / max(own.masses[0], NOTHING * self.total)]

    @property
    def _evidence_variation(self) -> float:
        return math.sqrt(self._evidence.variances[0]) / self.total if self._evidence else 0.0

    def draw(self, size: int) -> Population:
        """A new importance sample for the event, weighted by the evidence."""
        own = self._integrals[0]
        drawn = own.mixture().draw(size, self._rng)
        u, weights = UpdatedLaw(own.domain.given, self.total).place(drawn.u)
        return Population(u, drawn.weights * weights, size)

    def finer(self, step: Step, variation: float, enough: float) -> Iterator[Estimate]:
        """Estimates on new samples that grow until their error is `variation`; `enough` if long."""
        integrals = [*self._integrals, *filter(None, [self._evidence])]
        for own in integrals:
            own.start_again()
            own.extend()
        while True:
            yield self._completed(self._estimate(step.errors))
            variations = [*self._sampling_variations(), self._evidence_variation]
            worst = integrals[int(np.argmax(variations))]
            allowed = max(variation, enough) if worst.blocks >= _LONG_SAMPLE else variation
            is_fine = math.hypot(max(variations[:-1]), variations[-1]) <= allowed
            if is_fine or sum(own.blocks for own in integrals) >= _MOST_BLOCKS:
                return
            worst.extend()


def exactly(domain: Domain, rng: np.random.Generator) -> float:
    """The integral of a `domain` to a few per cent, with no word of its error."""
    return float(Integral(rng).weigh(domain, thorough=True).possible.weights.sum())


def _pooled(populations: Sequence[Population], dimension: int) -> Population:
    """Each has the same weight."""
    u = np.vstack([own.u[:, :dimension] for own in populations])
    weights = np.concatenate([own.weights / (own.weights.sum() or 1.0) for own in populations])
    return Population(u, weights, sum(own.size for own in populations))
