"""The search for failure modes that the surrogate has no hint of, or has only guessed."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from otak._types import Array
from otak.engine.study import Request, Study
from otak.learning.system_surrogate import SystemSurrogate
from otak.problem.problem import Problem
from otak.results.estimate import Estimate
from otak.safeguards.audit import margin_at
from otak.safeguards.half_spaces import PUSH, Suspects
from otak.safeguards.pockets import PocketSearch, is_remote
from otak.safeguards.trace import Trace
from otak.sampling.clusters import FEW_INPUTS, clusters
from otak.sampling.population import Population
from otak.surrogates.pieces import Piecewise

_CHALLENGES, _PER_INPUT, _MOST_CHALLENGES = 18, 1.5, 32
_MISSED = 0.8  # the odds that one challenge leaves open; the search ends at this to their number
_MODE_THAT_MATTERS = 0.1  # of the probability
_OUTWARD_INDICES = (2.5, 4.0, 5.5, 7.0)  # where to look in turn while no failure is known
_NEGLIGIBLE_ODDS = 0.03
_WORTH_A_CALL = 0.1  # of the odds that may stay open: a challenge must refute that much
# A call against bands must refute this over the challenges wanted, squared. By default that is a
# tenth: three or four such calls double the chance to meet a band, and the next ones add little.
_BAND_WORTH = 5.7
_PREDICTED = 0.4  # a half-space that the surrogate fails this far inside is no hidden one
_RETREAT = 0.85  # of the push, for each challenge that the solver has not survived
_CLEAR_OF_LOST = 1.0  # standard deviations: any nearer, the solver would fail again
_SUSPICION = 8  # more challenges, and against curved modes too, once a margin has shown pieces
_MOST_TRIES = 2  # times the challenges wanted, since one that fails refutes nothing
_MODE_POINTS, _MOST_CLUSTERS, _LEAST_MODE = 600, 8, 0.012
_SAME_MODE = 0.65  # the cosine between two clusters, above which they may be one mode
_MOST_VISITS = 20
_ON_THE_WAY = 0.7  # of a mode's distance: a call that fails there vouches for it
_NEARLY_FAILS = 0.3  # of a mode's depth: so does one that is safe by less
_LARGE_MODE = 0.06  # of the probability: its call must lie deep, as it may be a thin band
_DEEP, _DEEP_ENOUGH = 0.96, 0.85  # quantiles of a mode's depth


def usual_challenges(problem: Problem) -> int:
    """More with many inputs, where modes bend more; unless the outputs are all given apart."""
    if all(component.envelope for component in problem.components):
        return _CHALLENGES
    return min(max(int(_PER_INPUT * problem.space.dimension), _CHALLENGES), _MOST_CHALLENGES)


class Search:
    """Visits each predicted mode, then challenges the tails; for a likely event, the bulk too."""

    def __init__(self, study: Study) -> None:
        self._study, self._components = study, sorted(study.problem.one_component_per_model)
        wanted = study.settings["ChallengesNumber"]
        self._wanted = usual_challenges(study.problem) if wanted is None else wanted
        self._asked = _lost_challenges(study)
        self._visits, self._between = 0, Counter[int]()
        self._trace, self._pockets = Trace(study), PocketSearch(study)

    def request(self, system: SystemSurrogate, estimate: Estimate, count: int) -> Request:
        if not estimate.failures:
            return self._look_outwards(system, count)
        groups = _modes(system, estimate.failures, self._study.rng)
        known = np.reshape([u.mean(axis=0) for u in groups], (-1, self._study.dimension))
        beta = _index(estimate.probability)
        return (
            self._visit(system, groups, count)
            or self._trace.request(system, self._asked, known, beta)
            or self._challenge(system, known, beta, self._wanted, count)
            or self._pockets.request(system, estimate)
        )

    def bound(self, system: SystemSurrogate, probability: float, count: int) -> Request:
        """Challenges for a mode of this `probability`, where none is known."""
        none, beta = np.empty((0, self._study.dimension)), float(-ndtri(probability))
        return self._trace.request(system, self._asked, none, beta) or self._challenge(
            system, none, beta, self._wanted, count
        )

    def unrefuted(self, system: SystemSurrogate, probability: float) -> float:
        """The probability of a mode that no safe call has ruled out."""
        beta = _index(probability) if probability else _OUTWARD_INDICES[-1]
        suspects = self._suspects(system, np.empty((0, self._study.dimension)), beta)
        safe = (self._safe(system, component) for component in self._components)
        return max(suspects.unrefuted_mass(u, _NEGLIGIBLE_ODDS) for u in safe)

    def _safe(self, system: SystemSurrogate, component: int) -> Array:
        """The calls of this component's model that show no hidden mode of its own."""
        problem, u = self._study.problem, self._study.data(component)[0]
        model, safe = problem.components[component].model, np.ones(len(u), dtype=bool)
        for limit in problem.limits:
            if problem.components[limit.component].model == model:
                safe &= limit.sign * (self._study.data(limit.component)[1] - limit.offset) > 0
        return u[safe | (system.margin(u) > 0) if problem.is_system else safe]

    def _look_outwards(self, system: SystemSurrogate, count: int) -> Request:
        none, wanted = np.empty((0, self._study.dimension)), max(self._wanted, _CHALLENGES)
        if request := self._trace.request(system, self._asked, none, _OUTWARD_INDICES[-2]):
            return request
        for beta in _OUTWARD_INDICES:
            power = wanted if beta == _OUTWARD_INDICES[-1] else wanted // 2
            if request := self._challenge(system, none, beta, power, count):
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

    def _suspects(
        self,
        system: SystemSurrogate,
        known: Array,
        beta: float,
        curved: bool = False,
        fresh: bool = False,
    ) -> Suspects:
        """Challenges are aimed at `fresh` ones, or their power on the others would flatter them."""
        rng = self._study.rng if fresh else np.random.default_rng(self._study.seed)
        suspects = Suspects.draw(known, beta, curved, rng)
        return suspects.only(system.margin((beta + _PREDICTED) * suspects.normals) > 0)

    def _challenge(
        self, system: SystemSurrogate, known: Array, beta: float, wanted: int, count: int
    ) -> Request:
        """Against half-spaces up to the power `wanted`; then against bands, while that pays."""
        study, request, missed = self._study, Request(), np.zeros(2)
        flat = self._suspects(system, known, beta)
        bands = flat.as_bands(np.random.default_rng(study.seed))
        has_pieces = any(isinstance(surrogate, Piecewise) for surrogate in system.surrogates)
        suspects = self._suspects(system, known, beta, True) if has_pieces else flat
        band_worth = (_BAND_WORTH / max(wanted, 1)) ** 2
        wanted += min(wanted, _SUSPICION) * has_pieces
        allowed = _MISSED**wanted
        for component in self._components:
            if len(self._components) > 1 and is_remote(study.data(component)[1]):
                continue
            safe = np.vstack([self._safe(system, component), study.running(component)])
            missed = np.maximum(missed, [s.left_by(safe).odds.sum() for s in (flat, bands)])
            asked = [u for c, u in self._asked if c == component]
            tries = sum(np.abs(u).max() > beta or np.linalg.norm(u) > 2 * beta for u in asked)
            # Between many known modes, each challenge refutes only a sliver.
            if max(tries, self._between[component]) >= _MOST_TRIES * wanted:
                continue
            found, aim = known[:0], partial(self._aimed, system, component, known, safe, count)
            if (excess := suspects.left_by(safe).odds.sum() - allowed) > 0:
                targets = self._suspects(system, known, beta, has_pieces, fresh=True)
                found = aim(targets, beta + PUSH, excess, _WORTH_A_CALL * allowed)
            # Among outputs that are all given apart, none hides the slopes of another's band.
            if len(known) and not len(found) and not study.problem.components[component].envelope:
                targets = self._suspects(system, known, beta, fresh=True).as_bands(study.rng)
                found = aim(targets, targets.beta, 1.0, band_worth)
            if len(found):
                self._asked += [(component, point) for point in found]
                self._between[component] += len(found) * bool(len(known))
                request += Request(found, component)
        if len(known):
            chances = np.minimum(100 * (1 - missed), 99).astype(int)
            study.notes["search"] = (
                f"A hidden, flat failure mode with {_MODE_THAT_MATTERS:.0%} of this probability "
                f"would have been met with a chance of {chances[0]} %; if it were a thin band "
                f"with safe ground beyond, of {chances[1]} %."
            )
        return replace(request, optional=True)

    def _aimed(
        self,
        system: SystemSurrogate,
        component: int,
        known: Array,
        safe: Array,
        count: int,
        targets: Suspects,
        push: float,
        excess: float,
        worth: float,
    ) -> Array:
        """The challenges that refute the most `targets`, clear of where the solver has failed."""
        study, targets = self._study, targets.left_by(safe)
        if targets.odds.sum() <= worth:
            return known[:0]
        ended = [u for c, u in self._asked if c == component and not study.is_running(u, c)]
        lost = [u for u in ended if np.isnan(margin_at(study, component, u))]
        u = targets.candidates(known, safe, push * _RETREAT ** len(lost), study.rng)
        u = study.problem.space.snap(u)  # a call refutes no more than the atom that it stands for
        chances = 1 - system.chance(*system.predict(u))
        usable = (chances > 0.5) & study.is_new(u, component)
        for point in lost:
            usable &= np.linalg.norm(u - point, axis=1) > _CLEAR_OF_LOST
        return targets.best(u, chances * usable, count, excess, worth)


def _lost_challenges(study: Study) -> list[tuple[int, Array]]:
    """Those that the solver did not survive before a restart, each with its component."""
    ledger, problem = study.ledger, study.problem
    lost = [c for c in ledger.calls if c.failed and ledger.find(c) is c and ledger.excuses([c])]
    if not lost or study.observations().u.shape[1] != study.dimension:
        return []  # a section of a curve only answers for its own
    owners = {problem.components[c].model: c for c in problem.one_component_per_model}
    return [(owners[c.model], u) for c, u in zip(lost, study.standard(lost), strict=True)]


def _index(probability: float) -> float:
    """The reliability index of the smallest hidden mode that matters."""
    return float(-ndtri(_MODE_THAT_MATTERS * probability))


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
