"""The failure probability against one input, and the value of it that meets a target."""

import math
from dataclasses import replace
from typing import Any, cast

import openturns as ot

from otak import _checks
from otak.algorithms.adaptive import AdaptiveAlgorithm
from otak.engine.evidence import EvidenceSettings
from otak.engine.system import SystemAlgorithm
from otak.inference.estimate import Estimate
from otak.inference.request import Steps
from otak.inference.study import Study
from otak.problem.evidence import Fact, random_reads
from otak.problem.problem import Problem
from otak.problem.sweep import Sweep
from otak.questions.curve.by_responses import CurveByResponses
from otak.questions.curve.family import Family
from otak.questions.curve.target import Target
from otak.questions.curve.whole_curve import WholeCurve
from otak.questions.family_by_responses import suits_a_family
from otak.results.fragility import FragilityResult
from otak.results.html import html_table, problem_rows
from otak.results.record import Record
from otak.surrogates.threads import serial_blas

_FLOOR = 1e-6  # the default probability down to which a curve is learnt
_RAREST = 1e-12  # the least floor or target: no law is sound much farther out
_FLOOR_OR_TARGET = (
    "A floor has no effect with a target probability. Set one of them; setTargetProbability(None) "
    "goes back to the whole curve."
)


class AdaptiveFragility(AdaptiveAlgorithm, EvidenceSettings, SystemAlgorithm):
    """The failure probability against a load, an age or a dimension, from one surrogate.

    One input is swept over an interval, and its own law is set aside. The curve need not be
    monotone. With :meth:`setTargetProbability`, it is only learnt where it crosses that target.

    Parameters
    ----------
    event : :class:`openturns.RandomVector`
        Any event that :class:`AdaptiveReliability` takes.
    input : str or int
        The name or the index of the input to sweep. It must be independent of the others; a
        :class:`openturns.Dirac` will do as its law. Evidence that reads it has it at that value.
    interval : :class:`openturns.Interval`
        Its values. The model is not called outside them.

    Notes
    -----
    The defaults are those of :class:`AdaptiveReliability`, and a floor of 1e-6.

    Examples
    --------
    >>> import openturns as ot
    >>> import otak
    >>> ot.RandomGenerator.SetSeed(0)
    >>> inputs = ot.JointDistribution([ot.Normal(5.0, 1.0), ot.Dirac(0.0)])
    >>> model = ot.SymbolicFunction(["strength", "load"], ["strength - load"])
    >>> output = ot.CompositeRandomVector(model, ot.RandomVector(inputs))
    >>> event = ot.ThresholdEvent(output, ot.Less(), 0.0)
    >>> algo = otak.AdaptiveFragility(event, "load", ot.Interval(0.0, 5.0))
    >>> algo.setTargetProbability(1e-4)
    >>> algo.run()
    >>> round(algo.getResult().computeParameterAt(1e-4)[0], 1)
    1.3
    """

    _result_class: Any = FragilityResult
    _by_responses = CurveByResponses
    _suits = staticmethod(suits_a_family)
    _verifies = False
    _curve: tuple[Estimate, Estimate] | None = None

    def __init__(self, event: ot.RandomVector, input: str | int, interval: ot.Interval) -> None:
        super().__init__(event)
        sweep = Sweep(self._problem.column("input", input), *_bounds(interval))
        given = {"Input": sweep.column, "Interval": (sweep.low, sweep.high)}
        space = sweep.joint(self._problem.space, self._problem.input_names[sweep.column])
        self._assemble(replace(self._problem, space=space), given)

    def _assemble(self, problem: Problem, given: dict[str, Any]) -> None:
        sweep = Sweep(given["Input"], *given["Interval"]) if given else None
        super()._assemble(replace(problem, sweep=sweep), given)

    def _defaults(self) -> dict[str, Any]:
        return super()._defaults() | {"MinimumProbability": _FLOOR}

    def _check_fact(self, fact: Fact) -> None:
        if (column := self.getInput()) in random_reads(fact):
            raise ValueError(
                f"The evidence reads the swept input {self._problem.input_names[column]!r}, whose "
                "law is random, so its value at that time is unknown. Give it an ot.Dirac at that "
                "value, or have the evidence's model read another input."
            )

    def _answer(self, study: Study) -> Steps:
        family = Family(study)
        return (Target if family.target else WholeCurve)(family).steps()

    def _completed(self, record: Record) -> Record:
        if self._curve is None or self._curve[0] is not record.estimate:  # it can take seconds
            with serial_blas():
                curve = Family(self._loop.study).completed(record.estimate, record.stop)
            self._curve = record.estimate, curve
        return replace(record, estimate=self._curve[1])

    def getResult(self) -> FragilityResult:  # type: ignore[override]
        """Return the best curve so far, as a :class:`~otak.results.fragility.FragilityResult`."""
        return cast(FragilityResult, super().getResult())

    def getInput(self) -> int:
        """Return the index of the input that is swept."""
        return self._settings["Input"]

    def getInterval(self) -> ot.Interval:
        """Return the interval over which it is swept."""
        return ot.Interval(*self._settings["Interval"])

    def setMinimumProbability(self, minimumProbability: float) -> None:
        """Set the floor, 1e-6 by default: of a rarer failure, the curve only says that it is."""
        floor = _probability("minimumProbability", minimumProbability)
        if self.getTargetProbability() is not None:
            raise ValueError(_FLOOR_OR_TARGET)
        self._set("MinimumProbability", floor)

    def getMinimumProbability(self) -> float:
        """Return the floor of the whole curve."""
        return self._settings["MinimumProbability"]

    def setTargetProbability(self, targetProbability: float | None) -> None:
        """Learn only where the curve crosses this probability; None gives the whole curve again.

        Elsewhere, a call is only made if it is unclear on which side of it the curve lies.
        """
        target = targetProbability
        if target is not None:
            target = _probability("targetProbability", target)
            if "MinimumProbability" in self._settings.given and not self._loop.study.seed:
                raise ValueError(_FLOOR_OR_TARGET)
            _refuse_counted_failures(target, self.getFailedCallPolicy())
        self._set("TargetProbability", target)

    def getTargetProbability(self) -> float | None:
        """Return the target probability, or None."""
        return self._settings["TargetProbability"]

    def setFailedCallPolicy(self, policy: str) -> None:
        """Set what follows a failed call, as in :class:`AdaptiveReliability`.

        ``"failure"`` does not go with a target probability.
        """
        _refuse_counted_failures(self.getTargetProbability(), policy)
        super().setFailedCallPolicy(policy)

    def drawProbabilityConvergence(self, level: float = 0.95) -> ot.Graph:
        """Refuse: a curve has no one probability to follow."""
        raise TypeError(
            "A curve has no one probability to follow. In its place, use "
            "getResult().drawFragility(), or getResult().getHistory()."
        )

    def _repr_html_(self) -> str:
        (low, high), target = self._settings["Interval"], self.getTargetProbability()
        rows = [
            ("swept", f"{self._problem.input_names[self.getInput()]} in [{low:g}, {high:g}]"),
            ("target" if target else "floor", f"{target or self.getMinimumProbability():g}"),
        ]
        rows = problem_rows(self._problem) + rows + self._setting_rows()
        return html_table(self.getClassName(), rows)


def _bounds(interval: Any) -> tuple[float, float]:
    if not isinstance(interval, ot.Interval):
        raise TypeError(
            f"interval must be an ot.Interval, got {interval!r}. Write ot.Interval(a, b)."
        )
    if interval.getDimension() != 1:
        raise ValueError(f"interval must have dimension 1, got {interval.getDimension()}.")
    low, high = interval.getLowerBound()[0], interval.getUpperBound()[0]
    is_finite = interval.getFiniteLowerBound()[0] and interval.getFiniteUpperBound()[0]
    if not (is_finite and 0 < high - low < math.inf):
        raise ValueError(f"interval must have finite bounds, the lower one first; got {interval}.")
    return low, high


def _probability(name: str, value: Any) -> float:
    if not _RAREST <= (probability := _checks.positive(name, value, 1.0)) <= 0.9:
        raise ValueError(f"{name} must be between {_RAREST:g} and 0.9, got {value!r}.")
    return probability


def _refuse_counted_failures(target: float | None, policy: str) -> None:
    if target is not None and policy == "failure":
        raise ValueError(
            'The policy "failure" does not go with a target probability. Learn the whole curve and '
            "use computeParameterAt, or have the model return a failing value there."
        )
