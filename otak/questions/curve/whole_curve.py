"""The nodes of a whole curve."""

from collections.abc import Generator
from itertools import pairwise

import numpy as np

from otak.inference.estimate import Estimate
from otak.inference.request import Request, Steps
from otak.problem.sweep import END
from otak.questions.curve.family import NEAR
from otak.questions.curve.nodes import SAME_TEST, Node
from otak.questions.curve.places import FINEST, LIKELY, SURE, WHOLE_CURVE, is_bent, past_floor
from otak.questions.curve.plan import SAME_PLACE, Plan
from otak.results.curve import Curve, score
from otak.surrogates.schedule import is_due

_FIRST_TURNS = 3  # before the probes, which need some idea of where failure lies
_MORE_TURNS = 9  # a node that is still unknown by then gains no more from the others' calls


class WholeCurve(Plan):
    """Every node above the floor meets the target, and the curve is smooth between them."""

    success = WHOLE_CURVE

    def learn(self) -> Steps:
        """Probes and tests come early, since their calls teach too."""
        waiting = yield from self._sketch(self.nodes, _FIRST_TURNS)
        yield from self._probe()
        yield from self._sketch(waiting, _MORE_TURNS)
        yield from self._search_between()
        self._add(self._peaks())
        while self._add(self._lacking()):
            pass
        self._choose_tested()
        return (yield from super().learn())

    @staticmethod
    def _sketch(nodes: list[Node], turns: int) -> Generator[Request, None, list[Node]]:
        """Nodes take turns, as spread calls show how the input acts. Returns those still vague."""
        waiting = list(nodes)
        for _ in range(turns):
            for node in list(waiting):
                if (yield from node.sketch()):
                    waiting.remove(node)
        return waiting

    def _next(self) -> Node | None:
        if all(node.visited_at >= 0 for node in self.nodes):
            is_time = is_due(len(self.study.ledger.calls), self._scanned_at)
            is_time |= all(node.is_settled for node in self.nodes)
            if not (self._add(self._lacking()) or (is_time and self._add(self._peaks()))):
                self._choose_tested()
        return self._unsettled(self.nodes)

    def _curve(self) -> tuple[list[Node], Curve]:
        nodes = self._in_order()
        return nodes, Curve([node.place for node in nodes], [node.last for node in nodes])

    def _lacking(self) -> list[float]:
        """Just past the floor; and amid each gap that is bent, or has calls at both ends."""
        (nodes, curve), study, places = self._curve(), self.study, []
        # Estimates from different surrogates would show bends that the curve does not have.
        slacks = curve.slack * all(node.is_settled for node in nodes)
        called = np.concatenate(list(self._called().values()))
        for ends, slack in zip(pairwise(nodes), slacks, strict=True):
            (a, b), p = (node.place for node in ends), [node.last.probability for node in ends]
            if max(p) < self.family.floor or b - a <= FINEST:
                continue
            z = score(np.array(p))
            if any(node.is_decided(node.last) for node in ends):
                places.append(past_floor(self.family.floor, (a, b), z))
                continue
            were_learnt = all(np.any(np.abs(called - end) < SAME_PLACE) for end in (a, b))
            if is_bent(z, slack, study.settings.target) or were_learnt:
                places.append((a + b) / 2)
        return places

    def _choose_tested(self) -> None:
        """The ends and the middle of the part that was learnt, and of the whole interval."""
        nodes, curve = self._curve()
        places, floor = curve.places, self.family.floor
        p = np.array([node.last.probability for node in nodes])
        decided = np.array([node.is_decided(node.last) for node in nodes])
        learnt = np.flatnonzero(~decided & (p <= LIKELY))
        wanted = [int(np.argmin(np.abs(curve.scores - score(floor))))]
        if len(learnt):
            first, last = learnt[[0, -1]]
            middle = learnt[np.argmin(np.abs(places[learnt] - places[[first, last]].mean()))]
            wanted = [learnt[np.argmin(p[learnt])], first, last, middle]
        # A likely failure is costly to check, so only if such nodes fill half of the interval.
        if len(likely := np.flatnonzero((p > LIKELY) & (p < SURE))) and len(learnt):
            gaps = np.abs(places[likely, None] - places[wanted]).min(axis=1)
            wanted += [likely[np.argmax(gaps)]] * bool(gaps.max() > END)
        wanted += [i for i in (0, len(p) - 1, int(np.argmin(np.abs(places)))) if decided[i]]
        slopes = np.abs(np.gradient(curve.scores, places))
        for i in wanted:
            if all(abs(n.place - places[i]) > n.view.inputs.reach for n in nodes if n.is_tested):
                is_steep = not decided[i] and slopes[i] * NEAR > SAME_TEST
                nodes[i].test(SAME_TEST / slopes[i] if is_steep else NEAR)

    def _claimed(self, node: Node, estimate: Estimate) -> Estimate:
        return node.bounded(estimate)
