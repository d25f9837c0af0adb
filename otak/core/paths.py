"""What a surrogate's error does to an answer, and the calls that would remove most of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from otak._types import Array
from otak.core.belief import Belief
from otak.core.groups import Limit
from otak.core.limit_state import LimitState
from otak.learning.errors import correlation_root, draw, representatives

_POINTS = 250  # that paths are drawn at
_PATHS = 200  # they give the surrogate's variance to about 15 %
_PATH_NUMBERS = 20_000_000  # responses held at once; with very many, fewer points are followed
_FEWEST_POINTS = 30  # even so: with fewer, the variance would be noise
_FLATTENING = 0.7  # a power of a point's variance: under 1, nearly sure points are followed too
# The share of the variance that all points have in common: a form that is slightly wrong errs to
# one side everywhere.
_COMMON_ERROR = 0.01
_LEAST_SPREAD = 0.3  # of a variance: what is left after a subtraction must not be sampling noise
_CHOICES = 8  # points for each call: enough to avoid a poor one, and few enough to spread the calls
_EXPLAINED = 1e-3  # the share of its variance under which a point has nothing left to tell
_LEADING = 0.15  # of the error: a response that holds so much is worth a search for its shape
_PROBED = 64  # responses whose part in the error is measured; of more, the most uncertain


Point = tuple[LimitState, Array]
"""A call of a solver, as a standard point of one of the limit states that read it."""


@dataclass(frozen=True)
class Doubts:
    """The standard points `u` at which the error of one `belief` moves an answer.

    It gains a point's mass if the margin is at most 0 there; or if `is_linear`, that mass times the
    margin. The points are followed by their `importance`.
    """

    belief: Belief
    u: Array
    masses: Array
    importance: Array
    is_linear: bool = False

    @classmethod
    def of_signs(cls, belief: Belief, u: Array, masses: Array, variances: Array) -> "Doubts":
        return cls(belief, u, masses, np.abs(masses) * variances**_FLATTENING)

    @classmethod
    def of_values(cls, belief: Belief, u: Array, masses: Array) -> "Doubts":
        normals = np.ones((2, len(u), belief.fields)) * np.reshape([1.0, -1.0], (2, 1, 1))
        errors = np.nan_to_num(np.abs(np.subtract(*belief.margins(u, normals)))) / 2
        return cls(belief, u, masses, np.abs(masses) * errors, is_linear=True)


class Paths:
    """Joint draws of one solver's responses, at some of the points of these `doubts`."""

    def __init__(self, doubts: Sequence[Doubts], rng: np.random.Generator) -> None:
        first = doubts[0].belief
        self._surrogate = surrogate = first.surrogate
        count = _PATH_NUMBERS // (_PATHS * first.limit_state.width)
        importance = np.concatenate([own.importance for own in doubts])
        rows, factors = representatives(importance, min(max(count, _FEWEST_POINTS), _POINTS), rng)
        self._masses = np.concatenate([own.masses for own in doubts])[rows] * factors
        self.points: list[Point] = []
        self.variance = 0.0
        """Of the answer over the paths."""
        self._parts: list[tuple[LimitState, Array, Array]] = []
        starts = np.cumsum([0, *(len(own.u) for own in doubts)])
        owners = np.searchsorted(starts, rows, side="right") - 1
        for k in np.unique(owners):
            belief, places = doubts[k].belief, np.flatnonzero(owners == k)
            u = belief.own(doubts[k].u[rows[places] - starts[k]])
            self._parts.append((belief.limit_state, belief.limit_state.table(u), places))
            self.points += [(belief.limit_state, point) for point in u]
        if not len(rows):
            return
        self._sent = np.vstack([own.sent(table) for own, table, _ in self._parts])
        self._responses = surrogate.at(self._sent)
        matrices = surrogate.correlations(self._sent)
        roots = {id(matrix): matrix for matrix in matrices}
        roots = {key: correlation_root(matrix) for key, matrix in roots.items()}
        each = [rng.standard_normal((_PATHS, len(rows))) @ roots[id(m)].T for m in matrices]
        common = np.sqrt(_COMMON_ERROR) * rng.standard_normal((_PATHS, 1, len(each)))
        normals = np.sqrt(1 - _COMMON_ERROR) * np.stack(each, axis=2) + common
        margins = self._margins(self._responses(normals))
        is_linear = np.array([own.is_linear for own in doubts])[owners]
        values = np.where(is_linear, np.nan_to_num(margins), margins <= 0)
        whole = np.var(values @ self._masses)
        # Each point stands for many, whose own errors would average out.
        own = (self._masses**2 * (1 - 1 / factors)) @ np.var(values, axis=0)
        self.variance = float(max(whole - own, _LEAST_SPREAD * whole))
        self._sizes = np.abs(self._masses) * np.where(is_linear, values.std(axis=0), 1.0)
        # How fast the answer moves with the error of each field at each point.
        centred = values - values.mean(axis=0)
        self._pulls = np.einsum("pn,pnf->fn", centred, normals) / _PATHS * self._masses

    def _margins(self, responses: Array) -> Array:
        each = [own.margins(table, responses[:, places]) for own, table, places in self._parts]
        return np.hstack(each)

    def best_calls(self, running: Array, rng: np.random.Generator) -> Iterator[Point]:
        """Points, each the best given those before it and the solver's inputs that are `running`.

        A call is worth the variance of the answer that it explains. The best of all points
        would lie in the middle of the failures, and the surrogate would be right there alone. So
        each is the best of a few that are drawn where the error counts.
        """
        if not (size := len(self.points)):
            return
        matrices = self._surrogate.correlations(np.vstack([self._sent, running]))
        links = {id(matrix): matrix for matrix in matrices}
        pulls = {key: self._pulls[[id(m) == key for m in matrices]] for key in links}
        odds, planned = np.linalg.norm(self._pulls, axis=0), list(range(size, size + len(running)))
        while odds.any():
            rows = draw(odds, _CHOICES, rng)
            gains = np.zeros(len(rows))
            for key, matrix in links.items():
                for row in planned:
                    matrix -= np.outer(matrix[row], matrix[row]) / max(matrix[row, row], _EXPLAINED)
                    np.clip(matrix, -1.0, 1.0, out=matrix)
                left = np.diagonal(matrix)[rows]
                explained = matrix[:size, rows] / np.sqrt(np.maximum(left, _EXPLAINED))
                # The first two terms in Hermite polynomials of the errors.
                own = (pulls[key] @ explained) ** 2 + (np.abs(pulls[key]) @ explained**2) ** 2 / 2
                gains += own.sum(axis=0) * (left > _EXPLAINED)
            planned = [int(rows[np.argmax(gains)])]
            odds[planned] = 0.0
            yield self.points[planned[0]]

    def limits(self) -> dict[int, Limit]:
        """Where the responses that hold much of the error fail, the one that holds most first."""
        if not self.points:
            return {}
        surrogate = self._surrogate
        median = self._responses(np.zeros((len(self.points), surrogate.fields)))
        units = np.eye(surrogate.fields)[:, None] + np.zeros((len(self.points), 1))
        sd = np.linalg.norm(self._responses(units) - median, axis=0)
        relative = sd.mean(axis=0) / (median.std(axis=0) + np.finfo(float).tiny ** 0.5)
        weights = {}
        for column in np.argsort(-relative)[:_PROBED].tolist():
            ends = np.stack([median, median])
            ends[:, :, column] += np.outer([-1.0, 1.0], sd[:, column])
            low, high = self._margins(ends) <= 0
            weights[column] = self._sizes * (low.astype(float) - high)
        total, limits = sum(np.abs(own).sum() for own in weights.values()), {}
        for column in sorted(weights, key=lambda column: -np.abs(weights[column]).sum()):
            if np.abs(weights[column]).sum() > _LEADING * total:
                sign = 1.0 if weights[column].sum() > 0 else -1.0
                level = np.average(median[:, column], weights=np.maximum(sign * weights[column], 0))
                limits[column] = Limit(float(level), sign)
        return limits
