"""Reliability-based design optimisation."""

import os
import pickle
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import openturns as ot
from scipy.special import ndtr

from otak import _checks
from otak._types import Array
from otak.algorithms.adaptive import AdaptiveAlgorithm
from otak.engine.evidence import EvidenceSettings
from otak.engine.system import SystemAlgorithm
from otak.inference.estimate import Estimate
from otak.inference.request import Steps
from otak.inference.study import Study
from otak.problem.constraints import Constraints, events_of
from otak.problem.design_inputs import DesignInputs
from otak.problem.designs import Designs
from otak.problem.evidence import Fact, random_reads
from otak.problem.problem import Problem
from otak.questions.design.by_responses import DesignByResponses
from otak.questions.design.optimum import Optimum
from otak.questions.design.summary import completed
from otak.questions.family_by_responses import suits_a_family
from otak.results.design import DesignResult
from otak.results.html import html_table
from otak.results.record import Record
from otak.sampling.designs import shell_design
from otak.surrogates.threads import serial_blas

_RAREST = 1e-12  # the least target: no law is sound much farther out
_LIKELIEST = 0.9  # the largest target
_MOST_CONSTRAINTS = 100  # each is learnt and checked on its own, so a call then takes seconds
_FIRST_SPREAD = 1.3  # the first calls cover the bounds as a normal law of this deviation would
_NO_CONSTRAINT = (
    "The design has no constraint on a probability yet. Call addConstraint(event, target) first."
)


