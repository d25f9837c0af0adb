"""Extreme calls, each of which meets a hidden mode or rules many out."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from otak._types import Array
from otak.engine.study import Request, Study
from otak.learning.system_surrogate import SystemSurrogate
from otak.problem.problem import Problem
from otak.safeguards.audit import margin_at
from otak.safeguards.half_spaces import PUSH, Suspects
from otak.safeguards.pockets import is_remote
from otak.surrogates.pieces import Piecewise

MODE_THAT_MATTERS = 0.1
"""Of the probability."""

CHALLENGES, _PER_INPUT, _MOST_CHALLENGES = 18, 1.5, 32
_MISSED = 0.8  # the odds that one challenge leaves open; the search ends at this to their number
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


def usual_challenges(problem: Problem) -> int:
    """More with many inputs, where modes bend more; unless the outputs are all given apart."""
    if all(component.envelope for component in problem.components):
        return CHALLENGES
    return min(max(int(_PER_INPUT * problem.space.dimension), CHALLENGES), _MOST_CHALLENGES)


@dataclass(frozen=True)
class _Aim:
    """Chooses up to `count` challenges of a component, given its `safe` and `lost` calls."""

    study: Study
    system: SystemSurrogate
    component: int
    known: Array
    safe: Array
    lost: list[Array]
    count: int

    def at(self, targets: Suspects, push: float, excess: float, worth: float) -> Array:
        """Those that refute the most `targets`, clear of where the solver has failed."""
        study, targets = self.study, targets.left_by(self.safe)
        if targets.odds.sum() <= worth:
            return self.known[:0]
        u = targets.candidates(self.known, self.safe, push * _RETREAT ** len(self.lost), study.rng)
        u = study.problem.space.snap(u)  # a call refutes no more than the atom that it stands for
        chances = 1 - self.system.chance(*self.system.predict(u))
        usable = (chances > 0.5) & study.is_new(u, self.component)
        for point in self.lost:
            usable &= np.linalg.norm(u - point, axis=1) > _CLEAR_OF_LOST
        return targets.best(u, chances * usable, self.count, excess, worth)


class Challenges:
    """`known` holds the centres of the known modes, and `beta` is the index of a hidden one."""

    def __init__(self, study: Study) -> None:
        self._study, self._components = study, sorted(study.problem.one_component_per_model)
        self._between = Counter[int]()
        self.asked = _lost_challenges(study)
        """Each with its component."""

    def request(
        self, system: SystemSurrogate, known: Array, beta: float, wanted: int, count: int
    ) -> Request:
        """Against half-spaces up to the power `wanted`; then against bands, while that pays."""
        study, request, missed = self._study, Request(), np.zeros(2)
        flat = self._suspects(system, known, beta)
        bands = flat.as_bands(np.random.default_rng(study.seed))
        curved = any(isinstance(surrogate, Piecewise) for surrogate in system.surrogates)
        suspects = self._suspects(system, known, beta, True) if curved else flat
        power = wanted + min(wanted, _SUSPICION) * curved
        for component in self._components:
            if len(self._components) > 1 and is_remote(study.data(component)[1]):
                continue
            safe = np.vstack([self._safe(system, component), study.running(component)])
            missed = np.maximum(missed, [s.left_by(safe).odds.sum() for s in (flat, bands)])
            if self._tries(component, beta) >= _MOST_TRIES * power:
                continue
            aim = _Aim(study, system, component, known, safe, self._lost(component), count)
            found = self._against_half_spaces(aim, suspects, curved, _MISSED**power)
            if not len(found):
                found = self._against_bands(aim, beta, wanted)
            if len(found):
                self.asked += [(component, point) for point in found]
                self._between[component] += len(found) * bool(len(known))
                request += Request(found, component)
        if len(known):
            study.notes["search"] = _note(*np.minimum(100 * (1 - missed), 99).astype(int))
        return replace(request, optional=True)

    def unrefuted(self, system: SystemSurrogate, beta: float) -> float:
        """The probability of a mode that no safe call has ruled out."""
        suspects = self._suspects(system, np.empty((0, self._study.dimension)), beta)
        safe = (self._safe(system, component) for component in self._components)
        return max(suspects.unrefuted_mass(u, _NEGLIGIBLE_ODDS) for u in safe)

    def _against_half_spaces(
        self, aim: _Aim, suspects: Suspects, curved: bool, allowed: float
    ) -> Array:
        """Until the odds of the `suspects` left open are no more than `allowed`."""
        if (excess := suspects.left_by(aim.safe).odds.sum() - allowed) <= 0:
            return aim.known[:0]
        targets = self._suspects(aim.system, aim.known, suspects.beta, curved, fresh=True)
        return aim.at(targets, suspects.beta + PUSH, excess, _WORTH_A_CALL * allowed)

    def _against_bands(self, aim: _Aim, beta: float, wanted: int) -> Array:
        """Among outputs that are all given apart, none hides the slopes of another's band."""
        if not len(aim.known) or self._study.problem.components[aim.component].envelope:
            return aim.known[:0]
        targets = self._suspects(aim.system, aim.known, beta, fresh=True).as_bands(self._study.rng)
        return aim.at(targets, targets.beta, 1.0, (_BAND_WORTH / wanted) ** 2)

    def _tries(self, component: int, beta: float) -> int:
        """Between many known modes, each challenge refutes only a sliver: those all count."""
        asked = [u for c, u in self.asked if c == component]
        extreme = sum(np.abs(u).max() > beta or np.linalg.norm(u) > 2 * beta for u in asked)
        return max(int(extreme), self._between[component])

    def _lost(self, component: int) -> list[Array]:
        study = self._study
        ended = [u for c, u in self.asked if c == component and not study.is_running(u, c)]
        return [u for u in ended if np.isnan(margin_at(study, component, u))]

    def _safe(self, system: SystemSurrogate, component: int) -> Array:
        """The calls of this component's model that show no hidden mode of its own."""
        problem, u = self._study.problem, self._study.data(component)[0]
        model, safe = problem.components[component].model, np.ones(len(u), dtype=bool)
        for limit in problem.limits:
            if problem.components[limit.component].model == model:
                safe &= limit.sign * (self._study.data(limit.component)[1] - limit.offset) > 0
        return u[safe | (system.margin(u) > 0) if problem.is_system else safe]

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


def _note(flat: int, band: int) -> str:
    return (
        f"A hidden, flat failure mode with {MODE_THAT_MATTERS:.0%} of this probability would have "
        f"been met with a chance of {flat} %; if it were a thin band with safe ground beyond, of "
        f"{band} %."
    )


def _lost_challenges(study: Study) -> list[tuple[int, Array]]:
    """Those that the solver did not survive before a restart, each with its component."""
    ledger, problem = study.ledger, study.problem
    lost = [c for c in ledger.calls if c.failed and ledger.find(c) is c and ledger.excuses([c])]
    if not lost or study.observations().u.shape[1] != study.dimension:
        return []  # a section of a curve only answers for its own
    owners = {problem.components[c].model: c for c in problem.one_component_per_model}
    return [(owners[c.model], u) for c, u in zip(lost, study.standard(lost), strict=True)]
