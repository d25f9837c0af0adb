"""Traces: following a far failure, or a new piece of the margin, back to the likely inputs."""

import numpy as np

from otak._geometry import remoteness, slopes
from otak._types import Array
from otak.checks.challenges import OUTWARD_INDICES, Challenges
from otak.checks.check import Check, Claim
from otak.evaluation.lattice import lattice_step
from otak.inference.request import Request
from otak.inference.view import View
from otak.problem.levels import discrete_inputs
from otak.surrogates.posterior import Posterior

_SHORT_STEP = 0.04  # a step of so many standard deviations stays in a thin band
_STEP = 0.3  # one of so many is long enough for a rounded output
_LONGEST_STEP = 2.0  # under noise: a longer one would leave the mode
_IN_KNOWN_MODE = 0.8  # of a mode's distance: a failure that far along it is no news
_BEYOND = 0.3  # standard deviations past the least mode that matters
_CHEAP_TRACE = 3  # inputs: with no more, a probe would save little
_SAME_SLOPE = 0.3  # the relative error within which a known mode has only bent round
_TESTED = 1.0  # a call within so many standard deviations of a test stands in for it
_MOST_TRACES = 4  # with more failures to trace, the model is just bent far out
_MOST_TESTS = 20  # the same holds past so many test calls