class AdaptiveDesign(AdaptiveAlgorithm, EvidenceSettings, SystemAlgorithm):
    """The cheapest design whose failure probabilities all meet their targets.

    One surrogate for each output serves every design. The model is called where that can change the
    optimum, and each constraint then stands the checks of :class:`AdaptiveReliability` there.

    Parameters
    ----------
    problem : :class:`openturns.OptimizationProblem`
        A cheap cost of up to 50 design variables, with their bounds, their types and any cheap
        constraints.
    inputs_at : callable
        It takes a design, as an :class:`openturns.Point`, and returns the distribution of the
        model's inputs. A fixed size is an input whose law is an :class:`openturns.Dirac`.

    Notes
    -----
    The defaults are those of :class:`AdaptiveReliability`. Its coefficient of variation applies to
    each probability that comes within a factor of three of its target.

    Evidence comes after the constraints, on a random vector of its own. Each input that it reads
    has the law that every design gives it, or is fixed by an :class:`openturns.Dirac`.

    Examples
    --------
    >>> import openturns as ot
    >>> import otak
    >>> ot.RandomGenerator.SetSeed(0)
    >>> problem = ot.OptimizationProblem(ot.SymbolicFunction(["area"], ["area"]))
    >>> problem.setBounds(ot.Interval([1.0], [10.0]))
    >>> def inputs_at(design):
    ...     return ot.JointDistribution([ot.Dirac(design[0]), ot.Normal(100.0, 10.0)])
    >>> model = ot.SymbolicFunction(["area", "load"], ["load / area"])
    >>> stress = ot.CompositeRandomVector(model, ot.RandomVector(inputs_at([5.0])))
    >>> algo = otak.AdaptiveDesign(problem, inputs_at)
    >>> algo.addConstraint(ot.ThresholdEvent(stress, ot.Greater(), 25.0), 1e-4)
    >>> algo.run()
    >>> round(algo.getResult().getOptimalValue(), 1)
    5.5
    """

    _result_class: Any = DesignResult
    _suits = staticmethod(suits_a_family)
    _verifies = False
    _summary: tuple[Estimate, Estimate] | None = None
    _constraints: Constraints | None = None

    def __init__(
        self, problem: ot.OptimizationProblem, inputs_at: Callable[[ot.Point], ot.Distribution]
    ) -> None:
        designs = Designs(problem)
        self._inputs = DesignInputs(designs, _checks.function("inputs_at", inputs_at))
        # Settings may come before the first constraint, so an event that is never run holds them.
        law = self._inputs.space.distribution
        unused = ot.SymbolicFunction([f"x{i}" for i in range(law.getDimension())], ["0"])
        output = ot.CompositeRandomVector(unused, ot.RandomVector(law))
        self._assemble(self._read([ot.ThresholdEvent(output, ot.Less(), 0.0)]).problem(), {})

    def _read(self, events: Sequence[Any]) -> Constraints:
        return Constraints(self._inputs.space, self._inputs.law, events)

    def _assemble(self, problem: Problem, given: dict[str, Any]) -> None:
        super()._assemble(replace(problem, held=self._inputs.held), given)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"designs": self._inputs.pickled()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        problem, inputs_at = pickle.loads(state["designs"])
        self._inputs = DesignInputs(Designs(problem), inputs_at)
        super().__setstate__(state)

    @property
    def _targets(self) -> tuple[float, ...]:
        return self._settings["Targets"] or ()

    def addConstraint(self, event: ot.RandomVector, target: float) -> None:
        """Ask that the probability of `event` be at most `target`.

        A design takes up to 100 such constraints.

        Parameters
        ----------
        event : :class:`openturns.RandomVector`
            Any event that :class:`AdaptiveReliability` takes. Its own input law is set aside.
        target : float
            From 1e-12 to 0.9.
        """
        if not _RAREST <= _checks.positive("target", target, 1.0) <= _LIKELIEST:
            raise ValueError(
                f"target must be between {_RAREST:g} and {_LIKELIEST:g}, got {target!r}. It is the "
                "probability of failure, not the reliability."
            )
        if len(self._targets) >= _MOST_CONSTRAINTS:
            raise ValueError(
                f"The design has {len(self._targets)} constraints, and otak takes "
                f"{_MOST_CONSTRAINTS} at most. Join outputs of one kind, such as the stresses of "
                "all members, in one otak.WorstCaseEvent."
            )
        if self._settings.facts:
            raise RuntimeError("The evidence has been matched with the models: add it afterwards.")
        study = self._loop.study
        is_used = study.seed or study.ledger.everything() or self._loop.evaluator.journal
        if is_used or self.getCosts() is not None:
            raise RuntimeError(
                "The constraints cannot change once there are calls or costs. Build a new "
                "algorithm, and give it the same journal or the calls, with setInitialDesign."
            )
        if self._constraints is None:  # it is not pickled
            self._constraints = self._read(events_of(self._problem)[: len(self._targets)])
        self._constraints.add(event)
        executor, given = self.getExecutor(), dict(self._settings.given)
        given |= {"Targets": (*self._targets, float(target)), "SharesMade": 0}
        self._assemble(self._constraints.problem(), given)
        self.setExecutor(executor)

    def getConstraintsNumber(self) -> int:
        """Return the number of constraints that :meth:`addConstraint` has added."""
        return len(self._targets)

    def getConstraint(self, index: int) -> tuple[ot.RandomVector, float]:
        """Return the event of a constraint, on inputs that cover all designs, and its target."""
        if _checks.integer("index", index, 0) >= len(self._targets):
            raise ValueError(f"index must be below {len(self._targets)}, got {index}.")
        return events_of(self._problem)[int(index)], self._targets[int(index)]

    def getProblem(self) -> ot.OptimizationProblem:
        """Return the cost, the bounds and the cheap constraints."""
        return ot.OptimizationProblem(self._inputs.designs.problem)

    def getComponentNames(self) -> list[str]:
        """Return the names of the outputs that the constraints read, in the order of first use."""
        return super().getComponentNames() if self._targets else []

    def setSharedModel(
        self, model: ot.Function, outputs: Sequence[int | None] | None = None
    ) -> None:
        """State that the constraints read outputs of one model, so that one call gives them all.

        Parameters
        ----------
        model : :class:`openturns.Function`
        outputs : sequence of int or None, optional
            As in :meth:`AdaptiveReliability.setSharedModel`.
        """
        shares = (*(self._settings["Shares"] or ()), (model, outputs))
        if self._targets or not isinstance(model, ot.Function | ot.FunctionImplementation):
            self._share()
            super().setSharedModel(model, outputs)
            self._set("SharesMade", len(shares))
        self._set("Shares", shares)
        self._set("SharedModel", ot.Function(model))

    def _share(self) -> None:
        """A new constraint has undone the sharing, which waits for all of them."""
        shares = self._settings["Shares"] or ()
        for made in range(self._settings["SharesMade"] or 0, len(shares)):
            super().setSharedModel(*shares[made])
            self._set("SharesMade", made + 1)

    def setJournal(self, path: str | os.PathLike[str]) -> None:
        """Keep every call in a file, and use those that it holds, from any run on the same models.

        Parameters
        ----------
        path : str or path
            A JSON Lines file, created if need be. It is opened once the constraints are all known:
            at the first :meth:`run`, :meth:`ask`, :meth:`tell` or :meth:`setInitialDesign`.
        """
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f'path must be a text such as "calls.jsonl" or a Path, got {path!r}.')
        self._set("NextJournal", os.path.abspath(os.path.expanduser(path)), restart=False)
        if self._loop.study.ledger.everything():
            self._prepare()

    def getJournal(self) -> str | None:
        """Return the absolute path of the journal, or None."""
        return self._settings["NextJournal"] or super().getJournal()

    def _prepare(self) -> None:
        self._failure()
        if path := self._settings["NextJournal"]:
            super().setJournal(path)
            del self._settings.given["NextJournal"]

    def _failure(self) -> Problem:
        if not self._targets:
            raise ValueError(_NO_CONSTRAINT)
        self._share()
        return self._problem

    def _check_fact(self, fact: Fact) -> None:
        space, names = fact.problem.space, self._problem.input_names
        if space.physical_dimension != len(names):
            raise ValueError(
                f"The evidence must be on the {len(names)} inputs that inputs_at describes, got "
                f"{space.physical_dimension}. Its model may leave some of them unread."
            )
        for column in np.intersect1d(random_reads(fact), self._inputs.unshared(space)).tolist():
            raise ValueError(
                f"The evidence reads the input {names[int(column)]!r}, whose law is not that of "
                "every design. Give it the law that inputs_at gives, if no design moves it; or "
                "else an ot.Dirac at the value that it had then."
            )

    def _by_responses(self, study: Study) -> DesignByResponses:  # type: ignore[override]
        return DesignByResponses(study, self._inputs, self._targets)

    def _answer(self, study: Study) -> Steps:
        return Optimum(study, self._inputs, self._targets).steps()

    def _first_calls(self, study: Study, size: int) -> Array:
        """The usual initial design, over the design variables and the random inputs together."""
        inputs, designs = self._inputs, self._inputs.designs
        random, points = inputs.space_at(designs.candidates[0]).random, []
        for row in shell_design(size, designs.dimension + len(random), study.rng):
            wanted, z = (
                ndtr(row[len(random) :] / _FIRST_SPREAD),
                np.zeros(inputs.law.getDimension()),
            )
            if (shares := designs.repaired(wanted)) is None:
                shares = designs.candidates[np.argmin(np.abs(designs.candidates - wanted).sum(1))]
            z[random], own = row[: len(random)], inputs.at(shares)
            study.hold(own.physical(u := z[None, own.own.random]))
            points.append(own.lift(u)[0])
        return np.array(points)

    def _completed(self, record: Record) -> Record:
        if self._summary is None or self._summary[0] is not record.estimate:  # it can take seconds
            with serial_blas():
                known = self._loop.study, self._inputs, self._targets
                self._summary = record.estimate, completed(*known, record.estimate, record.stop)
        details = {**self._summary[1].details, "designs": self._inputs}
        return replace(record, estimate=replace(self._summary[1], details=details))

    def getResult(self) -> DesignResult:  # type: ignore[override]
        """Return the best design so far, as a :class:`~otak.results.design.DesignResult`."""
        return cast(DesignResult, super().getResult())

    def getEvent(self) -> ot.RandomVector:
        """Refuse: a design has an event for each constraint."""
        raise TypeError("A design has no one event. In its place, use getConstraint(index).")

    def drawProbabilityConvergence(self, level: float = 0.95) -> ot.Graph:
        """Refuse: a design has no one probability to follow."""
        raise TypeError(
            "A design has no one probability to follow. In its place, use "
            "getResult().drawOptimalValueHistory()."
        )

    def _repr_html_(self) -> str:
        rows = [
            ("design variables", ", ".join(self._inputs.designs.names)),
            ("targets", ", ".join(f"{target:g}" for target in self._targets) or "none yet"),
        ]
        return html_table(self.getClassName(), rows + self._setting_rows())
