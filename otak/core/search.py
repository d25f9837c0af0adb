"""The search for hidden mechanisms, as half-spaces of the solver's inputs.

One call that is clear refutes every half-space that holds it, whichever question it was made for.
With every input at plus or minus ``beta + 1``, a call lies in a given one with a chance of over a
fifth, whatever the number of inputs.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from otak._types import Array
from otak.core.belief import Belief
from otak.core.forecasts import Forecasts
from otak.core.limit_state import FARTHEST
from otak.core.scores import Scores

_MISSED = 0.8  # the share of the half-spaces that one such call leaves possible
_USUAL_POWER = 18  # calls, which meet a flat mechanism 98 times in 100
_NORMALS = 1500  # they give the power of a search to about 0.5 %
_ONE_INPUT = 0.2  # the share of the mechanisms that are expected to depend on one input alone
_FEW_INPUTS = 0.2  # the share of those on three; the others mix all the inputs
_PUSH = 1.0  # standard deviations past the half-spaces, on each input: farther out, solvers diverge
_GENTLE = 0.75  # of the push, for responses that are hard to foresee at the extremes
_JUST_BEYOND = 0.2  # standard deviations: in few inputs, such calls close the gaps between corners
_PREDICTED = 0.4  # a half-space is not hidden if the surrogate fails this far inside it
_CANDIDATES = 150  # of each kind: more would gain little
_WORTH_A_CALL = 0.003  # the last few half-spaces in a thousand would take as many calls as the rest
_RETREAT = 0.85  # of the push, for each extreme call that the solver did not survive
_CLEAR_OF_FAILED = 1.0  # standard deviations from such a call: any nearer, it would fail again
_NEGLIGIBLE_ODDS = 0.03  # of the half-spaces, which `unexplained` leaves out


def normals(scores: Scores, count: int, rng: np.random.Generator) -> Array:
    """Of half-spaces that a mechanism may have, scaled so that their levels are indices."""
    size, odds = len(scores.directions), [_ONE_INPUT, _FEW_INPUTS, 1 - _ONE_INPUT - _FEW_INPUTS]
    used = rng.choice([1, 3, size], (count, 1), p=odds)
    found = rng.standard_normal((count, size)) * (rng.random((count, size)).argsort(axis=1) < used)
    found[:, scores.is_swept] = 0.0  # it has no tail to hide a mechanism in
    spreads = np.linalg.norm(found @ scores.directions, axis=1)
    is_random = spreads > np.sqrt(np.finfo(float).eps)
    return found[is_random] / spreads[is_random, None]


class Search:
    """The half-spaces at the index `beta` that the `clear` scores and the surrogate leave open."""

    def __init__(self, belief: Belief, scores: Scores, clear: Array, beta: float) -> None:
        self._belief, self._scores, self._clear, self._beta = belief, scores, clear, beta
        self._planned = clear  # with the challenges proposed, which a second lot adds to
        # No call is aimed at these, or its power would be overstated.
        fixed = normals(scores, _NORMALS, np.random.default_rng(0))
        self._hidden, self._count = self._not_predicted(fixed), max(len(fixed), 1)
        self.missed = len(self._open(self._hidden)) / self._count
        """The chance that a flat mechanism at that index would not have been met."""

    def _not_predicted(self, normals: Array) -> Array:
        inside = (self._beta + _PREDICTED) * normals @ self._scores.directions
        return normals[~(self._belief.median(inside) <= 0)]

    def _open(self, normals: Array) -> Array:
        return normals[~np.any(self._planned @ normals.T > self._beta, axis=0)]

    def account(self, mode: str) -> str:
        """For the user; `mode` says which ones were sought."""
        found = min(int(100 * (1 - self.missed)), 99)
        return (
            f"Hidden failure modes: the calls made would find a mode of the solver {mode}, "
            f"{found} times in 100."
        )

    def unexplained(self, shift: float = 0.0) -> float:
        """The probability of the largest half-space that is left open, bar negligible odds.

        The inputs may have moved towards it by a `shift`.
        """
        reach = np.sort(np.max(self._clear @ self._hidden.T, axis=0, initial=0.0))
        rank = int(_NEGLIGIBLE_ODDS * self._count)
        return float(ndtr(shift - reach[rank])) if rank < len(reach) else 0.0

    def challenges(
        self,
        power: int,
        forecasts: Forecasts,
        failed: Array,
        unclear: Array,
        rng: np.random.Generator,
    ) -> Iterator[Array]:
        """Points, until the calls have the `power` of so many independent ones, or gain no more.

        They keep away from the scores of the calls that have `failed`, or were `unclear`.
        """
        missed = len(self._open(self._hidden)) / self._count
        if (excess := missed - _MISSED**power) <= 0:
            return
        drawn = normals(self._scores, 2 * _NORMALS, rng)
        if not len(targets := self._not_predicted(self._open(drawn))):
            return
        lost = np.sum(np.abs(failed).max(axis=1, initial=0.0) > self._beta)
        u = self._candidates(targets, (self._beta + _PUSH) * _RETREAT**lost, rng)
        sent = self._belief.limit_state.sent_at(u)
        u, sent = u[is_sound := np.isfinite(sent).all(axis=1)], sent[is_sound]
        chances, places = forecasts.chances_to_be_clear(sent, rng), self._scores(sent)
        is_apart = np.all(cdist(places, np.vstack([failed, unclear])) > _CLEAR_OF_FAILED, axis=1)
        chances = np.where(is_apart & (chances > 0.5), chances, 0.0)
        inside, odds = places @ targets.T > self._beta, np.full(len(targets), 1 / len(drawn))
        while excess > 0 and len(u):
            gains = inside @ odds
            row = int(np.argmax(chances**2 * gains))
            if chances[row] * gains[row] < _WORTH_A_CALL * _MISSED ** max(power - _USUAL_POWER, 0):
                return
            odds[inside[row]] = 0.0
            excess -= gains[row]
            self._planned = np.vstack([self._planned, places[row]])
            yield u[row]

    def _candidates(self, targets: Array, push: float, rng: np.random.Generator) -> Array:
        """Corners of the standard space and of the solver's inputs; and the targets' own points."""
        directions = self._scores.directions
        aimed = targets[rng.integers(len(targets), size=_CANDIDATES)]
        signs = np.sign(np.vstack([aimed, -self._clear[-_CANDIDATES:]]))
        signs = np.where(signs == 0, rng.choice([-1.0, 1.0], signs.shape), signs)
        corners = np.vstack([np.sign(signs @ directions), signs @ np.linalg.pinv(directions).T])
        # Under dependence, a corner of one space may lie far outside the other.
        whole = np.clip(push * corners, -FARTHEST, FARTHEST)
        whole = whole[np.abs(self._scores.of_points(whole)).max(axis=1) < push + _PUSH]
        reaches = np.abs(np.hstack([corners @ directions.T / push, corners / FARTHEST]))
        shrunk = corners / np.maximum(reaches.max(axis=1, keepdims=True), np.finfo(float).eps)
        nearest = (self._beta + _JUST_BEYOND) * aimed @ directions
        return np.unique(np.vstack([whole, shrunk, _GENTLE * shrunk, nearest]), axis=0)
