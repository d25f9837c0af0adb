"""The level that an output passes with a given probability."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import openturns as ot

from otak import _checks
from otak._types import Array
from otak.algorithms.adaptive import AdaptiveAlgorithm
from otak.engine.evidence import EvidenceSettings
from otak.inference.request import Steps
from otak.inference.study import Study
from otak.problem.problem import Problem
from otak.questions.atoms import LEAST_TIES, atom_words, find_quantile
from otak.questions.quantile import at_level, outputs
from otak.questions.quantile_by_responses import QuantileByResponses
from otak.results import levels
from otak.results.html import html_table
from otak.results.quantile import QuantileResult
from otak.results.record import Record

_RAREST = 1e-12
_EXAMPLE = "ot.CompositeRandomVector(model, ot.RandomVector(inputs))"


class AdaptiveQuantile(AdaptiveAlgorithm, EvidenceSettings):
    """The quantile of a costly model's output, for about the calls of one probability.

    It is :class:`AdaptiveReliability` with a threshold that follows the surrogate's quantile. It
    stops when the probability at that level is known to the target coefficient of variation.

    Parameters
    ----------
    vector : :class:`openturns.CompositeRandomVector`
        The output, of dimension 1.
    probability : float
        At least 1e-12 away from 0 and from 1.
    tail : bool, default False
        As in :meth:`openturns.Distribution.computeQuantile`: if True, `probability` is that of
        exceeding the quantile.

    Notes
    -----
    The defaults are those of :class:`AdaptiveReliability`.

    Examples
    --------
    >>> import openturns as ot
    >>> import otak
    >>> ot.RandomGenerator.SetSeed(0)
    >>> model = ot.SymbolicFunction(["a", "b"], ["3 * a + 4 * b"])
    >>> vector = ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(2)))
    >>> algo = otak.AdaptiveQuantile(vector, 1e-6, True)
    >>> algo.run()
    >>> round(algo.getResult().getQuantile(), 1)
    23.8
    """

    _result_class = QuantileResult
    _verifies = False

    def __init__(self, vector: ot.RandomVector, probability: float, tail: bool = False) -> None:
        _check_vector(vector)
        probability, tail = (
            _checks.positive("probability", probability, 1.0),
            _checks.flag("tail", tail),
        )
        if (rarer := min(probability, 1 - probability)) < 0.999 * _RAREST:  # 1 - p is rounded
            raise ValueError(
                f"probability must be at least {_RAREST:g} away from 0 and 1, got {probability!r}."
            )
        is_upper = tail == (probability <= 0.5)
        operator = ot.GreaterOrEqual() if is_upper else ot.LessOrEqual()
        super().__init__(ot.ThresholdEvent(vector, operator, 0.0))
        self._settings.given.update(Probability=rarer, Asked=(probability, tail))

    def _assemble(self, problem: Problem, given: dict[str, Any]) -> None:
        super()._assemble(problem, given)
        self._loop.study.focus = self._first_guess

    def _first_guess(self, y: Array) -> Problem:
        """Before any fit, the outputs' own quantile is the best guess of the level."""
        read = self._problem.components[0]
        margin = np.quantile(read.margin_of(y), self._settings["Probability"])
        return at_level(self._problem, float(read.response(np.array(margin))))

    def _by_responses(self, study: Study) -> QuantileByResponses:  # type: ignore[override]
        return QuantileByResponses(study, self._settings["Probability"])

    def _answer(self, study: Study) -> Steps:
        return find_quantile(study, self._settings["Probability"])

    def _completed(self, record: Record) -> Record:
        """With the event at the quantile, and the name of an atom that has stopped the run."""
        estimate, stop = record.estimate, record.stop
        level = levels.quantile(estimate)
        if np.isnan(level):
            return record
        ties = int(np.sum(outputs(self._loop.study) == level))
        is_atom = ties >= LEAST_TIES or "atom" in estimate.details
        if is_atom and not stop.converged and (words := atom_words(level)) not in stop.message:
            stop = replace(
                stop, message=f"{stop.message} {words}: {ties} calls returned that value."
            )
        old = record.problem.event
        vector = ot.CompositeRandomVector(old.getFunction(), old.getAntecedent())
        event = ot.RandomVector(ot.ThresholdEvent(vector, old.getOperator(), level))
        history = (*record.history[:-1], {**record.history[-1], **levels.history_columns(estimate)})
        problem = replace(at_level(record.problem, level), event=event)
        return replace(record, problem=problem, history=history, stop=stop)

    def getResult(self) -> QuantileResult:
        """Return the best estimate so far, as a :class:`~otak.results.quantile.QuantileResult`."""
        return cast(QuantileResult, super().getResult())

    def getEvent(self) -> ot.RandomVector:
        """Return the event whose probability is the smaller tail, at the quantile found so far."""
        return self.getResult().getEvent()

    def getProbability(self) -> float:
        """Return the probability that was asked for."""
        return self._settings["Asked"][0]

    def getTail(self) -> bool:
        """Return whether that is the probability of exceeding the quantile."""
        return self._settings["Asked"][1]

    def setFailedCallPolicy(self, policy: str) -> None:
        """Set what follows a failed call: ``"raise"``, the default, or ``"skip"``.

        ``"skip"`` stays away from where calls fail, and widens the interval for that region.
        """
        if policy == "failure":
            raise ValueError(
                "policy must be 'raise' or 'skip' for a quantile, got 'failure': a call that fails "
                "has no output to rank. Have the model return an extreme value there."
            )
        super().setFailedCallPolicy(policy)

    def _repr_html_(self) -> str:
        side = "above" if self.getTail() else "below"
        rows = [
            ("inputs", ", ".join(self._problem.input_names)),
            ("output", self._problem.components[0].name),
            (f"probability {side} the quantile", f"{self.getProbability():.12g}"),
        ]
        return html_table(self.getClassName(), rows + self._setting_rows())


def _check_vector(vector: Any) -> None:
    if not isinstance(vector, ot.RandomVector | ot.RandomVectorImplementation):
        raise TypeError(
            f"vector must be a random vector, got {type(vector).__name__}. Write {_EXAMPLE}."
        )
    if vector.isEvent() or not vector.isComposite():
        kind = "an event" if vector.isEvent() else "a vector without a model"
        raise TypeError(f"vector must be the output of a model, got {kind}. Write {_EXAMPLE}.")
    if (size := vector.getDimension()) != 1:
        raise ValueError(
            f"vector must have dimension 1, got {size}. Choose an output with model.getMarginal(i)."
        )
