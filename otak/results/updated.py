"""What a result says of its evidence: the laws of the inputs, once it is known."""

from typing import Any

import numpy as np
import openturns as ot

from otak import _checks
from otak._types import Array
from otak.core.evidence import Evidence
from otak.core.updated import UpdatedLaw
from otak.evaluation.tables import named_sample
from otak.inference.estimate import FAILURES_KEPT, Estimate
from otak.problem.evidence import Fact
from otak.problem.space import StandardSpace
from otak.results import graphs
from otak.results.base import RunResult
from otak.results.failure_domain import generator
from otak.results.html import problem_text
from otak.sampling.population import Population, largest_population

_DRAWN_POINTS = 5000  # of a law: they give a curve as fine as its line
_DRAWN_LEVELS = np.linspace(0.002, 0.998, 200)


def fact_text(fact: Fact) -> str:
    if fact.error is None:
        return problem_text(fact.problem)
    read = fact.problem.components[0]
    return f"{read.name} was read as {read.threshold:.8g}, with an error of law {fact.error}"


def updated_law(estimate: Estimate, space: StandardSpace) -> UpdatedLaw | None:
    """That of a design's inputs, which have this `space`; None if it has no evidence."""
    details = estimate.details
    if "total" not in details:
        return None
    given = Evidence(details["facts"], space).on([details["solver"], *details["solvers"]])
    return UpdatedLaw(given, details["total"])


class Updated(RunResult):
    """The part of a result that reads its evidence."""

    @property
    def _facts(self) -> tuple[Fact, ...]:
        return self._record.estimate.details.get("facts", ())

    def _summary(self) -> list[tuple[str, str]]:
        given = [("given", "; ".join(map(fact_text, self._facts)))] if self._facts else []
        return [*given, *super()._summary()]

    def getEvidenceProbability(self) -> float:
        """Return about the prior probability of such evidence; 1 if there is none.

        For measurements, it is that of readings at least as far from the prior as these.
        """
        return self._record.estimate.details.get("odds", 1.0)

    def getUpdatedSample(self, size: int = 1000) -> ot.Sample:
        """Return physical points from the law of the inputs given the evidence.

        They are drawn from the run's last 20 000 weighted points, so a larger sample repeats some.
        """
        problem = self._record.problem
        most = largest_population(problem.space.physical_dimension) // 4
        if (size := _checks.integer("size", size)) > most:
            raise ValueError(f"size must be at most {most}, for the memory's sake; got {size}.")
        return named_sample(self._resampled(self._updated(), size), problem.input_names)

    def drawUpdatedLaw(self, input: int | str | None = None) -> ot.Graph:
        """Draw the distribution function of an input, before and after the evidence.

        Parameters
        ----------
        input : int or str, optional
            By index or by name. Default: the one that the evidence has moved the most.
        """
        updated, problem = self._updated(), self._record.problem
        after = self._resampled(updated, _DRAWN_POINTS)
        prior = generator(self._record, 11).standard_normal((_DRAWN_POINTS, updated.u.shape[1]))
        before = self._resampled(Population.plain(prior), _DRAWN_POINTS)
        ends = [np.quantile(own, _DRAWN_LEVELS, axis=0) for own in (before, after)]
        moves = np.abs(ends[1] - ends[0]).mean(axis=0) / (np.ptp(ends[0], axis=0) + 1e-300)
        column = int(np.argmax(moves)) if input is None else problem.column("input", input)
        name = problem.input_names[column]
        graph: Any = graphs.new_graph("Updated law", name, "cumulative probability", "lower right")
        graphs.add_curve(graph, ends[0][:, column], _DRAWN_LEVELS, graphs.GREY, "prior", "dashed")
        graphs.add_curve(
            graph, ends[1][:, column], _DRAWN_LEVELS, graphs.BLUE, "given the evidence"
        )
        return graph

    def _updated(self) -> Population:
        """With no evidence, it is the prior law."""
        self._surrogate(0)  # or says why the run has no answer
        shape = FAILURES_KEPT, self._record.problem.space.dimension
        points = self._record.estimate.details.get("updated")
        return points or Population.plain(generator(self._record, 12).standard_normal(shape))

    def _resampled(self, points: Population, size: int) -> Array:
        u = points.resample(size, generator(self._record, 10))
        return self._facts[0].problem.space.to_physical(u) if self._facts else self._physical(u)

    def _physical(self, u: Array) -> Array:
        """With no evidence, where a law may have been set aside."""
        x = self._record.problem.space.to_physical(u)
        if life := self._record.context.get("life"):
            x[:, life["Input"]] = life["Ages"][0]
        return x
