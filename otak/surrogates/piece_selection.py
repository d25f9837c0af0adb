"""Choosing, as the design grows, between a smooth surrogate, one with a pole, and pieces."""

import math
from collections.abc import Sequence

import numpy as np

from otak._types import Array
from otak.surrogates.forms import Features
from otak.surrogates.piece_fit import SPARE_CALLS, SURPRISE, PieceFit
from otak.surrogates.rational import RationalFit
from otak.surrogates.selection import FormSelection
from otak.surrogates.surrogate import Surrogate, remoteness

_HOPELESS = 15.0  # a kind whose cost is this far above the best is not followed at every step
_RETRY_GROWTH = 1.3  # of the design, before it is
_LOOK_GROWTH = {"least": 1.4, "largest": 2.0}  # the same, while no call hints at pieces
_DEEP_SHARE = 0.7  # of the failures: with more, they are a piece in other units
_SIGNS = {"least": 1.0, "largest": -1.0}


class PieceSelection:
    """The kind of surrogate with the best evidence.

    It is one smooth form, one over a plane, or the least or the largest of several.
    """

    def __init__(
        self, dimension: int, features: Sequence[Features | None], rng: np.random.Generator
    ) -> None:
        self._dimension = dimension
        self._whole = FormSelection(dimension, features, rng)
        self._rational = RationalFit(dimension, features, rng)
        self._pieces = {k: PieceFit(sign, dimension, features, rng) for k, sign in _SIGNS.items()}
        self._retry_at: dict[str, float] = {}
        self._last: Surrogate | None = None
        self._winner, self._range, self._size = "smooth", (0.0, 0.0), 0

    def __call__(self, u: Array, g: Array, thorough: bool, beta: float) -> Surrogate:
        due, found = self._due(u, g, thorough), dict[str, tuple[float, Surrogate]]()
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
                self._retry_at[kind] = _RETRY_GROWTH * len(g) * (kind != "least")
                self._pieces[kind].pause(partition)
            elif fitted := self._pieces[kind](proposed[kind], g, thorough):
                found[kind] = fitted
        if "rational" in due and self._may_have_pole(u, g, beta):
            process = self._rational(u, g, thorough, beta)
            found["rational"] = self._rational.cost, process
        if not found:
            found["smooth"] = self._smooth(u, g, thorough, beta)
        self._winner = min(found, key=lambda kind: found[kind][0])
        for kind in found:
            if found[kind][0] > found[self._winner][0] + _HOPELESS and kind != "least":
                self._retry_at[kind] = _RETRY_GROWTH * len(g)
        self._last, self._size = found[self._winner][1], len(g)
        return self._last

    def _smooth(self, u: Array, g: Array, thorough: bool, beta: float) -> tuple[float, Surrogate]:
        process = self._whole(u, g, thorough, beta)
        return self._whole.cost, process

    def _due(self, u: Array, g: Array, thorough: bool) -> set[str]:
        """The kinds to fit. While one process foresees the calls, pieces are seldom looked for."""
        if not 2 * self._range[0] <= g.min() <= g.max() <= 2 * self._range[1]:
            self._retry_at = {}  # a call unlike all the others
        self._range = min(g.min(), -np.median(np.abs(g))), max(g.max(), np.median(np.abs(g)))
        due = {k for k in ("smooth", "rational", *_SIGNS) if len(g) >= self._retry_at.get(k, 0)}
        if (last := self._last) is None or self._winner in _SIGNS:
            return due
        mean, sd = last.predict(u[self._size :])
        errors, bound = mean - last.warp(g[self._size :]), SURPRISE * np.hypot(sd, last.noise)
        for kind, sign in _SIGNS.items():
            growth = len(g) / max(self._pieces[kind].searched_at, 1)
            if growth < _LOOK_GROWTH[kind] and not np.any(sign * errors > bound):
                due -= set() if thorough and sign > 0 else {kind}
        return due

    def _may_have_pole(self, u: Array, g: Array, beta: float) -> bool:
        """Some likely failure is deeper than any margin, but a good part of them are not."""
        deep = g[(g <= 0) & (remoteness(u, beta) <= 1)] < -g.max()
        enough = np.sum(g > -g.max()) >= 2 * self._dimension + SPARE_CALLS
        return bool(enough and deep.any() and deep.mean() <= _DEEP_SHARE)
