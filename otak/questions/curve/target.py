"""The places where a curve crosses a target probability."""

import math
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from otak.inference.estimate import Estimate, Stop
from otak.inference.estimator import Answer
from otak.inference.request import Steps
from otak.inference.system import SystemPosterior
from otak.problem.sweep import END
from otak.questions.curve.family import NEAR, CurveFit, Family
from otak.questions.curve.nodes import SAME_TEST, Node
from otak.questions.curve.places import EACH_CROSSING, FINEST, NO_CROSSING
from otak.questions.curve.plan import SAME_PLACE, Plan
from otak.questions.member import CHECK_POINTS
from otak.results.curve import score
from otak.sampling.population import Population

_FIRST_STEP = END / 64  # a place: the search for a slope starts with this move
_SLOPE_STEP = 0.1  # in reliability index: the change over which that slope is taken
_ON_TARGET = 0.05  # in reliability index: a crossing this near to its target stays
_MOST_TRIES = 4  # to weigh a crossing that has moved far
_FLANK = 0.25  # in reliability index: nodes on each side of a crossing, which give its slope


class Crossing(Node):
    """A node that follows the place where the curve has the target probability."""

    def __init__(self, shared: CurveFit, place: float, is_rising: bool) -> None:
        super().__init__(shared, place)
        self.is_rising, self.is_lost = is_rising, False
        self.slope = 1 / NEAR
        """Of the reliability index along the places, without its sign."""

    def is_decided(self, estimate: Estimate) -> bool:
        return self.is_lost

    def sides(self) -> tuple[float, float]:
        return (-1.0, 1.0) if self.is_rising else (1.0, -1.0)

    def answer(self, fitted: SystemPosterior, thorough: bool = False) -> Answer:
        found = self._latest or super().answer(fitted)
        for _ in range(_MOST_TRIES):
            self._follow(fitted, found.density.draw(CHECK_POINTS, self.view.rng))
            found = super().answer(fitted, thorough)
            miss = score(found.estimate.probability) - score(self.family.floor)
            if self.is_lost or abs(miss) < _ON_TARGET:
                break
            self.estimator.forget_sample()
        return found

    def _follow(self, fitted: SystemPosterior, sample: Population) -> None:
        def excess(place: float) -> float:
            self.move(place, self.view.inputs.reach)
            failed = self.view.read(fitted).margin(sample.u) <= 0
            return float(score(sample.weights @ failed) - score(self.family.floor))

        here, step = self.place, _FIRST_STEP
        side = math.copysign(1.0, excess(here))
        way = -side if self.is_rising else side
        while side * excess(there := float(np.clip(here + way * step, -END, END))) > 0:
            if there == way * END:
                self.is_lost, self.is_tested = True, False
                return
            here, step = there, 2 * step
        root = brentq(excess, here, there, xtol=_FIRST_STEP / 100)
        step = min(_SLOPE_STEP / self.slope, NEAR)
        ends = np.clip([root - step, root + step], -END, END)
        self.slope = max(abs(excess(ends[1]) - excess(ends[0])) / np.ptp(ends), 0.1 / NEAR)
        self.move(root, min(SAME_TEST / self.slope, NEAR))
        self.is_lost, self.is_tested = False, True


class Target(Plan):
    """Each crossing is known accurately, and the other nodes are known to lie on one side of it."""

    success = EACH_CROSSING

    def __init__(self, family: Family) -> None:
        super().__init__(family)
        self._crossings: list[Crossing] = []
        self._tried: set[tuple[float, float, int]] = set()

    def learn(self) -> Steps:
        """Before it is said that there is no other crossing, calls must have looked for one."""
        yield from self._settle()
        yield from self._probe()
        yield from self._search_between()
        for end in (self.nodes[0], self.nodes[1]):
            for component, called in self._called(self.study.settings.design_size).items():
                if not np.any(np.abs(called - end.place) < FINEST):
                    yield from end.probe(component)
        return (yield from super().learn())

    def _next(self) -> Node | None:
        kept: list[Crossing] = []
        for new in self._crossings:
            is_twin = any(c.is_rising == new.is_rising and self._covers(c, new) for c in kept)
            kept += [new] * (not new.is_lost and not is_twin)
        self._crossings = kept
        node = self._unsettled(self._crossings) or self._new_crossing()
        if (node := node or self._unsettled(self._apart())) is not None:
            return node
        if self._add(self._peaks()):
            return self._next()
        if kept or any(node.is_tested for node in self.nodes):
            return None
        aim = score(self.family.floor)
        nearest = min(self.nodes, key=lambda node: abs(score(node.last.probability) - aim))
        # With no crossing, all rests on this node. It is learnt first, as that may show one.
        if nearest.needs_accuracy:
            nearest.test(NEAR)
        nearest.needs_accuracy = True
        nearest.unsettle()
        return nearest

    def _flank(self, crossing: Crossing) -> float:
        return min(_FLANK / crossing.slope, NEAR / 2)

    def _covers(self, crossing: Crossing, node: Node) -> bool:
        return abs(node.place - crossing.place) < 1.5 * self._flank(crossing)

    def _apart(self) -> list[Node]:
        """The nodes that no crossing stands for."""
        return [n for n in self._in_order() if not any(self._covers(c, n) for c in self._crossings)]

    def _gaps(self) -> list[tuple[Node, Node]]:
        """Neighbours between which the curve changes sides, with no crossing to account for it."""
        nodes = sorted([*self._apart(), *self._crossings], key=lambda node: node.place)
        sides = [node.sides() for node in nodes]
        return [pair for i, pair in enumerate(pairwise(nodes)) if sides[i][1] * sides[i + 1][0] < 0]

    def _new_crossing(self) -> Node | None:
        for a, b in self._gaps():
            if a in self._crossings or b in self._crossings:  # the curve has turned in between
                if self._add([(a.place + b.place) / 2]):
                    return self._new_crossing()
                continue
            left, right = a.sides()[1], b.sides()[0]
            place = a.place + (b.place - a.place) * left / (left - right)
            # A crossing that is lost with no call made would be found again and again.
            if (found := (a.place, b.place, len(self.study.ledger.calls))) in self._tried:
                if self._add([(a.place + b.place) / 2]):
                    return self._new_crossing()
                continue
            self._tried.add(found)
            self._crossings.append(Crossing(self.shared, place, right > left))
            return self._crossings[-1]
        return None

    def _final_nodes(self) -> list[Node]:
        nodes = [*self._apart(), *self._crossings]
        for crossing in self._crossings:
            for way in (-1, 1):
                place = crossing.place + way * self._flank(crossing)
                place = way * END if way * place > END - self._flank(crossing) / 2 else place
                if all(abs(place - node.place) > SAME_PLACE for node in nodes):
                    nodes.append(Node(self.shared, place))
        return sorted(nodes, key=lambda node: node.place)

    def _verdict(self, poor: dict[Node, str]) -> Stop:
        if gaps := self._gaps():
            return Stop(
                False,
                f"The curve also crosses the target next to {self._values(a for a, _ in gaps)}, "
                "where it could not be followed. Sweep a shorter interval around that value.",
            )
        if not (stop := super()._verdict(poor)).converged or self._crossings:
            return stop
        return Stop(True, NO_CROSSING)
