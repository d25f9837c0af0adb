"""What guards every method against a confident wrong answer, and that its paper does not have."""

from collections import deque
from collections.abc import Generator, Sequence
from dataclasses import replace

import numpy as np

from otak.engine.study import Request, Study
from otak.learning.system_surrogate import SystemSurrogate
from otak.results.estimate import Estimate, Stop
from otak.safeguards.audit import Audit
from otak.safeguards.calibration import NOTHING, CalibratedFit, Fit, Fitted
from otak.safeguards.search import Search
from otak.surrogates.surrogate import Surrogate

_SEARCH_DUE = 0.12  # a coefficient of variation: a mode found later voids more of the work
_AUDIT_DUE = 1.3  # times the target: from here on, its calls also do the last of the learning
_UNTESTED = 2.0  # a surrogate that is still learning understates its error by about this factor
_GROUP = 4  # tests; with more, those after a surprise would be badly placed
_RECENT_STEPS = 8  # over which the drift of a provisional estimate is taken


class Safeguards:
    """A calibration of the variance; then, before a stop, a search for hidden modes and an audit.

    For a method that runs as published, they do nothing. If `grouped`, one fit chooses several
    tests even where calls are made one at a time: all are needed whatever each one gives.
    """

    def __init__(self, study: Study, grouped: bool = False) -> None:
        self._grouped = grouped
        self._study, self.active = study, not study.settings.as_published
        self._search, self._audit = Search(study), Audit(study)
        self._recent: deque[float] = deque(maxlen=_RECENT_STEPS)

    def fit(self, fit: Fit[Fitted], component: int = 0) -> CalibratedFit[Fitted]:
        return CalibratedFit(self._study, fit, component, self.active)

    def request(self, estimate: Estimate, count: int = 0, audit: bool = True) -> Request:
        """Up to `count` calls that test `estimate`, a batch by default; none if it has passed."""
        study, request = self._study, Request()
        count = count or study.batch_size
        if self.active:
            system = SystemSurrogate(study.problem, estimate.surrogates)
            most = _GROUP if self._grouped and study.is_serial else count
            request = self._search.request(system, estimate, most)
            if audit and len(request.u) < count and estimate.failures:
                request += self._audit.request(system, estimate, most - len(request.u))
        return request or Request(wait=bool(study.ledger.running))

    def early_request(self, estimate: Estimate) -> Request:
        """The part of `request` that is worth making while the surrogate is still learning."""
        variation, target = estimate.surrogate_variation, self._study.settings.target
        if variation >= max(_SEARCH_DUE, _AUDIT_DUE * target):
            return Request()
        return replace(self.request(estimate, audit=variation < _AUDIT_DUE * target), wait=False)

    def challenge(self, surrogates: Sequence[Surrogate], probability: float, count: int) -> Request:
        """The search alone, where all that is claimed is that failure is rarer than this."""
        system = SystemSurrogate(self._study.problem, surrogates)
        request = self._search.bound(system, probability, count)
        return request or Request(wait=bool(self._study.ledger.running))

    def reopen(self) -> None:
        """Start the audit again: the limit state that it was testing has been moved."""
        self._audit = Audit(self._study)

    def provisional(self, estimate: Estimate) -> Estimate:
        """The estimate to give if a limit ends the run here, before it has stood its tests."""
        if not self.active:
            return estimate
        self._recent.append(estimate.probability)
        drift = float(np.mean((np.array(self._recent) - estimate.probability) ** 2))
        variance = _UNTESTED**2 * estimate.surrogate_variance + drift
        system = SystemSurrogate(self._study.problem, estimate.surrogates)
        above = estimate.above + self._search.unrefuted(system, estimate.probability)
        return replace(estimate, surrogate_variance=variance, above=above)

    def look_further(
        self, surrogates: Sequence[Surrogate]
    ) -> Generator[Request, None, Stop | None]:
        """For surrogates that see no failure anywhere: call further out, or at last give up."""
        nothing = Estimate(0.0, 0.0, 0.0, None, surrogates)
        system = SystemSurrogate(self._study.problem, surrogates)
        bound = max(self._search.unrefuted(system, 0.0), NOTHING)
        self._study.report(replace(nothing, above=bound))
        if request := self.request(nothing) or (self.active and self._search.descend(system)):
            yield request
            return None
        return Stop(
            False,
            f"No failure was found: a flat limit state would have a probability below {bound:.2g}. "
            "Check the event's operator and threshold, or give failing points to setInitialDesign.",
        )
