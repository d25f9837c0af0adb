"""The search for failure modes that the surrogate has no hint of, or has only guessed."""

import numpy as np
from scipy.special import ndtri

from otak._types import Array
from otak.engine.study import Request, Study
from otak.learning.system_surrogate import SystemSurrogate
from otak.results.estimate import Estimate
from otak.safeguards.audit import margin_at
from otak.safeguards.challenges import CHALLENGES, MODE_THAT_MATTERS, Challenges, usual_challenges
from otak.safeguards.pockets import PocketSearch
from otak.safeguards.trace import Trace
from otak.sampling.clusters import FEW_INPUTS, clusters
from otak.sampling.particles import descend_particles
from otak.sampling.population import Population

_OUTWARD_INDICES = (2.5, 4.0, 5.5, 7.0)  # where to look in turn while no failure is known
_FALL = 0.95  # of the least margin seen: a descent goes on while the surrogate promises less
_DESCENTS = 10  # calls at most, and two for each input, as each also mends the surrogate's slope
_INWARDS = 0.8  # from the farthest particles, that is to a probability of about 1e-11
_MODE_POINTS, _MOST_CLUSTERS, _LEAST_MODE = 600, 8, 0.012
_SAME_MODE = 0.65  # the cosine between two clusters, above which they may be one mode
_MOST_VISITS = 20
_ON_THE_WAY = 0.7  # of a mode's distance: a call that fails there vouches for it
_NEARLY_FAILS = 0.3  # of a mode's depth: so does one that is safe by less
_LARGE_MODE = 0.06  # of the probability: its call must lie deep, as it may be a thin band
_DEEP, _DEEP_ENOUGH = 0.96, 0.85  # quantiles of a mode's depth


