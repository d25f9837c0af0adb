"""What a whole curve and a target have in common: nodes that are settled in turn."""

import math
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from otak._types import Array
from otak.inference.estimate import Estimate, Stop
from otak.inference.request import Request, Steps
from otak.problem.sweep import END
from otak.questions.curve.family import CurveFit, Family
from otak.questions.curve.nodes import Node
from otak.results.curve import score

FINEST = 2 * END / 400
"""A gap between nodes that is this narrow is not split again."""
SAME_PLACE = FINEST / 40

# Ends first, then by halves: each node is then refined between known ones.
_FIRST_PLACES = END * np.array([-1, 1, 0, -0.5, 0.5, -0.75, 0.75, -0.25, 0.25])
_SEARCHED_PLACES = END * np.linspace(-7 / 8, 7 / 8, 8)  # the middle of each eighth of the interval
_MOST_NODES = 120
_UNCALLED = 2 * END / 16  # no longer stretch of a curve is left without a call
_OFF_NODE = 0.02  # of such a stretch: a call on a node would pass for one that the node needed
_SCAN_PLACES, _SCAN_POINTS, _SCAN_SPREAD = 257, 200, 1.5
_PEAK, _PEAK_POINTS = 2.0, 3  # times the failures at the ends of a gap, and so many more points


class Plan:
    """Settles one node after another, until none is lacking and all hold on the same calls."""

    success = ""

    def __init__(self, family: Family) -> None:
        self.study, self.family, self.shared = family.study, family, CurveFit(family)
        self.nodes: list[Node] = []
        self._scanned_at = -1
        self._add(_FIRST_PLACES.tolist())

    def steps(self) -> Steps:
        """`learn`, a block at a time: whoever asks for one job at a time gets one."""
        steps, study = self.learn(), self.study
        try:
            while True:
                request = next(steps)
                yield from [request] if study.wanted else request.blocks(study.batch_size)
        except StopIteration as end:
            return end.value

    def learn(self) -> Steps:
        yield from self._settle()
        nodes, estimates, poor = self._final_nodes(), [], {}
        for node in nodes:
            estimate, stop = yield from node.finished()
            estimates.append(self._claimed(node, estimate))
            if not stop.converged:
                poor[node] = stop.message
        self._report(nodes, estimates)
        self._note_search([node for node in nodes if node.is_tested])
        return self._verdict(poor)

    def _settle(self) -> Generator[Request, None, None]:
        while (node := self._next()) is not None or self.study.ledger.running:
            if node is not None:
                yield from node.settle()
            yield Request(wait=node is None)

    def _next(self) -> Node | None:
        raise NotImplementedError

    def _claimed(self, node: Node, estimate: Estimate) -> Estimate:
        return estimate

    def _final_nodes(self) -> list[Node]:
        return self._in_order()

    def _in_order(self) -> list[Node]:
        return sorted(self.nodes, key=lambda node: node.place)

    def _unsettled(self, nodes: Sequence[Node]) -> Node | None:
        """The one that has waited the longest."""
        waiting = [node for node in nodes if not node.is_settled]
        return min(waiting, key=lambda node: node.visited_at, default=None)

    def _add(self, places: Sequence[float]) -> bool:
        size = len(self.nodes)
        for place in places:
            is_apart = all(abs(place - node.place) > FINEST / 4 for node in self.nodes)
            if is_apart and len(self.nodes) < _MOST_NODES:
                self.nodes.append(Node(self.shared, place))
        self.shared.places = [node.place for node in self.nodes]
        return len(self.nodes) > size

    def _called(self, start: int = 0) -> dict[int, Array]:
        """The places of each model's calls, ended or not, by one of its components."""
        study, found = self.study, {}
        for component in study.problem.one_component_per_model:
            model = study.problem.components[component].model
            orders = [*study.plain.calls[start:], *study.plain.running.values()]
            places = study.standard([o for o in orders if o.model == model])[:, self.family.axis]
            found[component] = places[np.abs(places) < END + FINEST]
        return found

    def _probe(self) -> Generator[Request, None, None]:
        """A call in each long stretch, since no variance hints at a peak that the fit lacks."""
        for component, called in self._called().items():
            places = np.union1d(called, [-END, END])
            for a, b in pairwise(places):
                count = math.ceil((b - a) / _UNCALLED - 1e-9)
                for step in range(1, count):
                    node = Node(self.shared, a + (b - a) * (step + _OFF_NODE) / count)
                    yield from node.probe(component)

    def _search_between(self) -> Iterator[Request]:
        """A few challenges in each stretch, for a mode that only exists between tested nodes."""
        for place in _SEARCHED_PLACES.tolist():
            node = Node(self.shared, place)
            node.move(place, END / len(_SEARCHED_PLACES))
            yield from node.challenge()

    def _peaks(self) -> list[float]:
        """Places between nodes where the surrogate fails, or may, far more than at those."""
        study, system = self.study, self.shared.update()
        if self._scanned_at == (calls := len(study.ledger.calls)):
            return []
        self._scanned_at, nodes = calls, np.array([node.place for node in self._in_order()])
        places = np.union1d(np.linspace(-END, END, _SCAN_PLACES), nodes)
        u = _SCAN_SPREAD * study.rng.standard_normal((_SCAN_POINTS, study.dimension))
        u = np.tile(u, (len(places), 1))
        u[:, self.family.axis] = np.repeat(places, _SCAN_POINTS)
        means, sds = system.predict(u)
        both = np.reshape([system.fails(means), system.chance(means, sds)], (2, len(places), -1))
        return [
            float(places[a + np.argmax(counts[a:b])])
            for counts in both.sum(axis=2)
            for a, b in pairwise(np.searchsorted(places, nodes))
            if counts[a:b].max() > _PEAK * max(counts[a], counts[b]) + _PEAK_POINTS
        ]

    def _report(self, nodes: Sequence[Node], estimates: Sequence[Estimate]) -> None:
        """The study's own estimate is the nearest to the floor, where far tails count."""
        bare = [replace(estimate, failures=None, surrogates=()) for estimate in estimates]
        gaps = [abs(score(estimate.probability) - score(self.family.floor)) for estimate in bare]
        row = int(np.argmin(gaps))
        details = {"places": [node.place for node in nodes], "estimates": bare}
        surrogates = self.shared.latest.surrogates
        estimate = replace(bare[row], surrogates=surrogates, details=details)
        self.study.report(estimate, parameter=self.family.value_at(nodes[row].place))

    def _values(self, nodes: Iterable[Node]) -> str:
        values = ", ".join(f"{self.family.value_at(node.place):.4g}" for node in nodes)
        return f"{self.family.name} = {values}"

    def _note_search(self, tested: Sequence[Node]) -> None:
        if tested and self.study.settings["ChallengesNumber"]:
            words = f"Hidden failure modes were searched for at {self._values(tested)}."
            self.study.notes["search"] = words

    def _verdict(self, poor: dict[Node, str]) -> Stop:
        """`poor` has the nodes that are not good enough, each with the reason."""
        if poor:
            words = f"The target coefficient of variation is not met at {self._values(poor)}."
            return Stop(False, f"{words} {next(iter(poor.values()))}")
        if len(self.nodes) >= _MOST_NODES:
            return Stop(
                False,
                f"The curve has more bends than {_MOST_NODES} nodes can follow. Sweep a shorter "
                "interval.",
            )
        return Stop(True, self.success)
