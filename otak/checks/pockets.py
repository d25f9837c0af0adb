"""Pockets: where failure is the rule, the mode that can hide is a safe region in the bulk."""

from collections import Counter

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from otak._types import Array
from otak.checks.check import Check, Claim, Forecast
from otak.inference.gates import pivots
from otak.inference.request import Request
from otak.sampling.population import Population

_CALLS = 8  # so many must be foreseen in a row, over all the components
_LEAST_CALLS = 2  # each component must foresee so many in a row
_POINTS = 400  # for each component: enough to find one far from its calls
_PIVOTAL = 0.1  # the chance that a component alone fails a point, for it to be tested there
_HARMLESS = 0.3  # of the failures' depth: such an error opens no pocket
_REMOTE = 5.0  # a component this many times its own range from its limit is not searched


def is_remote(g: Array) -> bool:
    return len(g) > 3 and bool(np.abs(g).min() > _REMOTE * np.ptp(g))


class Pockets(Check):
    """Each component must foresee calls in the largest gaps of the region that it alone fails."""

    def __init__(self) -> None:
        self._made, self._passed = Counter[int](), Counter[int]()
        self._forecasts: list[Forecast] = []

    def propose(self, claim: Claim, count: int) -> Request:
        if claim.estimate.probability <= 0.5 or not (failures := claim.estimate.failures):
            return Request()
        for forecast in self._forecasts:
            c = forecast.component
            self._made[c] += 1
            self._passed[c] = self._passed[c] + 1 if forecast.holds(claim.view) else 0
        needed = max(_CALLS // len(claim.view.problem.components), _LEAST_CALLS)
        self._forecasts, request = [], Request()
        for c, u in _regions(claim, failures).items():
            wanted = self._passed[c] < needed and self._made[c] < needed + _CALLS
            point = self._gap(claim, c, u) if wanted else u[:0]
            if len(point):
                self._forecasts.append(Forecast.of(claim.system, c, point[0], point, _HARMLESS))
                request += Request(point, c)
        return request

    def _gap(self, claim: Claim, component: int, u: Array) -> Array:
        """By turns, the middle of the largest gap and the point farthest from any call."""
        data, u = claim.view.data(component), u[claim.view.is_new(u, component)]
        if not len(u) or not len(data) or is_remote(data.g):
            return u[:0]
        x, known = map(claim.system.surrogates[component].parts[0].coordinates, (u, data.u))
        gaps = cdist(x, known).min(axis=1)
        central = self._made[component] % 2 == 0
        return u[[np.argmax(np.maximum(gaps - cdist(x, x), 0.0) @ gaps if central else gaps)]]


def _regions(claim: Claim, failures: Population) -> dict[int, Array]:
    """For each component, failing points that would be safe without it."""
    system, problem = claim.system, claim.system.problem
    u = failures.resample(_POINTS * len(problem.components), claim.view.rng)
    chances = [ndtr(-z) for z in system.scores(*system.predict(u))]
    deciding = [np.zeros(len(u)) for _ in chances]
    pivots(problem.gate, chances, deciding, np.ones(len(u)))
    owners = system.components[[limit.component for limit in problem.limits]]
    pivotal = {int(c): np.max(np.array(deciding)[owners == c], axis=0) > _PIVOTAL for c in owners}
    return {component: u[rows][:_POINTS] for component, rows in pivotal.items()}
