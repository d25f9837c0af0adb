"""One constraint of a design: an event whose inputs follow the design as it moves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from otak._types import Array
from otak.checks.suite import Checks
from otak.inference.estimator import Answer
from otak.inference.request import Request
from otak.inference.study import Study
from otak.inference.system import SystemPosterior
from otak.inference.tails import Law, Margin, Tail
from otak.inference.view import View
from otak.problem.constraints import constraint
from otak.problem.design_map import DesignMap
from otak.questions.member import Member, SharedFit
from otak.surrogates.schedule import check_stride


def view_of(study: Study, index: int, inputs: DesignMap | None = None) -> View:
    """Of the constraint `index`, at the design of these `inputs`; or else over the whole space."""
    problem, components = constraint(study.problem, index)
    rng = np.random.default_rng([*study.seed, len(study.ledger.calls), index])
    if inputs is None:
        return View(study, problem, rng, {}, components=components)
    study.hold(inputs.middle())
    return View(study, replace(problem, space=inputs.own), rng, {}, inputs, components=components)


def margins_of(
    study: Study, fitted: SystemPosterior, clearance: float, law: Law | None = None
) -> Sequence[Margin]:
    views = (view_of(study, index) for index in range(len(study.problem.gate.members)))
    return [
        Margin(view.read(fitted), [*view.crash_regions().values()], clearance, law)
        for view in views
    ]


class Constraint(Member):
    """Its floor is its target."""

    def __init__(self, shared: SharedFit, index: int, target: float, inputs: DesignMap) -> None:
        super().__init__(shared, view_of(shared.study, index, inputs), target)
        self.index, self._is_visited = index, False

    def move(self, inputs: DesignMap, is_far: bool) -> None:
        """The checks that were passed still count, unless the design `is_far` from them."""
        new = view_of(self.study, self.index, inputs)
        if is_far:
            self.view, self.checks, self._is_visited = new, Checks(new), False
            self.estimator.forget_sample()
        else:
            self.view = replace(self.view, problem=new.problem, inputs=inputs)
        if (old := self._latest) is not None and not is_far:
            system = self.view.read(old.fitted)
            estimate = replace(old.estimate, surrogates=system.surrogates)
            self._latest = replace(old, view=self.view, system=system, estimate=estimate)

    def tests(self, answer: Answer) -> Request:
        count = max(self.study.batch_size, check_stride(self._calls))
        return self.checked(answer, self.study.wanted or count)

    def next_points(self, answer: Answer, count: int, varying: Array) -> Request:
        """A call away from this design takes the `varying` inputs of the nearest earlier call."""
        study, whole = self.study, view_of(self.study, self.index)
        found, request = self.calls_anywhere(answer, whole.read(answer.fitted), count), Request()
        for row, own in zip(found.u, np.array(found.components, ndmin=1), strict=False):
            point, component = row[None].copy(), whole.place(int(own))
            if not len(self.view.inputs.exact().near(point)):
                called = study.data(component).u[:, varying]
                point[0, varying] = called[np.argmin(cdist(point[:, varying], called))]
                request += Request(point[study.is_new(point, component)], component)
        return request + answer.next_points(count - len(request.u))

    def visit(self, answer: Answer, tail: Tail) -> Request:
        """If it looks inactive, one call as far out as its target, unless there is one."""
        if self._is_visited or not self.is_decided(answer.estimate):
            return Request()
        self._is_visited, system, view = True, answer.system, self.view
        u: Array = tail.z[:, view.problem.space.random]
        point = u[[np.argmin(np.linalg.norm(u - u.mean(axis=0), axis=1))]]
        component = int(system.deciding(point)[0])
        reached = system.margin(view.data(component).u).min(initial=np.inf)
        is_needed = (
            reached > system.margin(point)[0] + tail.scale and view.is_new(point, component)[0]
        )
        return view.lift(Request(point, component)) if is_needed else Request()
