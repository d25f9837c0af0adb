"""The result of a service life."""

import math
from typing import Any

import numpy as np
import openturns as ot

from otak import _checks
from otak._types import Array
from otak.core.lifetime import FLOOR, Periods
from otak.evaluation.tables import named_sample
from otak.inference.estimate import Estimate
from otak.results import graphs
from otak.results.base import opened_record, stored_record
from otak.results.functions import named_point
from otak.results.record import Record
from otak.results.updated import Updated

_COLUMNS = ["probability", "lower", "upper"]
_UNKNOWN = 0.15  # a standard deviation: so few structures are left that no rate can be told
_SHOWN = 4  # periods in a summary


class LifetimeResult(Updated):
    """The probabilities of failure in each period, from :class:`~otak.AdaptiveLifetime`.

    Its intervals count the sampling and the surrogates. None of its methods calls the model.
    """

    def __init__(self, record: Record | dict[str, Any]) -> None:
        self._record = record = opened_record(record) if isinstance(record, dict) else record
        life = record.context["life"]
        self._ages, self._name = np.array(life["Ages"]), record.problem.input_names[life["Input"]]
        self._is_to_come = self._ages > life["SurvivedAge"]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (stored_record(self._record),)

    def getAges(self) -> ot.Point:
        """Return the age in each period."""
        return ot.Point(self._ages)

    def getCumulativeProbabilities(self, level: float = 0.95) -> ot.Sample:
        """Return the probability of failing in any period up to each one.

        Returns
        -------
        table : :class:`openturns.Sample`
            A row for each period, with the columns ``probability``, ``lower`` and ``upper``.
        """
        return named_sample(self._table(self._periods.cumulative, level), _COLUMNS)

    def getHazardRates(self, level: float = 0.95) -> ot.Sample:
        """Return the probability of failing in each period, given survival until then.

        Returns
        -------
        table : :class:`openturns.Sample`
            As for :meth:`getCumulativeProbabilities`.
        """
        return named_sample(self._table(self._periods.hazards, level), _COLUMNS)

    def computeLifetime(self, hazard: float, level: float = 0.95) -> ot.Point:
        """Return the first age whose hazard rate passes this one.

        Returns
        -------
        age : :class:`openturns.Point`
            The value, then its lower and upper bounds. Each is infinite if it lies beyond the last
            period.
        """
        hazard = _checks.positive("hazard", hazard, 1.0)
        passes = self._table(self._periods.hazards, level)[:, [0, 2, 1]] > hazard
        ages = np.where(passes.any(axis=0), self._ages[np.argmax(passes, axis=0)], math.inf)
        return named_point(ages, ["value", "lower", "upper"])

    def drawLifetime(self, level: float = 0.95, target: float | None = None) -> ot.Graph:
        """Draw the cumulative probability and the hazard rate by age, and a `target` for that."""
        title, ages = "Service life", self._ages[self._is_to_come]
        graph = graphs.new_graph(title, self._name, "failure probability", "lower right", log=True)
        curves = (
            (self._periods.cumulative, graphs.PALE_BLUE, graphs.BLUE, "by this age"),
            (self._periods.hazards, graphs.PALE_ORANGE, graphs.ORANGE, "in this period"),
        )
        for rows, pale, color, legend in curves:
            table = np.maximum(self._table(rows, level)[self._is_to_come], FLOOR / 10)
            if len(ages) > 1:
                graphs.add_band(graph, ages, table[:, 1], table[:, 2], pale)
            add = graphs.add_curve if len(ages) > 1 else graphs.add_cloud
            add(graph, ages, table[:, 0], color, legend)
        if target is not None:
            line = [_checks.positive("target", target, 1.0)] * 2
            graphs.add_curve(graph, self._ages[[0, -1]], line, graphs.GREY, "target", "dashed", 1)
        return graph

    def getTimeDuration(self) -> float:
        """Return the seconds that the run took."""
        return self._record.duration

    @property
    def _periods(self) -> Periods:
        if "periods" not in self._record.estimate.details:
            raise RuntimeError(f"The run has no service life yet. {self._record.stop.message}")
        return self._record.estimate.details["periods"]

    def _estimates(self, rows: Array) -> list[Estimate]:
        """What the checks have left open may lie in any one period."""
        below, above = self._record.estimate.below, self._record.estimate.above
        return [
            Estimate(p, sampling, surrogate, below=below, above=above + (FLOOR if p < FLOOR else 0))
            for p, sampling, surrogate in rows.tolist()
        ]

    def _table(self, rows: Array, level: float) -> Array:
        level = _checks.positive("level", level, 1.0)
        table = np.array([(own.probability, *own.interval(level)) for own in self._estimates(rows)])
        table[np.hypot(*np.sqrt(rows[:, 1:]).T) > _UNKNOWN, 1:] = 0.0, 1.0
        table[~self._is_to_come] = 0.0
        return table

    def _judged(self) -> tuple[float, float, float]:
        """A target is held against the hazard rate of every period."""
        if "periods" not in self._record.estimate.details:
            return 0.5, 0.0, 1.0
        return tuple(self._table(self._periods.hazards, 0.95).max(axis=0).tolist())

    def _summary(self) -> list[tuple[str, str]]:
        rows, to_come = [("method", self._record.method)], np.flatnonzero(self._is_to_come)
        if "periods" in self._record.estimate.details:
            table = self._table(self._periods.cumulative, 0.95)
            for row in np.unique(np.quantile(to_come, np.linspace(0, 1, _SHOWN), method="lower")):
                text = "{:.3g} in [{:.3g}, {:.3g}]".format(*table[row])
                rows.append((f"by {self._name} {self._ages[row]:.4g}", text))
        if to_come[0]:
            rows.append(("survived", f"up to {self._name} = {self._ages[to_come[0] - 1]:.4g}"))
        return rows + super()._summary()
