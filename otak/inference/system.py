"""The posteriors of an event's components, read together."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations

import numpy as np
from scipy.special import ndtr

from otak._types import Array
from otak.inference.gates import deciding, failing
from otak.problem.problem import Gate, Limit, Problem, joined
from otak.surrogates.noise import NoiseLaw
from otak.surrogates.posterior import Posterior, standardised


class SystemPosterior:
    """The posterior of each component of an `event`; a single limit state is a system of one.

    The pieces of a margin are like components that share their calls. So `problem` is the event
    in terms of the posteriors' `parts`, of which `components` gives the owners, and `means` and
    `sds` are lists with one array for each part. Unless `by_parts`, each posterior stays whole.
    `units` has a typical margin of each part, by default the spread of its values.

    The noise of a model is one more random input for each component. So a point may have
    `dimension` coordinates, the last of which are those of the noise. At a point without them,
    each noise has its `typical` normal score, which by default leaves it out.
    """

    def __init__(
        self,
        event: Problem,
        surrogates: Sequence[Posterior],
        by_parts: bool = True,
        units: Sequence[float] = (),
        typical: Array | None = None,
    ) -> None:
        self.event, self.surrogates, self._typical = event, surrogates, typical
        self.has_noise = any(part.noise for surrogate in surrogates for part in surrogate.parts)
        self.inputs = event.space.dimension
        self.dimension = self.inputs + (len(surrogates) if self.has_noise else 0)
        parts = [s.parts if by_parts else [s] for s in surrogates]
        self.parts = [part for own in parts for part in own]
        self.components = np.repeat(range(len(surrogates)), [len(own) for own in parts])
        limits: list[Limit] = []
        gates = []
        for limit in event.limits:
            first, surrogate = len(limits), surrogates[limit.component]
            gates.append(surrogate.gate(first, limit.sign > 0) if by_parts else first)
            own = np.flatnonzero(self.components == limit.component).tolist()
            limits += [replace(limit, component=part) for part in own]

        def expanded(gate: Gate) -> Gate | int:
            members = (expanded(m) if isinstance(m, Gate) else gates[m] for m in gate.members)
            return joined(gate.union, members)

        root = expanded(event.gate)
        gate = root if isinstance(root, Gate) else Gate(True, (root,))
        components = tuple(event.components[c] for c in self.components)
        self.problem = replace(event, components=components, limits=tuple(limits), gate=gate)
        self._owners = np.array([limit.component for limit in limits])
        units = units or [float(np.std(part.values)) or 1.0 for part in self.parts]
        self.units = [units[part] for part in self._owners]

    @property
    def has_parts(self) -> bool:
        return len(self.parts) > len(self.surrogates)

    @property
    def noise_laws(self) -> list[NoiseLaw]:
        """There is none unless the model is known to be noisy."""
        return [part.noise_law for s in self.surrogates for part in s.parts if part.noise_law]

    @cached_property
    def _mixing(self) -> Array:
        """The root of the correlations between the noises of outputs that come from one call."""
        matrix, components = np.eye(len(self.surrogates)), self.event.components
        scores = [
            sum(part.noise_law.scores for part in surrogate.parts if part.noise_law)
            for surrogate in self.surrogates
        ]
        for a, b in combinations(range(len(matrix)), 2):
            first, second = scores[a], scores[b]
            if components[a].model == components[b].model and np.any(first) and np.any(second):
                link = np.dot(first, second) / np.linalg.norm(first) / np.linalg.norm(second)
                matrix[a, b] = matrix[b, a] = link
        values, axes = np.linalg.eigh(matrix)
        return axes * np.sqrt(np.maximum(values, 0.0)) @ axes.T

    def noise_scores(self, points: Array) -> Array:
        """The normal score of each component's noise, at each point."""
        if points.shape[1] > self.inputs:
            return points[:, self.inputs :] @ self._mixing
        typical = np.zeros(len(self.surrogates)) if self._typical is None else self._typical
        return np.tile(typical, (len(points), 1))

    def noisy(self, points: Array, means: Sequence[Array], draw: int = 0) -> list[Array]:
        """The `means` with their noise, under one `draw` of its law."""
        if not self._adds_noise(points):
            return list(means)
        scores = self.noise_scores(points)[:, self.components].T
        u, rows = points[:, : self.inputs], zip(self.parts, means, scores, strict=True)
        return [mean + part.noise_at(u, mean, z, draw) for part, mean, z in rows]

    def _adds_noise(self, points: Array) -> bool:
        return self.has_noise and (points.shape[1] > self.inputs or self._typical is not None)

    def means(self, points: Array, draw: int = 0) -> list[Array]:
        u = points[:, : self.inputs]
        return self.noisy(points, [part.mean(u) for part in self.parts], draw)

    def predict(self, points: Array) -> tuple[list[Array], list[Array]]:
        means, sds = self.predict_noise_free(points)
        return self.noisy(points, means), sds

    def predict_noise_free(self, points: Array) -> tuple[list[Array], list[Array]]:
        u = points[:, : self.inputs]
        means, sds = zip(*(part.predict(u) for part in self.parts), strict=True)
        return list(means), list(sds)

    def _gaps(self, means: Sequence[Array]) -> list[Array]:
        """Each limit's margin, in the warped units of its part."""
        return [
            limit.sign * (means[part] - self.parts[part].warp(np.array(limit.offset)))
            for limit, part in zip(self.problem.limits, self._owners, strict=True)
        ]

    def _margins(self, means: Sequence[Array]) -> list[Array]:
        return [gap / unit for gap, unit in zip(self._gaps(means), self.units, strict=True)]

    def margin(self, u: Array, draw: int = 0) -> Array:
        """At most 0 where the means fail, under one `draw` of the noise's law; free of units."""
        return self.problem.gate.margin(self._margins(self.means(u, draw)))

    def hopeful_margin(self, u: Array, deviations: float) -> Array:
        """`margin`, if every limit is safer than its mean by so many standard `deviations`."""
        means, sds = self.predict(u)
        rows = zip(self._margins(means), self._owners, self.units, strict=True)
        return self.problem.gate.margin([m + deviations * sds[p] / unit for m, p, unit in rows])

    def fails(self, means: Sequence[Array]) -> Array:
        return self.problem.gate.margin(self._margins(means)) <= 0

    def perturbed_margins(self) -> list[Callable[[Array], Array]]:
        """For each way to fail, its margin moved by the last coordinate, in standard deviations."""

        def margin(member: Gate | int, points: Array) -> Array:
            if isinstance(member, Gate):
                values = [margin(inner, points) for inner in member.members]
                return np.min(values, axis=0) if member.union else np.max(values, axis=0)
            limit = self.problem.limits[member]
            u, part = points[:, : self.inputs], self.parts[limit.component]
            mean, sd = part.predict(u)
            if self._adds_noise(points[:, :-1]):
                scores = self.noise_scores(points[:, :-1])
                mean = mean + part.noise_at(u, mean, scores[:, self.components[limit.component]])
            gap = limit.sign * (mean - part.warp(np.array(limit.offset)))
            return (gap + points[:, -1] * sd) / self.units[member]

        gate = self.problem.gate
        return [partial(margin, member) for member in (gate.members if gate.union else [gate])]

    def scores(self, means: Sequence[Array], sds: Sequence[Array]) -> list[Array]:
        """Each limit's margin in standard deviations."""
        pairs = zip(self._gaps(means), self._owners, strict=True)
        return [standardised(margin, sds[component]) for margin, component in pairs]

    def chance(self, means: Sequence[Array], sds: Sequence[Array]) -> Array:
        """The probability of failure of each point."""
        return failing(self.problem.gate, [ndtr(-z) for z in self.scores(means, sds)])

    def deciding(self, u: Array) -> Array:
        """The component whose margin is the system's, at each point."""
        return self.components[self.deciding_part(u)]

    def first_to_fail(self, u: Array, order: Sequence[int]) -> Array:
        """At each point, the first of the components that fails the system alone, if one does."""
        found, margins = self.deciding(u), self._margins(self.means(u))
        for component in reversed(order):
            own = self.components[self._owners, None] == component
            found[self.problem.gate.margin(list(np.where(own, margins, np.inf))) <= 0] = component
        return found

    def deciding_part(self, u: Array) -> Array:
        if len(self.parts) == 1:
            return np.zeros(len(u), dtype=int)
        return self._owners[deciding(self.problem.gate, np.array(self._margins(self.means(u))))]
