"""The audit: calls on the limit state, at places that the surrogate's own doubt did not choose."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from otak._types import Array
from otak.engine.study import Request, Study
from otak.learning.system_surrogate import SystemSurrogate
from otak.results.estimate import Estimate
from otak.sampling.designs import farthest
from otak.sampling.population import Population

_CALLS_PER_CHECK = 15  # a model that took this many more calls to learn has earned one more check
_MOST_PASSES, _MOST_CALLS = 12, 40
_FLEXIBLE_PASSES = 4  # a learnt direction or a step can fit a few calls by chance
_TOLERANCE = 2.5  # standard deviations: an honest surrogate fails one check in eighty
_HARMLESS = 0.01  # of the failures' mean depth, which moves the probability by about 1 %
_ANOTHER_ANSWER = 0.15  # of the failures: if that many are new, the checks passed are void
_CANDIDATES, _HALVINGS = 40, 12
_BRACKET = 0.03  # a step off the limit state worth this share of the probability straddles a jump
_SAFE_SPREAD = 1.5  # of the points among which safe ones are sought, if the origin fails
_DEPTH_POINTS = 300
_SAME_POINT = 0.02  # a solver may have rounded its inputs

Margin = Callable[[Array], Array]


def suspicion(study: Study) -> int:
    """The checks that a model has earned by being hard to learn."""
    size = max(len(study.data(c)[1]) for c in study.problem.one_component_per_model)
    return max(size - study.settings.design_size - study.ledger.tests_made, 0) // _CALLS_PER_CHECK


def checks_needed(study: Study, system: SystemSurrogate) -> int:
    pieces = max(len(surrogate.parts) for surrogate in system.surrogates)
    least = _FLEXIBLE_PASSES if system.is_flexible else min(pieces, _FLEXIBLE_PASSES)
    return min(least + suspicion(study), _MOST_PASSES)


def margin_at(study: Study, component: int, point: Array) -> float:
    """What the call at `point` gave, or NaN."""
    u, g = study.data(component)
    gaps = np.linalg.norm(u - study.problem.space.snap(point[None]), axis=1)
    return float(g[np.argmin(gaps)]) if gaps.min(initial=np.inf) < _SAME_POINT else np.nan


@dataclass(frozen=True)
class Forecast:
    """A call is foreseen if its margin lies between `low` and `high`."""

    component: int
    point: Array
    low: float
    high: float

    @classmethod
    def of(
        cls, system: SystemSurrogate, component: int, point: Array, failing: Array, harmless: float
    ) -> "Forecast":
        """An error is no miss within the `harmless` share of the `failing` points' depth."""
        band = system.surrogates[component].band(point[None], _TOLERANCE, harmless, failing)
        return cls(component, point, *band[:, 0])

    def holds(self, study: Study) -> bool:
        return bool(self.low <= margin_at(study, self.component, self.point) <= self.high)


class Audit:
    """Likely points of the limit state, far from the calls on it, must be foreseen."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._forecasts: list[Forecast] = []
        self._passed = self._made = 0
        self._audited: SystemSurrogate | None = None

    def request(self, system: SystemSurrogate, estimate: Estimate, count: int) -> Request:
        study, failures = self._study, estimate.failures
        assert failures is not None
        self._judge(system, failures)
        missing = checks_needed(study, system) - self._passed - len(self._forecasts)
        if missing <= 0 or self._made >= _MOST_CALLS:
            return Request()
        points = border(failures, system.margin, study.rng)
        wanted = system.deciding(points)
        new = study.are_new(points, wanted)
        if not new.any():
            return Request()
        points, wanted = points[new], wanted[new]
        called = np.vstack([study.data(c)[0] for c in np.unique(wanted)])
        called = called[_near_border(called, failures, system.margin)]
        called = np.vstack([called, *(forecast.point for forecast in self._forecasts)])
        rows = farthest(points, called, min(count, missing))
        for component, point in zip(wanted[rows], points[rows], strict=True):
            failing = failures.resample(_DEPTH_POINTS, study.rng)
            self._forecasts.append(Forecast.of(system, component, point, failing, _HARMLESS))
        self._made += len(rows)
        return Request(points[rows], wanted[rows])

    def _judge(self, system: SystemSurrogate, failures: Population) -> None:
        """A miss takes a pass back."""
        u = failures.resample(_DEPTH_POINTS, self._study.rng)
        if self._audited is None or np.mean(self._audited.margin(u) > 0) > _ANOTHER_ANSWER:
            self._passed, self._audited = 0, system
        forecasts, self._forecasts = self._forecasts, []
        for forecast in forecasts:
            if self._study.is_running(forecast.point, forecast.component):
                self._forecasts.append(forecast)
            else:
                self._passed = max(self._passed + (1 if forecast.holds(self._study) else -1), 0)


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
