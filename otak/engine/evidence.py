"""The settings for what is known of an existing structure."""

from typing import Any

import openturns as ot

from otak.engine.algorithm import Algorithm
from otak.problem import evidence
from otak.problem.problem import Problem


class EvidenceSettings(Algorithm):
    """The answer is then conditional on all of it. :doc:`/assessment` is a tutorial."""

    def addEvidence(self, event: ot.RandomVector) -> None:
        """State that `event` has happened, as when a proof load was borne.

        Parameters
        ----------
        event : :class:`openturns.RandomVector`
            Any event on the random vector of the failure event. If it has the same solver, as
            another :class:`ComposedModel` may, the two share its calls. A symbolic function is
            applied exactly. Any other model is learnt from calls of its own.
        """
        self._add_facts(evidence.with_event(self._settings.facts, self._failure(), event))

    def getEvidence(self) -> list[ot.RandomVector]:
        """Return the events that have happened; an intersection is listed by its members."""
        return [fact.problem.event for fact in self._settings.facts if fact.error is None]

    def addMeasurement(self, vector: ot.RandomVector, value: float, error: ot.Distribution) -> None:
        """State that `value` was read: that of `vector`, plus an error.

        Parameters
        ----------
        vector : :class:`openturns.CompositeRandomVector`
            The quantity that was measured. Its model is taken as in :meth:`addEvidence`.
        value : float
        error : :class:`openturns.Distribution`
            Any continuous law, however narrow. The errors of two measurements are independent; an
            error that they share is one more input.
        """
        facts = self._settings.facts
        self._add_facts(evidence.with_measurement(facts, self._failure(), vector, value, error))

    def getMeasurements(self) -> list[tuple[ot.RandomVector, float, ot.Distribution]]:
        """Return the vector, the value and the error of each measurement."""
        found: list[Any] = []
        for fact in (fact for fact in self._settings.facts if fact.error is not None):
            event = fact.problem.event
            vector = ot.CompositeRandomVector(event.getFunction(), event.getAntecedent())
            found.append((ot.RandomVector(vector), event.getThreshold(), fact.error))
        return found

    def _failure(self) -> Problem:
        """With the models that the evidence is matched with."""
        return self._problem

    def _add_facts(self, facts: tuple[evidence.Fact, ...]) -> None:
        for fact in facts[len(self._settings.facts) :]:
            self._check_fact(fact)
        self._set("Evidence", facts)

    def _check_fact(self, fact: evidence.Fact) -> None:
        """Refuse one that has no meaning for this question."""

    def _check_combinations(self, asking: bool) -> None:
        """A service life has the same limits as evidence."""
        settings = self._settings
        if asking and any(fact.solver for fact in settings.facts):
            raise ValueError(
                "ask() hands out the calls of one solver, and the evidence reads another. Use "
                "run(), or write that model as an ot.SymbolicFunction if it is a formula."
            )
        conflicts = {
            "setStochasticModel(True)": settings.is_stochastic,
            "setUseGradient(True)": settings["UseGradient"],
            "setCoarseModel": settings["CoarseModel"] is not None,
            "setSurrogate": settings["Surrogate"] is not None,
            'setFailedCallPolicy("failure")': settings["FailedCallPolicy"] == "failure",
        }
        if settings.facts or settings["Ages"]:
            what = "A service life" if settings["Ages"] else "Evidence"
            for setter in (setter for setter, holds in conflicts.items() if holds):
                raise ValueError(f"{what} does not go with {setter}. Leave it out.")
        super()._check_combinations(asking)
