"""The calls that test each component's Kriging where it has not asked for any."""

import numpy as np
from scipy.spatial.distance import cdist

from otak._types import Array
from otak.algorithms.study import Request, Study
from otak.algorithms.system_kriging import SystemKriging

_POOL, _SAMPLE = 30_000, 400
_MOST_CHECKS = 8


class SpotChecks:
    """A Kriging of a few calls can be sure of a sign that it has never seen.

    Each component must foresee two calls in a row, in the largest gaps of the region where it
    decides the system; three, once it has been caught out.
    """

    def __init__(self, study: Study) -> None:
        self._study, count = study, len(study.problem.components)
        self._made, self._passed = np.zeros(count, dtype=int), np.zeros(count, dtype=int)
        self._watched: list[tuple[int, Array, float, float]] = []

    def request(self, system: SystemKriging) -> Request | None:
        self._judge(system)
        wanted = self._passed < 2 + (self._made > self._passed)
        relevance = system.relevance(_POOL)
        for component in np.flatnonzero(wanted & (self._made < _MOST_CHECKS)).tolist():
            point = self._gap(system, component, system.u[:_POOL][relevance[component] > 0.1])
            if point is not None:
                mean, sd = system.processes[component].predict(point[None])
                self._watched.append((component, point, mean[0], system.factors[component] * sd[0]))
        if not self._watched:
            return None
        components, points, *_ = zip(*self._watched, strict=True)
        return Request(np.array(points), np.array(components))

    def _judge(self, system: SystemKriging) -> None:
        for component, point, mean, sd in self._watched:
            found = system.processes[component].mean(point[None])[0]
            limits = self._study.problem.limits
            room = min(abs(mean - m.offset) for m in limits if m.component == component)
            foreseen = abs(found - mean) <= max(2 * sd, 0.3 * room)
            self._made[component] += 1
            self._passed[component] = self._passed[component] + 1 if foreseen else 0
        self._watched = []

    def _gap(self, system: SystemKriging, component: int, u: Array) -> Array | None:
        """By turns, the middle of the largest gap and the point farthest from any call."""
        design, g = self._study.data(component)
        limits = [m.offset for m in self._study.problem.limits if m.component == component]
        remote = len(g) > 3 and np.abs(np.subtract.outer(g, limits)).min() > 3 * np.ptp(g)
        if remote or not len(u) or not len(design):
            return None
        central = self._made[component] % 2 == 0
        u = u[: _SAMPLE if central else None]
        x, known = (v if system.features is None else system.features(v) for v in (u, design))
        gaps = cdist(x, known).min(axis=1)
        worth = np.maximum(gaps - cdist(x, x), 0.0) @ gaps if central else gaps
        best = u[np.argsort(-worth)[:200]]
        best = best[self._study.is_new(best, component)]
        return best[0] if len(best) else None
