"""The checks, as the published methods use them."""

from collections.abc import Sequence

from otak.checks.check import Claim
from otak.checks.suite import Checks
from otak.inference.estimate import Estimate
from otak.inference.request import MaySteps, Request
from otak.inference.study import Study
from otak.inference.view import View
from otak.surrogates.posterior import Posterior


class Safeguards:
    """The `Checks` of the study's own event. They do nothing unless they are `active`."""

    def __init__(self, study: Study) -> None:
        self._view = View.of(study)
        self._checks = Checks(self._view)
        self.active = self._checks.active

    def request(self, estimate: Estimate, count: int = 0) -> Request:
        return self._checks.propose(Claim(self._view, estimate), count)

    def early_request(self, estimate: Estimate) -> Request:
        return self._checks.propose_early(Claim(self._view, estimate))

    def provisional(self, estimate: Estimate) -> Estimate:
        return self._checks.provisional(Claim(self._view, estimate))

    def look_further(self, surrogates: Sequence[Posterior]) -> MaySteps:
        return self._checks.look_further(self._view, surrogates, self._view.study.report)
