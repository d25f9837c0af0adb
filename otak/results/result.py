"""The result that every algorithm returns."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import openturns as ot
from scipy.special import ndtri

from otak import _checks
from otak._types import Array
from otak.evaluation.ledger import Call
from otak.results.estimate import Record
from otak.results.functions import named_sample, physical_function
from otak.sampling.population import Population
from otak.surrogates import bridge
from otak.surrogates.gaussian_process import GaussianProcess
from otak.surrogates.surrogate import Surrogate


class ReliabilityResult(ot.ProbabilitySimulationResult):
    """A failure probability, its error, and the calls that it was learnt from.

    Algorithms build it: see their ``getResult()``. It is an
    :class:`openturns.ProbabilitySimulationResult` whose variance counts both the sampling and the
    surrogate. Methods that take a `component` need it only for system events.
    """

    def __init__(self, record: Record) -> None:
        estimate = record.estimate
        size = 0 if estimate.failures is None else estimate.failures.size
        super().__init__(record.problem.event, estimate.probability, estimate.variance, size, 1)
        self.setTimeDuration(record.duration)
        self._record = record

    def __reduce__(self) -> tuple[Any, ...]:
        record = replace(self._record, problem=self._record.problem.storable())
        return type(self), (record,), {"name": self.getName()}

    def __setstate__(self, state: dict[str, str]) -> None:
        self.setName(state["name"])

    def __copy__(self) -> "ReliabilityResult":
        twin = type(self)(self._record)  # the record never changes
        twin.setName(self.getName())
        return twin

    def __deepcopy__(self, memo: Any) -> "ReliabilityResult":
        return self.__copy__()

    def getClassName(self) -> str:
        """Return the name of the class."""
        return type(self).__name__

    def getHasConverged(self) -> bool:
        """Return whether the method met its stopping rule."""
        return self._record.stop.converged

    def getStatusMessage(self) -> str:
        """Return why the run stopped, and what to do if it has not converged."""
        return self._record.stop.message

    def getSamplingVariance(self) -> float:
        """Return the variance that comes from the finite population."""
        return self._record.estimate.sampling_variance

    def getSurrogateVariance(self) -> float:
        """Return the variance that comes from the surrogate's doubt."""
        return self._record.estimate.surrogate_variance

    def getProbabilityConfidenceInterval(self, level: float = 0.95) -> ot.Interval:
        """Return an interval inside [0, 1] that covers both sources of error.

        Parameters
        ----------
        level : float, default 0.95
        """
        return ot.Interval(*self._record.estimate.interval(_checks.positive("level", level, 1.0)))

    def getConfidenceLength(self, level: float = 0.95) -> float:
        """Return the length of :meth:`getProbabilityConfidenceInterval`."""
        return self.getProbabilityConfidenceInterval(level).getVolume()

    def getReliabilityIndex(self) -> float:
        r"""Return the generalised reliability index :math:`-\Phi^{-1}(p)`."""
        return float(-ndtri(self.getProbabilityEstimate()))

    def getCallsNumber(self) -> int:
        """Return the number of model calls; outputs given with the initial design are free."""
        return sum(call.paid for call in self._record.calls)

    def getInputSample(self, component: int = 0) -> ot.Sample:
        """Return the physical points at which the model's output is known."""
        points = [call.x for call in self._calls(component)]
        return named_sample(points, self._record.problem.input_names)

    def getOutputSample(self, component: int = 0) -> ot.Sample:
        """Return the model's raw outputs at :meth:`getInputSample`."""
        calls, read = self._calls(component), self._record.problem.components[component]
        return named_sample([c.y[read.output] for c in calls if c.y is not None], [read.name])

    def getFailedInputSample(self) -> ot.Sample:
        """Return the physical points at which a call of the model failed."""
        points = [call.x for call in self._record.calls if call.y is None]
        return named_sample(points, self._record.problem.input_names)

    def getFailedCallMessages(self) -> list[str]:
        """Return what went wrong at each point of :meth:`getFailedInputSample`."""
        return [call.error for call in self._record.calls if call.y is None]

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

    def getGaussianProcessResult(self, component: int = 0) -> Any:
        """Return the final Kriging as an :class:`openturns.GaussianProcessRegressionResult`.

        Its inputs are those of the standard space, and its output is in the model's units.
        """
        return self._export(component, legacy=False)

    def getKrigingResult(self, component: int = 0) -> Any:
        """Return :meth:`getGaussianProcessResult` as an :class:`openturns.KrigingResult`.

        OpenTURNS has deprecated that class, and logs a warning.
        """
        return self._export(component, legacy=True)

    def getMeanPointInEventDomain(self) -> ot.Point:
        """Return the mean of the physical inputs, given failure."""
        failures = self._failures()
        x = self._record.problem.space.to_physical(failures.u)
        return ot.Point(np.average(x, axis=0, weights=failures.weights))

    def getImportanceFactors(self) -> ot.PointWithDescription:
        """Return each input's share in failure; the shares add up to 1."""
        failures, problem = self._failures(), self._record.problem
        mean = np.average(failures.u, axis=0, weights=failures.weights)
        variance = np.average((failures.u - mean) ** 2, axis=0, weights=failures.weights)
        shares = np.zeros(problem.space.physical_dimension)
        shares[problem.space.random] = mean**2 + np.abs(variance - 1)
        factors = ot.PointWithDescription(shares / shares.sum())
        factors.setDescription(list(problem.input_names))
        return factors

    def drawImportanceFactors(self) -> ot.Graph:
        """Draw :meth:`getImportanceFactors`."""
        factors = self.getImportanceFactors()
        return ot.SobolIndicesAlgorithm.DrawImportanceFactors(factors, "Importance factors")

    def _check_component(self, component: int) -> int:
        count = len(self._record.problem.components)
        if _checks.integer("component", component, 0) >= count:
            raise ValueError(f"component must be below {count}, got {component}.")
        return int(component)

    def _calls(self, component: int) -> list[Call]:
        model = self._record.problem.components[self._check_component(component)].model
        return [c for c in self._record.calls if c.model == model and c.y is not None]

    def _surrogate(self, component: int) -> Surrogate:
        surrogates = self._record.estimate.surrogates
        surrogate = surrogates[self._check_component(component)] if surrogates else None
        if surrogate is None:
            raise RuntimeError(f"The run has no surrogate for this. {self.getStatusMessage()}")
        return surrogate

    def _failures(self) -> Population:
        failures = self._record.estimate.failures
        if failures is None or not len(failures):
            raise RuntimeError(f"The run found no failing point. {self.getStatusMessage()}")
        return failures

    def _export(self, component: int, legacy: bool) -> Any:
        process, problem = self._surrogate(component), self._record.problem
        if not isinstance(process, GaussianProcess):
            raise TypeError(f"{self._record.method} has no Kriging: use getMetaModel().")
        process = process.plain()
        read = problem.components[component]
        inputs = named_sample(process.u, [problem.input_names[i] for i in problem.space.random])
        outputs = named_sample(read.response(process.values), [read.name])
        return bridge.export(process, inputs, outputs, legacy)

    def _summary(self) -> list[tuple[str, str]]:
        estimate = self._record.estimate
        low, high = estimate.interval()
        variation = "undefined"
        if estimate.probability:
            sampling, surrogate = (
                math.sqrt(variance) / estimate.probability
                for variance in (estimate.sampling_variance, estimate.surrogate_variance)
            )
            variation = (
                f"{estimate.variation:.1%} (sampling {sampling:.1%}, surrogate {surrogate:.1%})"
            )
        return [
            ("method", self._record.method),
            ("probability", f"{estimate.probability:.4g}"),
            ("95 % interval", f"[{low:.4g}, {high:.4g}]"),
            ("coefficient of variation", variation),
            ("reliability index", f"{self.getReliabilityIndex():.3f}"),
            ("model calls", str(self.getCallsNumber())),
            ("converged", "yes" if self.getHasConverged() else "NO"),
            ("status", self.getStatusMessage()),
        ]

    def __str__(self, offset: str = "") -> str:
        return "\n".join(f"{offset}{name:<25} {value}" for name, value in self._summary())

    def __repr__(self) -> str:
        return str(self)
