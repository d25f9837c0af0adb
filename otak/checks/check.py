"""What a check is: a way to refute an answer by calling the model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from otak._types import Array
from otak.inference.calibration import MODE_THAT_MATTERS, reliability_index
from otak.inference.estimate import Estimate
from otak.inference.request import Request
from otak.inference.settings import USUAL_TARGET
from otak.inference.study import Study
from otak.inference.system import SystemPosterior
from otak.inference.view import View
from otak.sampling.clusters import FEW_INPUTS, clusters

MODE_POINTS = 600
"""The failing points that are sorted into modes."""

_MOST_CLUSTERS = 8  # the failures are sorted into so many modes at most
# A mode is ignored if its share of the probability is under this fraction of the target.
_LEAST_MODE = 0.4
_MOST_MISSED = 0.2  # of the probability: however loose the target, such a mode is searched for
_SAME_MODE = 0.65  # the cosine between two clusters, above which they may be one mode
_MOST_NOISE = 0.5  # of a margin's variance: beyond, the inputs' extremes no longer decide
_TOLERANCE = 2.5  # standard deviations: an honest posterior misses one forecast in eighty


def least_share(target: float) -> float:
    """Of the least mode that matters: a smaller one would leave the answer in its interval."""
    return float(np.clip(2 * target, MODE_THAT_MATTERS, _MOST_MISSED))


@dataclass(frozen=True)
class Claim:
    """An estimate of the event of a `view`, put up for checking."""

    view: View
    estimate: Estimate
    bound: float | None = None
    """If given, all that is claimed is that failure is rarer than this."""
    is_final: bool = False
    """The run is about to say that it has found no failure."""

    @classmethod
    def last(cls, study: Study) -> "Claim":
        """The estimate that was reported last."""
        view = View.of(study)
        if study.moved is not None:
            view = replace(view, problem=study.moved, threshold_moves=True)
        return cls(view, study.estimate)

    @cached_property
    def system(self) -> SystemPosterior:
        """With the noise that is typical of failure, so that its limit state is where that lies."""
        estimate = self.estimate
        return SystemPosterior(self.view.problem, estimate.surrogates, typical=estimate.noise)

    @property
    def least_share(self) -> float:
        return least_share(self.view.study.settings.target)

    @property
    def beta(self) -> float | None:
        """The reliability index of the least mode that matters; None if no failure is known."""
        if self.bound is None and not self.estimate.failures:
            return None
        beta = float(-ndtri(self.bound or self.least_share * self.estimate.probability))
        if (noise := self.estimate.noise) is None:
            return beta
        # With the help of as much noise, a mode is that likely from farther out.
        share = np.max(noise**2) / max(reliability_index(self.estimate.probability), 1.0) ** 2
        return beta / float(np.sqrt(1 - min(share, _MOST_NOISE)))

    @cached_property
    def modes(self) -> list[Array]:
        """Points of each predicted failure mode: clusters, joined where failure lies between."""
        if not (failures := self.estimate.failures):
            return []
        system, u = self.system, failures.resample(MODE_POINTS, self.view.rng)
        most = _MOST_CLUSTERS if u.shape[1] <= FEW_INPUTS else 2
        found = clusters(u, most, system.deciding_part(u))
        safe = system.margin(np.array([group.mean(axis=0) for group in found])) > 0
        groups = [g for i, own in enumerate(found) for g in (_opposed(own) if safe[i] else [own])]
        modes: list[Array] = []
        for group in sorted(groups, key=len, reverse=True):
            for i, mode in enumerate(modes):
                a, b = group.mean(axis=0), mode.mean(axis=0)
                aligned = a @ b > _SAME_MODE * np.linalg.norm(a) * np.linalg.norm(b)
                if aligned and system.margin((a + b)[None] / 2)[0] <= 0:
                    modes[i] = np.vstack([mode, group])
                    break
            else:
                modes.append(group)
        least = _LEAST_MODE * np.clip(
            self.view.study.settings.target, USUAL_TARGET, _MOST_MISSED / 2
        )
        return [mode for mode in modes if len(mode) >= least * len(u)]

    @cached_property
    def centres(self) -> Array:
        """That of each of the `modes`."""
        return np.reshape([u.mean(axis=0) for u in self.modes], (-1, self.view.dimension))


class Check(ABC):
    """It is asked again after each step, and an answer stands once no check proposes a call."""

    @abstractmethod
    def propose(self, claim: Claim, count: int) -> Request:
        """About `count` calls that could refute `claim`, in the points of its view; or none."""

    def unexplained(self, claim: Claim) -> float:
        """The probability that the calls so far leave room for, on top of what is claimed."""
        return 0.0

    def unconfirmed(self, claim: Claim) -> float:
        """The part of the claimed probability that no call has borne out yet."""
        return 0.0


@dataclass(frozen=True)
class Forecast:
    """A call is foreseen if its margin lies between `low` and `high`."""

    component: int
    point: Array
    low: float
    high: float

    @classmethod
    def of(
        cls, system: SystemPosterior, component: int, point: Array, failing: Array, harmless: float
    ) -> "Forecast":
        """An error is no miss within the `harmless` share of the `failing` points' depth."""
        band = system.surrogates[component].band(point[None], _TOLERANCE, harmless, failing)
        return cls(component, point, *band[:, 0])

    def holds(self, view: View) -> bool:
        margin = view.margin_at(self.component, self.point)
        if np.isnan(margin) and view.study.failed_calls_fail:  # it counts as a failure of any depth
            return self.low == -np.inf
        return bool(self.low <= margin <= self.high)


def _opposed(u: Array) -> list[Array]:
    """The two halves of a cluster, if it has joined modes on opposite sides of the origin."""
    halves = clusters(u, 2)
    return halves if halves[0].mean(axis=0) @ halves[-1].mean(axis=0) < 0 else [u]
