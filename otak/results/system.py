"""The result of learning each component of a system."""

from typing import Any

import numpy as np
import openturns as ot

from otak._types import Array
from otak.evaluation.costs import component_costs, paid_calls
from otak.inference.gates import failure_shares
from otak.results import graphs, outputs
from otak.results.functions import named_point
from otak.results.result import ReliabilityResult

_MOST_LISTED = 3


class SystemResult(ReliabilityResult):
    """A :class:`ReliabilityResult` with the share, the calls and the cost of each component."""

    def getComponentNames(self) -> list[str]:
        """Return the names of the components, in the order of their first place in the event."""
        return [component.name for component in self._record.problem.components]

    def getComponentShares(self) -> ot.PointWithDescription:
        """Return each component's share of the failure probability; the shares add up to 1.

        Where several members of a union or an intersection fail together, they share equally.
        """
        return self._by_component(self._shares())

    def getComponentCallsNumbers(self) -> ot.Indices:
        """Return the calls that gave each component; outputs of one model share their calls."""
        problem = self._record.problem
        calls = paid_calls(problem, self._record.calls)
        return ot.Indices([int(calls[component.model]) for component in problem.components])

    def getComponentCosts(self) -> ot.PointWithDescription:
        """Return the cost spent on each component: its calls times the cost of one.

        The unit is that of the costs given, else seconds, else calls if none was timed.
        """
        each = component_costs(self._record.problem, self._record.calls)
        return self._by_component(each * np.array(self.getComponentCallsNumbers()))

    def getTotalCost(self) -> float:
        """Return the sum of :meth:`getComponentCosts`.

        With a coarse model, its calls are added, and the unit is one call unless costs were given.
        """
        if self.getCoarseCallsNumber():
            return super().getTotalCost() * sum(self._record.problem.costs or [1.0])
        return float(sum(self.getComponentCosts()))

    def drawComponents(self) -> ot.Graph:
        """Draw each component's share of the failure probability beside its share of the cost."""
        costs = np.array(self.getComponentCosts())
        series = {"failure probability": self._shares(), "cost": costs / (costs.sum() or 1.0)}
        graph = graphs.new_graph("Components", "component", "share (%)")
        colors = ot.Drawable.BuildDefaultPalette(2)
        for left, color, (legend, shares) in zip((-0.4, 0.0), colors, series.items(), strict=True):
            for i, height in enumerate(100 * shares):
                a, b = i + left, i + left + 0.4
                bar = ot.Polygon([[a, 0.0], [b, 0.0], [b, height], [a, height]])
                bar.setColor(color)
                bar.setEdgeColor(color)
                bar.setLegend("" if i else legend)
                graph.add(bar)
        tops = 100 * np.maximum(*series.values())
        labels = [
            graphs.literal(f"{name} ({calls} calls)")
            for name, calls in zip(
                self.getComponentNames(), self.getComponentCallsNumbers(), strict=True
            )
        ]
        crowded = len(labels) > 5
        text = ot.Text(np.column_stack([np.arange(len(tops)), tops]), labels, "top")
        text.setColor("black")
        text.setRotation(90.0 if crowded else 0.0)
        graph.add(text)
        graph.setBoundingBox(ot.Interval([-0.6, 0.0], [len(tops) - 0.4, 1.5 * tops.max()]))
        graph.setIntegerXTick(True)
        return graph

    def getOutputProbabilities(self, component: int = 0) -> ot.PointWithDescription:
        """Return, for a :class:`~otak.WorstCaseEvent`, the probability that each output fails.

        They are read off the failures of the whole event, to about 1 % of its probability: an
        output that seldom fails gets a rough figure, or 0.
        """
        names, chances, _ = self._outputs(component)
        return named_point(self.getProbabilityEstimate() * chances, names)

    def getOutputShares(self, component: int = 0) -> ot.PointWithDescription:
        """Return each output's share of the failures of a :class:`~otak.WorstCaseEvent`.

        They add up to 1: outputs that fail together share equally.
        """
        names, _, shares = self._outputs(component)
        return named_point(shares, names)

    def drawOutputs(self, component: int = 0) -> ot.Graph:
        """Draw :meth:`getOutputProbabilities`; for a field, over its time grid or its mesh."""
        found = self.getOutputProbabilities(component)
        envelope: Any = self._record.problem.components[int(component)].envelope
        return outputs.draw(np.array(found), list(found.getDescription()), envelope.mesh)

    def _outputs(self, component: int) -> tuple[list[str], Array, Array]:
        surrogate, problem = self._surrogate(component), self._record.problem
        read = problem.components[int(component)]
        failures = self._failures()
        if not (
            found := outputs.failing_outputs(
                self._record.estimate, surrogate, read.envelope, failures
            )
        ):
            raise TypeError(
                "Outputs are only learnt apart for an otak.WorstCaseEvent, by AdaptiveReliability "
                "with its own surrogate. For a system, use getComponentShares()."
            )
        return list(problem.models[read.model].getOutputDescription()), *found

    def _shares(self) -> Array:
        failures, problem = self._failing().failing_points, self._record.problem
        system = self._domain.system
        scores = system.scores(*system.predict(failures.u))
        return failure_shares(problem, scores, failures.weights)

    def _by_component(self, values: Any) -> ot.PointWithDescription:
        return named_point(values, self.getComponentNames())

    def _worst_outputs(self) -> list[tuple[str, str]]:
        problem, estimate = self._record.problem, self._record.estimate
        if not (estimate.failures and (envelope := problem.components[0].envelope)):
            return []
        found = outputs.failing_outputs(estimate, self._surrogate(0), envelope, estimate.failures)
        if found is None:
            return []
        names, count = problem.models[0].getOutputDescription(), np.count_nonzero(found[0])
        worst = np.argsort(-found[0], kind="stable")[: min(_MOST_LISTED, count)].tolist()
        listed = ", ".join(f"{names[i]} in {found[0][i]:.0%}" for i in worst)
        return [("outputs that fail", f"{count} of {len(names)}; {listed} of the failures")]

    def _summary(self) -> list[tuple[str, str]]:
        rows, estimate = super()._summary(), self._record.estimate
        names = self.getComponentNames()
        if len(names) == 1:
            return rows + self._worst_outputs()
        shares = [""] * len(names)
        if estimate.failures is not None and len(estimate.failures):
            shares = [f"{share:.1%} of the failures, " for share in self._shares()]
        calls, costs = self.getComponentCallsNumbers(), self.getComponentCosts()
        return rows + [
            (f"component {name}", f"{shares[i]}{calls[i]} calls, cost {costs[i]:.4g}")
            for i, name in enumerate(names)
        ]
