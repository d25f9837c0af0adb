"""The audit: calls on the limit state, at places that the surrogate's variance did not choose."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from otak._geometry import farthest
from otak._types import Array
from otak.checks.check import Check, Claim, Forecast
from otak.inference.request import Request
from otak.inference.settings import USUAL_TARGET
from otak.inference.system import SystemPosterior
from otak.sampling.population import Population

_MOST_CALLS = 40  # of the audit: its misses have then widened the surrogate's variance
# A model that was hard to learn is likelier to hold surprises. The surrogate must predict one test
# call for every so many calls of learning.
_CALLS_PER_PASS = 30
_MOST_PASSES = 6  # it need never predict more test calls than this
_LEAST_PASSES = 2  # where most of a claim is false, so many calls will show it
_SPARE_CALLS = 2  # they make up for one miss
_DRAWS_PER_CALL = 4  # of which the farthest from the earlier calls is taken
_HARMLESS = 0.01  # of the failures' mean depth: such an error moves the probability by about 1 %
_CANDIDATES = 40  # a test call is chosen from so many points
_HALVINGS = 12  # so many bisections place each of them
_BRACKET = 0.03  # calls scatter around the limit state by this much probability, to meet a jump
_SAFE_SPREAD = 1.5  # of the points among which safe ones are sought, if the origin fails
_DEPTH_POINTS = 300  # failing points, which give a mean or a share to a few percent

Margin = Callable[[Array], Array]


def _passes(claim: Claim) -> int:
    """How many calls must bear a posterior out before it is believed.

    The design, the search and the calls that only average out a noise are no sign of a hard model.
    Under a looser target, only larger surprises would matter.
    """
    view, study = claim.view, claim.view.study
    size = max(len(view.data(c)) for c in view.problem.one_component_per_model)
    learning = size - study.settings.design_size - study.ledger.tests_made - study.calls_needed
    passes = learning / _CALLS_PER_PASS / max(study.settings.target / USUAL_TARGET, 1.0)
    return int(np.clip(passes, _LEAST_PASSES, _MOST_PASSES))


class _Forecasts(Check):
    """Calls that the surrogate must foresee, until it has passed enough of them."""

    def __init__(self) -> None:
        self._forecasts: list[Forecast] = []
        self._passed = self._made = 0
        self._audited: SystemPosterior | None = None

    def _open(self, claim: Claim, failures: Population) -> int:
        """Judge the calls that have ended, of which a miss cancels a pass; count the others."""
        u = failures.resample(_DEPTH_POINTS, claim.view.rng)
        fails = claim.system.margin(u) <= 0  # some only do so with more noise than is typical
        # The passes were for another answer if the new failures would not fit in its interval.
        most = 2 * claim.view.study.settings.target
        if not self._audited or np.mean(fails & (self._audited.margin(u) > 0)) > most:
            self._passed, self._audited = 0, claim.system
        forecasts, self._forecasts = self._forecasts, []
        for forecast in forecasts:
            if claim.view.is_running(forecast.point, forecast.component):
                self._forecasts.append(forecast)
            else:
                self._passed = max(self._passed + (1 if forecast.holds(claim.view) else -1), 0)
        return len(self._forecasts)

    def _wanted(self, claim: Claim, failures: Population, room: int) -> int:
        """How many calls to make now. Spare workers make more, or each miss would cost a round."""
        running = self._open(claim, failures)
        lacking = _passes(claim) - self._passed - running
        if lacking > 0 and not claim.view.study.is_serial:
            lacking = max(lacking, min(lacking + _SPARE_CALLS, room // 2))
        return min(room, lacking)

    def _components(self, claim: Claim, points: Array) -> Array:
        return claim.system.deciding(points)

    def _request(self, claim: Claim, failures: Population, points: Array, count: int) -> Request:
        """Those of the `points` that are the farthest from the calls on the limit state."""
        view, system = claim.view, claim.system
        wanted = self._components(claim, points)
        new = view.are_new(points, wanted)
        if not new.any():
            return Request()
        points, wanted = points[new], wanted[new]
        called = np.vstack([view.data(c).u for c in np.unique(wanted)])
        called = called[_near_border(called, failures, system.margin)]
        called = np.vstack([called, *(forecast.point for forecast in self._forecasts)])
        rows = farthest(points, called, count)
        for component, point in zip(wanted[rows], points[rows], strict=True):
            failing = failures.resample(_DEPTH_POINTS, view.rng)
            self._forecasts.append(Forecast.of(system, component, point, failing, _HARMLESS))
        self._made += len(rows)
        return Request(points[rows], wanted[rows])


class ClaimedFailures(_Forecasts):
    """What is claimed to fail must fail: calls are drawn from the failures, by probability."""

    def propose(self, claim: Claim, count: int) -> Request:
        if not (failures := claim.estimate.failures):
            return Request()
        count = self._wanted(claim, failures, count)
        if count <= 0:
            return Request()
        points = failures.resample(_DRAWS_PER_CALL * count, claim.view.rng)
        request = self._request(claim, failures, points, count)
        limits = claim.view.problem.limits
        for i, forecast in enumerate(self._forecasts):  # to fail deeper than foreseen is no miss
            if all(m.sign > 0 for m in limits if m.component == forecast.component):
                level = max(m.offset for m in limits if m.component == forecast.component)
                self._forecasts[i] = replace(forecast, low=-np.inf, high=max(forecast.high, level))
        return request

    def _components(self, claim: Claim, points: Array) -> Array:
        """Where several models fail, the cheapest is enough, or the first in the user's order."""
        view, components = claim.view, claim.view.problem.components
        if len({read.model for read in components}) == 1:
            return super()._components(claim, points)
        places = view.study.order()
        order = sorted(range(len(components)), key=lambda own: places.index(view.place(own)))
        return claim.system.first_to_fail(points, order)

    def unconfirmed(self, claim: Claim) -> float:
        """Until some call fails, the whole estimate is an extrapolation."""
        gaps = (
            m.sign * (claim.view.data(m.component).g - m.offset) for m in claim.view.problem.limits
        )
        return 0.0 if any(np.any(gap <= 0) for gap in gaps) else claim.estimate.probability


