"""Challenges: extreme calls, each of which either meets a hidden mode or rules many out."""

from collections import Counter

import numpy as np
from scipy.special import ndtri

from otak._types import Array
from otak.checks.check import Check, Claim, Forecast
from otak.checks.half_spaces import PUSH, HiddenModes
from otak.checks.pockets import is_remote
from otak.inference.calibration import MODE_THAT_MATTERS
from otak.inference.request import Request
from otak.inference.view import View
from otak.problem.problem import Problem

OUTWARD_INDICES = (2.5, 4.0, 5.5, 7.0)
"""The reliability indices at which to look in turn while no failure is known."""

_CHALLENGES = 18  # so many meet a flat mode 98 times in 100
# In many inputs modes bend more, and the least number would miss 6 curved ones in 100.
_PER_INPUT = 1.5
_MOST_CHALLENGES = 32  # so many miss 2 curved modes in 100
MISSED = 0.8  # the share of the hidden modes that one challenge leaves possible
_NEGLIGIBLE_ODDS = 0.03  # of the hidden modes, which `unexplained` leaves out
# A challenge must rule out these odds, and less if more challenges are asked for. The last few
# half-spaces in a thousand would take as many calls as all the others.
_WORTH_A_CALL = 0.002
_REOPENING = 0.005  # the odds that must open anew, as the answer moves, for the search to go on
# A call against bands must rule out the square of this over the challenges wanted. By default that
# is a tenth: three or four such calls double the chance to meet a band, and more add little.
_BAND_WORTH = 5.7
PREDICTED = 0.4  # a half-space is not hidden if the surrogate fails this far inside it
_RETREAT = 0.85  # challenges are pushed this much less far for each that the solver did not survive
_CLEAR_OF_LOST = 1.0  # standard deviations from such a call: any nearer, it would fail again
_WITH_KINKS = 8  # more challenges, and against curved modes too, once a margin has shown kinks
_MOST_TRIES = 2  # times the challenges wanted, since one that fails rules nothing out


def usual_challenges(problem: Problem) -> int:
    """More with many inputs, where modes bend more; unless the outputs are all given apart."""
    if all(component.envelope for component in problem.components):
        return _CHALLENGES
    inputs = min(problem.space.dimension, len(problem.solver_inputs))
    return min(max(int(_PER_INPUT * inputs), _CHALLENGES), _MOST_CHALLENGES)


