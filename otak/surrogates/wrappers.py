"""Posteriors that show another one in a different light, and leave it unchanged."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from otak._types import Array
from otak.evaluation.crash_region import CrashRegion
from otak.problem.design_map import DesignMap
from otak.problem.envelope import Envelope
from otak.problem.problem import Gate
from otak.problem.sweep import Slice
from otak.surrogates.noise import NoiseLaw
from otak.surrogates.posterior import Finding, Posterior


class Wrapper(Posterior):
    """Passes on to `inner` whatever does not depend on a point."""

    def __init__(self, inner: Posterior) -> None:
        self.inner, self.values, self.noise = inner, inner.values, inner.noise
        self.widening, self.common_error = inner.widening, inner.common_error
        self.noise_law, self.harmless = inner.noise_law, inner.harmless

    def leave_one_out(self) -> tuple[Array, Array]:
        return self.inner.leave_one_out()

    def residuals(self) -> list[Array | None]:
        return self.inner.residuals()

    def warp(self, g: Array) -> Array:
        return self.inner.warp(g)

    def unwarp(self, value: Array) -> Array:
        return self.inner.unwarp(value)

    def coordinates(self, u: Array) -> Array:
        return self.inner.coordinates(u)

    def kriging(self) -> Any:
        return self.inner.kriging()


class Calibrated(Wrapper):
    """One part, with its standard deviation times `widening`, and the law of its noise.

    It has no uncertainty where calls crash, since no call could remove it. That region is
    accounted for apart.
    """

    def __init__(
        self,
        inner: Posterior,
        widening: float,
        crashes: CrashRegion | None,
        noise_law: NoiseLaw | None = None,
    ) -> None:
        super().__init__(inner)
        self.widening, self.crashes, self.noise_law = widening, crashes, noise_law
        if noise_law is not None:
            self.noise = float(noise_law.size(noise_law.centre[None], np.zeros(1))[0])

    def mean(self, u: Array) -> Array:
        return self.inner.mean(u)

    def predict(self, u: Array) -> tuple[Array, Array]:
        mean, sd = self.inner.widened(u, self.widening)
        return mean, sd if self.crashes is None else sd * ~self.crashes.covers(u)

    def covariance(self, a: Array, b: Array | None = None) -> Array:
        return self.widening**2 * self.inner.covariance(a, b)

    def error_correlation(self, u: Array) -> Array:
        return self.inner.error_correlation(u)

    def mode_hints(self) -> list[tuple[Array, Posterior | None]]:
        return self.inner.mode_hints()

    def finding_at(self, point: Array) -> Finding:
        return self.inner.finding_at(point)

    @property
    def limit_states(self) -> Callable[..., Array] | None:
        return self.inner.limit_states


class Mapped(Wrapper):
    """A posterior of the whole standard space, read on one slice of it or at one design."""

    def __init__(self, inner: Posterior, inputs: Slice | DesignMap) -> None:
        super().__init__(inner)
        self.inputs, self.has_kinks = inputs, inner.has_kinks

    def mean(self, u: Array) -> Array:
        return self.inner.mean(self.inputs.lift(u))

    def predict(self, u: Array) -> tuple[Array, Array]:
        return self.inner.predict(self.inputs.lift(u))

    def covariance(self, a: Array, b: Array | None = None) -> Array:
        lift = self.inputs.lift
        return self.inner.covariance(lift(a), None if b is None else lift(b))

    def error_correlation(self, u: Array) -> Array:
        return self.inner.error_correlation(self.inputs.lift(u))

    def coordinates(self, u: Array) -> Array:
        return self.inner.coordinates(self.inputs.lift(u))

    def kriging(self) -> Any:
        """The inner one has other inputs."""
        return None

    def failing_outputs(self, envelope: Envelope, u: Array) -> tuple[Array, Array] | None:
        return self.inner.failing_outputs(envelope, self.inputs.lift(u))

    def noise_at(self, u: Array, mean: Array, z: Array, draw: int = 0) -> Array:
        return self.inner.noise_at(self.inputs.lift(u), mean, z, draw)

    def noise_size(self, u: Array, mean: Array) -> Array:
        return self.inner.noise_size(self.inputs.lift(u), mean)

    def noise_centres(self) -> list[Array]:
        return [self.inputs.project(centre) for centre in self.inner.noise_centres()]

    def noise_sd(self, u: Array) -> Array:
        return self.inner.noise_sd(self.inputs.lift(u))

    @cached_property
    def parts(self) -> Sequence[Posterior]:
        return [self if p is self.inner else Mapped(p, self.inputs) for p in self.inner.parts]

    def gate(self, first: int, fails_below: bool) -> Gate | int:
        return self.inner.gate(first, fails_below)

    def combine(self, values: Sequence[Array]) -> Array:
        return self.inner.combine(values)

    def candidates(self, part: int, point: Array, others: Callable[[], Array]) -> Array:
        lift = self.inputs.lift
        return self.inputs.project(self.inner.candidates(part, lift(point), lambda: lift(others())))

    def band(self, u: Array, deviations: float, harmless: float, failing: Array) -> Array:
        return self.inner.band(self.inputs.lift(u), deviations, harmless, self.inputs.lift(failing))

    def mode_hints(self) -> list[tuple[Array, Posterior | None]]:
        inputs = self.inputs
        return [(inputs.project(u), p and Mapped(p, inputs)) for u, p in self.inner.mode_hints()]

    def finding_at(self, point: Array) -> Finding:
        return self.inner.finding_at(self.inputs.lift(point))

    @property
    def limit_states(self) -> Callable[..., Array] | None:
        whole = self.inner.limit_states
        return None if whole is None else lambda u, *chosen: whole(self.inputs.lift(u), *chosen)
