"""The base of the methods that take system events."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import openturns as ot

from otak import _checks
from otak.engine.algorithm import Algorithm
from otak.results.system import SystemResult


class SystemAlgorithm(Algorithm):
    """For methods that learn each component of a system."""

    _takes_systems = True
    _result_class: type[SystemResult] = SystemResult

    def getComponentNames(self) -> list[str]:
        """Return the names of the components, in the order of their first place in the event."""
        return [component.name for component in self._problem.components]

    def _each_component(self, name: str, values: Any) -> list[Any]:
        names = self.getComponentNames()
        expected = f"{name} must have one entry for each of the {len(names)} components, {names}"
        if isinstance(values, str | dict | set) or not hasattr(values, "__len__"):
            raise TypeError(f"{expected}, got {values!r}.")
        values = _checks.by_label(name, values, names)
        if len(values) != len(names):
            raise ValueError(
                f"{expected}, got {len(values)}. An output that the event uses twice counts once."
            )
        return list(values)

    def setCosts(self, costs: Sequence[float] | None) -> None:
        """Set what one call of each component costs.

        Parameters
        ----------
        costs : sequence of float or None
            One positive number for each of :meth:`getComponentNames`, in any one unit. A call of
            a model with several outputs costs the sum of theirs. With None, the default, the cost
            is the measured duration of a call, in seconds.
        """
        given = None
        if costs is not None:
            given = tuple(
                _checks.positive("costs", c) for c in self._each_component("costs", costs)
            )
        self._loop.study.problem = replace(self._problem, costs=given)
        self._loop.restart()

    def getCosts(self) -> ot.Point | None:
        """Return the costs that were given, or None if they are measured."""
        return None if self._problem.costs is None else ot.Point(self._problem.costs)

    def setMaximumCost(self, maximumCost: float) -> None:
        """Set the limit on the total cost, in the unit of :meth:`setCosts` or else in seconds."""
        self._set("MaximumCost", _checks.positive("maximumCost", maximumCost), restart=False)

    def getMaximumCost(self) -> float:
        """Return the limit on the total cost; by default it is infinite."""
        return self._settings["MaximumCost"]

    def setSharedModel(
        self, model: ot.Function, outputs: Sequence[int | None] | None = None
    ) -> None:
        """State that components are outputs of one model, so that one call gives them all.

        OpenTURNS forgets this in ``getMarginal``. Call it before any other setting that counts
        components or models, and once for each such model.

        Parameters
        ----------
        model : :class:`openturns.Function`
            It is called in place of the components' own functions, and must return their values.
        outputs : sequence of int or None, optional
            For each of :meth:`getComponentNames`, the index of its output, or None if `model`
            does not compute it. By default outputs are matched by name, or else taken in order.
        """
        if not isinstance(model, ot.Function | ot.FunctionImplementation):
            raise TypeError(f"model must be an ot.Function, got {type(model).__name__}.")
        if self._problem.wiring:
            raise ValueError(
                "The components already share the calls of the solver of their ComposedModel. "
                "Leave setSharedModel out."
            )
        if any(component.envelope for component in self._problem.components):
            raise ValueError(
                "The outputs of a WorstCaseEvent already come from one call. To share its model "
                "with other limits, build them all as WorstCaseEvents on that one model."
            )
        model, inputs = ot.Function(model), self._problem.space.physical_dimension
        if model.getInputDimension() != inputs:
            raise ValueError(
                f"model must have the event's {inputs} inputs, got {model.getInputDimension()}."
            )
        wanted = self._matched(model) if outputs is None else outputs
        indices = [
            None if output is None else _checks.integer("outputs", output, 0)
            for output in self._each_component("outputs", wanted)
        ]
        used = [index for index in indices if index is not None]
        if not used or max(used) >= model.getOutputDimension():
            raise ValueError(
                f"outputs must hold indices below the model's {model.getOutputDimension()} "
                f"outputs, one at least, got {indices}."
            )
        loop = self._loop
        if self._settings.facts:
            raise RuntimeError("The evidence has been matched with the models: add it afterwards.")
        if loop.study.seed or loop.study.ledger.everything() or loop.evaluator.journal:
            raise RuntimeError(
                "The models cannot change once there are calls or a journal: call setSharedModel "
                "first, on a new algorithm."
            )
        executor, given = self.getExecutor(), self._settings.given | {"SharedModel": model}
        self._assemble(self._problem.sharing(model, indices), given)
        self.setExecutor(executor)

    def getSharedModel(self) -> ot.Function | None:
        """Return the model last given to :meth:`setSharedModel`, or None."""
        return self._settings["SharedModel"]

    def _matched(self, model: ot.Function) -> list[int]:
        """Which output each component is; a wrong guess would go unseen, so none is made."""
        problem, offered = self._problem, list(model.getOutputDescription())
        names = [
            problem.models[c.model].getOutputDescription()[c.output] for c in problem.components
        ]
        if len(set(names)) == len(names) and all(offered.count(name) == 1 for name in names):
            return [offered.index(name) for name in names]
        # getImplementation() would tell the same, and leak a copy of a Python model.
        unnamed = set(names) == {"y0"} and not any(
            repr(own.getEvaluation()).startswith("class=MarginalEvaluation")
            for own in problem.models
        )
        if len(names) == len(offered) and (
            unnamed or all(a == b or a not in offered for a, b in zip(names, offered, strict=True))
        ):
            return list(range(len(names)))
        raise ValueError(
            f"The components {names} cannot be matched with the model's outputs {offered}. Give "
            "outputs, the index of each component's output."
        )