class Challenges(Check):
    """Goes on until a flat mode that matters would almost surely have been met."""

    def __init__(self, view: View) -> None:
        wanted = view.study.settings["ChallengesNumber"]
        self.wanted = usual_challenges(view.problem) if wanted is None else wanted
        self._between = Counter[int]()
        # The odds left open when a search ended, by its component, its power and its distance.
        self._closed_at: dict[tuple[int, int, float], float] = {}
        self.asked = _lost_before_restart(view)
        """The challenges so far, each with its component."""
        self.foreseen: dict[bytes, float] = {}
        """For each, the least margin that the surrogate allowed for when it was chosen."""

    def propose(self, claim: Claim, count: int) -> Request:
        if claim.beta is not None:
            return self.at(claim, claim.beta, self.wanted, count)
        wanted, request = max(self.wanted, _CHALLENGES), Request()
        for beta in OUTWARD_INDICES:
            power = wanted if beta == OUTWARD_INDICES[-1] else wanted // 2
            request = request or self.at(claim, beta, power, count)
        return request

    def unexplained(self, claim: Claim) -> float:
        """The probability of the largest flat mode that no safe call has ruled out."""
        least = claim.least_share * claim.estimate.probability
        beta = float(-ndtri(least)) if least else OUTWARD_INDICES[-1]
        modes = _hidden(claim, np.empty((0, claim.view.dimension)), beta)
        safe = (safe_calls(claim, c) for c in claim.view.problem.one_component_per_model)
        return max(modes.unrefuted_mass(u, _NEGLIGIBLE_ODDS) for u in safe)

    def at(self, claim: Claim, beta: float, wanted: int, count: int, bands: bool = True) -> Request:
        """Against half-spaces at `beta`, up to the power `wanted`; then against thin bands."""
        view, known, request, missed = claim.view, claim.centres, Request(), np.zeros(2)
        flat = _hidden(claim, known, beta)
        thin = flat.as_bands(np.random.default_rng(view.study.seed))
        curved = any(surrogate.has_kinks for surrogate in claim.system.surrogates)
        modes = _hidden(claim, known, beta, curved) if curved else flat
        power = wanted + min(wanted, _WITH_KINKS) * curved
        components = sorted(view.problem.one_component_per_model)
        for c in components:
            if len(components) > 1 and is_remote(view.data(c).g):
                continue
            safe, found = np.vstack([safe_calls(claim, c), view.running(c)]), known[:0]
            missed = np.maximum(missed, [m.left_by(safe).odds.sum() for m in (flat, thin)])
            if self._tries(c, beta) >= _MOST_TRIES * power:
                continue
            left = modes.left_by(safe).odds.sum()
            is_open = left > self._closed_at.get((c, wanted, beta // 1), -1.0) + _REOPENING
            if (excess := left - MISSED**power) > 0 and is_open:
                targets = _hidden(claim, known, beta, curved, fresh=True)
                worth = _WORTH_A_CALL * MISSED ** max(wanted - usual_challenges(view.problem), 0)
                found = self._aim(claim, c, targets, safe, beta + PUSH, count, excess, worth)
                if not len(found):
                    self._closed_at[c, wanted, beta // 1] = left
            # Where all the outputs are given apart, none hides the slopes of another's band.
            seeks_bands = bands and wanted and not view.problem.components[c].envelope
            has_room = not len(found) or (len(found) < count and not view.study.is_serial)
            if seeks_bands and len(known) and has_room:
                targets = _hidden(claim, known, beta, fresh=True).as_bands(view.rng)
                worth = (_BAND_WORTH / wanted) ** 2
                safe, room = np.vstack([safe, found]), count - len(found)
                more = self._aim(claim, c, targets, safe, targets.beta, room, 1.0, worth)
                found = np.vstack([found, more])
            self.foreseen.update({u.tobytes(): _foreseen(claim, c, u) for u in found})
            self.asked += [(c, point) for point in found]
            self._between[c] += len(found) if len(known) else 0
            request += Request(found, c, optional=True)
        if len(known):
            flat_power, band_power = np.minimum(100 * (1 - missed), 99).astype(int)
            view.notes["search"] = (
                f"Hidden failure modes: {view.study.ledger.tests_made} test calls have searched "
                f"for them. The calls made would find a mode worth {_share(claim)} this "
                f"probability {flat_power} times in 100, and a narrow one {band_power} times."
            )
        return request

    def _aim(
        self,
        claim: Claim,
        component: int,
        targets: HiddenModes,
        safe: Array,
        push: float,
        count: int,
        excess: float,
        worth: float,
    ) -> Array:
        """The calls that rule out the most `targets`, clear of where the solver has failed."""
        view, system, targets = claim.view, claim.system, targets.left_by(safe)
        if targets.odds.sum() <= worth:
            return safe[:0]
        ended = [u for c, u in self.asked if c == component and not view.is_running(u, c)]
        lost = [u for u in ended if np.isnan(view.margin_at(component, u))]
        u = targets.candidates(claim.centres, safe, push * _RETREAT ** len(lost), view.rng)
        u = view.problem.space.canonical(u)  # with discrete inputs, that is all that a call tests
        chances = 1 - system.chance(*system.predict(u))
        usable = (chances > 0.5) & view.is_new(u, component)
        for point in lost:
            usable &= np.linalg.norm(u - point, axis=1) > _CLEAR_OF_LOST
        return targets.best(u, chances * usable, count, excess, worth, not view.study.is_serial)

    def _tries(self, component: int, beta: float) -> int:
        """Between many known modes, each challenge rules out very little, so those all count."""
        asked = [u for c, u in self.asked if c == component]
        extreme = sum(np.abs(u).max() > beta or np.linalg.norm(u) > 2 * beta for u in asked)
        return max(int(extreme), self._between[component])


def _foreseen(claim: Claim, component: int, point: Array) -> float:
    return Forecast.of(claim.system, component, point, point[None], 0.0).low


def _share(claim: Claim) -> str:
    share = claim.least_share
    return "a tenth of" if share == MODE_THAT_MATTERS else f"{100 * share:.0f} % of"


def safe_calls(claim: Claim, component: int) -> Array:
    """The calls of this component's model that show no hidden mode of its own."""
    problem, u = claim.view.problem, claim.view.data(component).u
    model, safe = problem.components[component].model, np.ones(len(u), dtype=bool)
    for limit in problem.limits:
        if problem.components[limit.component].model == model:
            safe &= limit.sign * (claim.view.data(limit.component).g - limit.offset) > 0
    return u[safe | (claim.system.margin(u) > 0) if problem.is_system else safe]


def _hidden(
    claim: Claim, known: Array, beta: float, curved: bool = False, fresh: bool = False
) -> HiddenModes:
    """Challenges are aimed at `fresh` modes: their power on those would be overstated."""
    rng = claim.view.rng if fresh else np.random.default_rng(claim.view.study.seed)
    modes = HiddenModes.draw(known, beta, curved, rng)
    return modes.only(claim.system.margin((beta + PREDICTED) * modes.normals) > 0)


def _lost_before_restart(view: View) -> list[tuple[int, Array]]:
    """The challenges that the solver did not survive, each with its component.

    Those that were made on a solver's responses are all kept, so that their failures are traced.
    """
    ledger, found = view.study.plain, []
    lost = [c for c in ledger.calls if ledger.find(c) is c and ledger.optional_marks([c])]
    lost = [call for call in lost if call.failed or view.problem.wiring]
    for component in view.problem.one_component_per_model:
        own = [call for call in lost if call.model == view.problem.components[component].model]
        found += [(component, u) for u in view.near(view.study.standard(own))]
    return found
