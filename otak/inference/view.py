"""One event of a study, and the study's calls as they bear on it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.distance import cdist

from otak._types import Array
from otak.evaluation.dataset import Dataset
from otak.evaluation.ledger import Order
from otak.inference.request import Request
from otak.inference.study import Study
from otak.inference.system import SystemPosterior
from otak.problem.problem import Problem
from otak.problem.sweep import Slice
from otak.surrogates.wrappers import Mapped

_SAME_POINT, _SAME_CALL = 1e-6, 0.02  # distances; the second allows for a solver's rounded inputs


@dataclass(frozen=True)
class View:
    """What an estimate and its checks work on. Its points have the `dimension` of its `problem`.

    For a probability, that is the study's own event. A quantile has another threshold, and a point
    of a curve lies on a slice of the study's `inputs`.
    """

    study: Study
    problem: Problem
    rng: np.random.Generator
    notes: dict[str, str]
    """Sentences for the status message, each under its subject."""
    inputs: Slice = field(default_factory=Slice)
    threshold_moves: bool = False
    """No one threshold then decides the side of tied outputs, which are left as they are."""

    @classmethod
    def of(cls, study: Study) -> "View":
        return cls(study, study.problem, study.rng, study.notes)

    @property
    def dimension(self) -> int:
        return self.problem.space.dimension

    def read(self, fitted: SystemPosterior) -> SystemPosterior:
        """The study's posteriors for this event, whatever thresholds they were fitted around."""
        pairs = zip(fitted.event.components, self.problem.components, strict=True)
        shifts = [float(own.margin(np.array(wanted.threshold))) for own, wanted in pairs]
        limits = tuple(
            replace(m, offset=m.offset + shifts[m.component]) for m in self.problem.limits
        )
        event = replace(self.problem, components=fitted.event.components, limits=limits)
        posteriors = [Mapped(p, self.inputs) if self.inputs.axes else p for p in fitted.surrogates]
        return SystemPosterior(event, posteriors)

    def without_reach(self) -> "View":
        """With only the calls that lie on its very slice."""
        return replace(self, inputs=replace(self.inputs, reach=_SAME_POINT))

    def lift(self, request: Request) -> Request:
        """The same calls, as the study must be asked for them."""
        return replace(request, u=self.inputs.lift(request.u)) if len(request.u) else request

    def near(self, u: Array) -> Array:
        """Those of the study's points `u` that count as points of this view."""
        return self.inputs.project(u[self.inputs.near(u)])

    def data(self, component: int = 0) -> Dataset:
        data = self.study.data(component)
        if self.threshold_moves:
            read = self.problem.components[component]
            data = replace(data, component=read, g=read.margin_of(data.y))
        if self.inputs.axes:
            data = data[self.inputs.near(data.u)]
        return replace(data, u=self.inputs.project(data.u))

    def margin_at(self, component: int, point: Array) -> float:
        """What the call at `point` gave, or NaN."""
        data = self.data(component)
        gaps = np.linalg.norm(data.u - self.problem.space.canonical(point[None]), axis=1)
        return float(data.g[np.argmin(gaps)]) if gaps.min(initial=np.inf) < _SAME_CALL else np.nan

    def running(self, component: int = 0) -> Array:
        return self.near(self.study.running(component))

    def is_running(self, point: Array, component: int) -> bool:
        if self.inputs.axes:
            return bool(
                self._among(point[None], [*self.study.ledger.running.values()], component)[0]
            )
        return self.study.is_running(point, component)

    def is_new(self, u: Array, component: int = 0, anywhere: bool = False) -> Array:
        """As the study's; and a slice that has moved a little must not repeat its calls."""
        new, ledger = self.study.is_new(self.inputs.lift(u), component, anywhere), self.study.ledger
        if self.inputs.axes:
            new &= ~self._among(u, [*ledger.calls, *ledger.running.values()], component)
        return new

    def are_new(self, u: Array, components: Array) -> Array:
        """`is_new`, with a component for each point."""
        new = np.zeros(len(u), dtype=bool)
        for component in np.unique(components):
            new[components == component] = self.is_new(u[components == component], component)
        return new

    def _among(self, u: Array, orders: Sequence[Order], component: int) -> Array:
        model = self.problem.components[component].model
        others = self.near(self.study.standard([o for o in orders if o.model == model]))
        return np.any(cdist(self.problem.space.canonical(u), others) < _SAME_POINT, axis=1)
