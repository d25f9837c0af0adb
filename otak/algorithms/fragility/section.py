"""A study over the inputs and the swept one, and its sections: problems of one probability."""

import copy
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np
from scipy.spatial.distance import cdist

from otak._types import Array
from otak.engine.study import Request, Study
from otak.evaluation.ledger import Order
from otak.learning.hazard import Hazard
from otak.problem.problem import Problem
from otak.problem.sweep import END, Sweep
from otak.results.estimate import Estimate
from otak.surrogates.pieces import Piecewise
from otak.surrogates.surrogate import Surrogate

NEAR = END / 4
"""An eighth of the interval: calls that are farther along it test no section."""

_SAME_POINT = 1e-6
_STRIDE = 20  # calls: so many more change a fit by a twentieth
# The methods of surrogates, and of regions where calls fail, that take standard points.
_READERS = {
    *("mean", "predict", "covariance", "read_at", "band"),
    *("likeness", "sides", "critical", "score", "covers"),
}
Returned = TypeVar("Returned")


class SweptStudy(Study):
    """The swept input has an `axis` of the standard space, and no law."""

    @cached_property
    def sweep(self) -> Sweep:
        return Sweep(self.settings["Input"], *self.settings["Interval"])

    @cached_property
    def axis(self) -> int:
        return int(np.searchsorted(self.problem.space.random, self.sweep.column))

    @cached_property
    def _others(self) -> Problem:
        return self.sweep.section(self.problem)

    @property
    def section_problem(self) -> Problem:
        return replace(self.problem, space=self._others.space)

    @property
    def floor(self) -> float:
        """The least probability that matters."""
        return self.settings["TargetProbability"] or self.settings["MinimumProbability"]

    @property
    def stride(self) -> int:
        """The tests to choose on one fit: a curve has many, and a large design fits slowly."""
        return 1 if self.settings["TargetProbability"] else 1 + len(self.ledger.calls) // _STRIDE

    def hazards(self) -> dict[int, Hazard]:
        """None: a region has no probability here, and each section accounts for its own part."""
        return {}

    def orders(self, request: Request) -> list[Order]:
        """Only the user's own points may lie outside the interval."""
        u = request.u.copy()
        for point in (point for point in u if point.tobytes() not in self._physical):
            point[self.axis] = np.clip(point[self.axis], -END, END)
        return super().orders(replace(request, u=u))

    def _to_physical(self, u: Array) -> Array:
        """Rounding must not take a call out of the interval."""
        x, places = super()._to_physical(u), u[:, self.axis]
        ends = np.abs(places) == END
        x[ends, self.sweep.column] = self.sweep.values(places[ends])
        return x


