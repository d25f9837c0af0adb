"""The default method at one value of the swept input, on a surrogate that all values share."""

import copy
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from otak.algorithms.adaptive import converge
from otak.algorithms.adaptive.assessment import Assessment, Estimator
from otak.algorithms.fragility.section import NEAR, Section, SweptStudy
from otak.engine.course import until
from otak.engine.failed_calls import accounted, with_failed_calls
from otak.engine.study import Request, Steps
from otak.learning.system_surrogate import SystemSurrogate
from otak.learning.uncertainty import Uncertainty
from otak.results.curve import score
from otak.results.estimate import Estimate, Stop
from otak.safeguards import Safeguards
from otak.safeguards.calibration import Hindsight
from otak.surrogates.surrogate import Surrogate

UNDER_FLOOR = 3.0
"""A node is spared if it lies this factor under the floor, so the curve is learnt just past it."""
SAME_TEST = 0.5
"""In reliability index: challenges are pushed this far, so they test sections that near."""
CHECK_POINTS = 3000
"""Of a sample that compares two surrogates or two places, whose errors then mostly cancel."""

_UNTESTED = 2.0  # a factor on the error of a node that has neither met the target nor been audited
_ROUGH = 0.1  # a coefficient of variation, which all nodes reach before any is refined
_CALLS_PER_FIT = 100  # each so many add a call to a step: a large design fits slowly
_TURN = 30  # steps at one node: about what one probability takes
_DOUBT_GROWTH = 1.5  # a node is learnt again if its doubt has grown so; less is the paths' noise


class Shared(Estimator):
    """Fits the surrogates over the inputs and the swept one. The sections weigh them."""

    def __init__(self, study: SweptStudy) -> None:
        self.study, self.places = study, list[float]()
        self._recent: deque[SystemSurrogate] = deque(maxlen=Hindsight.STEPS + 1)
        # Which calls are remote must not depend on the section at hand.
        fitted = copy.copy(study)
        fitted.estimate = Estimate(study.floor, 0.0, 0.0)
        super().__init__(fitted, Safeguards(fitted))

    def fit(self, thorough: bool = False, withheld: Sequence[int] = ()) -> SystemSurrogate:
        system = super().fit(thorough, withheld)
        if not self._recent or list(self._recent[-1].surrogates) != list(system.surrogates):
            self._recent.append(system)
        return system

    def weigh(self, system: SystemSurrogate, thorough: bool = False) -> Assessment:
        """A resumed run goes through its last calls again, here for the calibration alone."""
        return None  # type: ignore[return-value]

    def earlier(self, steps: int) -> SystemSurrogate:
        return self._recent[max(len(self._recent) - 1 - steps, 0)]

    def report(self, section: Section, estimate: Estimate) -> None:
        """Enough for a result to weigh the whole curve, if a limit ends the run here."""
        details = {"places": sorted({*self.places, section.place})}
        step = replace(estimate, failures=None, surrogates=self._recent[-1].surrogates)
        self.study.report(replace(step, details=details), parameter=section.value)