class Search:
    """Visits each predicted mode, then challenges the tails; for a likely event, the bulk too."""

    def __init__(self, study: Study) -> None:
        self._study, self._visits = study, 0
        wanted = study.settings["ChallengesNumber"]
        self._wanted = usual_challenges(study.problem) if wanted is None else wanted
        self._challenges, self._descents = Challenges(study), list[tuple[int, Array]]()
        self._trace, self._pockets = Trace(study), PocketSearch(study)

    def request(self, system: SystemSurrogate, estimate: Estimate, count: int) -> Request:
        if not estimate.failures:
            return self._look_outwards(system, count)
        groups = _modes(system, estimate.failures, self._study.rng)
        known = np.reshape([u.mean(axis=0) for u in groups], (-1, self._study.dimension))
        beta = _index(estimate.probability)
        return (
            self._visit(system, groups, count)
            or self._trace.request(system, self._challenges.asked, known, beta)
            or self._challenges.request(system, known, beta, self._wanted, count)
            or self._pockets.request(system, estimate)
        )

    def bound(self, system: SystemSurrogate, probability: float, count: int) -> Request:
        """Challenges for a mode of this `probability`, where none is known."""
        none, beta = np.empty((0, self._study.dimension)), float(-ndtri(probability))
        return self._trace.request(
            system, self._challenges.asked, none, beta
        ) or self._challenges.request(system, none, beta, self._wanted, count)

    def unrefuted(self, system: SystemSurrogate, probability: float) -> float:
        """The probability of a mode that no safe call has ruled out."""
        beta = _index(probability) if probability else _OUTWARD_INDICES[-1]
        return self._challenges.unrefuted(system, beta)

    def descend(self, system: SystemSurrogate) -> Request:
        """A bent mode can pass between all the challenges: call where the margin is the least.

        A failure there may be too far out to count, and is followed towards the origin.
        """
        study, done = self._study, self._descents
        last = margin_at(study, *done[-1]) if done else np.inf
        if np.isnan(last) or len(done) >= _DESCENTS + 2 * study.dimension:
            return Request()
        if last <= 0:
            component, point = done[-1][0], _INWARDS * done[-1][1][None]
        else:
            u = descend_particles(system.margin, study.dimension, study.rng)[0]
            point = study.problem.space.snap(u[[np.argmin(system.margin(u))]])
            called = study.data(component := int(system.deciding(point)[0]))[0]
            if system.margin(point)[0] >= _FALL * system.margin(called).min():
                return Request()
        if not study.is_new(point, component)[0]:
            return Request()
        done.append((component, point[0]))
        return Request(point, component, optional=True)

    def _look_outwards(self, system: SystemSurrogate, count: int) -> Request:
        none, wanted = np.empty((0, self._study.dimension)), max(self._wanted, CHALLENGES)
        if request := self._trace.request(
            system, self._challenges.asked, none, _OUTWARD_INDICES[-2]
        ):
            return request
        for beta in _OUTWARD_INDICES:
            power = wanted if beta == _OUTWARD_INDICES[-1] else wanted // 2
            if request := self._challenges.request(system, none, beta, power, count):
                return request
        return Request()

    def _visit(self, system: SystemSurrogate, groups: list[Array], count: int) -> Request:
        """A trend can predict a mode where no call has failed, or one that has no far side."""
        study, request = self._study, Request()
        for u in groups:
            centre = u.mean(axis=0)
            normal = centre / np.linalg.norm(centre)
            along, aim = _ON_THE_WAY * (centre @ normal), centre
            if is_large := len(u) > _LARGE_MODE * _MODE_POINTS:
                along, deep = np.quantile(u @ normal, [_DEEP_ENOUGH, _DEEP])
                aim = deep * normal
            point = np.vstack([aim, u[np.argmin(np.linalg.norm(u - aim, axis=1))]])
            point = point[[int(system.margin(point)[0] > 0)]]
            called = study.data(component := int(system.deciding(point)[0]))[0]
            margins, depth = system.margin(called), -system.margin(point)[0]
            slack = _NEARLY_FAILS * depth if np.any(margins <= 0) and not is_large else 0.0
            same = system.deciding_part(called) == system.deciding_part(point)
            failed = np.vstack([called[same & (margins <= slack)], study.running(component)])
            # A call far to the side says nothing of this mode.
            failed = failed[np.sum((failed - aim) ** 2, axis=1) < aim @ aim + study.dimension]
            seen = np.any(failed @ normal >= min(along, point[0] @ normal - 1e-9))
            wanted = len(request.u) < count and self._visits < _MOST_VISITS
            if wanted and not seen and study.is_new(point, component)[0]:
                request += Request(point, component)
                self._visits += 1
        return request


def _index(probability: float) -> float:
    """The reliability index of the smallest hidden mode that matters."""
    return float(-ndtri(MODE_THAT_MATTERS * probability))


def _opposed(u: Array) -> list[Array]:
    """The two halves of a cluster, if it has joined modes on opposite sides of the origin."""
    halves = clusters(u, 2)
    return halves if halves[0].mean(axis=0) @ halves[-1].mean(axis=0) < 0 else [u]


def _modes(system: SystemSurrogate, failures: Population, rng: np.random.Generator) -> list[Array]:
    """Points of each mode that matters: clusters, joined where failure lies between them."""
    u = failures.resample(_MODE_POINTS, rng)
    groups = clusters(u, _MOST_CLUSTERS if u.shape[1] <= FEW_INPUTS else 2, system.deciding_part(u))
    astray = system.margin(np.array([group.mean(axis=0) for group in groups])) > 0
    groups = [
        u
        for group, safe in zip(groups, astray, strict=True)
        for u in (_opposed(group) if safe else [group])
    ]
    modes: list[Array] = []
    for group in sorted(groups, key=len, reverse=True):
        for i, mode in enumerate(modes):
            a, b = group.mean(axis=0), mode.mean(axis=0)
            aligned = a @ b > _SAME_MODE * np.linalg.norm(a) * np.linalg.norm(b)
            if aligned and system.margin((a + b)[None] / 2)[0] <= 0:
                modes[i] = np.vstack([mode, group])
                break
        else:
            modes.append(group)
    return [mode for mode in modes if len(mode) >= _LEAST_MODE * len(u)]
