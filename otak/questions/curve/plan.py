"""What a whole curve and a target have in common: nodes that are settled in turn."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from otak._types import Array
from otak.inference.estimate import Estimate, Stop
from otak.inference.request import Request, Steps
from otak.problem.sweep import END
from otak.questions.curve.family import CurveFit, Family
from otak.questions.curve.nodes import Node
from otak.questions.curve.places import (
    FINEST,
    FIRST_PLACES,
    apart,
    peaks,
    search_note,
    uncalled,
    verdict,
)
from otak.results.curve import score

SAME_PLACE = FINEST / 40

_SEARCHED_PLACES = END * np.linspace(-7 / 8, 7 / 8, 8)  # the middle of each eighth of the interval


class Plan:
    """Settles one node after another, until none is lacking and all hold on the same calls."""

    success = ""

    def __init__(self, family: Family) -> None:
        self.study, self.family, self.shared = family.study, family, CurveFit(family)
        self.nodes: list[Node] = []
        self._scanned_at = -1
        self._add(FIRST_PLACES.tolist())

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
        known = [node.place for node in self.nodes]
        self.nodes += [Node(self.shared, place) for place in apart(places, known)]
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
        for component, called in self._called().items():
            for place in uncalled(called):
                yield from Node(self.shared, place).probe(component)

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

        def failing(u: Array) -> list[Array]:
            means, sds = system.predict(u)
            return [system.fails(means), system.chance(means, sds)]

        return peaks(nodes, failing, self.family.axis, study.dimension, study.rng)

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
            self.study.notes["search"] = search_note(self._values(tested))

    def _verdict(self, poor: dict[Node, str]) -> Stop:
        """`poor` has the nodes that are not good enough, each with the reason."""
        return verdict(len(self.nodes), self._values(poor), [*poor.values()], self.success)
