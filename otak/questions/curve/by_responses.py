"""A curve from the responses of the event's solver: each node is the event under a law."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np

from otak._types import Array
from otak.core.belief import Belief
from otak.core.checks import Checks
from otak.core.limit_state import Section
from otak.core.paths import Point
from otak.core.probability import Step
from otak.inference.estimate import Estimate
from otak.inference.estimator import unchecked
from otak.inference.request import MaySteps
from otak.inference.study import Study
from otak.problem.sweep import END, Slice
from otak.questions import surprise
from otak.questions.curve import places
from otak.questions.family_by_responses import ROUGH, FamilyByResponses, MemberByResponses
from otak.questions.floor import UNDER_FLOOR
from otak.questions.round import Round
from otak.results.curve import Curve, score

_SHORT_POWER = 9  # of the search between the tested nodes: it meets six flat modes in seven
_SHORT_AUDITS = 1  # calls there: the nodes on each side have borne the surrogate out
_STALE = 1.5  # times the calls that a node was weighed on: its estimate is then out of date
_BLURRED = 0.08  # a coefficient of variation of sampling: any more would pass for a bend
_NEAR_TARGET = 0.3  # in reliability index: nodes this near on each side pin a crossing down
_FLANK = 0.1  # in reliability index: such a node is aimed that far from the target


class Node(MemberByResponses):
    family: "CurveByResponses"

    def __init__(self, curve: "CurveByResponses", place: float) -> None:
        problem, axis = curve.study.problem, curve.axis
        others = np.delete(np.arange(problem.space.dimension), axis)
        super().__init__(curve, Section(problem, Slice((axis,), (place,)), others), curve.floor)
        self.place = place
        self.is_tested = False
        """Whether it gets the whole search for hidden modes."""
        self.needs_accuracy = False
        """Whether it must meet the coefficient of variation on either side of a target."""

    @property
    def probability(self) -> float:
        return self.last.estimate.probability

    @property
    def is_sharp(self) -> bool:
        """Whether its sample is fine enough to show a bend. The band allows for the others."""
        return self.last.estimate.sampling_variance <= (_BLURRED * self.last.estimate.scale) ** 2

    @property
    def is_decided(self) -> bool:
        if not self.family.target:
            return super().is_decided
        low, high = unchecked(self.last.estimate).interval()
        is_clear = low > self.floor or high + self.floor / UNDER_FLOOR < self.floor
        return is_clear and not self.needs_accuracy

    def _power(self, step: Step) -> int:
        """A hidden mode only adds to a probability that is too high already."""
        if self.is_tested:
            return self.study.settings["ChallengesNumber"] if self.is_met else super()._power(step)
        if not self.is_met or self.probability > (self.family.target or places.SURE):
            return 0
        return min(self.study.settings["ChallengesNumber"], _SHORT_POWER)

    def _audits(self, step: Step, checks: Checks) -> Iterator[Array]:
        most = None if self.is_tested else max(_SHORT_AUDITS - self._audited, 0)
        return islice(super()._audits(step, checks), most)


class CurveByResponses(FamilyByResponses):
    """It learns the curve down to its floor, or else only where it crosses its target."""

    members: list[Node]
    _current: Node

    def __init__(self, study: Study) -> None:
        assert study.problem.sweep is not None
        self._sweep = study.problem.sweep
        super().__init__(study, [self._sweep.column])
        self.axis = self._sweep.axis(study.problem.space)
        self.target: float | None = study.settings["TargetProbability"]
        self.floor: float = self.target or study.settings["MinimumProbability"]
        self.members = [Node(self, place) for place in places.FIRST_PLACES.tolist()]

    def _neediest(self, thorough: bool) -> Node:
        """A step takes time, so a node is only weighed again if it may be the neediest."""
        study = self.study
        for node in self.members:  # a limit may end the run at any step
            if not study.calls_left() or study.calls_made > _STALE * node.weighed_at:
                node.renew(thorough)
        while True:
            ranked = sorted(self.members, key=lambda node: -node.need)
            if ranked[0].renew(thorough):
                continue
            if ranked[0].is_met and thorough and any(node.renew(True) for node in ranked):
                continue
            self._choose_tested()
            if ranked[0].is_met and self._add_nodes(thorough):
                continue
            if not ranked[0].is_met or all(node.is_met for node in self.members):
                self._failure = self.members[0].question.limit_state
                return ranked[0]

    def _in_order(self) -> list[Node]:
        return sorted(self.members, key=lambda node: node.place)

    def _gap(self, node: Node) -> float:
        """To the floor or the target, in reliability index."""
        return float(score(node.probability) - score(self.floor))

    def _crossings(self) -> list[tuple[Node, Node]]:
        pairs = pairwise(self._in_order())
        return [(a, b) for a, b in pairs if (self._gap(a) > 0) != (self._gap(b) > 0)]

    def _choose_tested(self) -> None:
        """A flat mode matters most at an end of what is learnt, or where failure is the rarest."""
        nodes = self._in_order()
        tested = [nearest := min(nodes, key=lambda node: abs(self._gap(node)))]
        if self.target:
            ends = [node for pair in self._crossings() for node in pair]
            flanks = [node for node in ends if abs(self._gap(node)) < _NEAR_TARGET]
            for node in nodes:
                is_all = node is nearest and not ends and self._gap(node) > 0
                node.needs_accuracy = is_all or node in flanks
            tested = [node for node in flanks if self._gap(node) <= 0] or tested
        elif learnt := [n for n in nodes if not n.is_decided and n.probability <= places.LIKELY]:
            tested = [min(learnt, key=lambda node: node.probability), learnt[0], learnt[-1]]
        for node in nodes:
            node.is_checked &= node.is_tested or node not in tested
            node.is_tested = node in tested
        # The search of a rare node reaches the farthest, and so serves the others too.
        self.members.sort(key=lambda node: (not node.is_tested, node.probability))

    def _add_nodes(self, thorough: bool) -> bool:
        nodes = self._in_order()
        known = [node.place for node in nodes]
        wanted = list(self._lacking(nodes, thorough))
        if thorough and not wanted:
            belief, rng = Belief(self.whole, self.surrogates[0]), self.study.rng

            def failing(u: Array) -> list[Array]:
                normals = rng.standard_normal((2, len(u), belief.fields)) * [[[0]], [[1]]]
                return list(belief.margins(u, normals) <= 0)

            wanted = places.peaks(np.array(known), failing, self.axis, self.whole.dimension, rng)
        for place in places.apart(wanted, known):
            self.members.append(Node(self, place))
            self.members[-1].renew(thorough)
        return len(self.members) > len(nodes)

    def _lacking(self, nodes: list[Node], thorough: bool) -> Iterator[float]:
        """Estimates on different surrogates would show false bends, unless it is `thorough`."""
        curve = Curve([node.place for node in nodes], [node.last.estimate for node in nodes])
        accuracy = self.study.settings.target
        for (a, b), slack in zip(pairwise(nodes), curve.slack, strict=True):
            ends, gaps = (a.place, b.place), np.array([self._gap(a), self._gap(b)])
            is_wanted = gaps.max() > 0 and (gaps.min() <= 0 or not self.target)
            if not is_wanted or b.place - a.place <= places.FINEST:
                continue
            scores = gaps + score(self.floor)
            if self.target and np.abs(gaps).max() >= _NEAR_TARGET:
                yield places.place_of(_FLANK * np.sign(max(gaps, key=abs)), ends, gaps)
            elif not self.target and (a.is_decided or b.is_decided):
                yield places.past_floor(self.floor, ends, scores)
            elif thorough and a.is_sharp and b.is_sharp and places.is_bent(scores, slack, accuracy):
                yield (a.place + b.place) / 2

    def _add_own_calls(self, plan: Round) -> None:
        if self._current.need < ROUGH and self.solvers[0].scores.is_swept.any():
            plan.add(self._probes())

    def _probes(self) -> Iterator[Point]:
        """At a likely failure, or on the way to it if that is under the floor."""
        study = self.study
        called = study.standard([*study.plain.calls, *study.plain.running.values()])[:, self.axis]
        called = called[np.abs(called) < END + places.FINEST]
        ends = [end for end in (-END, END) if not np.any(np.abs(called - end) < places.FINEST)]
        for place in [*ends, *places.uncalled(called)]:
            failing = min(self.members, key=lambda node: abs(node.place - place)).last.possible
            u = failing.resample(1, study.rng)[0] if failing else np.zeros(self.whole.dimension)
            u /= max(float(np.linalg.norm(u) / (1 + abs(score(self.floor)))), 1.0)
            u[self.axis] = place
            yield self.whole, u

    def _value(self, node: Node) -> float:
        return float(self._sweep.values(np.array(node.place)))

    def _values(self, nodes: Iterable[Node]) -> str:
        name = self.study.problem.input_names[self._sweep.column]
        return f"{name} = " + ", ".join(f"{self._value(node):.4g}" for node in nodes)

    def report(self, estimate: Estimate, step: Step) -> None:
        nodes = self._in_order()
        each = [replace(node.estimate, failures=None, details={}) for node in nodes]
        details = {**estimate.details, "places": [node.place for node in nodes], "estimates": each}
        whole = self.with_margins(replace(estimate, failures=None, details=details), step)
        self.study.report(whole, parameter=self._value(self._current))

    def _conclude(self, step: Step, checks: Checks) -> MaySteps:
        """The study's own estimate is the nearest to the floor, where far tails count."""
        nodes, stops = self._in_order(), []
        for node in nodes:
            stops.append((yield from node.finished()))
        self._current = min(nodes, key=lambda node: abs(self._gap(node)))
        self.report(self._current.estimate, step)
        if self._is_refuted(stops):
            return None
        if self.study.settings["ChallengesNumber"]:
            tested = self._values(node for node in nodes if node.is_tested)
            self.study.notes["search"] = places.search_note(tested)
        poor = {
            node: stop.message
            for node, stop in zip(nodes, stops, strict=True)
            if not stop.converged
        }
        success = places.EACH_CROSSING if self._crossings() else places.NO_CROSSING
        success = success if self.target else places.WHOLE_CURVE
        stop = places.verdict(len(nodes), self._values(poor), [*poor.values()], success)
        return surprise.judged(stop, self.question.odds) if stop.converged else stop
