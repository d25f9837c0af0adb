"""What every result offers, whatever it answers."""

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np
import openturns as ot

from otak import _checks
from otak._types import Array
from otak.evaluation.ledger import Call
from otak.evaluation.tables import named_sample
from otak.inference.noise import noise_size
from otak.inference.system import SystemPosterior
from otak.results import storage
from otak.results.formulas import formula_texts
from otak.results.functions import physical_function
from otak.results.html import html_table, problem_rows
from otak.results.record import Record
from otak.surrogates.posterior import Posterior

VERDICTS = {True: "met", False: "not met", None: "undecided"}


def stored_record(record: Record) -> dict[str, Any]:
    """The models go apart, so that a result still opens where they cannot be loaded."""
    if formulas := formula_texts(record):  # their script may be gone when the result is opened
        record = replace(record, context={**record.context, "formulas": formulas})
    bare = replace(record, problem=record.problem.without_models())
    return storage.stored(record=bare, models=record.problem.pickled_models())


def opened_record(state: dict[str, Any]) -> Record:
    record = storage.opened(state)["record"]
    return replace(record, problem=record.problem.with_models(state.get("models")))


class RunResult:
    """The calls, the status and the surrogates of a run."""

    _record: Record

    def _summary(self) -> list[tuple[str, str]]:
        return [
            ("model calls", f"{self.getCallsNumber()}{self._coarse_text()}"),
            ("converged", "yes" if self.getHasConverged() else "NO"),
            ("status", self.getStatusMessage()),
        ]

    def _coarse_text(self) -> str:
        calls, cost = self._record.context.get("coarse", (0, 0.0))
        total = self.getCallsNumber() + calls * cost
        return f", and {calls} of the coarse model: a cost of {total:.1f} calls" if calls else ""

    def getClassName(self) -> str:
        """Return the name of the class."""
        return type(self).__name__

    def getHasConverged(self) -> bool:
        """Return whether the method met its stopping rule."""
        return bool(self._record.stop.converged)

    def getStatusMessage(self) -> str:
        """Return why the run stopped, and what to do if it has not converged."""
        return self._record.stop.message

    def getCallsNumber(self) -> int:
        """Return the number of model calls; outputs given with the initial design are free."""
        others = self._record.context.get("otherCalls", 0)  # of the solvers of the evidence
        return sum(call.paid for call in self._record.calls) + others

    def getCoarseCallsNumber(self) -> int:
        """Return the number of calls of the coarse model; 0 if there is none."""
        return self._record.context.get("coarse", (0, 0.0))[0]

    def getTotalCost(self) -> float:
        """Return the cost of the run in calls of the model, those of a coarse one included."""
        return self.getCallsNumber() + float(math.prod(self._record.context.get("coarse", [0])))

    def getInputSample(self, component: int = 0) -> ot.Sample:
        """Return the physical points at which the model's output is known."""
        points = [call.x for call in self._calls(component)]
        return named_sample(points, self._record.problem.solver_inputs)

    def getOutputSample(self, component: int = 0) -> ot.Sample:
        """Return the model's raw outputs at :meth:`getInputSample`; all, for a worst case.

        For a :class:`~otak.ComposedModel`, both are the solver's own.

        A history that the solver cut short past its limit has NaN for the outputs that it lacks.
        """
        calls, read = self._calls(component), self._record.problem.components[component]
        if read.envelope or self._record.problem.wiring:
            names = self._record.problem.solver_outputs(read.model)
            return named_sample([c.y if c.partial is None else c.partial for c in calls], names)
        return named_sample([c.y[read.output] for c in calls if c.y is not None], [read.name])

    def getFailedInputSample(self) -> ot.Sample:
        """Return the physical points at which a call of the model failed."""
        points = [call.x for call in self._record.calls if call.failed]
        return named_sample(points, self._record.problem.solver_inputs)

    def getSuspectInputSample(self) -> ot.Sample:
        """Return the physical points whose output was set aside as corrupt.

        The surrogate has not learnt from them. They are still in :meth:`getInputSample`.
        """
        points = self._record.estimate.details.get("suspects", [])
        return named_sample(points, self._record.problem.solver_inputs)

    def getNoiseStandardDeviation(self, component: int = 0) -> float:
        """Return the size of the model's noise near the limit state, in the output's units.

        It is 0 if the calls have shown none. For a worst case, it is a share of the limit.
        """
        component, estimate = self._check_component(component), self._record.estimate
        if not estimate.surrogates:
            return 0.0
        system = SystemPosterior(self._record.problem, estimate.surrogates)
        return noise_size(system, component, estimate.failures)

    def getFailedCallMessages(self) -> list[str]:
        """Return what went wrong at each point of :meth:`getFailedInputSample`."""
        return [call.error for call in self._record.calls if call.failed]

    def getHistory(self) -> ot.Sample:
        """Return one row for each step.

        The columns are ``calls``, ``probability``, ``lower`` and ``upper`` (the 95 % interval),
        ``samplingVariance``, ``surrogateVariance``, then those of the method.
        """
        history = self._record.history
        names = list(dict.fromkeys(name for row in history for name in row)) or ["calls"]
        return named_sample([[row.get(name, math.nan) for name in names] for row in history], names)

    def getMetaModel(self) -> ot.Function:
        """Return the surrogate as a function of the physical inputs, in the model's units.

        It has one output for each component. It is accurate near the threshold, where the inputs
        are likely; outside their support it returns NaN.
        """
        components = self._record.problem.components
        pairs = [(self._surrogate(i), component) for i, component in enumerate(components)]

        def responses(u: Array) -> Array:
            return np.column_stack([c.response(s.unwarp(s.mean(u))) for s, c in pairs])

        return physical_function(self._record.problem, responses, [c.name for c in components])

    def writeReport(
        self, path: str | os.PathLike[str], title: str | None = None, target: float | None = None
    ) -> None:
        """Write one HTML page for whoever checks the study. It needs no network, and prints well.

        It gives the verdict first; then the event, the inputs, the settings, the graphs, the
        design points, what the checks found, the failed calls, and every call as a CSV file.

        Parameters
        ----------
        path : str or path
            Such as ``"report.html"``. A file of that name is replaced, unless it is a journal.
        title : str, optional
            The page's heading, such as ``"Girder 7"``.
        target : float, optional
            The highest probability of failure that is allowed. The verdict then opens with "met",
            "not met" or "undecided", from the 95 % interval. By default it is the run's own. For a
            service life it is a hazard rate. A quantile, a curve and a design take none.
        """
        from otak.results import report  # it loads Matplotlib and Jinja

        report.write(self, path, title, target)

    def _judged(self) -> tuple[float, float, float]:
        """The probability that a target is held against, and its 95 % bounds."""
        raise NotImplementedError

    def _meets(self, target: float) -> bool | None:
        """A run that has not converged may have missed a failure mode, so it cannot show safety."""
        _, low, high = self._judged()
        if low > target:
            return False
        return True if high <= target and self.getHasConverged() else None

    def _calls(self, component: int) -> list[Call]:
        model = self._record.problem.components[self._check_component(component)].model
        return [c for c in self._record.calls if c.model == model and c.y is not None]

    def _surrogate(self, component: int) -> Posterior:
        surrogates, index = self._record.estimate.surrogates, self._check_component(component)
        if not surrogates:
            raise RuntimeError(f"The run has no surrogate for this. {self._record.stop.message}")
        return surrogates[index]

    def _check_component(self, component: int) -> int:
        count = len(self._record.problem.components)
        if _checks.integer("component", component, 0) >= count:
            raise ValueError(f"component must be below {count}, got {component}.")
        return int(component)

    def __str__(self, offset: str = "") -> str:
        return "\n".join(f"{offset}{name:<25} {value}" for name, value in self._summary())

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        rows = problem_rows(self._record.problem) + self._summary()
        return html_table(f"Result of {self._record.method}", rows)
