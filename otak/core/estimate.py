"""From a surrogate and a formula to a probability, its two errors, and the calls to make next."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from otak._types import Array
from otak.core import density
from otak.core.density import Modes
from otak.core.groups import Limit
from otak.core.limit_state import LimitState
from otak.core.surrogate import Surrogate
from otak.learning.errors import correlation_root, draw, representatives
from otak.sampling.clusters import ClusterMixture
from otak.sampling.population import Population

_DRAWS = 8  # of the responses at each point of a sample: they give its chance to fail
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


@dataclass(frozen=True)
class Belief:
    """The margin at standard points, as far as a `surrogate` knows the solver."""

    limit_state: LimitState
    surrogate: Surrogate

    def margins(self, u: Array, normals: Array) -> Array:
        """For a row of the fields' normal scores a point, or a stack of such matrices."""
        margins = np.empty(normals.shape[:-1])
        block = max(self.limit_state.block * len(u) // max(margins.size, 1), 1)
        for rows in (slice(start, start + block) for start in range(0, len(u), block)):
            table = self.limit_state.table(u[rows])
            sent = self.limit_state.sent(table)
            responses = self.surrogate.at(np.nan_to_num(sent))(normals[..., rows, :])
            own = self.limit_state.margins(table, responses)
            margins[..., rows] = np.where(np.isfinite(sent).all(axis=1), own, np.nan)
        return margins

    def median(self, u: Array) -> Array:
        return self.margins(u, np.zeros((len(u), self.surrogate.fields)))

    def modes(self, rng: np.random.Generator) -> Modes | None:
        """With the errors as more inputs, particles also go where failure is only possible."""
        size = self.limit_state.dimension

        def margin(points: Array) -> Array:
            margins = self.margins(points[:, :size], points[:, size:])
            return np.nan_to_num(margins, nan=np.finfo(float).max)

        found = density.particles(margin, size + self.surrogate.fields, rng)
        smooth = Belief(self.limit_state, self.surrogate.unrounded())
        return None if found is None else Modes.of(found[:, :size], smooth.median, rng)

    def sample(
        self, mixture: ClusterMixture, size: int, rng: np.random.Generator, draws: int = _DRAWS
    ) -> "Sample":
        population = mixture.draw(size, rng)
        normals = rng.standard_normal((draws // 2, size, self.surrogate.fields))
        margins = self.margins(population.u, np.vstack([0 * normals[:1], normals, -normals]))
        chances, undefined = np.mean(margins[1:] <= 0, axis=0), np.isnan(margins[0])
        return Sample(population, chances, margins[0] <= 0, float(population.weights @ undefined))


@dataclass(frozen=True)
class Sample:
    """Each point's chance to fail, and whether it does at the median responses."""

    population: Population
    chances: Array
    fails: Array
    undefined: float
    """The probability that a formula has no value."""

    @property
    def likeliest(self) -> Array:
        """The point nearest to the origin that fails; the origin, if none does."""
        u = self.population.u[self.fails]
        return u[np.argmin(np.linalg.norm(u, axis=1))] if len(u) else 0 * self.population.u[0]

    @cached_property
    def possible(self) -> Population:
        """The points that may fail, weighted by that chance."""
        population = self.population
        weights = population.weights * self.chances
        return Population(population.u, weights, population.size)[weights > 0]


class Paths:
    """Joint draws of the responses, at some of the points of a `sample` whose sign is uncertain."""

    def __init__(self, belief: Belief, sample: Sample, rng: np.random.Generator) -> None:
        self._belief, limit_state, surrogate = belief, belief.limit_state, belief.surrogate
        population, doubts = sample.population, sample.chances * (1 - sample.chances)
        count = int(np.clip(_PATH_NUMBERS // (_PATHS * limit_state.width), _FEWEST_POINTS, _POINTS))
        rows, factors = representatives(population.weights * doubts**_FLATTENING, count, rng)
        self.u, self._masses = population.u[rows], population.weights[rows] * factors
        self.variance = 0.0
        """Of the probability over the paths."""
        if not len(rows):
            return
        self._table = limit_state.table(self.u)
        self._sent = limit_state.sent(self._table)
        self._responses = surrogate.at(self._sent)
        matrices = surrogate.correlations(self._sent)
        roots = {id(matrix): matrix for matrix in matrices}
        roots = {key: correlation_root(matrix) for key, matrix in roots.items()}
        each = [rng.standard_normal((_PATHS, len(rows))) @ roots[id(m)].T for m in matrices]
        common = np.sqrt(_COMMON_ERROR) * rng.standard_normal((_PATHS, 1, len(each)))
        normals = np.sqrt(1 - _COMMON_ERROR) * np.stack(each, axis=2) + common
        fails = limit_state.margins(self._table, self._responses(normals)) <= 0
        whole = np.var(fails @ self._masses)
        # Each point stands for many, whose own errors would average out.
        own = (self._masses**2 * (1 - 1 / factors)) @ np.var(fails, axis=0)
        self.variance = float(max(whole - own, _LEAST_SPREAD * whole))
        # How fast the probability moves with the error of each field at each point.
        centred = fails - fails.mean(axis=0)
        self._pulls = np.einsum("pn,pnf->fn", centred, normals) / _PATHS * self._masses

    def best_calls(self, running: Array, rng: np.random.Generator) -> Iterator[Array]:
        """Points, each the best given those before it and the solver's inputs that are `running`.

        A call is worth the variance of the probability that it explains. The best of all points
        would lie in the middle of the failures, and the surrogate would be right there alone. So
        each is the best of a few that are drawn where the error counts.
        """
        if not (size := len(self.u)):
            return
        matrices = self._belief.surrogate.correlations(np.vstack([self._sent, running]))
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
            yield self.u[planned[0]]

    def limits(self) -> dict[int, Limit]:
        """Where the responses that hold much of the error fail, the one that holds most first."""
        if not len(self.u):
            return {}
        limit_state, surrogate = self._belief.limit_state, self._belief.surrogate
        median = self._responses(np.zeros((len(self.u), surrogate.fields)))
        units = np.eye(surrogate.fields)[:, None] + np.zeros((len(self.u), 1))
        sd = np.linalg.norm(self._responses(units) - median, axis=0)
        relative = sd.mean(axis=0) / (median.std(axis=0) + np.finfo(float).tiny ** 0.5)
        weights = {}
        for column in np.argsort(-relative)[:_PROBED].tolist():
            ends = np.stack([median, median])
            ends[:, :, column] += np.outer([-1.0, 1.0], sd[:, column])
            low, high = limit_state.margins(self._table, ends) <= 0
            weights[column] = self._masses * (low.astype(float) - high)
        total, limits = sum(np.abs(own).sum() for own in weights.values()), {}
        for column in sorted(weights, key=lambda column: -np.abs(weights[column]).sum()):
            if np.abs(weights[column]).sum() > _LEADING * total:
                sign = 1.0 if weights[column].sum() > 0 else -1.0
                level = np.average(median[:, column], weights=np.maximum(sign * weights[column], 0))
                limits[column] = Limit(float(level), sign)
        return limits
