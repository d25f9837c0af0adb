"""A study whose threshold moves."""

from dataclasses import replace
from typing import cast

import numpy as np
import openturns as ot

from otak._types import Array
from otak.engine.loop import Loop
from otak.engine.study import Study
from otak.problem.problem import Problem
from otak.results import levels
from otak.results.estimate import Estimate
from otak.results.record import Record
from otak.surrogates.lattice import lattice_step

_LEAST_TIES = 8  # a few calls tie by chance on a rounded output; so many are aimed at an atom


def at_level(problem: Problem, level: float) -> Problem:
    """With its limit at this output; margins are still counted from the component's threshold."""
    offset = float(problem.components[0].margin(np.array(level)))
    return replace(problem, limits=(replace(problem.limits[0], offset=offset),))


class LevelStudy(Study):
    """The surrogate is fitted around an `anchor`, and failure is weighed at a `level` near it."""

    levels: levels.Levels
    """Around the `level`, for the next report."""
    atom: float | None = None
    """An output that many calls return, while it is taken for the quantile."""
    passed_at = 0
    """So many calls have shown that the quantile lies beyond an atom."""

    @property
    def anchor(self) -> float:
        return self.problem.components[0].threshold

    @property
    def level(self) -> float:
        return self.anchor + self.problem.components[0].sign * self.problem.limits[0].offset

    def move(self, level: float, anchor: bool = False) -> None:
        if anchor:
            read = replace(self.problem.components[0], threshold=level)
            self.problem = replace(self.problem, components=(read,))
        self.problem = at_level(self.problem, level)

    def _focus(self, outputs: Array) -> Problem:
        """Before any fit, the outputs' own quantile is the best guess of the level."""
        read = self.problem.components[0]
        margin = np.quantile(read.margin_of(outputs), self.settings["Probability"])
        return at_level(self.problem, float(read.response(np.array(margin))))

    def outputs(self) -> Array:
        return self.observations().y[:, self.problem.components[0].output]

    def data(self, component: int = 0) -> tuple[Array, Array]:
        """Ties are left as they are: no one threshold decides their side."""
        return self.observations().u, self.problem.components[0].margin(self.outputs())

    def lattice(self) -> tuple[float, float] | None:
        """The output nearest to the level and the step, if the outputs are rounded."""
        step = lattice_step(self.outputs() - self.level)
        return (self.nearest(), step) if step else None

    def nearest(self) -> float:
        return float((y := self.outputs())[np.argmin(np.abs(y - self.level))])

    def is_on_atom(self) -> bool:
        """Whether the calls that are aimed at the level keep returning one and the same output."""
        y = self.outputs()
        aimed = y[max(self.settings.design_size, int(np.argmax(y != y[0])), self.passed_at) :]
        return bool(np.ptp(y)) and np.sum(aimed == self.nearest()) >= _LEAST_TIES

    def report(self, estimate: Estimate, **columns: float) -> None:
        if self.atom is None:
            estimate = self.levels.centred(estimate, self.settings["Probability"])
        else:
            estimate = replace(estimate, details={"atom": (-np.inf, self.atom, np.inf)})
        super().report(estimate, **columns)

    def row(self, estimate: Estimate) -> dict[str, float]:
        low, high = levels.bounds(estimate)
        own = {"quantile": levels.quantile(estimate), "quantileLower": low, "quantileUpper": high}
        return super().row(estimate) | own


class LevelLoop(Loop):
    study_class, verifies = LevelStudy, False

    def record(self, method: str) -> Record:
        """Its event is the one at the quantile."""
        record = super().record(method)
        if np.isnan(level := levels.quantile(record.estimate)):
            return record
        ties = int(np.sum(cast(LevelStudy, self.study).outputs() == level))
        words = f"The output has an atom or a plateau at {level:.10g}"
        is_atom = ties >= _LEAST_TIES or "atom" in record.estimate.details
        if is_atom and not (stop := record.stop).converged and words not in stop.message:
            message = f"{stop.message} {words}: {ties} calls returned that very value."
            record = replace(record, stop=replace(stop, message=message))
        event = record.problem.event
        vector = ot.CompositeRandomVector(event.getFunction(), event.getAntecedent())
        event = ot.RandomVector(ot.ThresholdEvent(vector, event.getOperator(), level))
        return replace(record, problem=replace(at_level(record.problem, level), event=event))
