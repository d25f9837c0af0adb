"""The result of a design."""

import contextlib
import pickle
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import openturns as ot

from otak import _checks
from otak._types import Array
from otak.evaluation.tables import named_sample
from otak.inference.estimate import Estimate, Stop
from otak.problem.constraints import constraint, events_of, on_inputs
from otak.problem.design_inputs import DesignInputs
from otak.problem.designs import Designs
from otak.results import design_graphs
from otak.results.base import opened_record, stored_record
from otak.results.functions import named_point
from otak.results.html import html_table, problem_text
from otak.results.record import Record
from otak.results.system import SystemResult
from otak.results.updated import Updated
from otak.surrogates.wrappers import Mapped

_ACTIVE = 0.8  # of its target: a probability that comes this near holds the design back
_OF_EVIDENCE = ("facts", "odds", "solvers", "texts")


class DesignResult(Updated):
    """The cheapest design that is reliable enough, from :class:`~otak.AdaptiveDesign`.

    Constraints are numbered from 0, in the order in which they were added. None of its methods
    calls the model.
    """

    def __init__(self, record: Record | dict[str, Any]) -> None:
        self._record = opened_record(record) if isinstance(record, dict) else record

    def __reduce__(self) -> tuple[Any, ...]:
        estimate, designs = self._record.estimate, self._record.estimate.details["designs"]
        if isinstance(live := designs, DesignInputs):
            designs = None
            with contextlib.suppress(Exception):  # only one graph needs the user's functions
                designs = live.pickled()
        estimate = replace(estimate, details={**estimate.details, "designs": designs})
        return type(self), (stored_record(replace(self._record, estimate=estimate)),)

    @property
    def _has_design(self) -> bool:
        return "design" in self._record.estimate.details

    @property
    def _details(self) -> Mapping[str, Any]:
        if not self._has_design:
            raise RuntimeError(f"The run has no design yet. {self._record.stop.message}")
        return self._record.estimate.details

    def getOptimalPoint(self) -> ot.PointWithDescription:
        """Return the best design; if none is feasible, the one that comes the nearest."""
        return named_point(self._details["design"], self._details["names"])

    def getOptimalValue(self) -> float:
        """Return the cost of :meth:`getOptimalPoint`."""
        return float(self._details["cost"])

    def getConstraintProbabilities(self, level: float = 0.95) -> ot.Sample:
        """Return the failure probability of each constraint at the design.

        One that lies well under its target is only shown to lie there, so its interval is wide.

        Parameters
        ----------
        level : float, default 0.95

        Returns
        -------
        table : :class:`openturns.Sample`
            A row for each constraint, with the columns ``probability``, ``lower`` and ``upper``.
        """
        level = _checks.positive("level", level, 1.0)
        rows = [(own.probability, *own.interval(level)) for own in self._details["estimates"]]
        return named_sample(rows, ["probability", "lower", "upper"])

    def getConstraintTargets(self) -> ot.Point:
        """Return the target probability of each constraint."""
        return ot.Point(self._record.estimate.details["targets"])

    def _ratios(self) -> Any:
        return (
            np.array(self.getConstraintProbabilities())
            / np.array(self._details["targets"])[:, None]
        )

    def getActiveConstraints(self) -> ot.Indices:
        """Return the constraints whose probability is at least 0.8 times their target."""
        return ot.Indices(np.flatnonzero(self._ratios()[:, 0] >= _ACTIVE).tolist())

    def getBlockingConstraints(self) -> ot.Indices:
        """Return the constraints whose interval lies above their target, the worst first.

        There is none if the design is feasible.
        """
        ratios = self._ratios()
        return ot.Indices([j for j in np.argsort(-ratios[:, 0]).tolist() if ratios[j, 1] > 1])

    def getSaferCosts(self) -> ot.Point:
        """Return, for each constraint, the least cost if its target were ten times smaller.

        These come from a search near the design, on the surrogates alone and with no checks. A cost
        is infinite if that search finds no feasible design.
        """
        return ot.Point(self._details["safer"])

    def getConstraintResult(self, index: int) -> SystemResult:
        """Return the :class:`~otak.ReliabilityResult` of one constraint at the design.

        It has that constraint's design points, importance factors and graphs.
        """
        record, details = self._record, self._details
        if (index := _checks.integer("index", index, 0)) >= len(details["targets"]):
            raise ValueError(f"index must be below {len(details['targets'])}, got {index}.")
        (problem, places), inputs = constraint(record.problem, index), details["inputs"]
        used = sorted({read.model for read in problem.components})
        law = ot.Distribution(inputs.own.distribution)
        events = events_of(record.problem)
        problem = replace(
            problem,
            event=on_inputs(events[index] if events else problem.event, ot.RandomVector(law)),
            space=inputs.own,
            models=tuple(problem.models[model] for model in used),
            components=tuple(replace(c, model=used.index(c.model)) for c in problem.components),
        )
        surrogates = [Mapped(record.estimate.surrogates[place], inputs) for place in places]
        estimate = details["estimates"][index]
        given = {name: details[name] for name in _OF_EVIDENCE if name in details}
        estimate = replace(estimate, surrogates=surrogates, details={**estimate.details, **given})
        stop: Stop = details["stops"][index]
        if stop != record.stop:
            words = "has" if stop.converged else "has not"
            stop = replace(stop, message=f"This probability {words} converged. {stop.message}")
        own = Record(
            record.method,
            problem,
            record.seed,
            tuple(replace(c, model=used.index(c.model)) for c in record.calls if c.model in used),
            estimate,
            (*(row for row in record.history if row["constraint"] == index), self._row(estimate)),
            stop,
            record.duration,
            record.context and {**record.context, "tests": ()},
            record.composed_calls,
        )
        return SystemResult(own)

    def _physical(self, u: Array) -> Array:
        inputs = self._details["inputs"]
        return inputs.physical(u[:, inputs.axes])

    def _row(self, estimate: Estimate) -> dict[str, float]:
        values = estimate.probability, *estimate.interval()
        variances = estimate.sampling_variance, estimate.surrogate_variance
        names = "probability", "lower", "upper", "samplingVariance", "surrogateVariance"
        return {**self._record.history[-1], **dict(zip(names, (*values, *variances), strict=True))}

    def getHistory(self) -> ot.Sample:
        """Return one row for each step, with the ``cost`` and each variable of the best design.

        The other columns are those of :meth:`otak.ReliabilityResult.getHistory`, for the
        ``constraint`` that the step worked on.
        """
        return super().getHistory()

    def getTimeDuration(self) -> float:
        """Return the seconds that the run took."""
        return self._record.duration

    def drawOptimalValueHistory(self) -> ot.Graph:
        """Draw the cost of the best design against the model calls."""
        return design_graphs.history(self._record.history, self.getOptimalValue())

    def drawFeasibleRegion(
        self, first: int | str | None = None, second: int | str | None = None
    ) -> ot.Graph:
        """Draw where the surrogates meet each target, with lines of equal cost and the design.

        The other variables are held at the design. With one variable, each probability is drawn
        against it. Away from the design, few calls bear the picture out.

        Parameters
        ----------
        first, second : int or str, optional
            The variables on the two axes, by index or by name. Default: the first two.
        """
        names = list(self._details["names"])
        for name, value in (("first", first), ("second", second)):
            if value is not None and value not in (*names, *range(len(names))):
                raise ValueError(f"{name} must be one of {names} or its index, got {value!r}.")
        given = [names.index(v) if isinstance(v, str) else v for v in (first, second)]
        if first is not None and given[0] == given[1]:
            raise ValueError(f"first and second must be two variables, got {first!r} twice.")
        designs = self._inputs.designs
        spare = (
            i for i in np.flatnonzero(designs.lower < designs.upper).tolist() if i not in given
        )
        axes = [next(spare, None) if axis is None else axis for axis in given]
        return design_graphs.region(self._record, self._inputs, [a for a in axes if a is not None])

    @cached_property
    def _inputs(self) -> DesignInputs:
        if isinstance(designs := self._details["designs"], DesignInputs):
            return designs
        try:
            problem, inputs_at = pickle.loads(designs)
            return DesignInputs(Designs(problem), inputs_at)
        except Exception as error:
            raise RuntimeError(
                "The cost or inputs_at could not be stored or loaded with this result, so the "
                "feasible region cannot be drawn."
            ) from error

    def _constraint_texts(self) -> list[str]:
        count = len(self._record.problem.gate.members)
        return [problem_text(constraint(self._record.problem, j)[0]) for j in range(count)]

    def _summary(self) -> list[tuple[str, str]]:
        rows = [("method", self._record.method)]
        if self._has_design:
            pairs = zip(self._details["names"], self._details["design"], strict=True)
            rows.append(("design", ", ".join(f"{name} = {value:.6g}" for name, value in pairs)))
            rows.append(("cost", f"{self.getOptimalValue():.6g}"))
            table, texts = np.array(self.getConstraintProbabilities()), self._constraint_texts()
            for j, target in enumerate(self._details["targets"]):
                figures = "{:.3g} in [{:.3g}, {:.3g}]".format(*table[j])
                rows.append(
                    (
                        f"constraint {j}",
                        f"{texts[j]}: {figures}, target {target:g}, {self._state(j)}",
                    )
                )
        return rows + super()._summary()

    def _state(self, index: int) -> str:
        if index in self.getBlockingConstraints():
            return "NOT met"
        return "active" if index in self.getActiveConstraints() else "inactive"

    def _repr_html_(self) -> str:
        return html_table(f"Result of {self._record.method}", self._summary())
