"""Levels: load cases, soil classes and states have no order, so each is called and searched."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from otak._types import Array
from otak.checks.challenges import MISSED, OUTWARD_INDICES, PREDICTED, Challenges, safe_calls
from otak.checks.check import Check, Claim
from otak.checks.half_spaces import PUSH, HiddenModes
from otak.inference.calibration import MODE_THAT_MATTERS
from otak.inference.request import Request
from otak.problem.levels import MOST_LEVELS, DiscreteInput, discrete_inputs

_POWER = (
    2 / 3
)  # of the challenges wanted, for each level: its own mode is less likely than one of all
_MOST_CALLS = 2  # times the challenges wanted, for all levels together
_WORTH_A_CALL = 0.02  # of a level's hidden modes
_TOWARDS = 0.5  # of a known mode's distance: a level must have a call that far along one
_LEAST_INDEX = 0.5  # a mode that must fill nearly all of a level is met by any call there
_NEGLIGIBLE = 0.01  # of the weight of all combinations


class _Level(NamedTuple):
    input: DiscreteInput
    number: int
    beta: float
    """The reliability index, given this level, of the least mode that matters."""

    def rows(self, u: Array) -> Array:
        return self.input.level_of(u) == self.number

    def put(self, u: Array) -> Array:
        u = u.copy()
        u[:, self.input.axis] = self.input.places[self.number]
        return u


def _levels(claim: Claim) -> Iterator[_Level]:
    least = ndtr(-(claim.beta or OUTWARD_INDICES[1]))
    for own in discrete_inputs(claim.view.problem.space):
        rows = np.flatnonzero(own.weights > least)
        if len(rows) <= MOST_LEVELS:
            for row in rows[np.argsort(-own.weights[rows], kind="stable")].tolist():
                yield _Level(own, row, float(-ndtri(least / own.weights[row])))


class Levels(Check):
    """Each level that could hold a mode that matters is called towards the known failures.

    It then gets challenges in the continuous inputs, which the `challenges` of the whole event
    keep on their list so that a failing one is traced. One call serves a level of every input.
    """

    def __init__(self, challenges: Challenges) -> None:
        self._challenges, self._made = challenges, Counter[int]()

    def propose(self, claim: Claim, count: int) -> Request:
        request = Request()
        if levels := list(_levels(claim)):
            free = np.ones(claim.view.dimension, dtype=bool)
            free[[own.axis for own in discrete_inputs(claim.view.problem.space)]] = False
            for c in claim.view.problem.one_component_per_model:
                request += self._meet(claim, c, levels, free, count) or self._search(
                    claim, c, levels, free, count
                )
        return request

    def _meet(
        self, claim: Claim, component: int, levels: list[_Level], free: Array, count: int
    ) -> Request:
        view, known = claim.view, claim.centres[:, free]
        called = np.vstack([view.data(component).u, view.running(component)])
        if len(known):
            reach = called[:, free] @ known.T >= _TOWARDS * np.sum(known**2, axis=1)
            called = called[reach.any(axis=1)]
        lacking = [level for level in levels if not level.rows(called).any()]
        points: list[Array] = []
        while lacking and len(points) < count:
            u = claim.centres[:1] if len(known) else np.zeros((1, view.dimension))
            for level in {own.input.axis: own for own in reversed(lacking)}.values():
                u, lacking = level.put(u), [other for other in lacking if other is not level]
            points += list(u[view.is_new(u, component)])
        return Request(np.reshape(points, (-1, view.dimension)), component)

    def _search(
        self, claim: Claim, component: int, levels: list[_Level], free: Array, count: int
    ) -> Request:
        view, wanted = claim.view, self._challenges.wanted
        levels = [level for level in levels if level.beta > _LEAST_INDEX]
        if not (levels and wanted and free.any()):
            return Request()
        safe = np.vstack([safe_calls(claim, component), view.running(component)])
        seeded = (np.random.default_rng(view.study.seed) for _ in levels)
        left = [
            _hidden(claim, own, free, safe, rng).odds.sum()
            for own, rng in zip(levels, seeded, strict=True)
        ]
        view.notes["levels"] = (
            "The levels of discrete inputs were searched one by one: a mode that belongs to one of "
            f"them would be found {min(int(100 * (1 - max(left))), 99)} times in 100 at least."
        )
        order = [i for i in np.argsort(left)[::-1] if left[i] > MISSED ** (_POWER * wanted)]
        request = Request()
        for level in (levels[i] for i in order):
            if len(request.u) >= count or self._made[component] >= _MOST_CALLS * wanted:
                break
            targets = _hidden(claim, level, free, safe, view.rng)
            if not len(targets.odds):
                continue
            own = safe[level.rows(safe)][:, free]
            aims = targets.candidates(claim.centres[:, free], own, level.beta + PUSH, view.rng)
            u = _embedded(aims, free)
            for other in (*(levels[i] for i in reversed(order)), level):
                u = other.put(u)
            chances = 1 - claim.system.chance(*claim.system.predict(u))
            chances *= (chances > 0.5) & view.is_new(u, component)
            for aim in targets.best(aims, chances, 1, 1.0, _WORTH_A_CALL):
                point = u[np.all(aims == aim, axis=1)][:1]
                request += Request(point, component, optional=True)
                safe = np.vstack([safe, point])
                self._challenges.asked.append((component, point[0]))
                self._made[component] += 1
        return request


def _embedded(points: Array, free: Array) -> Array:
    u = np.zeros((len(points), len(free)))
    u[:, free] = points
    return u


def _hidden(
    claim: Claim, level: _Level, free: Array, safe: Array, rng: np.random.Generator
) -> HiddenModes:
    """The flat modes of a level that the surrogate does not predict, and no call has ruled out."""
    modes = HiddenModes.draw(claim.centres[:, free], level.beta, False, rng)
    modes = modes.left_by(safe[level.rows(safe)][:, free])
    inside = level.put(_embedded((level.beta + PREDICTED) * modes.normals, free))
    return modes.only(claim.system.margin(inside) > 0)


def levels_left(claim: Claim) -> tuple[float, str]:
    """For combinations of levels that were never called: what they may add, and a sentence."""
    view, inputs = claim.view, discrete_inputs(claim.view.problem.space)
    left = 0.0
    for component in view.problem.one_component_per_model if inputs else ():
        levels = np.transpose([own.level_of(view.data(component).u) for own in inputs])
        weights = [
            own.weights[rows] for own, rows in zip(inputs, np.unique(levels, axis=0).T, strict=True)
        ]
        left = max(left, 1 - float(np.prod(weights, axis=0).sum()))
    if left < _NEGLIGIBLE:
        return 0.0, ""
    what = (
        "combinations of the discrete inputs" if len(inputs) > 1 else "levels of the discrete input"
    )
    return MODE_THAT_MATTERS * left * claim.estimate.probability, (
        f" Some {what}, with a probability of {left:.0%} in all, were never called. The surrogate "
        "takes them to be like their neighbours, and the interval allows for one small mode there."
    )
