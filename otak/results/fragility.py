"""The result of sweeping an input."""

from functools import cached_property
from typing import Any

import numpy as np
import openturns as ot

from otak import _checks
from otak._types import Array
from otak.evaluation.tables import named_sample
from otak.problem.sweep import END, Sweep
from otak.results import graphs
from otak.results.analysis import _finite
from otak.results.base import opened_record, stored_record
from otak.results.curve import Curve
from otak.results.functions import named_point
from otak.results.levels import written
from otak.results.record import Record
from otak.results.updated import Updated

_SHOWN = 5  # values of the parameter in a summary
_ROUNDING = 1e-9  # of the interval, by which a value may pass its ends
_DRAWN = 12  # points in each gap between nodes
_ROOM = 30.0  # a graph goes this far under the least probability that was asked for


class FragilityResult(Updated):
    """A failure probability against one input, from :class:`~otak.AdaptiveFragility`.

    Its band counts the sampling, the surrogate, and the interpolation between the values at which
    failure was weighed. None of its methods calls the model.
    """

    def __init__(self, record: Record | dict[str, Any]) -> None:
        record = opened_record(record) if isinstance(record, dict) else record
        self._record, self._details = record, record.estimate.details
        self._sweep = Sweep(*self._details["sweep"])
        self._name = record.problem.input_names[self._sweep.column]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (stored_record(self._record),)

    @cached_property
    def _curve(self) -> Curve:
        if "estimates" not in self._details:
            raise RuntimeError(f"The run has no curve yet. {self._record.stop.message}")
        return Curve(self._details["places"], self._details["estimates"])

    def computeProbabilityAt(self, values: Any, level: float = 0.95) -> ot.Sample:
        """Return the failure probability at these values of the swept input.

        Parameters
        ----------
        values : float or sequence of float
            Inside the interval that was swept.
        level : float, default 0.95

        Returns
        -------
        table : :class:`openturns.Sample`
            Columns ``probability``, ``lower`` and ``upper``.
        """
        level, values = _checks.positive("level", level, 1.0), np.array(_finite("values", values))
        low, high = self._sweep.low, self._sweep.high
        inside = np.clip(values, low, high)
        if (outside := np.abs(values - inside) > _ROUNDING * (high - low)).any():
            raise ValueError(
                f"values must lie in [{low:g}, {high:g}], where {self._name} was swept; got "
                f"{values[outside][0]:g}. Run again on a wider interval, with the same journal."
            )
        table = self._curve.at(self._sweep.places(inside), level)
        return named_sample(table, ["probability", "lower", "upper"])

    def computeCrossings(self, probability: float, level: float = 0.95) -> ot.Sample:
        """Return every value of the swept input at which the curve crosses `probability`.

        Returns
        -------
        table : :class:`openturns.Sample`
            A row for each, if any, with the columns of :meth:`computeParameterAt`.
        """
        probability = _checks.positive("probability", probability, 1.0)
        rows, others = self._curve.crossings(probability, _checks.positive("level", level, 1.0))
        if others:
            ot.Log.Warn(
                f"otak: the band holds {probability:g} where the curve does not cross it, so a "
                "crossing may be missing."
            )
        return named_sample(self._values(rows), ["value", "lower", "upper"])

    def computeParameterAt(self, probability: float, level: float = 0.95) -> ot.Point:
        """Return the value of the swept input that gives this failure probability.

        Parameters
        ----------
        probability : float
        level : float, default 0.95

        Returns
        -------
        point : :class:`openturns.Point`
            The value, then its lower and upper bounds. A bound is infinite if it lies beyond the
            interval that was swept.

        Raises
        ------
        ValueError
            If the curve has no such value, or several: see :meth:`computeCrossings`.
        """
        if len(rows := np.array(self.computeCrossings(probability, level))) != 1:
            raise ValueError(f"The probability {probability:g} has {self._crossings(rows)}.")
        return named_point(rows[0], ["value", "lower", "upper"])

    def _physical(self, u: Array) -> Array:
        x = super()._physical(u)
        x[:, self._sweep.column] = self._sweep.low
        return x

    def _values(self, places: Array) -> Array:
        return np.where(np.isinf(places), places, self._sweep.values(np.clip(places, -END, END)))

    def _crossings(self, rows: Any) -> str:
        if not len(rows):
            low, high, p = (
                self._sweep.low,
                self._sweep.high,
                self._curve.at(self._curve.places, 0.5),
            )
            return (
                f"no crossing for {self._name} in [{low:g}, {high:g}], where the curve stays "
                f"between {p[:, 0].min():.3g} and {p[:, 0].max():.3g}"
            )
        each = "; ".join("{} in [{}, {}]".format(*written(*row)) for row in rows)
        return f"{len(rows)} crossings, at " * (len(rows) > 1) + f"{self._name} = {each}"

    def drawFragility(self, level: float = 0.95) -> ot.Graph:
        """Draw the curve and its band at `level`, with the floor or the target."""
        level, x = _checks.positive("level", level, 1.0), self._curve.grid(_DRAWN)
        table, target = self._curve.at(x, level), self._details["target"]
        x = self._values(x)
        mark = target or self._details["floor"]
        bottom = max(max(mark, table[:, 0].min()) / _ROOM, table.min() / 2)
        bottom = min(bottom, target / 2) if target else bottom
        probability, low, high = np.maximum(table, bottom / _ROOM).T  # out of sight, but positive
        corner = "lower right" if probability[-1] > probability[0] else "lower left"
        graph = graphs.new_graph("Fragility", self._name, "failure probability", corner, log=True)
        if self._sweep.is_geometric:
            graph.setLogScale(ot.GraphImplementation.LOGXY)
        graphs.add_band(graph, x, low, high, graphs.PALE_BLUE, f"{100 * level:g} % interval")
        graphs.add_curve(graph, x, probability, graphs.BLUE, "estimate")
        if mark > bottom:
            legend = "target" if target else "floor"
            graphs.add_curve(graph, x[[0, -1]], [mark] * 2, graphs.GREY, legend, "dashed", 1)
        graph.setBoundingBox(ot.Interval([x[0], bottom], [x[-1], 2 * max(high.max(), mark)]))
        return graph

    def getHistory(self) -> ot.Sample:
        """Return one row for each step: the estimate at the ``parameter`` that it worked on.

        The other columns are those of :meth:`otak.ReliabilityResult.getHistory`.
        """
        return super().getHistory()

    def getTimeDuration(self) -> float:
        """Return the seconds that the run took."""
        return self._record.duration

    def _summary(self) -> list[tuple[str, str]]:
        rows = [("method", self._record.method)]
        if "estimates" in self._details and (target := self._details["target"]):
            found = self._values(self._curve.crossings(target, 0.95)[0])
            rows.append((f"probability {target:g}", self._crossings(found)))
        elif "estimates" in self._details:
            places = np.linspace(-END, END, _SHOWN)
            rows += [
                (f"{self._name} = {value:.4g}", "{:.3g} in [{:.3g}, {:.3g}]".format(*row))
                for value, row in zip(
                    self._values(places), self._curve.at(places, 0.95), strict=True
                )
            ]
        return rows + super()._summary()