class Traces(Check):
    """A far failure says nothing of how near its mode comes, and a surrogate can explain it away.

    One call for each input gives its slope, and one more tests that direction where it matters.
    The failures that are followed are those of the `challenges`, and the posteriors' own hints.
    """

    def __init__(self, challenges: Challenges) -> None:
        self._challenges, self._tests = challenges, 0
        self._planes: dict[bytes, tuple[Array, float]] = {}  # by their tests
        self._probes: dict[bytes, tuple[Array, float]] = {}
        self._traced: dict[bytes, tuple[int, Array, float]] = {}
        self._done: set[bytes] = set()
        self._half_ways: list[tuple[int, Array, Array]] = []  # each after its component and test

    def propose(self, claim: Claim, count: int) -> Request:
        hints: list[tuple[int, Array, Posterior | None]]
        hints = [(owner, point, None) for owner, point, _ in self._traced.values()]
        for owner, surrogate in enumerate(claim.system.surrogates):
            hints += [(owner, point, piece) for point, piece in surrogate.mode_hints()]
        for owner, test, point in self._half_ways:  # the mode is there, and the slope has missed it
            if claim.view.margin_at(owner, test) * claim.view.margin_at(owner, point) < 0:
                self._planes.pop(test.tobytes(), None)
                hints.append((owner, point, None))
        planned = Request()
        for owner, point, piece in [*hints, *((*hint, None) for hint in self._challenges.asked)]:
            if (key := point.tobytes()) in self._done or self._tests >= _MOST_TESTS:
                continue
            component, request = _failed(claim.view, owner, point), Request()
            if key in self._traced:
                request = self._trace(claim, owner, point)
            elif component is None:
                request = self._hinted(claim, owner, point, piece)
            elif not self._is_explained(claim, component, point, piece is not None):
                request = self._probe(claim, component, point)
            planned += request
            if len(planned.u) >= (1 if claim.view.study.is_serial else count):
                break
        return planned

    def _hinted(
        self, claim: Claim, component: int, point: Array, piece: Posterior | None
    ) -> Request:
        """A piece that has not failed yet may do so far sooner than its few calls suggest."""
        if not (piece or claim.view.study.uses_gradient):
            return Request()
        level = claim.view.margin_at(component, point)
        if np.isnan(level):
            return Request()
        if piece is None:
            return self._along_tangent(claim, component, point, level)
        if claim.system.surrogates[component].finding_at(point).lacks_slope:
            return self._trace(claim, component, point)
        return self._test(claim, component, point, slopes(piece.mean, point[None], _STEP)[0])

    def _along_tangent(self, claim: Claim, component: int, point: Array, level: float) -> Request:
        """The gradient of a safe challenge may show a failing plane that the surrogate lacks."""
        self._done.add(point.tobytes())
        slope = claim.view.slope_at(component, point)
        if slope is None or not (size := np.linalg.norm(slope)):
            return Request()
        far = (claim.beta or OUTWARD_INDICES[-2]) + _BEYOND
        is_near = 0 < level - slope @ point < (far - _BEYOND) * size
        is_news = is_near and claim.system.margin(-far * slope[None] / size)[0] > 0
        return self._test(claim, component, point, slope) if is_news else Request()

    def _probe(self, claim: Claim, component: int, point: Array) -> Request:
        """One call along the surrogate's slope, which saves the trace if it rises as expected."""
        view, surrogate, key = claim.view, claim.system.surrogates[component], point.tobytes()
        if (given := view.slope_at(component, point)) is not None:
            return self._test(claim, component, point, given)
        level = view.margin_at(component, point)
        if key not in self._probes:
            slope, finding = (
                slopes(surrogate.mean, point[None], _STEP)[0],
                surrogate.finding_at(point),
            )
            # A known mode has only bent round, if the surrogate allowed for this very value.
            if level >= self._challenges.foreseen.get(key, np.inf) and not surrogate.has_kinks:
                return self._test(claim, component, point, slope)
            # Too few calls only give the slope along themselves, which a probe would confirm.
            if view.dimension <= _CHEAP_TRACE or finding.lacks_slope or not slope.any():
                return self._trace(claim, component, point)
            way = -1 if finding.only_fails else -np.copysign(1, level)
            probe = point + way * slope / np.linalg.norm(slope)
            rise = np.diff(surrogate.mean(np.array([point, probe])))
            reached = surrogate.unwarp(surrogate.warp(np.array([level])) + rise)[0]
            self._probes[key] = probe, reached - level
            return Request(probe[None], component, optional=True)
        probe, expected = self._probes[key]
        if view.is_running(probe, component):
            return Request()
        if abs(view.margin_at(component, probe) - level - expected) < _SAME_SLOPE * abs(expected):
            return self._test(claim, component, point, expected * (probe - point))
        return self._trace(claim, component, point)

    def _trace(self, claim: Claim, component: int, point: Array) -> Request:
        """The slope at `point`, by finite differences."""
        view, key = claim.view, point.tobytes()
        if key not in self._traced:
            if len(self._traced) >= _MOST_TRACES:
                return Request()
            step = _STEP if lattice_step(view.data(component).g) else _SHORT_STEP
            self._traced[key] = component, point, max(step, _over_noise(claim, component, point))
        around = point - self._traced[key][2] * np.diag(np.where(point > 0, 1.0, -1.0))
        new = view.is_new(around, component)
        if new.any():
            return Request(around[new], component, optional=True)
        if any(view.is_running(u, component) for u in around):
            return Request()
        level = view.margin_at(component, point)
        rises = np.nan_to_num([view.margin_at(component, u) - level for u in around])
        test = self._test(claim, component, point, rises / np.diagonal(around - point))
        if len(test.u) and remoteness(point[None], claim.beta or OUTWARD_INDICES[-2])[0] > 1:
            # A slope from so far out may point past the mode. A call half-way shows how it turns.
            half_way = (test.u + point) / 2
            self._half_ways.append((component, test.u[0], half_way[0]))
            test += Request(half_way, component, optional=True)
        return test

    def _test(self, claim: Claim, component: int, point: Array, slope: Array) -> Request:
        """A call where a flat mode of this `slope` would matter, unless one stands there."""
        self._done.add(point.tobytes())
        if not slope.any():
            return Request()
        view, far = claim.view, (claim.beta or OUTWARD_INDICES[-2]) + _BEYOND
        failed, level = _failed(view, component, point), view.margin_at(component, point)
        normal = slope / np.linalg.norm(slope) * (-1 if (level <= 0) == (failed is not None) else 1)
        test = _along(view, point, far * normal)
        if failed is not None:
            # On the far side of a band the slope is reversed, and farther out may be safe again.
            reach = normal @ point
            normal *= np.copysign(1, reach)
            test = _along(view, point, min(far, abs(reach)) * normal)
            self._planes[test.tobytes()] = normal, _IN_KNOWN_MODE * abs(reach)
        elif np.linalg.norm(view.data(component).u - test, axis=1).min() < _TESTED:
            return Request()
        self._tests += 1
        return Request(test, component, optional=True)

    def _is_explained(self, claim: Claim, component: int, point: Array, is_hint: bool) -> bool:
        if claim.view.problem.is_system and claim.system.margin(point[None])[0] > 0:
            return True  # only one member of an intersection has failed
        finding, known = claim.system.surrogates[component].finding_at(point), claim.centres
        is_past_plane = any(normal @ point >= reach for normal, reach in self._planes.values())
        if finding.is_explained or is_past_plane:
            return True
        in_known = known @ point >= _IN_KNOWN_MODE * np.sum(known**2, axis=1)
        return in_known.any() and not (is_hint and finding.only_fails)


def _over_noise(claim: Claim, component: int, point: Array) -> float:
    """The step whose differences give the direction of a slope in spite of the model's noise."""
    if claim.estimate.noise is None:
        return 0.0
    surrogate = claim.system.surrogates[component]
    slope = np.linalg.norm(slopes(surrogate.mean, point[None], _STEP)) + np.finfo(float).tiny
    noise = surrogate.noise_sd(point[None])[0] * np.sqrt(2 * len(point))
    return float(min(noise / _SAME_SLOPE, _LONGEST_STEP * slope) / slope)


def _along(view: View, point: Array, aim: Array) -> Array:
    """`aim`, at the levels that `point` has: the mode may belong to one of them."""
    axes = [own.axis for own in discrete_inputs(view.problem.space)]
    aim[axes] = point[axes]
    return aim[None]


def _failed(view: View, owner: int, point: Array) -> int | None:
    """The component that has failed in the call at `point` of the model of `owner`."""
    components = view.problem.components
    for limit in view.problem.limits:
        if components[limit.component].model == components[owner].model:
            gap = view.margin_at(limit.component, point) - limit.offset
            if limit.sign * gap <= 0:
                return limit.component
    return None
