"""One event of a study, and the study's calls as they bear on it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.distance import cdist

from otak._geometry import slopes
from otak._types import Array
from otak.evaluation.crash_region import CrashRegion
from otak.evaluation.dataset import Dataset
from otak.evaluation.ledger import Order
from otak.inference.request import Request
from otak.inference.study import Study
from otak.inference.system import SystemPosterior
from otak.problem.design_map import DesignMap
from otak.problem.problem import Problem
from otak.problem.sweep import Slice
from otak.surrogates.wrappers import Mapped

_COARSE_STEP = 0.1  # standard deviations, for the slope of a coarse model
_SAME_POINT = 1e-6  # two points that are nearer than this are one
_SAME_CALL = 0.02  # a call this near to a point stands for it, since a solver may round its inputs


@dataclass(frozen=True)
class View:
    """What an estimate and its checks work on. Its points have the `dimension` of its `problem`.

    For a probability, that is the study's own event. A quantile has another threshold, and a point
    of a curve lies on a slice of the study's `inputs`. A constraint of a design has a law of its
    own, and only some of the study's `components`.
    """

    study: Study
    problem: Problem
    rng: np.random.Generator
    notes: dict[str, str]
    """Sentences for the status message, each under its subject."""
    inputs: Slice | DesignMap = field(default_factory=Slice)
    threshold_moves: bool = False
    """No one threshold then decides the side of tied outputs, which are left as they are."""
    components: tuple[int, ...] = ()
    """The place in the study of each of its own, unless they are the same."""

    @classmethod
    def of(cls, study: Study) -> "View":
        return cls(study, study.problem, study.rng, study.notes)

    @property
    def dimension(self) -> int:
        return self.problem.space.dimension

    def place(self, component: int) -> int:
        """That of one of its components in the study."""
        return self.components[component] if self.components else component

    def read(self, fitted: SystemPosterior) -> SystemPosterior:
        """The study's posteriors for this event, whatever thresholds they were fitted around."""
        places = [self.place(c) for c in range(len(self.problem.components))]
        components = tuple(fitted.event.components[place] for place in places)
        pairs = zip(components, self.problem.components, strict=True)
        shifts = [float(own.margin(np.array(wanted.threshold))) for own, wanted in pairs]
        limits = tuple(
            replace(m, offset=m.offset + shifts[m.component]) for m in self.problem.limits
        )
        event = replace(self.problem, components=components, limits=limits)
        posteriors = [fitted.surrogates[place] for place in places]
        if not self.inputs.is_whole:
            posteriors = [Mapped(posterior, self.inputs) for posterior in posteriors]
        return SystemPosterior(event, posteriors)

    def without_reach(self) -> "View":
        """With only the calls that lie on its very slice."""
        return replace(self, inputs=self.inputs.exact())

    def lift(self, request: Request) -> Request:
        """The same calls, as the study must be asked for them."""
        if not len(request.u):
            return request
        if self.components and request.components is not None:
            request = replace(request, components=np.array(self.components)[request.components])
        return replace(request, u=self.inputs.ask(request.u))

    def near(self, u: Array) -> Array:
        """Those of the study's points `u` that count as points of this view."""
        return self.inputs.project(u[self.inputs.near(u)])

    def data(self, component: int = 0) -> Dataset:
        data = self.study.data(self.place(component))
        if self.threshold_moves:
            read = self.problem.components[component]
            data = replace(data, component=read, g=read.margin_of(data.y))
        if not self.inputs.is_whole:
            data = data[self.inputs.near(data.u)]
        if self.inputs.is_whole:
            return data
        return replace(data, u=self.inputs.project(data.u), slopes=None)

    def slope_at(self, component: int, point: Array) -> Array | None:
        """The slope at the call at `point`, if its gradient or a coarse model can give it."""
        data, lift = self.study.data(self.place(component)), self.inputs.lift
        gaps = np.linalg.norm(data.u - lift(point[None]), axis=1)
        if gaps.min(initial=np.inf) >= _SAME_CALL:
            return None
        row = int(np.argmin(gaps))
        if data.slopes is None:
            return self._coarse_slope(component, point, data.g[row])
        whole = data.slopes[row]
        slope = slopes(lambda u: lift(u) @ whole, point[None], _SAME_CALL)[0]
        return slope if np.isfinite(slope).all() else None

    def _coarse_slope(self, component: int, point: Array, margin: float) -> Array | None:
        """By finite differences, if the coarse model gives about the same `margin` at `point`."""
        if (coarse := self.study.coarse) is None:
            return None
        around = self.inputs.lift(point + _COARSE_STEP * np.eye(len(point) + 1, len(point), -1))
        rises = coarse.rises(self.place(component), around, margin)
        return None if rises is None else rises / _COARSE_STEP

    def margin_at(self, component: int, point: Array) -> float:
        """What the call at `point` gave, or NaN."""
        data = self.data(component)
        gaps = np.linalg.norm(data.u - self.problem.space.canonical(point[None]), axis=1)
        return float(data.g[np.argmin(gaps)]) if gaps.min(initial=np.inf) < _SAME_CALL else np.nan

    def running(self, component: int = 0) -> Array:
        return self.near(self.study.running(self.place(component)))

    def crash_regions(self) -> dict[int, CrashRegion]:
        """Where calls fail in the study's space, by one of its own components for each model."""
        own = self.problem.one_component_per_model
        found = {c: self.study.observations(self.place(c)).crash_region for c in own}
        return {c: region for c, region in found.items() if region is not None and len(region.bad)}

    def is_running(self, point: Array, component: int) -> bool:
        if not self.inputs.is_whole:
            return bool(
                self._among(point[None], [*self.study.plain.running.values()], component)[0]
            )
        return self.study.is_running(point, self.place(component))

    def is_new(self, u: Array, component: int = 0, anywhere: bool = False) -> Array:
        """As the study's; and a slice that has moved a little must not repeat its calls."""
        new = self.study.is_new(self.inputs.lift(u), self.place(component), anywhere)
        if not self.inputs.is_whole:
            ledger = self.study.plain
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
