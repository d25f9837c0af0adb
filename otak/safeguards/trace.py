"""Following a far failure back towards the likely inputs."""

from typing import cast

import numpy as np

from otak._types import Array
from otak.engine.study import Request, Study
from otak.learning.system_surrogate import SystemSurrogate
from otak.safeguards.audit import margin_at
from otak.surrogates.outputs import WorstCase
from otak.surrogates.pieces import Piecewise
from otak.surrogates.surrogate import Surrogate, slopes

_STEP = 0.3  # standard deviations: short enough to stay in the mode, long enough for a solver
_IN_KNOWN_MODE = 0.8  # of a mode's distance: a failure that far along it is no news
_BEYOND = 0.3  # standard deviations past the least mode that matters
_FORESEEN = 3.0  # standard deviations
_CHEAP_TRACE = 3  # inputs: with no more, a probe would save little
_SAME_SLOPE = 0.3  # the relative error within which a known mode has only bent round
_TESTED, _MOST_DESCENTS = 1.0, 10  # standard deviations from a test, where a call stands for it
_MOST_IN_VAIN = 3  # full traces that lead nowhere: the model is then just bent far out


class Trace:
    """A far failure says nothing of how near its mode comes, and a surrogate can explain it away.

    One call for each input gives its slope, and one more tests that direction where it matters.
    """

    def __init__(self, study: Study) -> None:
        self._study = study
        self._planes: list[tuple[Array, float]] = []
        self._probes: dict[bytes, tuple[Array, float]] = {}
        self._tests: list[tuple[int, Array]] = []  # those that a full trace has led to
        self._descents = 0
        self._started, self._done = set[bytes](), set[bytes]()

    def request(
        self,
        system: SystemSurrogate,
        challenges: list[tuple[int, Array]],
        known: Array,
        beta: float,
    ) -> Request:
        """For each piece's nearest failure, and the `challenges` that failed, if outside `known`."""
        leads: list[tuple[int, Array]] = []
        for owner, surrogate in enumerate(system.surrogates):
            for point, piece in surrogate.leads() if isinstance(surrogate, Piecewise) else ():
                if self._failed(owner, point) is not None:
                    leads.append((owner, point))
                elif request := self._descend(piece, owner, point, beta):
                    return request
        for owner, point in leads + challenges:
            if point.tobytes() in self._done or (component := self._failed(owner, point)) is None:
                continue
            is_started = point.tobytes() in self._started
            if not is_started and self._is_explained(system, component, point, known):
                continue
            if request := self._follow(system.surrogates[component], component, point, beta):
                return request
        return Request()

    def _descend(self, piece: Surrogate, component: int, point: Array, beta: float) -> Request:
        """The test of a piece that has not failed yet, down its slope: it may flatten out there."""
        way = -np.sign(piece.mean(point[None])) * slopes(piece.mean, point[None], _STEP)[0]
        if point.tobytes() in self._done or not way.any() or self._descents >= _MOST_DESCENTS:
            return Request()
        self._done.add(point.tobytes())
        test = (beta + _BEYOND) * way[None] / np.linalg.norm(way)
        if np.linalg.norm(self._study.data(component)[0] - test, axis=1).min() < _TESTED:
            return Request()
        self._descents += 1
        return Request(test, component, optional=True)

    def _follow(self, surrogate: Surrogate, component: int, point: Array, beta: float) -> Request:
        """One call up the surrogate's slope; if that rises otherwise, the true slope; the test."""
        study, key = self._study, point.tobytes()
        level = margin_at(study, component, point)
        if key not in self._probes:
            slope = slopes(surrogate.mean, point[None], _STEP)[0] * (1 if level <= 0 else -1)
            self._probes[key] = point, 0.0
            # A young piece's slope is only that along its calls, which a probe would confirm.
            is_young = isinstance(surrogate, Piecewise) and surrogate.is_young_at(point)
            size = np.linalg.norm(slope)
            if study.dimension > _CHEAP_TRACE and size > 0 and not is_young:
                rise = np.diff(surrogate.mean(np.array([point, probe := point + slope / size])))
                reached = surrogate.unwarp(surrogate.warp(np.array([level])) + rise)[0]
                self._probes[key] = probe, reached - level
                return Request(probe[None], component, optional=True)
        probe, expected = self._probes[key]
        around = point - _STEP * np.diag(np.where(point > 0, 1.0, -1.0))
        if any(study.is_running(u, component) for u in (probe, *around)):
            return Request()
        if abs(margin_at(study, component, probe) - level - expected) < _SAME_SLOPE * abs(expected):
            return self._test(component, point, point - probe, beta)
        if (new := study.is_new(around, component)).any():
            if sum(margin_at(study, *test) > 0 for test in self._tests) >= _MOST_IN_VAIN:
                return Request()
            self._started.add(key)
            return Request(around[new], component, optional=True)
        rises = np.nan_to_num([margin_at(study, component, u) - level for u in around])
        slope = rises / np.diagonal(around - point)
        request = self._test(component, point, np.sign(level) * slope, beta)
        self._tests += [(component, test) for test in request.u]
        return request

    def _test(self, component: int, point: Array, way: Array, beta: float) -> Request:
        self._done.add(point.tobytes())
        if not way.any():
            return Request()
        normal = way / np.linalg.norm(way)
        self._planes.append((normal, _IN_KNOWN_MODE * normal @ point))
        return Request((beta + _BEYOND) * normal[None], component, optional=True)

    def _failed(self, owner: int, point: Array) -> int | None:
        """The component that has failed in the call at `point` of the model of `owner`."""
        problem = self._study.problem
        for limit in problem.limits:
            if problem.components[limit.component].model == problem.components[owner].model:
                gap = margin_at(self._study, limit.component, point) - limit.offset
                if limit.sign * gap <= 0:
                    return limit.component
        return None

    def _is_explained(
        self, system: SystemSurrogate, component: int, point: Array, known: Array
    ) -> bool:
        if self._study.problem.is_system and system.margin(point[None])[0] > 0:
            return True  # one member of an intersection
        surrogate = system.surrogates[component]
        if isinstance(surrogate, Piecewise) and surrogate.label_at(point) < 0:
            return True  # deep in a piece's mode
        if surrogate.parts[0].has_sides:  # the other calls have foreseen the output that failed
            row = np.argmin(np.linalg.norm(self._study.data(component)[0] - point, axis=1))
            if abs(cast(WorstCase, surrogate).errors[row]) < _FORESEEN:
                return True
        in_known = known @ point >= _IN_KNOWN_MODE * np.sum(known**2, axis=1)
        return in_known.any() or any(normal @ point >= reach for normal, reach in self._planes)