class Audit(_Forecasts):
    """The surrogate must foresee calls at likely points of the limit state, far from the others."""

    def propose(self, claim: Claim, count: int) -> Request:
        if not (failures := claim.estimate.failures):
            return Request()
        count = self._wanted(claim, failures, count)
        if count <= 0 or self._made >= _MOST_CALLS:
            return Request()
        points = border(failures, claim.system.margin, claim.view.rng)
        return self._request(claim, failures, points, count)


def border(failures: Population, margin: Margin, rng: np.random.Generator) -> Array:
    """Points of the limit state, each reached from a likely failure by halving a segment."""
    inside = failures.resample(_CANDIDATES, rng)
    outside = np.zeros_like(inside)
    if margin(outside[:1])[0] <= 0:
        others = _SAFE_SPREAD * rng.standard_normal((_CANDIDATES**2, inside.shape[1]))
        outside = others[margin(others) > 0][:_CANDIDATES]
        inside = inside[: len(outside)]
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        failed = margin(middle)[:, None] <= 0
        inside, outside = np.where(failed, middle, inside), np.where(failed, outside, middle)
    steps = _BRACKET * rng.standard_normal(len(inside)) / (1 + np.sum(inside**2, axis=1))
    return inside * (1 + steps[:, None])


def _near_border(u: Array, failures: Population, margin: Margin) -> Array:
    """Which of the points `u` lie as near the limit state as half of the failures do."""
    sample = failures[:: len(failures) // _DEPTH_POINTS + 1]
    depths = -margin(sample.u)
    order = np.argsort(depths)
    running = np.cumsum(sample.weights[order])
    return np.abs(margin(u)) <= depths[order[np.searchsorted(running, running[-1] / 2)]]
