"""Following a far failure, or a new piece, back towards the likely inputs."""

from typing import cast

import numpy as np

from otak._types import Array
from otak.engine.study import Request, Study
from otak.learning.system_surrogate import SystemSurrogate
from otak.safeguards.audit import margin_at
from otak.surrogates.lattice import lattice_step
from otak.surrogates.outputs import WorstCase
from otak.surrogates.pieces import Piecewise
from otak.surrogates.surrogate import Surrogate, slopes

# Standard deviations: short enough to stay in a thin band; and long enough for a rounded output.
_SHORT_STEP, _STEP = 0.04, 0.3
_IN_KNOWN_MODE = 0.8  # of a mode's distance: a failure that far along it is no news
_BEYOND = 0.3  # standard deviations past the least mode that matters
_FORESEEN = 3.0  # standard deviations
_CHEAP_TRACE = 3  # inputs: with no more, a probe would save little
_SAME_SLOPE = 0.3  # the relative error within which a known mode has only bent round
_TESTED = 1.0  # standard deviations from a test, within which a call stands for it
_MOST_TRACES, _MOST_TESTS = 4, 20  # beyond, the model is just bent far out


class Trace:
    """A far failure says nothing of how near its mode comes, and a surrogate can explain it away.

    One call for each input gives its slope, and one more tests that direction where it matters.
    """

    def __init__(self, study: Study) -> None:
        self._study = study
        self._planes: list[tuple[Array, float]] = []
        self._probes: dict[bytes, tuple[Array, float]] = {}
        self._traced: dict[bytes, tuple[int, Array, float]] = {}
        self._done: set[bytes] = set()
        self._tests = 0

    def request(
        self,
        system: SystemSurrogate,
        challenges: list[tuple[int, Array]],
        known: Array,
        beta: float,
    ) -> Request:
        """For each piece, and each of the `challenges` that has failed, bar the `known` modes."""
        leads: list[tuple[int, Array, Surrogate | None]]
        leads = [(owner, point, None) for owner, point, _ in self._traced.values()]
        for owner, surrogate in enumerate(system.surrogates):
            if isinstance(surrogate, Piecewise):
                leads += [(owner, point, piece) for point, piece in surrogate.leads()]
        for owner, point, piece in [*leads, *((*lead, None) for lead in challenges)]:
            if (key := point.tobytes()) in self._done or self._tests >= _MOST_TESTS:
                continue
            component, request = self._failed(owner, point), Request()
            if key in self._traced:
                request = self._trace(owner, point, beta)
            elif component is None:
                request = self._hinted(system, owner, point, piece, beta) if piece else request
            elif not self._is_explained(system, component, point, known, piece is not None):
                request = self._probe(system.surrogates[component], component, point, beta)
            if request:
                return request
        return Request()

    def _hinted(
        self, system: SystemSurrogate, component: int, point: Array, piece: Surrogate, beta: float
    ) -> Request:
        """A piece that has not failed yet may do so far sooner than its few calls suggest."""
        surrogate = cast(Piecewise, system.surrogates[component])
        if surrogate.sign < 0 or np.isnan(margin_at(self._study, component, point)):
            return Request()
        if surrogate.is_young_at(point):
            return self._trace(component, point, beta)
        return self._test(component, point, slopes(piece.mean, point[None], _STEP)[0], beta)

    def _probe(self, surrogate: Surrogate, component: int, point: Array, beta: float) -> Request:
        """One call along the surrogate's slope, which spares the trace if it rises as expected."""
        study, key = self._study, point.tobytes()
        level = margin_at(study, component, point)
        if key not in self._probes:
            slope = slopes(surrogate.mean, point[None], _STEP)[0]
            # A young piece's slope is only that along its calls, which a probe would confirm.
            is_young = isinstance(surrogate, Piecewise) and surrogate.is_young_at(point)
            if study.dimension <= _CHEAP_TRACE or is_young or not slope.any():
                return self._trace(component, point, beta)
            way = -1 if _is_sheer(surrogate, point) else -np.copysign(1, level)
            probe = point + way * slope / np.linalg.norm(slope)
            rise = np.diff(surrogate.mean(np.array([point, probe])))
            reached = surrogate.unwarp(surrogate.warp(np.array([level])) + rise)[0]
            self._probes[key] = probe, reached - level
            return Request(probe[None], component, optional=True)
        probe, expected = self._probes[key]
        if study.is_running(probe, component):
            return Request()
        if abs(margin_at(study, component, probe) - level - expected) < _SAME_SLOPE * abs(expected):
            return self._test(component, point, expected * (probe - point), beta)
        return self._trace(component, point, beta)

    def _trace(self, component: int, point: Array, beta: float) -> Request:
        study, key = self._study, point.tobytes()
        if key not in self._traced:
            if len(self._traced) >= _MOST_TRACES:
                return Request()
            step = _STEP if lattice_step(study.data(component)[1]) else _SHORT_STEP
            self._traced[key] = component, point, step
        step = self._traced[key][2]
        around = point - step * np.diag(np.where(point > 0, 1.0, -1.0))
        if (new := study.is_new(around, component)).any():
            return Request(around[new], component, optional=True)
        if any(study.is_running(u, component) for u in around):
            return Request()
        level = margin_at(study, component, point)
        rises = np.nan_to_num([margin_at(study, component, u) - level for u in around])
        return self._test(component, point, rises / np.diagonal(around - point), beta)

    def _test(self, component: int, point: Array, slope: Array, beta: float) -> Request:
        """Where a flat mode of this `slope` would matter, unless a call stands there."""
        self._done.add(point.tobytes())
        if not slope.any():
            return Request()
        failed, level = self._failed(component, point), margin_at(self._study, component, point)
        normal = slope / np.linalg.norm(slope) * (-1 if (level <= 0) == (failed is not None) else 1)
        test = (beta + _BEYOND) * normal[None]
        if failed is not None:
            # On the far side of a band the slope is reversed, and farther out may be safe again.
            normal *= np.copysign(1, reach := normal @ point)
            test = min(beta + _BEYOND, abs(reach)) * normal[None]
            self._planes.append((normal, _IN_KNOWN_MODE * abs(reach)))
        elif np.linalg.norm(self._study.data(component)[0] - test, axis=1).min() < _TESTED:
            return Request()
        self._tests += 1
        return Request(test, component, optional=True)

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
        self, system: SystemSurrogate, component: int, point: Array, known: Array, is_lead: bool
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
        if any(normal @ point >= reach for normal, reach in self._planes):
            return True
        in_known = known @ point >= _IN_KNOWN_MODE * np.sum(known**2, axis=1)
        return in_known.any() and not (is_lead and _is_sheer(surrogate, point))


def _is_sheer(surrogate: Surrogate, point: Array) -> bool:
    """Whether the piece there has only shown where it fails, which may be a thin band."""
    if not isinstance(surrogate, Piecewise) or surrogate.sign < 0:
        return False
    return (label := surrogate.label_at(point)) >= 0 and surrogate.is_sheer(label)
