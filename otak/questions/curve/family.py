"""The events of a curve: one for each value of the swept input, all read on one posterior."""

from dataclasses import astuple, replace

import numpy as np

from otak.inference.estimate import Estimate, Stop
from otak.inference.study import Study
from otak.inference.system import SystemPosterior
from otak.inference.view import View
from otak.problem.sweep import END, Slice
from otak.questions.member import SharedFit, provisional

NEAR = END / 4
"""An eighth of the interval: calls that are farther along it do not count for a node's checks."""


class Family:
    """A *place* is a value of the swept input on its own axis, from -END to END."""

    def __init__(self, study: Study) -> None:
        assert study.problem.sweep is not None
        self.study, self.sweep, space = study, study.problem.sweep, study.problem.space
        self.axis, self.name = self.sweep.axis(space), study.problem.input_names[self.sweep.column]
        self._problem = replace(
            study.problem, space=self.sweep.section(space, self.name), sweep=None
        )
        self.target: float | None = study.settings["TargetProbability"]
        self.floor: float = self.target or study.settings["MinimumProbability"]
        """The least probability that matters."""

    def view_at(self, place: float) -> View:
        rng = np.random.default_rng([*self.study.seed, len(self.study.ledger.calls)])
        return View(self.study, self._problem, rng, {}, Slice((self.axis,), (place,), NEAR))

    def value_at(self, place: float) -> float:
        return float(self.sweep.values(np.array(place)))

    def completed(self, estimate: Estimate, stop: Stop) -> Estimate:
        """With all that a result reads. If a limit has ended the run, nodes are weighed here."""
        details = dict(estimate.details)
        if "places" in details and "estimates" not in details:
            fitted = SystemPosterior(self.study.problem, estimate.surrogates)
            details["estimates"] = [self._provisional(p, fitted, stop) for p in details["places"]]
        details |= {"sweep": astuple(self.sweep), "floor": self.floor, "target": self.target}
        return replace(estimate, details=details)

    def _provisional(self, place: float, fitted: SystemPosterior, stop: Stop) -> Estimate:
        return replace(provisional(self.view_at(place), fitted, stop), failures=None, surrogates=())


class CurveFit(SharedFit):
    """The posterior over all the inputs and the swept one."""

    def __init__(self, family: Family) -> None:
        super().__init__(family.study, family.floor)
        self.family = family
        self.places: list[float] = []
        """Those of the nodes so far."""

    def report(self, place: float, estimate: Estimate) -> None:
        """Enough for a result to weigh the whole curve, if a limit ends the run here."""
        surrogates, details = self.latest.surrogates, {"places": sorted({*self.places, place})}
        step = replace(estimate, failures=None, surrogates=surrogates, details=details)
        self.family.study.report(step, parameter=self.family.value_at(place))
