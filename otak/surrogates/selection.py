"""Choosing, as the design grows, between a smooth surrogate, one with a pole, and pieces."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from otak._types import Array
from otak.evaluation.dataset import Dataset
from otak.problem.levels import MOST_LEVELS, discrete_inputs
from otak.problem.space import StandardSpace
from otak.surrogates.gp.form_selection import FormSelection
from otak.surrogates.gp.forms import Features
from otak.surrogates.gp.rational import RationalFit
from otak.surrogates.pieces.fit import SURPRISE, PieceFit
from otak.surrogates.posterior import Learner, Posterior, contradictions
from otak.surrogates.reordered import ReorderedFit
from otak.surrogates.schedule import is_due

_HOPELESS = 15.0  # a kind whose cost is this far above the best is not fitted at every step
# Only the kind in use draws the calls that mend it, so it may misplace so many while it learns: it
# takes three to outline a region that it has missed.
_MENDABLE = 2
_MENDABLE_SHARE = 0.1  # it may misplace this share of all the calls besides
_SIGNS = {"least": 1.0, "largest": -1.0}


class Rival(Protocol):
    """A kind of surrogate that competes with the smooth process, on the calls that it `suits`."""

    cost: float
    """Minus the log evidence of its last fit."""

    def suits(self, u: Array, g: Array, beta: float) -> bool: ...

    def __call__(self, u: Array, g: Array, thorough: bool, beta: float) -> Posterior: ...


RIVALS: dict[str, Callable[..., Rival]] = {"pole": RationalFit}
"""Each is built from the dimension, the coordinates that it may use and a random generator."""


class KindSelection(Learner[Posterior]):
    """The kind of surrogate with the best evidence, of those that agree with all the calls.

    It is one smooth process, the least or the largest of several, or one of the `RIVALS`.
    """

    def __init__(
        self,
        dimension: int,
        features: Sequence[Features | None],
        rng: np.random.Generator,
        space: StandardSpace | None = None,
        is_noisy: bool = False,
    ) -> None:
        """Given the `space`, its discrete inputs are also tried in another order.

        If the model `is_noisy`, so is every kind. The `RIVALS` know no noise, and are left out.
        """
        self._whole = FormSelection(dimension, features, rng, is_noisy=is_noisy)
        self._is_noisy, rivals = is_noisy, {} if is_noisy else RIVALS
        self._rivals = {kind: rival(dimension, features, rng) for kind, rival in rivals.items()}
        inputs = (
            [own for own in discrete_inputs(space) if 2 < len(own.places) <= MOST_LEVELS]
            if space
            else []
        )
        if space and inputs:
            self._rivals["reordered"] = ReorderedFit(
                inputs,
                space.canonical,
                [own or space.canonical for own in features],
                lambda maps: KindSelection(dimension, maps, rng, None, is_noisy).best,
            )
        self._pieces = {
            kind: PieceFit(sign, dimension, features, rng, is_noisy)
            for kind, sign in _SIGNS.items()
        }
        self._hopeless_at: dict[str, int] = {}
        self._last: Posterior | None = None
        self._winner, self._range, self._size = "smooth", (0.0, 0.0), 0

    def update(self, data: Dataset, beta: float = np.inf, thorough: bool = False) -> Posterior:
        return self.best(data.u, data.g, thorough, beta)[1]

    def best(self, u: Array, g: Array, thorough: bool, beta: float) -> tuple[float, Posterior]:
        """The winner, after minus its log evidence."""
        due, found = self._due(u, g, thorough), dict[str, tuple[float, Posterior]]()
        proposed = {
            kind: fit.propose(u, g, thorough, beta)
            for kind, fit in self._pieces.items()
            if kind in due and np.ptp(g)
        }
        quick = {kind: min(tried, key=lambda p: p.cost) for kind, tried in proposed.items()}
        best = min((partition.cost for partition in quick.values()), default=math.inf)
        if "smooth" in due:
            found["smooth"] = self._smooth(u, g, thorough, beta)
            best = min(best, found["smooth"][0] + _HOPELESS)  # their own forms would do better
        for kind, partition in quick.items():
            if partition.cost > best + _HOPELESS and kind != self._winner:
                self._set_aside(kind, len(g))
                self._pieces[kind].pause(partition)
            elif fitted := self._pieces[kind](proposed[kind], g, thorough):
                found[kind] = fitted
        for kind, rival in self._rivals.items():
            if kind in due and rival.suits(u, g, beta):
                posterior = rival(u, g, thorough, beta)
                found[kind] = rival.cost, posterior

        def misplaced(fit: Posterior) -> int:
            allowed = 0 if thorough else int(_MENDABLE + _MENDABLE_SHARE * len(g))
            return max(int(contradictions(fit, u, g, beta, 0.0, self._is_noisy).sum()) - allowed, 0)

        wrong = {kind: misplaced(fit) for kind, (_, fit) in found.items()}
        if "smooth" not in found and all(wrong.values()):
            found["smooth"] = self._smooth(u, g, thorough, beta)
            wrong["smooth"] = misplaced(found["smooth"][1])
        self._winner = min(found, key=lambda kind: (wrong[kind], found[kind][0]))
        for kind in found:
            if found[kind][0] > found[self._winner][0] + _HOPELESS:
                self._set_aside(kind, len(g))
        self._last, self._size = found[self._winner][1], len(g)
        return found[self._winner]

    def _set_aside(self, kind: str, size: int) -> None:
        """Never the least of pieces: any call may be the first in a new mode."""
        if kind != "least":
            self._hopeless_at[kind] = size

    def _smooth(self, u: Array, g: Array, thorough: bool, beta: float) -> tuple[float, Posterior]:
        process = self._whole(u, g, thorough, beta)
        return self._whole.cost, process

    def _due(self, u: Array, g: Array, thorough: bool) -> set[str]:
        """The kinds to fit. While one process foresees the calls, pieces are seldom looked for."""
        if not 2 * self._range[0] <= g.min() <= g.max() <= 2 * self._range[1]:
            self._hopeless_at = {}  # a call unlike all the others
        self._range = min(g.min(), -np.median(np.abs(g))), max(g.max(), np.median(np.abs(g)))
        kinds = "smooth", *self._rivals, *_SIGNS
        due = {kind for kind in kinds if is_due(len(g), self._hopeless_at.get(kind, 0))}
        if (last := self._last) is None or last.has_kinks:
            return due
        mean, sd = last.predict(u[self._size :])
        errors, bound = mean - last.warp(g[self._size :]), SURPRISE * np.hypot(sd, last.noise)
        for kind, sign in _SIGNS.items():
            is_time = is_due(len(g), self._pieces[kind].searched_at, thorough and sign > 0)
            if not (is_time or np.any(sign * errors > bound)):
                due.discard(kind)
        return due