@dataclass(frozen=True)
class _Judged(Assessment):
    whole: SystemSurrogate
    is_spared: bool
    """It is only asked to lie on one side of the floor or of the target, and does."""

    @property
    def meets_target(self) -> bool:
        return self.is_spared or super().meets_target

    @property
    def sees_no_failure(self) -> bool:
        return False  # that is under any floor

    def spare(self, tests: Request) -> int:
        return (
            0 if self.study.wanted and self.meets_target else self.study.batch_size - len(tests.u)
        )

    def next_points(self, count: int) -> Request:
        if count > 0 and not (self.meets_target or self.study.wanted):
            count = max(count, 1 + len(self.study.ledger.calls) // _CALLS_PER_FIT)
        section = cast(Section, self.study)
        if count <= 0 or len(self.whole.parts) == len(self.whole.surrogates):
            return section.lifted_request(super().next_points(count))
        # A piece that is in doubt here may only show at other values of the swept input.
        sample = self.density.draw(CHECK_POINTS, section.rng)
        sample = replace(sample, u=section.lifted(sample.u))
        doubt = Uncertainty(self.whole, sample, *self.whole.predict(sample.u), section.rng)
        request = Request(*doubt.best_calls(section.costs(), count, section.whole.running))
        return request or section.lifted_request(super().next_points(count))


def reached(estimate: Estimate) -> Estimate:
    """Where particles reach no failure, the weight of one more draw is no measure of the doubt."""
    return estimate if estimate.probability else replace(estimate, sampling_variance=0.0)


def untested(estimate: Estimate) -> Estimate:
    return replace(estimate, surrogate_variance=_UNTESTED**2 * estimate.surrogate_variance)


class _Tests(Safeguards):
    """Only some nodes are tested. One under the floor only has to show that it is."""

    def __init__(self, node: "Node") -> None:
        super().__init__(node.section)
        self._node = node

    def request(self, estimate: Estimate, count: int = 0, audit: bool = True) -> Request:
        section, node = self._node.section, self._node
        if not node.is_tested:
            return Request()
        count = section.wanted or max(section.batch_size, section.whole.stride)
        if node.is_spared(estimate) and estimate.probability < section.whole.floor:
            request = self.challenge(estimate.surrogates, section.whole.floor / UNDER_FLOOR, count)
        else:
            request = super().request(estimate, count, audit)
        return section.lifted_request(request)

    def provisional(self, estimate: Estimate) -> Estimate:
        self._node.shared.report(self._node.section, estimate)
        return estimate


class Node(Estimator):
    """One section, with the state of the default method there."""

    _looks_back = False

    def __init__(self, shared: Shared, place: float) -> None:
        self.shared, self.section = shared, Section(shared.study, place)
        self.is_tested, self.why = False, ""
        self.is_learnt = False
        """Whether it must meet the coefficient of variation even if it lies above the target."""
        self._tests = _Tests(self)
        self._latest: _Judged | None = None
        self._settled: Assessment | None = None
        self._weighed_at = self._settled_at = self.visited_at = -1
        # With many calls in reach, an estimator starts by going through the last ones again.
        self.section.reach = NEAR if self._looks_back else -1.0
        super().__init__(self.section, self._tests)
        self.section.reach = NEAR

    @property
    def place(self) -> float:
        return self.section.place

    @property
    def _calls(self) -> int:
        return len(self.section.ledger.calls)

    @property
    def is_settled(self) -> bool:
        return self._settled_at == self._calls

    @property
    def estimate(self) -> Estimate:
        """On the present surrogate."""
        if self._latest is None or self._weighed_at != self._calls:
            return self.weigh(self.fit()).estimate
        return self._latest.estimate

    @property
    def last(self) -> Estimate:
        """On the surrogate that the node was last weighed on."""
        return self._latest.estimate if self._latest else self.estimate

    def test(self, reach: float) -> None:
        self.is_tested, self.section.reach = True, reach
        self.unsettle()

    def unsettle(self) -> None:
        self._settled, self._settled_at, self.visited_at = None, -1, -1

    def is_spared(self, estimate: Estimate) -> bool:
        (low, high), study = untested(estimate).interval(), self.shared.study
        if target := study.settings["TargetProbability"]:
            return high < target or (low > target and not self.is_learnt)
        return high < study.floor / UNDER_FLOOR

    def fit(self, thorough: bool = False, withheld: Sequence[int] = ()) -> SystemSurrogate:
        whole = self.shared.earlier(len(withheld)) if withheld else self.shared.fit(thorough)
        return self._cut(whole.surrogates)

    def _cut(self, surrogates: Sequence[Surrogate]) -> SystemSurrogate:
        return SystemSurrogate(self.section.problem, list(map(self.section.cut, surrogates)))

    def weigh(self, system: SystemSurrogate, thorough: bool = False) -> Assessment:
        if self._calls > self._weighed_at + self.section.batch_size:
            self._last = None  # other nodes have moved the surrogate: the particles start afresh
        found = super().weigh(system, thorough)
        found = replace(found, estimate=reached(found.estimate))
        whole, is_spared = self.shared.earlier(0), self.is_spared(found.estimate)
        self._latest = _Judged(**vars(found), whole=whole, is_spared=is_spared)
        self._weighed_at = self._calls
        return self._latest

    def _attend(self, system: SystemSurrogate, uncertainty: Uncertainty) -> None:
        self.shared._attend(system, uncertainty)

    def settle(self) -> Generator[Request, None, None]:
        """Learn until the node is good enough, and has stood its tests if it has any.

        It gives way after a while: one that cannot be settled must not take the whole budget.
        """
        end = self._calls + _TURN * self.section.batch_size
        yield from self.section.relay(until(self._settle(), lambda: self._calls >= end))
        self.visited_at = self._calls

    def sketch(self) -> Generator[Request, None, bool]:
        """One step, unless the node is roughly known; returns whether it was."""
        found = self.weigh(self.fit())
        if found.meets_target or found.estimate.surrogate_variation < _ROUGH:
            return True
        self.shared.report(self.section, found.estimate)
        request = found.next_points(self.section.batch_size)
        yield from self.section.requests(request)
        return False

    def probe(self, component: int) -> Iterator[Request]:
        """One call at a likely failure, or on the way to it if that is under the floor."""
        estimate, u = self.estimate, np.zeros((1, self.section.dimension))
        if estimate.failures:
            u = estimate.failures.resample(1, self.section.rng)
            if estimate.probability < (floor := self.shared.study.floor):
                u /= max(float(np.linalg.norm(u) / (1 + abs(score(floor)))), 1.0)
        self.shared.report(self.section, estimate)
        return self.section.requests(Request(u, component))

    def _settle(self) -> Steps:
        if not (self.is_settled or self._still_holds()):
            self._settled = None
            yield from converge(self.section, self._tests, self)
        self._settled_at = self._calls
        return Stop(True, "")

    def conclude(self, assessment: Assessment) -> Steps:
        """The large sample waits for the last surrogate: see `finish`."""
        self._settled = assessment
        yield Request()
        return Stop(True, "")

    def _still_holds(self) -> bool:
        """Whether the calls of other nodes have left this one where it was settled."""
        if (old := self._settled) is None:
            return False
        estimate, new = self.estimate, self._latest
        assert new is not None
        if new.is_spared or self.is_spared(old.estimate):
            return new.is_spared and self.is_spared(old.estimate)
        sample = new.density.draw(CHECK_POINTS, self.section.rng)
        was, now = (sample.weights @ (a.system.margin(sample.u) <= 0) for a in (old, new))
        allowed = self.section.settings.target * estimate.scale
        variance = max((old.estimate.surrogate_variation * estimate.scale) ** 2, (now - was) ** 2)
        if estimate.surrogate_variance > (_DOUBT_GROWTH * allowed) ** 2:
            return False
        self._latest = replace(new, estimate=replace(estimate, surrogate_variance=variance))
        return self._latest.meets_target

    def finish(self) -> Generator[Request, None, tuple[Estimate, bool]]:
        """The estimate on a large sample, with the calls that failed; and whether it is good."""
        stop = yield from self.section.relay(
            with_failed_calls(self.section, lambda _: self._final())
        )
        estimate, stop = accounted(self.section, stop, True)
        self.why = stop.message.removeprefix("The run has not converged.").strip()
        assert self._latest is not None
        if self._latest.is_spared:
            return estimate, stop.converged or self.is_spared(estimate)
        return estimate, stop.converged

    def _final(self) -> Steps:
        yield from self._settle()
        assert self._latest is not None
        if not self._latest.is_spared:
            return (yield from super().conclude(self._latest))
        self.section.report(untested(self._latest.estimate))
        return Stop(True, "")
