"""The descent: before saying that nothing fails, call where the margin is predicted the least."""

import numpy as np

from otak._types import Array
from otak.checks.check import Check, Claim
from otak.inference.request import Request
from otak.sampling.particles import descend_particles

_FALL = 0.95  # of the least margin seen: the descent goes on while less is promised or found
_MOST_CALLS = 10  # and two for each input, as each call also corrects the surrogate's slope
_INWARDS = 0.8  # from the farthest particles, that leads to a probability of about 1e-11


class Descent(Check):
    """A curved mode can pass between all the challenges.

    A failure that is found may be too far out to count, so it is followed towards the origin.
    """

    def __init__(self) -> None:
        self._done: list[tuple[int, Array]] = []

    def propose(self, claim: Claim, count: int) -> Request:
        view, system, done = claim.view, claim.system, self._done
        if not claim.is_final or view.study.ledger.running:
            return Request()
        last = view.margin_at(*done[-1]) if done else np.inf
        if np.isnan(last) or len(done) >= _MOST_CALLS + 2 * view.dimension:
            return Request()
        if last <= 0:
            component, point = done[-1][0], _INWARDS * done[-1][1][None]
        else:
            u = descend_particles(system.margin, view.dimension, view.rng)[0]
            point = view.problem.space.canonical(u[[np.argmin(system.margin(u))]])
            component = int(system.deciding(point)[0])
            called = view.data(component).u
            # A surrogate that the last call has just undercut may promise too little.
            has_fallen = bool(done) and last < _FALL * np.sort(view.data(done[-1][0]).g)[1]
            if not has_fallen and system.margin(point)[0] >= _FALL * system.margin(called).min():
                return Request()
        if not view.is_new(point, component)[0]:
            return Request()
        done.append((component, point[0]))
        return Request(point, component, optional=True)
