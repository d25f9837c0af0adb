"""The calls that put an answer to the test before it is given."""

from collections.abc import Callable

import numpy as np

from otak._types import Array
from otak.algorithms.study import Request, Study
from otak.learning.belief import Belief
from otak.learning.challenge import around, challenges, mode_index, reach, suspects, unrefuted_mass
from otak.sampling.clusters import modes
from otak.sampling.population import Population

_SEARCH_INDICES = (2.5, 4.0, 5.5, 7.0)
_NEGLIGIBLE_ODDS = 0.02
_MOST_VISITS, _MOST_ALARMS = 20, 3


class Exploration:
    """Visits each predicted mode, then looks for hidden ones with at least `least` calls.

    Its progress is also read from the design, so that a resumed run does not start it again.
    """

    def __init__(self, study: Study, design_size: int, least: int, block_size: int) -> None:
        self._study, self._design_size, self._count = study, design_size, block_size
        self._components = sorted(study.problem.one_component_per_model)
        self._alone = len(self._components) == 1
        self._least = least if self._alone else (least + 1) // 2
        self._asked: list[tuple[int, Array]] = []
        self._watched: list[tuple[int, Array, float]] = []
        self._visits = self._alarms = 0

    def search(self, belief: Belief) -> Request | None:
        """When no failure is predicted: calls further and further out, then None."""
        none = np.empty((0, self._study.dimension))
        for beta in _SEARCH_INDICES:
            if request := self._challenge(belief, none, beta, lambda size: 2 * self._least + 2):
                return request
        return None

    def test(self, belief: Belief, failures: Population, last: bool) -> Request | None:
        """The next calls of the test, or None if it is passed; `last` before a stop."""
        centres, members = modes(failures, self._study.rng)
        dimension = self._study.dimension

        def needed(size: int) -> int:
            # A model that has needed many calls has earned more suspicion, and one that looks
            # simple has left calls to spare.
            spare = last and self._alone and size < dimension + min(dimension + 9, 25)
            more = 100 if spare else max(size - self._design_size, 0) // 15
            return self._least and self._least + more

        beta = mode_index(float(failures.weights.sum()))
        return self._visit(belief, centres, members) or self._challenge(
            belief, centres, beta, needed
        )

    def hidden(self, belief: Belief, probability: float) -> float:
        """The probability of a mode that no safe call has ruled out."""
        none = np.empty((0, self._study.dimension))
        beta = mode_index(probability) if probability else _SEARCH_INDICES[-1]
        normals, odds = self._suspects(belief, none, beta)
        designs = (self._study.data(component)[0] for component in self._components)
        reached = [reach(normals, u[belief.margin(u) > 0]) for u in designs]
        return max(unrefuted_mass(r, odds, _NEGLIGIBLE_ODDS) for r in reached)

    def follow_up(self, belief: Belief) -> Request | None:
        """Calls around a challenge that stayed safe but lost much of its predicted margin."""
        watched, self._watched = self._watched, []
        for component, point, expected in watched:
            process = belief.processes[component]
            found = process.unwarp(process.mean(point[None]))[0]
            if 0 < found < 0.5 * expected and self._alarms < _MOST_ALARMS:
                self._alarms += 1
                return Request(around(point, belief.margin, self._study.rng), component)
        return None

    def _visit(self, belief: Belief, centres: Array, members: Array) -> Request | None:
        """A trend can predict a mode where no call has failed."""
        points: list[Array] = []
        wanted = []
        for centre, member, component in zip(
            centres, members, belief.deciding(members), strict=True
        ):
            design, length = self._study.data(component)[0], np.linalg.norm(centre) + 1e-12
            margins = belief.margin(design)
            # Once some call has failed, one that all but fails vouches for its mode too.
            slack = -0.3 * belief.margin(member[None])[0] if margins.min() <= 0 else 0.0
            failed = np.vstack([design[margins <= max(slack, 0.0)], *points])
            seen = len(failed) and np.max(failed @ centre) / length >= 0.7 * length - 0.1
            if not seen and self._study.is_new(member[None], component)[0]:
                points.append(member)
                wanted.append(component)
        if not points or self._visits >= _MOST_VISITS:
            return None
        self._visits += 1
        return Request(np.array(points[: self._count]), np.array(wanted[: self._count]))

    def _suspects(self, belief: Belief, known: Array, beta: float) -> tuple[Array, Array]:
        normals, odds = suspects(
            self._study.dimension, known, np.random.default_rng(self._study.seed)
        )
        return normals, odds * (belief.margin((beta + 0.4) * normals) > 0)

    def _passed(self, belief: Belief, component: int, beta: float) -> int:
        u, g = self._study.data(component)
        far = (belief.margin(u) > 0) & (np.linalg.norm(u, axis=1) > beta + 0.8)
        far &= np.abs(g) > 0.3 * np.median(np.abs(g[: self._design_size]))
        asked = [x for c, x in self._asked if c == component and np.linalg.norm(x) > beta]
        remembered = np.sum(belief.margin(np.array(asked)) > 0) if asked else 0
        return int(max(remembered, far[self._design_size :].sum()))

    def _challenge(
        self, belief: Belief, known: Array, beta: float, needed: Callable[[int], int]
    ) -> Request | None:
        normals, odds = self._suspects(belief, known, beta)
        asked: list[tuple[int, Array]] = []
        for component in self._components:
            u, g = self._study.data(component)
            open_odds = odds * (reach(normals, u[belief.margin(u) > 0]) < beta)
            missing = min(needed(len(g)) - self._passed(belief, component, beta), self._count)
            remote = not self._alone and np.abs(g).min() > 5 * np.ptp(g)
            if missing <= 0 or open_odds.sum() < _NEGLIGIBLE_ODDS or remote:
                continue

            def usable(x: Array, component: int = component) -> Array:
                if self._study.snap is not None:  # discrete inputs repeat themselves
                    return (belief.margin(x) > 0) & self._study.is_new(x, component)
                return (belief.margin(x) > 0) & ~belief.avoided(x, component)

            found = challenges(normals, open_odds, beta, usable, missing, self._study.rng)
            process = belief.processes[component]
            for point, expected in zip(found, process.unwarp(process.mean(found)), strict=True):
                if len(self._asked) < len(g) + 50:  # calls that fail must not be asked for ever
                    asked.append((component, point))
                    self._watched.append((component, point, min(expected, 2 * np.max(g))))
        self._asked += asked
        if not asked:
            return None
        return Request(np.array([x for _, x in asked]), np.array([c for c, _ in asked]))
