"""The posteriors of an event's components, read together."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from otak._types import Array
from otak.inference.gates import deciding, failing
from otak.problem.problem import Gate, Limit, Problem, joined
from otak.surrogates.posterior import Posterior, standardised


class SystemPosterior:
    """The posterior of each component of an `event`; a single limit state is a system of one.

    The pieces of a margin are like components that share their calls. So `problem` is the event
    in terms of the posteriors' `parts`, of which `components` gives the owners, and `means` and
    `sds` are lists with one array for each part. Unless `by_parts`, each posterior stays whole.
    `units` has a typical margin of each part, by default the spread of its values.
    """

    def __init__(
        self,
        event: Problem,
        surrogates: Sequence[Posterior],
        by_parts: bool = True,
        units: Sequence[float] = (),
    ) -> None:
        self.event, self.surrogates = event, surrogates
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

        gate = root if isinstance(root := expanded(event.gate), Gate) else Gate(True, (root,))
        components = tuple(event.components[c] for c in self.components)
        self.problem = replace(event, components=components, limits=tuple(limits), gate=gate)
        self._owners = np.array([limit.component for limit in limits])
        units = units or [float(np.std(part.values)) or 1.0 for part in self.parts]
        self.units = [units[part] for part in self._owners]

    @property
    def has_parts(self) -> bool:
        return len(self.parts) > len(self.surrogates)

    @property
    def is_flexible(self) -> bool:
        return any(part.is_flexible for part in (*self.surrogates, *self.parts))

    def means(self, u: Array) -> list[Array]:
        return [part.mean(u) for part in self.parts]

    def predict(self, u: Array) -> tuple[list[Array], list[Array]]:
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

    def margin(self, u: Array) -> Array:
        """At most 0 where the means fail; free of units."""
        return self.problem.gate.margin(self._margins(self.means(u)))

    def fails(self, means: Sequence[Array]) -> Array:
        return self.problem.gate.margin(self._margins(means)) <= 0

    def perturbed_margins(self) -> list[Callable[[Array], Array]]:
        """For each way to fail, its margin moved by the last coordinate, in standard deviations."""

        def margin(member: Gate | int, points: Array) -> Array:
            if isinstance(member, Gate):
                values = [margin(inner, points) for inner in member.members]
                return np.min(values, axis=0) if member.union else np.max(values, axis=0)
            limit = self.problem.limits[member]
            mean, sd = (part := self.parts[limit.component]).predict(points[:, :-1])
            gap = limit.sign * (mean - part.warp(np.array(limit.offset)))
            return (gap + points[:, -1] * np.hypot(sd, part.noise)) / self.units[member]

        gate = self.problem.gate
        return [partial(margin, member) for member in (gate.members if gate.union else [gate])]

    def scores(self, means: Sequence[Array], sds: Sequence[Array]) -> list[Array]:
        """Each limit's margin in standard deviations."""
        pairs = zip(self._gaps(means), self._owners, strict=True)
        return [standardised(margin, sds[component]) for margin, component in pairs]

    def chance(self, means: Sequence[Array], sds: Sequence[Array]) -> Array:
        """The probability of failure of each point."""
        return failing(self.problem.gate, [ndtr(-z) for z in self.scores(means, sds)])

    def with_noise(self, means: Sequence[Array], rng: np.random.Generator) -> list[Array]:
        pairs = zip(means, self.parts, strict=True)
        return [m + s.noise * rng.standard_normal(m.shape) if s.noise else m for m, s in pairs]

    def deciding(self, u: Array) -> Array:
        """The component whose margin is the system's, at each point."""
        return self.components[self.deciding_part(u)]

    def deciding_part(self, u: Array) -> Array:
        if len(self.parts) == 1:
            return np.zeros(len(u), dtype=int)
        return self._owners[deciding(self.problem.gate, np.array(self._margins(self.means(u))))]