class Section(Study):
    """What the default method sees of `whole` with the swept input at `place`.

    Its calls are those within `reach` of it. They only serve the safeguards: the surrogates are
    those of the whole study, which has learnt from all.
    """

    def __init__(self, whole: SweptStudy, place: float) -> None:
        self.whole, self.place, self.reach = whole, place, NEAR
        self.problem, self.ledger = whole.section_problem, whole.ledger
        self.settings, self.seed, self.notes = copy.copy(whole.settings), whole.seed, {}
        self.settings.given = whole.settings.given | {"Surrogate": None}  # it has one input more
        self.dimension, self.rng = whole.dimension - 1, np.random.default_rng(whole.seed)
        self.estimate, self.history = Estimate.unknown(), []
        self.is_ending = whole.is_ending
        self.asking = False  # its requests are handed on a block at a time in any case

    @property
    def value(self) -> float:
        return float(self.whole.sweep.values(np.array(self.place)))

    @property
    def wanted(self) -> int | None:  # type: ignore[override]
        return self.whole.wanted

    def lifted(self, u: Array) -> Array:
        return np.insert(u, self.whole.axis, self.place, axis=1)

    def lifted_request(self, request: Request) -> Request:
        is_own = len(request.u) and request.u.shape[1] == self.dimension
        return replace(request, u=self.lifted(request.u)) if is_own else request

    def requests(self, request: Request) -> Iterator[Request]:
        """Those of the whole study for one of this section, a block at a time."""
        size = max(len(request.u), 1) if self.wanted else self.batch_size
        return self.lifted_request(request).blocks(size)

    def relay(
        self, steps: Generator[Request, None, Returned]
    ) -> Generator[Request, None, Returned]:
        """The requests of `steps` in this section, as requests of the whole study."""
        try:
            while True:
                yield from self.requests(next(steps))
        except StopIteration as end:
            return end.value

    def _near(self, u: Array) -> tuple[Array, Array]:
        """The points within reach, the nearest first, and their rows."""
        rows = np.argsort(gaps := np.abs(u[:, self.whole.axis] - self.place), kind="stable")
        rows = rows[gaps[rows] <= self.reach]
        return np.delete(u[rows], self.whole.axis, axis=1), rows

    def data(self, component: int = 0) -> tuple[Array, Array]:
        u, g = self.whole.data(component)
        u, rows = self._near(u)
        return u, g[rows]

    def standard(self, calls: Sequence[Order]) -> Array:
        return np.delete(self.whole.standard(calls), self.whole.axis, axis=1)

    def observations(self, component: int = 0) -> Any:
        return self.whole.observations(component)

    def running(self, component: int = 0) -> Array:
        return self._near(self.whole.running(component))[0]

    def _among(self, u: Array, others: Array) -> Array:
        return np.any(cdist(self.problem.space.snap(u), others) < _SAME_POINT, axis=1)

    def is_running(self, point: Array, component: int) -> bool:
        return bool(self._among(point[None], self.running(component))[0])

    def is_new(self, u: Array, component: int = 0, anywhere: bool = False) -> Array:
        """A section that has moved a little must not repeat its tests."""
        model = self.problem.components[component].model
        called = self.whole.standard([call for call in self.ledger.calls if call.model == model])
        tried = np.vstack([self._near(called)[0], self.running(component)])
        return self.whole.is_new(self.lifted(u), component, anywhere) & ~self._among(u, tried)

    def hazards(self) -> dict[int, Hazard]:
        found = Study.hazards(self.whole)
        return {c: cast(Hazard, _CutHazard(hazard, self)) for c, hazard in found.items()}

    def cut(self, surrogate: Surrogate) -> Surrogate:
        """A surrogate of the whole study, read wherever this section is at the time."""
        if not isinstance(surrogate, Piecewise):
            return cast(Surrogate, _Cut(surrogate, self))
        (u, g), cut = surrogate.design, cast(Callable[[Any], Any], self.cut)
        return Piecewise(
            [cut(process) for process in surrogate.smooth],
            [region and cut(region) for region in surrogate.regions],
            surrogate.sign,
            (np.delete(u, self.whole.axis, axis=1), g),
            surrogate.labels,
        )

    def report(self, estimate: Estimate, **columns: float) -> None:
        self.estimate = estimate


class _Cut:
    """Stands for `whole`, and adds the section's place to the points that it is read at."""

    def __init__(self, whole: Any, section: Section) -> None:
        self._whole, self._section = whole, section

    @cached_property
    def parts(self) -> list["_Cut"]:
        return [self if p is self._whole else _Cut(p, self._section) for p in self._whole.parts]

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._whole, name)
        if name not in _READERS:
            return found
        lifted = self._section.lifted
        return lambda *given: found(*(lifted(u) if np.ndim(u) == 2 else u for u in given))

    @property
    def errors(self) -> Array:
        """Of a worst case, at the section's own calls."""
        return self._whole.errors[self._section._near(self._whole.gap.u)[1]]


class _CutHazard(_Cut):
    def probes(self, step: float) -> Array:
        return self._section._near(self._whole.probes(step))[0]
