"""Visits: each failure mode that the surrogate predicts must hold a call that failed."""

import numpy as np

from otak._types import Array
from otak.checks.check import MODE_POINTS, Check, Claim
from otak.inference.request import Request

_MOST_VISITS = 20  # beyond, the surrogate is only cutting one mode up anew
_TRUSTED = 4  # visits in a row that fail as one smooth part foresaw: it then needs no more
_ON_THE_WAY = 0.7  # of a mode's distance: a call that fails that far out confirms the mode
_NEARLY_FAILS = 0.3  # of a mode's depth: so does a call that is safe by less
_LARGE_MODE = 0.06  # of the probability: such a mode needs a deep call, as it may be a thin band
_DEEP = 0.96  # a visit is made at this quantile of a mode's depth
_DEEP_ENOUGH = 0.85  # an earlier call beyond this quantile will do


class Visits(Check):
    """A trend can predict a mode where no call has failed, or miss that one has a far side."""

    def __init__(self) -> None:
        self._made: list[Array] = []

    def propose(self, claim: Claim, count: int) -> Request:
        view, system, request = claim.view, claim.system, Request()
        for u, centre in zip(claim.modes, claim.centres, strict=True):
            normal = centre / np.linalg.norm(centre)
            along, aim = _ON_THE_WAY * (centre @ normal), centre
            if is_large := len(u) > _LARGE_MODE * MODE_POINTS:
                along, deep = np.quantile(u @ normal, [_DEEP_ENOUGH, _DEEP])
                aim = deep * normal
            point = np.vstack([aim, u[np.argmin(np.linalg.norm(u - aim, axis=1))]])
            point = point[[int(system.margin(point)[0] > 0)]]
            component = int(system.deciding(point)[0])
            called = view.data(component).u
            margins, depth = system.margin(called), -system.margin(point)[0]
            slack = _NEARLY_FAILS * depth if np.any(margins <= 0) and not is_large else 0.0
            same = system.deciding_part(called) == system.deciding_part(point)
            failed = np.vstack([called[same & (margins <= slack)], view.running(component)])
            # A call far to the side says nothing of this mode.
            failed = failed[np.sum((failed - aim) ** 2, axis=1) < aim @ aim + view.dimension]
            seen = np.any(failed @ normal >= min(along, point[0] @ normal - 1e-9))
            wanted = len(request.u) < count and len(self._made) < _MOST_VISITS
            wanted = wanted and not self._is_trusted(claim, int(system.deciding_part(point)[0]))
            if wanted and not seen and view.is_new(point, component)[0]:
                request += Request(point, component)
                self._made.append(point)
        return request

    def _is_trusted(self, claim: Claim, part: int) -> bool:
        """One wide, curved mode is cut into new clusters at each step, which would never end."""
        system = claim.system
        own = [u for u in self._made if system.deciding_part(u)[0] == part]
        return len(own) >= _TRUSTED and all(system.margin(u)[0] <= 0 for u in own[-_TRUSTED:])
