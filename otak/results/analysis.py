"""What a result derives from its surrogates, with no new call: sensitivity and graphs."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import openturns as ot

from otak import _checks
from otak._types import Array
from otak.evaluation.tables import named_sample
from otak.inference.estimate import Estimate
from otak.results import design_values, graphs, limit_state, sensitivity, sobol
from otak.results.failure_domain import FailureDomain, generator
from otak.results.failures import design_points, failing_sample
from otak.results.functions import named_point
from otak.results.thresholds import nearby_thresholds, probabilities_at
from otak.results.updated import Updated
from otak.sampling.population import Population, largest_population


class Analysis(Updated):
    """The part of :class:`~otak.ReliabilityResult` that samples the final surrogates."""

    def getMeanPointInEventDomain(self) -> ot.Point:
        """Return the mean of the physical inputs, given failure."""
        failures = self._failures()
        x = self._record.problem.space.to_physical(failures.u)
        return ot.Point(np.average(x, axis=0, weights=failures.weights))

    def getFailureSample(self, size: int = 1000) -> ot.Sample:
        """Return physical points from the law of the inputs given failure, on the surrogate.

        Parameters
        ----------
        size : int, default 1000
        """
        problem = self._record.problem
        most = largest_population(problem.space.physical_dimension) // 4
        if (size := _checks.integer("size", size)) > most:
            raise ValueError(f"size must be at most {most}, for the memory's sake; got {size}.")
        if self._facts:
            u = self._failures().resample(size, generator(self._record, 10))
        else:
            u = failing_sample(self._failing(), size)
        return named_sample(problem.space.to_physical(u), problem.input_names)

    def getDesignPoints(self) -> ot.Sample:
        """Return the most likely failure point of each mode, physical, the largest mode first.

        As in FORM, these are the points of the failure domain that are locally the nearest to the
        origin of the standard space. If the origin fails, it is the only one.
        """
        problem = self._record.problem
        return named_sample(problem.space.to_physical(self._design_points), problem.input_names)

    def getDesignPointShares(self) -> ot.Point:
        """Return the share of the probability that goes with each of :meth:`getDesignPoints`."""
        return ot.Point(self._modes[1])

    def getImportanceFactors(self) -> ot.PointWithDescription:
        """Return each input's share in failure; the shares add up to 1.

        They are FORM's for a flat limit state, and stay right with several modes. An input that
        the model ignores gets none, even if it is correlated with another.
        """
        return named_point(self._factors, self._record.problem.input_names)

    def getSensitivityFactors(self, mode: int = 0) -> ot.PointWithDescription:
        r"""Return the signed factors :math:`\alpha` of EN 1990 and ISO 2394.

        Each is minus the input's normal score at the design point, over that point's distance in
        the standard space: positive for a resistance, negative for a load, 0 for a fixed input.
        Their squares add up to 1 if the inputs are independent and the model has no noise.

        Parameters
        ----------
        mode : int, default 0
            A row of :meth:`getDesignPoints`. Each failure mode has its own factors.
        """
        return named_point(self._alphas(mode), self._record.problem.input_names)

    def getDesignValues(self, beta: float, mode: int = 0) -> ot.PointWithDescription:
        r"""Return each input's design value :math:`F^{-1}(\Phi(-\alpha \beta))`, in its units.

        Parameters
        ----------
        beta : float
            The target reliability index, such as 3.8.
        mode : int, default 0
            As in :meth:`getSensitivityFactors`.
        """
        beta, problem = _checks.positive("beta", beta), self._record.problem
        values = design_values.design_values(problem.space, self._alphas(mode), beta)
        return named_point(values, problem.input_names)

    def getPartialFactors(
        self, characteristic: Any, beta: float, mode: int = 0
    ) -> ot.PointWithDescription:
        """Return characteristic over design value for a resistance, and the inverse for a load.

        Parameters
        ----------
        characteristic : sequence of float, or dict
            The characteristic value of each input; or of those that you want, by name.
        beta : float
            The target reliability index, such as 3.8.
        mode : int, default 0
            As in :meth:`getSensitivityFactors`.

        Returns
        -------
        factors : :class:`openturns.PointWithDescription`
            In the order of `characteristic`. NaN marks an input that is neither load nor
            resistance, as its sensitivity factor is within 0.02 of zero, and one whose two values
            are not of one sign. An input with negative values is a load if it fails by its size.
        """
        names = self._record.problem.input_names
        given = design_values.characteristic_values(characteristic, names)
        design, alphas = self.getDesignValues(beta, mode), self._alphas(mode)
        factors = [design_values.partial_factor(given[c], design[c], alphas[c]) for c in given]
        return named_point(factors, [names[column] for column in given])

    def getFailureSobolIndices(self) -> tuple[ot.PointWithDescription, ot.PointWithDescription]:
        """Return the Sobol' indices of the indicator of failure, however rare failure is.

        Returns
        -------
        first, total : :class:`openturns.PointWithDescription`
            The share of the indicator's variance that knowing the input would remove, and the
            share that would remain if all the others were known. Both are NaN for an input that
            depends on another by anything but a normal copula.
        """
        first, total = self._sobol_indices
        names = self._record.problem.input_names
        return named_point(first, names), named_point(total, names)

    def getEventProbabilitySensitivity(
        self, dependence: bool = False
    ) -> list[ot.PointWithDescription]:
        """Return the derivatives of the probability by the parameters of the inputs' law.

        Parameters
        ----------
        dependence : bool, default False
            Whether to add a last entry, named ``dependence``, for the copula's parameters.

        Returns
        -------
        derivatives : list of :class:`openturns.PointWithDescription`
            One for each input, named after it, in the order of its marginal's ``getParameter()``.
            It is empty for more than eight parameters, as in a sample or a smoothed law. NaN
            marks what the calls cannot tell, such as a constant or a whole-number parameter.
        """
        problem, points = self._record.problem, []
        for column, slopes in enumerate(sensitivity.log_derivatives(self._failing())):
            law = problem.space.distribution.getMarginal(column)
            names = list(law.getParameterDescription()) if len(slopes) else []
            points.append(named_point(self._record.estimate.probability * slopes, names))
            points[-1].setName(problem.input_names[column])
        if _checks.flag("dependence", dependence):
            names, by_copula = sensitivity.copula_log_derivatives(self._failing())
            points.append(named_point(self._record.estimate.probability * by_copula, names))
            points[-1].setName("dependence")
        return points

    def computeProbabilityAtThresholds(
        self, thresholds: Any = None, level: float = 0.95, component: int = 0
    ) -> ot.Sample:
        """Return the probability that the event would have with other thresholds.

        The interval widens where the surrogate does not know. It cannot show a mode that only
        appears at the new threshold: for a figure to rely on, run again from the same calls.

        Parameters
        ----------
        thresholds : float or sequence of float, optional
            In the model's units. Default: nine, out to about a tenfold change on either side.
        level : float, default 0.95
        component : int, default 0
            In a system, the one whose first threshold is moved.

        Returns
        -------
        table : :class:`openturns.Sample`
            Columns ``threshold``, ``probability``, ``lower`` and ``upper``.
        """
        level, component = _checks.positive("level", level, 1.0), self._check_component(component)
        self._surrogate(component)
        if thresholds is None:
            thresholds = nearby_thresholds(self._failing(), component)
        thresholds = _finite("thresholds", thresholds)
        rows = list(probabilities_at(self._domain, component, thresholds, level))
        return named_sample(rows, ["threshold", "probability", "lower", "upper"])

    def drawProbabilityAtThresholds(
        self, thresholds: Any = None, level: float = 0.95, component: int = 0
    ) -> ot.Graph:
        """Draw :meth:`computeProbabilityAtThresholds`, which has the same arguments."""
        table = np.array(self.computeProbabilityAtThresholds(thresholds, level, component))
        return graphs.thresholds(table, self._record.problem.components[int(component)], level)

    def drawImportanceFactors(self) -> ot.Graph:
        """Draw :meth:`getImportanceFactors`."""
        return graphs.shares(self._factors, self._record.problem.input_names, "Importance factors")

    def drawConvergence(self, level: float = 0.95) -> ot.Graph:
        """Draw the estimate and its interval at `level` against the model calls."""
        level = _checks.positive("level", level, 1.0)
        return graphs.convergence([_at_level(row, level) for row in self._steps()], level)

    def drawErrorSources(self) -> ot.Graph:
        """Draw the sampling and the surrogate variance, as coefficients of variation, by calls."""
        if not any(row["probability"] for row in self._steps()):
            raise RuntimeError(f"The run found no failing point. {self._record.stop.message}")
        return graphs.variances(self._steps())

    def drawLimitState(
        self, first: int | str | None = None, second: int | str | None = None
    ) -> ot.Graph:
        """Draw the limit state, its 95 % band and the calls, in physical units.

        With more than two random inputs it is a slice through the first design point. With one,
        it is the output against that input.

        Parameters
        ----------
        first, second : int or str, optional
            The inputs on the two axes, by index or by name. Default: the most important ones.
        """
        domain, columns = self._domain, self._axes(first, second)
        points = self._design_points if self._has_failures() else np.empty((0, domain.inputs))
        if not domain.problem.space.fills_a_grid:
            raise RuntimeError(
                "The law of the inputs has no density, so the limit state has no picture. Plot "
                "getFailureSample() over a sample of the inputs."
            )
        if len(columns) == 1:
            return limit_state.line(self._record, points)
        return limit_state.plane(domain, columns, points)

    def _axes(self, first: int | str | None, second: int | str | None) -> list[int]:
        given = [self._check_input("first", first), self._check_input("second", second)]
        if first is not None and given[0] == given[1]:
            raise ValueError(f"first and second must be two inputs, got {first!r} and {second!r}.")
        order = self._record.problem.space.random.tolist()
        if len(order) == 1:
            return order
        ranked = self._has_failures() and self._record.estimate.probability < 1
        if len(order) > 2 and ranked and None in given:
            order.sort(key=lambda column: -self._factors[column])
        spare = (column for column in order if column not in given)
        return [next(spare) if column is None else column for column in given]

    def _has_failures(self) -> bool:
        return bool(self._record.estimate.failures)

    def drawValidation(self, component: int = 0) -> ot.Graph:
        """Draw each output near the threshold against its prediction from the other calls."""
        surrogate = self._surrogate(component)
        mean, sd = surrogate.leave_one_out()
        values = np.array([surrogate.values, mean, mean - 1.96 * sd, mean + 1.96 * sd])
        true, predicted, low, high = map(surrogate.unwarp, values[:, ~np.isnan(mean)])
        read = self._record.problem.components[int(component)]
        return graphs.validation(true, predicted, low, high, read)

    @cached_property
    def _domain(self) -> FailureDomain:
        self._surrogate(0)  # or says why there is none
        if self._facts:
            raise RuntimeError(
                "Design points, factors and other thresholds are those of the prior law: take them "
                "from a run without the evidence, on the same journal."
            )
        return FailureDomain(self._record)

    @cached_property
    def _modes(self) -> tuple[Array, Array]:
        return design_points(self._failing())

    @property
    def _design_points(self) -> Array:
        return self._modes[0][:, : self._domain.inputs]

    def _alphas(self, mode: int) -> Array:
        points = self._modes[0]
        if _checks.integer("mode", mode, 0) >= len(points):
            raise ValueError(
                f"mode must be a row of getDesignPoints(), below {len(points)}; got {mode}."
            )
        return design_values.sensitivity_factors(self._record.problem.space, points[int(mode)])

    @cached_property
    def _sobol_indices(self) -> Array:
        return sobol.failure_indices(self._failing(), *self._modes)

    @cached_property
    def _factors(self) -> Array:
        return sensitivity.importance_factors(self._failing())

    def _failing(self) -> FailureDomain:
        if not self._has_failures():
            raise RuntimeError(f"The run found no failing point. {self._record.stop.message}")
        return self._domain

    def _failures(self) -> Population:
        own = self._record.estimate.failures
        return own if own and self._facts else self._failing().failures

    def _steps(self) -> Sequence[Mapping[str, float]]:
        if not self._record.history:
            raise RuntimeError(f"The run has no estimate to draw. {self._record.stop.message}")
        return self._record.history

    def _check_input(self, name: str, value: int | str | None) -> int | None:
        if value is None:
            return None
        problem = self._record.problem
        for column in problem.space.random.tolist():
            if value in (column, problem.input_names[column]):
                return column
        names = [problem.input_names[column] for column in problem.space.random]
        raise ValueError(
            f"{name} must be the name or the index of a random input, one of {names}; got "
            f"{value!r}."
        )


def _at_level(row: Mapping[str, float], level: float) -> dict[str, float]:
    """A step of the history at another level: only what the variances account for changes."""
    step = Estimate(row["probability"], row["samplingVariance"], row["surrogateVariance"])
    low, high = np.subtract(step.interval(level), step.interval())
    return {**row, "lower": max(row["lower"] + low, 0.0), "upper": min(row["upper"] + high, 1.0)}


def _finite(name: str, values: Any) -> list[float]:
    try:
        numbers = np.asarray(values, dtype=float).ravel().tolist()
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or a list of numbers, got {values!r}.") from None
    if not numbers or not all(map(math.isfinite, numbers)):
        raise ValueError(f"{name} must hold finite numbers, one at least; got {values!r}.")
    return numbers
